"""What TensorBoard's own backend makes of the events, and what a GIF holds."""

import math
import shutil
from dataclasses import asdict
from pathlib import Path
from statistics import fmean

import pytest
from PIL import Image, ImageSequence
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import (
    api_pb2,
    backend_context,
    get_experiment,
    list_session_groups,
)

from tests.commands.reading import scalars
from tests.commands.tasks import ROOM, SEA
from torchlbc import board, fit, make_agent
from torchlbc.board import link_runs
from torchlbc.commands.command import composed
from torchlbc.commands.config import checked
from torchlbc.envs import Catalog
from torchlbc.training.folder import flattened

pytestmark = pytest.mark.usefixtures("no_figure")


@pytest.mark.slow
def test_hparams_has_every_key_of_every_run_and_sorts_by_each(command):
    tasks = [
        [*SEA, "agent=rlsvi", "agent.sigma=2"],
        ["env=latent", "env.actions=5", "horizon=10"],
        ["env=linear_system", "env.actions=null", "horizon=2"],
        [*ROOM],
    ]
    for number, task in enumerate(tasks):
        command(*task, "episodes=1", f"hydra.run.dir=runs/{number}")
    events = EventMultiplexer().AddRunsFromDirectory("runs")
    events.Reload()
    provider = MultiplexerDataProvider(events, "runs")
    where = (RequestContext(), backend_context.Context(TBContext(data_provider=provider)), "")
    experiment = get_experiment.Handler(*where, api_pb2.GetExperimentRequest()).run()
    keys = {key for task in tasks for key in flattened(asdict(checked(composed(task))))}
    keys = {key for key in keys - {"resume", "trust"} if not key.startswith("run.")}
    assert {info.name for info in experiment.hparam_infos} == keys | {"Agent and seed"}
    assert experiment.hparam_infos[0].name == "Agent and seed"
    assert "regret/cumulative" in {info.name.tag for info in experiment.metric_infos}
    for key in keys:
        request = api_pb2.ListSessionGroupsRequest(
            col_params=[api_pb2.ColParams(hparam=key, order=api_pb2.ORDER_ASC)],
            allowed_statuses=api_pb2.Status.values(),
            slice_size=9,
        )
        groups = list_session_groups.Handler(*where, request).run().session_groups
        values = [group.hparams[key] for group in groups if key in group.hparams]
        assert len({value.WhichOneof("kind") for value in values}) == 1
        if key == "horizon":
            assert [value.number_value for value in values] == [2, 3, 3, 10]


@pytest.mark.parametrize("written_by", ["today", "release 1"])
@pytest.mark.slow
def test_an_open_tensorboard_drops_the_steps_that_are_run_again(command, written_by):
    if written_by == "today":
        command(*SEA, "episodes=4", "hydra.run.dir=run")
    else:
        shutil.copytree(Path(__file__).parents[1] / "stored/v1/run", "run")
    board = EventAccumulator("run").Reload()
    checkpoint = Path("run/checkpoint.pt").read_bytes()
    for episodes in (9, 6, 8):
        # As after a kill, the logs are ahead of the checkpoint.
        Path("run/checkpoint.pt").write_bytes(checkpoint)
        command("resume=run", f"episodes={episodes}")
        for reader in (board, EventAccumulator("run")):
            steps = [event.step for event in reader.Reload().Tensors("return/episode")]
            assert steps == list(range(1, episodes + 1))


def test_a_gif_has_every_frame_of_a_reused_buffer(command):
    command(*ROOM, "hydra.run.dir=run")
    command("run=run", "episodes=1", "gif=room.gif", "trust=tests", name="evaluate")
    with Image.open("room.gif") as gif:
        shades = [each.convert("L").getpixel((0, 0)) for each in ImageSequence.Iterator(gif)]
    assert shades == [40, 80, 120, 160]


def test_the_first_tags_are_return_and_regret_and_blow_up_is_one_curve(command):
    task = ["env=linear_system", "env.spectral_radius=2", "env.actions=20", "horizon=12"]
    command(*task, "agent.reward_noise=0", "episodes=10", "hydra.run.dir=run")
    curves = scalars(Path("run"))
    first, second = sorted(tag for tag in curves if "/" in tag)[:2]
    assert (curves[first], curves[second]) == (
        curves["return/episode"],
        curves["regret/cumulative"],
    )
    layers = (dict(curves[f"log10_norm_perturbed/h{layer:02}"]) for layer in range(1, 13))
    norms = [each[10] for each in layers if 10 in each]
    blow_up = curves["2_exploring/3_log10_blow_up"][-1][1]
    assert blow_up == pytest.approx(max(norms) - min(norms), abs=1e-5)
    assert blow_up > 6 * math.log10(2)


@pytest.mark.slow
def test_a_sweeps_runs_are_named_by_what_differs_as_they_begin(command, tmp_path):
    (view := tmp_path / "view").mkdir()
    printed = command("-m", *SEA, "episodes=1", "seed=0,1", "hydra.sweep.dir=all/a")
    assert f"torchlbc board {tmp_path / 'all/a'}" in printed
    link_runs([Path("all")], view)
    assert sorted(link.name for link in view.iterdir()) == ["seed=0", "seed=1"]
    command("-m", *SEA, "episodes=1", "agent=rlsvi", "seed=1,1", "hydra.sweep.dir=all/b")
    link_runs([Path("all")], view)
    assert {
        link.name: link.resolve().relative_to(tmp_path).as_posix() for link in view.iterdir()
    } == {
        "agent.kind=null_space, seed=0": "all/a/0",
        "agent.kind=null_space, seed=1": "all/a/1",
        "agent.kind=rlsvi, seed=1": "all/b/0",
        "agent.kind=rlsvi, seed=1 (2)": "all/b/1",
    }


@pytest.mark.slow
def test_the_board_passes_flags_on_and_names_a_folder_without_runs(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    assert board.main(["."]) == 1
    assert "No run was found" in capfd.readouterr().err
    shutil.copytree(Path(__file__).parents[1] / "stored/v1/run", "run")
    assert board.main(["run", "--inspect"]) == 0
    assert "return/episode" in capfd.readouterr().out


@pytest.mark.slow
def test_neural_has_no_noise_on_its_weights_and_so_no_curve_of_their_blow_up(command):
    small = ["learner.width=8", "learner.model_width=8"]
    command("env=pendulum", "horizon=20", *small, "episodes=10", "hydra.run.dir=run")
    norms = {tag.split("/")[0] for tag in scalars(Path("run")) if "log10" in tag}
    assert norms == {"log10_norm_fitted"}


def test_the_running_mean_has_the_last_hundred_returns_across_calls(tmp_path):
    env = Catalog(items=5, dim=6, horizon=1)
    agent = make_agent(env)
    returns = [x for _ in range(2) for x in fit(agent, env, 70, log_dir=tmp_path).returns]
    means = [fmean(returns[max(end - 100, 0) : end]) for end in range(1, 141)]
    curve = scalars(tmp_path)["1_learning/6_mean_of_100_returns"]
    assert len(set(returns)) > 1 and [value for _, value in curve] == pytest.approx(means)
