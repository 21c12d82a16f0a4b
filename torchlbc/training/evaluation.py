"""Evaluating the deployed policy or showing its play. The agent learns nothing from either."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.agents.needs import forbids_actions
from torchlbc.diagnostics.returns import BASELINES, evaluation_doubts
from torchlbc.errors import InputError, how_to_install
from torchlbc.experience.controller import Controller, own_copy
from torchlbc.experience.limit import Limit
from torchlbc.experience.rollout import (
    EVALUATION_STREAM,
    NOISE_STREAM,
    Episode,
    NominalPolicy,
    OpenLoopPolicy,
    Policy,
    RandomPolicy,
    Rollout,
    Safeguards,
    episode_seed,
    raised_by_simulator,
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
        violations: How many steps of all the episodes ended beyond the limit, or None without one.
        baseline_violations: The same count for each of the `baselines` that did not diverge.
    """

    returns: list[float]
    regrets: list[float] | None
    unknown_share: float = 0.0
    baselines: dict[str, float] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    violations: int | None = None
    baseline_violations: dict[str, int] = field(default_factory=dict)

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
        others = "" if self.violations is None else f", violations={self.violations}"
        others += "".join(f", {name}={mean:.6g}" for name, mean in self.baselines.items())
        return f"Evaluation(mean={self.mean:.6g}, interval=({low:.6g}, {high:.6g}){others})"


class Baseline(NamedTuple):
    """A policy for each episode by its number, and any controller whose actions those take."""

    policy_for: Callable[[int], Policy]
    controller: Controller | None = None


def evaluate(
    agent: Agent,
    env: gym.Env | VectorEnv,
    episodes: int,
    seed: int = 0,
    progress: bool = False,
    baselines: bool = False,
    controller: Controller | None = None,
    limit: Limit | None = None,
) -> Evaluation:
    """Deploy the agent for some episodes. Any baselines and controller play the same starts."""
    others = _baselines(agent, seed, controller) if baselines else _controller_baseline(controller)
    limit = limit or _own_limit(agent)
    returns = np.zeros(episodes)
    regrets = np.zeros(episodes)
    baseline_returns = {name: np.full(episodes, np.nan) for name in others}
    baseline_violations = {}
    steps = 0
    unknown_steps = 0
    violations = 0
    bar = progress_bar(episodes * (1 + len(others)), "episode", progress)
    with metered(agent, env) as regret_of, bar:
        for number, episode in _episodes(agent, env, episodes, seed, limit):
            returns[number] = sum(episode.rewards)
            regrets[number] = regret_of(episode)  # NumPy stores None as NaN.
            steps += len(episode.rewards)
            unknown_steps += agent.learner.unknown_steps(episode)
            violations += episode.violations
            # What is measured with masks is deployed with them, even if the data had none.
            agent.masked |= forbids_actions(episode, agent.features.actions)
            bar.update()
        for name, other in others.items():
            with _tolerating_divergence(name):
                count = 0
                for number, episode in _episodes(agent, env, episodes, seed, limit, other):
                    baseline_returns[name][number] = sum(episode.rewards)
                    count += episode.violations
                    bar.update()
                baseline_violations[name] = count
    unknown_share = unknown_steps / steps
    # A baseline that breaks the limit more often is worse, whatever it earns.
    rivals = {
        name: each
        for name, each in baseline_returns.items()
        if baseline_violations.get(name, 0) <= violations
    }
    doubts = [*evaluation_doubts(returns, regrets, rivals, unknown_share)]
    if violations > baseline_violations.get("controller", violations):
        doubts.append(
            f"The policy broke the limit in {violations:,} steps, and the controller in "
            f"{baseline_violations['controller']:,} from the same starts. Train for longer, with "
            "the limit as a signed margin."
        )
    return Evaluation(
        returns.tolist(),
        None if np.isnan(regrets).any() else regrets.tolist(),
        unknown_share,
        {name: float(each.mean()) for name, each in baseline_returns.items()},
        tuple(doubts),
        None if limit is None else violations,
        {} if limit is None else baseline_violations,
    )


def _own_limit(agent: Agent) -> Limit | None:
    """Return the agent's limit, unless it has none, or was loaded without its function."""
    limit = agent.recipe.limit
    return limit if limit is not None and limit.is_known else None


@contextmanager
def _tolerating_divergence(baseline: str) -> Iterator[None]:
    """Give a baseline up if the simulator cannot take it. The user's controller has to work."""
    try:
        yield
    except Exception as error:
        is_divergence = isinstance(error, _DIVERGENCE) or raised_by_simulator(error)
        if baseline == "controller" or not is_divergence:
            raise


def _episodes(
    agent: Agent,
    env: gym.Env | VectorEnv,
    count: int,
    seed: int,
    limit: Limit | None = None,
    baseline: Baseline | None = None,
) -> Iterator[tuple[int, Episode]]:
    """Yield the first `count` episodes to begin, with their numbers, as they finish.

    In a vector environment the first to finish would favour short episodes. They are played by the
    agent's deployed policy, or by a `baseline`.
    """
    numbers = itertools.count()
    number_in_copy = {}
    number_of_rollout = {}

    def seed_of(copy: int) -> int:
        number_in_copy[copy] = next(numbers)
        return episode_seed(seed, EVALUATION_STREAM, number_in_copy[copy])

    def begin(observation: Any, info: dict[str, Any], copy: int) -> Rollout:
        number = number_in_copy[copy]
        features = agent.features
        if baseline is None:
            policy = agent.deployed_policy.for_episode(features.actions)
            controller = agent.controller
        else:
            policy = baseline.policy_for(number)
            controller = baseline.controller
        if isinstance(env, VectorEnv) or not agent.is_idle:
            controller = own_copy(controller)
        safeguards = Safeguards(controller, limit, agent.recipe.agent.failure_reward)
        rollout = Rollout(features, agent.horizon, policy, observation, info, safeguards=safeguards)
        number_of_rollout[rollout] = number
        return rollout

    with closing(finished_episodes(env, agent.features, seed_of, begin)) as rollouts:
        finished = ((number_of_rollout.pop(each), each.episode) for each in rollouts)
        wanted = ((number, episode) for number, episode in finished if number < count)
        yield from itertools.islice(wanted, count)


def _controller_baseline(controller: Controller | None) -> dict[str, Baseline]:
    if controller is None:
        return {}
    return {"controller": Baseline(lambda number: NominalPolicy(), controller)}


def _baselines(
    agent: Agent, seed: int, controller: Controller | None = None
) -> dict[str, Baseline]:
    """Return each baseline that has a meaning here. A `controller` replaces the agent's own."""
    actions = agent.features.actions

    def random(number: int) -> Policy:
        generator = torch.Generator().manual_seed(episode_seed(seed, NOISE_STREAM, number))
        return RandomPolicy(actions, generator)

    found = _controller_baseline(agent.recipe.controller if controller is None else controller)
    found["random"] = Baseline(random)
    if (zero := actions.idle()) is not None:
        idle = OpenLoopPolicy(actions, [zero] * agent.horizon)
        found["zero"] = Baseline(lambda number: idle)
    return found


def first_episodes(agent: Agent, env: gym.Env, seed: int, baselines: bool) -> dict[str, Episode]:
    """Play the first start of an evaluation, by the policy and by any baseline that can finish."""
    limit = _own_limit(agent)
    episodes = {"the policy": dict(_episodes(agent, env, 1, seed, limit))[0]}
    others = _baselines(agent, seed) if baselines else {}
    for name, other in others.items():
        with _tolerating_divergence(name):
            episodes[BASELINES[name]] = dict(_episodes(agent, env, 1, seed, limit, other))[0]
    return episodes


def walkthrough(agent: Agent, env: gym.Env) -> dict[str, Any]:
    """Play a text game, and return whether it was won and the commands up to the last score."""
    episode = dict(_episodes(agent, env, count=1, seed=0))[0]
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
        raise InputError(f"Cannot render: {error}. {how_to_install('render')}") from error
    first, *rest = (Image.fromarray(np.asarray(frame)) for frame in filmed.render())
    delay = 1000 / env.metadata.get("render_fps", 10)
    path.parent.mkdir(parents=True, exist_ok=True)
    first.save(path, "GIF", save_all=True, append_images=rest, duration=delay, loop=0)
