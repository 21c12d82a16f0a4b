"""The picture of an episode's observations, actions and rewards."""

import numpy as np
import pytest
from gymnasium import spaces
from PIL import Image

from tests.support import Line, seen_as
from torchlbc import evaluate_policy, make_agent
from torchlbc.reports.trajectories import draw_trajectories
from torchlbc.training.evaluation import first_episodes

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")


def panels_of(env):
    agent = make_agent(env)
    figure = draw_trajectories(agent.features, first_episodes(agent, env, 0, baselines=True))
    return agent, figure, {axes.get_title(): axes for axes in figure.axes}


def test_the_curves_are_those_of_the_evaluations_first_start():
    agent, figure, panels = panels_of(Line())
    assert list(panels) == ["observation", "action", "reward"]
    result = evaluate_policy(agent, Line(), 1, baselines=True)
    returns = [result.mean, result.baselines["random"], result.baselines["zero"]]
    for *lines, expected in zip(*(x.lines for x in panels.values()), returns, strict=True):
        positions, inputs, rewards = (line.get_ydata() for line in lines)
        np.testing.assert_allclose(np.diff(positions), inputs / 2, atol=1e-7)
        assert rewards.sum() == pytest.approx(expected)
    assert figure.legends[0].texts[2].get_text() == f"no input: return {returns[2]:.4g}"


def test_parts_are_named_by_their_keys_and_a_long_one_is_cut():
    space = spaces.Dict({"$a_$": Line.observation_space, "b": spaces.Box(-9, 9, (40,))})
    env = seen_as(Line(), space, lambda x: {"$a_$": x, "b": np.full(40, x[0], np.float32)})
    _, figure, panels = panels_of(env)
    expected = ["observation['$a_$']", *(f"observation['b'][{index}]" for index in range(23))]
    assert list(panels) == [*expected, "action", "reward"]
    figure.axes[0].title.get_window_extent()  # As mathematics, this title would not parse.


def test_a_baseline_that_diverges_does_not_flatten_the_policys_curve():
    agent = make_agent(Line())
    episodes = first_episodes(agent, Line(), 0, baselines=True)
    episodes["the policy"].rewards[:] = [-1.0] + [0.0] * 9
    episodes["random actions"].rewards[-1] = -1e9
    assert draw_trajectories(agent.features, episodes).axes[-1].get_ylim()[0] == -4


@pytest.mark.slow
def test_evaluate_writes_the_plot_to_a_new_file_only(command):
    command("env=lqr", "episodes=2", "hydra.run.dir=run")
    arguments = ("run=run", "episodes=1", "plot=plots/episode.png")
    assert "episode.png" in command(*arguments, name="evaluate")
    assert Image.open("plots/episode.png").format == "PNG"
    assert "new file" in command(*arguments, name="evaluate", fails=True)
    assert ".png or .svg or .pdf" in command("run=run", "plot=a.txt", name="evaluate", fails=True)
