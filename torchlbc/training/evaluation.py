"""Evaluating the deployed policy or showing its play. The agent learns nothing from either."""

import copy
import itertools
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.agents.needs import forbids_actions
from torchlbc.diagnostics.returns import BASELINES, evaluation_doubts
from torchlbc.errors import InputError
from torchlbc.experience.controller import Controller, ControllerPolicy
from torchlbc.experience.rollout import (
    EVALUATION_STREAM,
    NOISE_STREAM,
    Episode,
    OpenLoopPolicy,
    Policy,
    RandomPolicy,
    Rollout,
    episode_seed,
)
from torchlbc.support.intervals import bootstrap_interval
from torchlbc.support.progress import progress_bar
from torchlbc.training.episodes import finished_episodes, metered

# An unstable system may overflow under random actions or none, which raises one of these.
_DIVERGENCE = (InputError, ArithmeticError)


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate_policy`.

    Attributes:
        returns: The return of each episode.
        regrets: The regret of each episode, or None unless all are known.
        unknown_share: The share of the steps in states that the agent knew nothing about.
        baselines: If asked for, the mean returns from the same starts of `"random"` actions and,
            where that has a meaning, of `"zero"` input. A mean is NaN if the system diverged.
            With a controller, its mean return is under `"controller"`.
        doubts: A sentence for each sign that the policy is no good.
    """

    returns: list[float]
    regrets: list[float] | None
    unknown_share: float = 0.0
    baselines: dict[str, float] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()

    @property
    def mean(self) -> float:
        """The mean return."""
        return fmean(self.returns)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% bootstrap interval of the mean."""
        low, high = bootstrap_interval(self.returns)
        return min(float(low), self.mean), max(float(high), self.mean)

    @property
    def mean_regret(self) -> float | None:
        """The mean regret, or None unless every regret is known."""
        return None if self.regrets is None else fmean(self.regrets)

    def __repr__(self) -> str:
        low, high = self.interval
        baselines = "".join(f", {name}={mean:.6g}" for name, mean in self.baselines.items())
        return f"Evaluation(mean={self.mean:.6g}, interval=({low:.6g}, {high:.6g}){baselines})"


def evaluate(
    agent: Agent,
    env: gym.Env | VectorEnv,
    episodes: int,
    seed: int = 0,
    progress: bool = False,
    baselines: bool = False,
    controller: Controller | None = None,
) -> Evaluation:
    """Deploy the agent for some episodes. Any baselines and controller play the same starts."""
    baseline_policies = _baseline_policies(agent, seed) if baselines else {}
    if controller is not None:
        by_controller = _controller_policy(agent, env, controller)
        baseline_policies = {"controller": by_controller} | baseline_policies
    returns = np.zeros(episodes)
    regrets = np.zeros(episodes)
    baseline_returns = {name: np.full(episodes, np.nan) for name in baseline_policies}
    steps = 0
    unknown_steps = 0
    bar = progress_bar(episodes * (1 + len(baseline_policies)), "episode", progress)
    with metered(agent, env) as regret_of, bar:
        for number, episode in evaluation_episodes(agent, env, episodes, seed):
            returns[number] = sum(episode.rewards)
            regrets[number] = regret_of(episode)  # NumPy stores None as NaN.
            steps += len(episode.rewards)
            unknown_steps += agent.learner.unknown_steps(episode)
            # What is measured with masks is deployed with them, even if the data had none.
            agent.masked |= forbids_actions(episode, agent.features.actions)
            bar.update()
        for name, policy_for in baseline_policies.items():
            with nullcontext() if name == "controller" else suppress(*_DIVERGENCE):
                for number, episode in evaluation_episodes(agent, env, episodes, seed, policy_for):
                    baseline_returns[name][number] = sum(episode.rewards)
                    bar.update()
    unknown_share = unknown_steps / steps
    return Evaluation(
        returns.tolist(),
        None if np.isnan(regrets).any() else regrets.tolist(),
        unknown_share,
        {name: float(each.mean()) for name, each in baseline_returns.items()},
        tuple(evaluation_doubts(returns, regrets, baseline_returns, unknown_share)),
    )


def evaluation_episodes(
    agent: Agent,
    env: gym.Env | VectorEnv,
    count: int,
    seed: int,
    policy_for: Callable[[int], Policy] | None = None,
) -> Iterator[tuple[int, Episode]]:
    """Yield the first `count` episodes to begin, with their numbers, as they finish.

    In a vector environment the first to finish would favour short episodes. `policy_for` maps an
    episode's number to its policy, which is by default the agent's deployed one.
    """
    numbers = itertools.count()
    number_in_copy = {}
    number_of_rollout = {}

    def seed_of(copy: int) -> int:
        number_in_copy[copy] = next(numbers)
        return episode_seed(seed, EVALUATION_STREAM, number_in_copy[copy])

    def begin(observation: Any, info: dict[str, Any], copy: int) -> Rollout:
        number = number_in_copy[copy]
        if policy_for is None:
            rollout = agent.deploy(observation, info)
        else:
            rollout = Rollout(agent.features, agent.horizon, policy_for(number), observation, info)
        number_of_rollout[rollout] = number
        return rollout

    with closing(finished_episodes(env, agent.features, seed_of, begin)) as rollouts:
        finished = ((number_of_rollout.pop(each), each.episode) for each in rollouts)
        wanted = ((number, episode) for number, episode in finished if number < count)
        yield from itertools.islice(wanted, count)


def _baseline_policies(agent: Agent, seed: int) -> dict[str, Callable[[int], Policy]]:
    """Return, for each baseline that has a meaning here, its policy by the episode's number."""
    actions = agent.features.actions

    def random(number: int) -> Policy:
        generator = torch.Generator().manual_seed(episode_seed(seed, NOISE_STREAM, number))
        return RandomPolicy(actions, generator)

    zero = actions.idle()
    if zero is None:
        return {"random": random}
    idle = OpenLoopPolicy(actions, [zero] * agent.horizon)
    return {"random": random, "zero": lambda number: idle}


def _controller_policy(
    agent: Agent, env: gym.Env | VectorEnv, controller: Controller
) -> Callable[[int], Policy]:
    """Return the controller's policy by the episode's number."""
    # The episodes of a vector environment overlap, so each needs its own copy of any state.
    needs_copies = isinstance(env, VectorEnv) and hasattr(controller, "reset")
    return lambda number: ControllerPolicy(
        copy.deepcopy(controller) if needs_copies else controller, agent.features
    )


def first_episodes(agent: Agent, env: gym.Env, seed: int, baselines: bool) -> dict[str, Episode]:
    """Play the first start of an evaluation, by the policy and by any baseline that can finish."""
    ((_, episode),) = evaluation_episodes(agent, env, 1, seed)
    episodes = {"the policy": episode}
    for name, policy_for in _baseline_policies(agent, seed).items() if baselines else ():
        with suppress(*_DIVERGENCE):
            ((_, episodes[BASELINES[name]]),) = evaluation_episodes(agent, env, 1, seed, policy_for)
    return episodes


def walkthrough(agent: Agent, env: gym.Env) -> dict[str, Any]:
    """Play a text game, and return whether it was won and the commands up to the last score."""
    ((_, episode),) = evaluation_episodes(agent, env, count=1, seed=0)
    won = bool(episode.infos[-1].get("won"))
    length = len(episode.rewards) if won else np.flatnonzero(episode.rewards).max(initial=-1) + 1
    return {"won": won, "commands": [info["command"] for info in episode.infos[1 : length + 1]]}


class _CopiedFrames(gym.Wrapper):
    """Copies each frame, since an environment may draw them all into the same array."""

    def render(self) -> Any:
        return np.array(self.env.render())


def record_gif(agent: Agent, env: gym.Env, seed: int, path: Path) -> None:
    """Draw the first evaluation episode of an environment that renders RGB arrays."""
    from PIL import Image

    if env.render_mode != "rgb_array" or "rgb_array" not in env.metadata.get("render_modes", ()):
        raise InputError("This environment does not render RGB arrays. Leave out gif=.")
    filmed = gym.wrappers.RenderCollection(_CopiedFrames(env))
    try:
        evaluate(agent, filmed, 1, seed)
    except gym.error.DependencyNotInstalled as error:
        raise InputError(f'Cannot render: {error}. Try pip install ".[render]".') from error
    first, *rest = (Image.fromarray(np.asarray(frame)) for frame in filmed.render())
    delay = 1000 / env.metadata.get("render_fps", 10)
    path.parent.mkdir(parents=True, exist_ok=True)
    first.save(path, "GIF", save_all=True, append_images=rest, duration=delay, loop=0)
