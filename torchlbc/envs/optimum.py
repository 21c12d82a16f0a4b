"""An episode's regret, wherever the optimum can be computed."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
from gymnasium import wrappers

from torchlbc.envs.listed_model import ListedModel
from torchlbc.settings import whole_number

_ROUNDING = 1e-12
# Matched by exact type, because a subclass may change what passes through.
TRANSPARENT_WRAPPERS = (
    gym.Wrapper,
    wrappers.Autoreset,
    wrappers.HumanRendering,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.TimeLimit,
)


class RegretMeter:
    """Measures episodes against the best policy for `horizon` steps, or a shorter time limit.

    The optimum comes from the environment's `optimal_value(observation, horizon)`, or else from
    its table `P`. Nothing carries over from one episode to the next.
    """

    def __init__(self, env: gym.Env, horizon: int) -> None:
        self.horizon = whole_number("horizon", horizon, least=1)
        while isinstance(env, gym.Wrapper) and type(env) in TRANSPARENT_WRAPPERS:
            if isinstance(env, wrappers.TimeLimit):
                self.horizon = min(self.horizon, env._max_episode_steps)
            env = env.env
        # Wrappers do not forward attributes, so any other wrapper hides the model beneath it.
        method = getattr(env, "optimal_value", None)
        self._optimal_value: Callable[[Any, int], float | None] | None = (
            method if _takes_two_arguments(method) else None
        )
        self._table = None if self._optimal_value else _table_of(env)

    def episode_regret(
        self,
        observations: Sequence[Any],
        actions: Sequence[Any],
        rewards: Sequence[float],
        infos: Sequence[Mapping[str, Any]],
        first_info: Mapping[str, Any] | None = None,
    ) -> float | None:
        """The regret of n steps, given with their n + 1 observations; None where it is unknown."""
        if len(actions) > self.horizon:
            return None
        means = [
            float(info.get("mean_reward", reward))
            for reward, info in zip(rewards, infos, strict=True)
        ]
        if self._optimal_value is not None:
            best = self._optimal_value(observations[0], self.horizon)
            if best is None:
                return None
            # The best of a random list of actions is better or worse than usual.
            best += sum(info.get("offer_luck", 0.0) for info in infos)
            regret = float(best) - sum(means)
            if not math.isfinite(regret):
                return None
            return _flushed(regret, scale=abs(best) + sum(map(abs, means)))
        if self._table is not None:
            masks = [info.get("action_mask") for info in [first_info or {}, *infos]]
            return self._sum_of_gaps(self._table, observations, actions, means, masks)
        return None

    def _sum_of_gaps(
        self,
        table: ListedModel,
        observations: Sequence[Any],
        actions: Sequence[Any],
        rewards: Sequence[float],
        masks: Sequence[Any],
    ) -> float | None:
        """Σ_h V*_h(s_h) − Q*_h(s_h, a_h): the regret in expectation, without the luck of slips."""
        regret = 0.0
        for step, (action, reward) in enumerate(zip(actions, rewards, strict=True)):
            state = int(observations[step])
            # On the horizon's last step it makes no difference whether the episode terminated.
            ended = None if step + 1 == self.horizon else step + 1 == len(actions)
            if not table.allows(state, int(action), reward, int(observations[step + 1]), ended):
                return None
            values, chosen = table.values_and_chosen(state, int(action), self.horizon - step)
            best = max(values)
            if masks[step] is not None:
                allowed = max(itertools.compress(values, masks[step]), default=best)
                # The table's optimum then takes an action that is forbidden.
                if _flushed(best - allowed, scale=abs(best) + abs(allowed)):
                    return None
            regret += _flushed(best - chosen, scale=abs(best) + abs(chosen))
        return regret


def _takes_two_arguments(method: Any) -> bool:
    """An environment may have an `optimal_value` of its own that means something else."""
    try:
        inspect.signature(method).bind("observation", "horizon")
    except (TypeError, ValueError):
        return False
    return True


def _table_of(env: gym.Env) -> ListedModel | None:
    # Taxi's fickle passenger changes destination outside the table.
    if not hasattr(env, "P") or getattr(env, "fickle_passenger", False):
        return None
    try:
        return ListedModel(env)
    except (LookupError, TypeError, ValueError):
        return None


def _flushed(difference: float, scale: float) -> float:
    return 0.0 if abs(difference) <= _ROUNDING * scale else difference
