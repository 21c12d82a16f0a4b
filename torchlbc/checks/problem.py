"""`check_problem`: the measurements, the verdict and the overrides that follow from it."""

import dataclasses
from typing import Any

import gymnasium as gym
import torch

from torchlbc.agents.recurrence import lack_of_recurrence
from torchlbc.building.assembly import fixed_features, settings_for
from torchlbc.building.choice import Request, would_learn
from torchlbc.building.problem import Problem
from torchlbc.checks import DEFAULT_STEPS, linearity
from torchlbc.checks.dynamics import Dynamics, judge_dynamics, outcomes_depend_on_step
from torchlbc.checks.report import Report, Verdict
from torchlbc.checks.rollouts import Player, Step, repeats, roll_out, search_for_reward
from torchlbc.checks.step_rewards import rewards_depend_on_step
from torchlbc.envs.conventions import horizon_for, opened
from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.commands import CommandTable
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.lists.features import ListFeatures
from torchlbc.settings import whole_number
from torchlbc.spaces.offers import OfferedActions
from torchlbc.support.machine import require_memory

# An error is rounding below this, or below a multiple of the features' own precision.
_LEAST_TOLERANCE, _PRECISION_MULTIPLE, _MOST_TOLERANCE = 1e-5, 100, 0.01
_MOST_DENSE_PAIRS = 1024


def check_problem(
    env: gym.Env | str,
    features: Any = None,
    *,
    horizon: int | None = None,
    seed: int = 0,
    steps: int = DEFAULT_STEPS,
    progress: bool = False,
    constraints: Any = None,
) -> Report:
    """Test the agent's assumptions on `steps` steps of a random policy.

    `features`, `horizon` and `constraints` are as for `make_agent`. Print the result to read it.
    """
    with opened(env) as given:
        if not isinstance(given, gym.Env):
            raise InputError("The check takes one environment. Give it a single copy.")
        return _report(Problem.of(given, constraints), features, horizon, seed, steps, progress)


def _report(
    problem: Problem, features: Any, horizon: int | None, seed: int, steps: int, progress: bool
) -> Report:
    env = problem.env
    horizon = horizon_for(env, horizon)
    seed, steps = whole_number("seed", seed, 0), whole_number("steps", steps, 1)
    feature_map = fixed_features(problem, features)[0]
    if isinstance(feature_map, Afterstates | Learned | ListFeatures):
        raise InputError(
            "Adaptive and learned features exist only once an agent has data, so the check cannot "
            "test them. Leave them out: it then tests the dynamics, and a grid of features."
        )
    if not isinstance(feature_map, Tabular):
        dim = feature_map.dim
        what = f"A check of {steps} steps with d = {dim}"
        require_memory(8 * dim * (steps + dim), what, "Use fewer steps or fewer features.")
    with torch.no_grad():
        player = Player(env, feature_map, seed)
        taken = roll_out(player, horizon, steps, progress)
        searched = []
        if isinstance(feature_map, Tabular) and not any(step.reward for step in taken):
            searched = search_for_reward(player, horizon, taken)
        timed_rewards = rewards_depend_on_step(player, taken + searched)
    timed_outcomes = outcomes_depend_on_step(taken)
    timed = timed_outcomes or timed_rewards is not None
    groups = repeats(taken, by_index=timed)
    dynamics = judge_dynamics(feature_map, repeats(taken, by_index=timed_outcomes))
    if isinstance(feature_map, Tabular):
        figures = linearity.of_table(feature_map, groups)
    else:
        figures = linearity.of_dense(feature_map, groups, timed, seed)
        if figures.bellman_error is None and linearity.is_one_hot_in_disguise(feature_map):
            figures = dataclasses.replace(figures, reward_error=0.0, bellman_error=0.0)
    if timed_rewards:
        figures = dataclasses.replace(figures, reward_noise=0.0)
    tolerance = _PRECISION_MULTIPLE * feature_map.precision
    tolerance = min(max(_LEAST_TOLERANCE, tolerance), _MOST_TOLERANCE)
    verdict = _verdict(dynamics, figures, tolerance)
    # Fresh items never repeat, so nothing tells the rewards' noise from their misfit.
    offered = isinstance(feature_map.actions, OfferedActions)
    noise_unknown = offered and figures.reward_noise is None
    if verdict == "inexact" and noise_unknown and (figures.bellman_error or 0) <= tolerance:
        verdict = "not enough data"
    recurrence = _recurrence(feature_map, taken) if isinstance(feature_map, Tabular) else None
    if recurrence and verdict != "stochastic":
        verdict = "no recurrence"
    # Options for these fixed features would rule out a learner that has its own.
    learned = would_learn(Request(problem, settings_for(features)))
    overrides = [] if offered or learned else _memory_overrides(verdict, feature_map)
    if quadratic := linearity.is_linear_quadratic(feature_map, taken, _LEAST_TOLERANCE):
        overrides = ["features=quadratic"]
    if verdict != "not enough data" and (quadratic or not learned):
        # Rewards that were always zero may yet be rare and random.
        known = figures.reward_noise is not None and any(step.reward for step in taken)
        # Only under auto does a table fetch a reward again at another step.
        known = known and not (timed_rewards and isinstance(feature_map, Tabular))
        noise = f"{figures.reward_noise:.2g}" if known else "auto"
        overrides.append(f"agent.reward_noise={noise}")
    # A table learns rewards that depend on the step by itself.
    by_layer = timed_outcomes or (timed and not isinstance(feature_map, Tabular))
    if by_layer and not isinstance(feature_map, CommandTable):
        overrides.append("agent.share_layers=false")
    return Report(
        verdict=verdict,
        overrides=tuple(overrides),
        steps=steps,
        episodes=taken[-1].episode + 1,
        deterministic=dynamics.deterministic,
        depends_on_step=timed,
        evidence=dynamics.evidence,
        tolerance=tolerance,
        outcomes_depend_on_step=timed_outcomes,
        rewards_by_step=timed_rewards,
        recurrence=recurrence,
        linear_quadratic=quadratic,
        learned=learned and not quadratic,
        rewarded=any(step.reward for step in taken + searched),
        **dataclasses.asdict(figures),
    )


def _recurrence(table: Tabular, steps: list[Step]) -> str | None:
    met, new_starts = set(), 0
    for step in steps:
        new_starts += not step.index and step.state.code not in met
        met |= {each.code for each in (step.state, step.successor) if each}
    counts = (steps[-1].episode + 1, new_starts, len({step.pair for step in steps}), len(met))
    return lack_of_recurrence(table.observation_space, *counts)


def _verdict(dynamics: Dynamics, figures: linearity.Linearity, tolerance: float) -> Verdict:
    if dynamics.deterministic is False:
        return "stochastic"
    if figures.bellman_error is None or figures.reward_error is None:
        return "not enough data"
    if max(figures.bellman_error, figures.reward_error) > tolerance:
        return "inexact"
    # Held-out values that are exactly linear leave no room for noise in the dynamics either.
    return "pass" if dynamics.deterministic or figures.held_out else "not enough data"


def _memory_overrides(verdict: Verdict, features: FeatureMap) -> list[str]:
    if verdict == "not enough data":
        return []
    if not isinstance(features, Tabular):
        return ["agent.memory=exact" if verdict == "pass" else "agent.memory=replay"]
    listed = isinstance(features.observation_space, gym.spaces.Discrete)
    if verdict == "stochastic" and listed and features.full_dim <= _MOST_DENSE_PAIRS:
        # A table keeps a pair's last outcome, and the replay averages over all of them.
        return ["features=dense_one_hot", "agent.memory=replay"]
    return []
