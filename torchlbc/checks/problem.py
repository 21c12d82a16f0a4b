"""`check_problem`, which collects rollouts, runs each test on them and gives the verdict."""

import dataclasses
from typing import Any

import gymnasium as gym
import torch

from torchlbc.building.assembly import (
    dual_by_options,
    named_learner,
    new_recipe,
    uses_dual,
)
from torchlbc.building.choice import choose, feature_settings
from torchlbc.building.features import features_for
from torchlbc.building.problem import Problem
from torchlbc.building.registry import learned_kinds
from torchlbc.checks import DEFAULT_STEPS
from torchlbc.checks.dynamics import judge_determinism, outcomes_depend_on_step
from torchlbc.checks.linearity import Linearity, is_linear_quadratic, measure_linearity
from torchlbc.checks.overrides import overrides_for
from torchlbc.checks.report import Report, Verdict
from torchlbc.checks.rollouts import Collector, NoFeatures, Transition, group_repeats
from torchlbc.checks.step_rewards import step_dependence_of_rewards
from torchlbc.diagnostics.recurrence import lack_of_recurrence
from torchlbc.envs.conventions import open_env, resolve_horizon
from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.tabular import Tabular
from torchlbc.settings import whole_number
from torchlbc.spaces.actions import OfferedActions
from torchlbc.support.machine import require_memory
from torchlbc.support.threads import torch_threads

# A relative error is rounding up to this multiple of the features' own precision.
_PRECISION_MULTIPLE = 100
# A relative error of at most this is rounding, however precise the features are.
_MIN_TOLERANCE = 1e-5
# A relative error above this is never rounding.
_MAX_TOLERANCE = 0.01


def check_problem(
    env: gym.Env | str,
    features: Any = None,
    *,
    horizon: int | None = None,
    seed: int = 0,
    steps: int = DEFAULT_STEPS,
    progress: bool = False,
    constraints: Any = None,
    learner: Any = "auto",
    threads: int = 1,
    **options: Any,
) -> Report:
    """Test the assumptions of the agent that `make_agent` would give, on `steps` random steps.

    `features`, `horizon`, `constraints`, `learner`, `threads` and the agent's `options` are as for
    `make_agent`. Features that the agent would learn cannot be tested, so for such an agent only
    the dynamics and the rewards are. Print the result to read it.
    """
    with open_env(env) as given, torch_threads(whole_number("threads", threads, 1)):
        if not isinstance(given, gym.Env):
            raise InputError("The check takes one environment. Give it a single copy.")
        horizon = resolve_horizon(given, horizon)
        seed = whole_number("seed", seed, 0)
        steps = whole_number("steps", steps, 1)
        problem = Problem.of(given, constraints, horizon)
        feature_map = _features_to_check(problem, features, learner, horizon, options)
        return _check(Collector(given, feature_map, horizon, seed), steps, progress)


def _features_to_check(
    problem: Problem, features: Any, learner: Any, horizon: int, options: dict[str, Any]
) -> FeatureMap:
    """Return the agent's fixed features, or `NoFeatures` if it would have none."""
    recipe = new_recipe(problem.env, {"horizon": horizon}, options)
    named, *_ = named_learner(learner)
    try:
        choice = choose(problem, recipe, features, named)
    except InputError as refusal:
        if feature_settings(features, named).kind != "auto":
            raise
        return NoFeatures(problem, None, str(refusal))
    if choice.kind in learned_kinds():
        return NoFeatures(problem, choice.kind)
    dual = dual_by_options(recipe)
    cpu = torch.device("cpu")
    built, _ = features_for(problem, features, choice.kind, choice.settings, cpu, dual)
    # Whole embeddings have more weights than a check has steps, so they would fit anything.
    return NoFeatures(problem, choice.kind) if uses_dual(built, dual) else built


@torch.no_grad()
def _check(collector: Collector, steps: int, progress: bool) -> Report:
    features = collector.features
    if not isinstance(features, Tabular):
        size = 8 * features.dim * (steps + features.dim)
        what = f"A check of {steps} steps with d = {features.dim}"
        require_memory(size, what, "Use fewer steps or fewer features.")
    transitions = collector.play_randomly(steps, progress)
    episodes = transitions[-1].episode + 1
    paid_at_random = any(each.reward for each in transitions)
    searched = []
    if isinstance(features, Tabular) and not paid_at_random:
        searched = collector.search_for_reward(episodes, steps)

    rewards_by_step = step_dependence_of_rewards(collector, transitions + searched)
    outcomes_by_step = outcomes_depend_on_step(transitions)
    by_step = outcomes_by_step or rewards_by_step is not None
    groups = group_repeats(transitions, outcomes_by_step)
    deterministic, evidence = judge_determinism(features, groups)
    groups = group_repeats(transitions, by_step)
    linearity = measure_linearity(features, groups, by_step, collector.seed)
    linear_quadratic = is_linear_quadratic(features, transitions, _MIN_TOLERANCE)
    if rewards_by_step or linear_quadratic:
        linearity.reward_noise = 0.0
    recurrence = _recurrence(features, transitions) if isinstance(features, Tabular) else None
    tolerance = min(max(_PRECISION_MULTIPLE * features.precision, _MIN_TOLERANCE), _MAX_TOLERANCE)

    report = Report(
        verdict=_verdict(features, deterministic, recurrence, linearity, tolerance),
        overrides=(),
        steps=steps,
        episodes=episodes,
        deterministic=deterministic,
        depends_on_step=by_step,
        evidence=evidence,
        tolerance=tolerance,
        outcomes_depend_on_step=outcomes_by_step,
        rewards_by_step=rewards_by_step,
        recurrence=recurrence,
        linear_quadratic=linear_quadratic,
        learned=isinstance(features, NoFeatures) and features.kind is not None,
        refusal=features.refusal if isinstance(features, NoFeatures) else None,
        rewarded=paid_at_random or any(each.reward for each in searched),
        **dataclasses.asdict(linearity),
    )
    return dataclasses.replace(report, overrides=overrides_for(report, features, paid_at_random))


def _recurrence(table: Tabular, transitions: list[Transition]) -> str | None:
    """Apply to the rollouts the test of recurrence that training applies to a table."""
    visited = set()
    new_starts = 0
    for each in transitions:
        if each.step == 0 and each.state.code not in visited:
            new_starts += 1
        visited |= {state.code for state in (each.state, each.next_state) if state}
    episodes = transitions[-1].episode + 1
    pairs = len({each.pair for each in transitions})
    return lack_of_recurrence(table.observation_space, episodes, new_starts, pairs, len(visited))


def _verdict(
    features: FeatureMap,
    deterministic: bool | None,
    recurrence: str | None,
    linearity: Linearity,
    tolerance: float,
) -> Verdict:
    if deterministic is False:
        return "stochastic"
    if recurrence:
        return "no recurrence"
    if isinstance(features, NoFeatures):
        return "pass" if deterministic else "not enough data"
    if linearity.bellman_error is None or linearity.reward_error is None:
        return "not enough data"
    if linearity.bellman_error > tolerance:
        return "inexact"
    if linearity.reward_error > tolerance:
        # Fresh items never repeat, so nothing tells the rewards' noise from the features' error.
        offered = isinstance(features.actions, OfferedActions)
        return "not enough data" if offered and linearity.reward_noise is None else "inexact"
    # Held-out values that are exactly linear leave no room for noise in the dynamics either.
    return "pass" if deterministic or linearity.held_out else "not enough data"
