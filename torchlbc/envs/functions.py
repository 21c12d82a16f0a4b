"""An environment from two functions."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from torchlbc.envs.conventions import kept
from torchlbc.errors import InputError, short
from torchlbc.settings import whole_number
from torchlbc.spaces.layout import MASK, leaves, on_host, parts, sample_space, structured
from torchlbc.spaces.limits import CONSTRAINTS
from torchlbc.spaces.offers import CANDIDATES
from torchlbc.support.signatures import accepts

# The observation space follows from this many random walks of at most this many steps.
_WALKS, _STEPS = 8, 8


def from_functions(
    start: Callable[..., Any],
    step: Callable[[Any, Any], tuple],
    actions: Any,
    horizon: int | None = None,
) -> gym.Env:
    """A Gymnasium environment whose observation is the state. It tries the functions at once.

    Args:
        start: From a NumPy `Generator`, or from nothing, to the first state. A state is a number,
            an array, or a list, tuple or dict of those.
        step: From a state and an action to the next state and the reward. Gymnasium's `terminated`
            may follow, then `truncated`. A dict in the last place is the `info`.
        actions: How many there are; a list or tuple of them, of which the agent gives a position
            and `step` gets the element; `{"low": ..., "high": ...}` for continuous ones; or a
            Gymnasium space.
        horizon: The most steps in an episode. Give it here or to `make_agent`.
    """
    return _Functions(start, step, actions, horizon)


class _Functions(gym.Env):
    def __init__(self, start: Callable, step: Callable, actions: Any, horizon: int | None) -> None:
        if not (callable(start) and callable(step)):
            raise InputError(
                "from_functions takes two functions, start and step, then the actions."
            )
        self._start, self._step = start, step
        self._takes_generator = accepts(start, 1)
        self._listed = list(actions) if isinstance(actions, list | tuple | range) else None
        self.action_space = _action_space(actions if self._listed is None else len(self._listed))
        self.horizon = None if horizon is None else whole_number("horizon", horizon, 1)
        self.observation_space = _space_of(self._some_states())

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._first(self.np_random)
        return self._observed(), {}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self._state, reward, terminated, truncated, info = self._next(self._state, action)
        return self._observed(), reward, terminated, truncated, info

    def _first(self, generator: np.random.Generator) -> Any:
        # `start` may return one array every time, and `step` may change its state in place.
        return kept(self._start(generator) if self._takes_generator else self._start())

    def _next(self, state: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Call the user's `step`, and fill in the results that it leaves out."""
        result = self._step(kept(state), action if self._listed is None else self._listed[action])
        if not isinstance(result, tuple) or len(result) < 2:
            raise _misfit(result)
        state, reward, *flags = result
        info = dict(flags.pop()) if flags and isinstance(flags[-1], Mapping) else {}
        if len(flags) > 2 or not all(map(_is_flag, flags)):
            raise _misfit(result)
        if info.keys() & {MASK, CANDIDATES, CONSTRAINTS}:
            raise InputError(
                "step's info limits the actions, but start gives no info, so the first action "
                f'would be unlimited. Make the state a dict with the key "{MASK}", or write a '
                "gymnasium.Env."
            )
        return state, reward, any(flags[:1]), any(flags[1:]), info

    def _some_states(self) -> list[Any]:
        states, generator = [], np.random.default_rng(0)
        for walk in range(_WALKS):
            states.append(self._first(generator))
            for action in sample_space(
                self.action_space, min(_STEPS, self.horizon or _STEPS), walk
            ):
                state, _, terminated, truncated, _ = self._next(states[-1], action)
                states.append(state)
                if terminated or truncated:
                    break
        return states

    def _observed(self) -> Any:
        space, arrays = self.observation_space, []
        for leaf, part in zip(leaves(space), parts(space, self._state), strict=True):
            array = np.atleast_1d(on_host(part))
            if array.shape != leaf.shape or (leaf.dtype == np.int64 and (array % 1).any()):
                raise InputError(
                    f"The state {short(repr(self._state))} is unlike the first ones, which made "
                    f"the space {short(space)}. Keep its shape, and write whatever may have a "
                    "fraction as a float from the start."
                )
            arrays.append(array.astype(leaf.dtype))
        return structured(space, iter(arrays))


def _is_flag(value: Any) -> bool:
    """Whether it is one boolean, 0 or 1, in any library's type, or else None."""
    if getattr(value, "shape", None) in ((), (1,)):
        value = value.item()
    return value is None or (isinstance(value, Real) and value in (0, 1))


def _misfit(result: Any) -> InputError:
    return InputError(
        f"step returned {short(repr(result))}. Return the next state, the reward, and whether the "
        "episode has ended, as True or False. Anything else goes in a dict in the last place."
    )


def _action_space(actions: Any) -> spaces.Space:
    if isinstance(actions, spaces.Space):
        return actions
    if isinstance(actions, Integral):
        return spaces.Discrete(whole_number("The number of actions", actions, 1))
    try:
        low, high = np.broadcast_arrays(*(np.array(actions[end], float) for end in ("low", "high")))
        return spaces.Box(low.copy(), high.copy(), dtype=np.float64)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"actions is {short(repr(actions))}. Give their number, a list of them, a Gymnasium "
            'space, or {"low": ..., "high": ...} with low at most high.'
        ) from error


def _space_of(states: list[Any]) -> spaces.Space:
    first = states[0]
    try:
        if isinstance(first, Mapping):
            return spaces.Dict([(key, _space_of([each[key] for each in states])) for key in first])
        if isinstance(first, Sequence) and not isinstance(first, str) and _is_ragged(first):
            return spaces.Tuple([_space_of(list(column)) for column in zip(*states, strict=True)])
        array = np.array([np.atleast_1d(on_host(each)) for each in states])
        if array.dtype.kind in "biuf":
            whole = array.dtype.kind != "f"
            return spaces.Box(-np.inf, np.inf, array.shape[1:], np.int64 if whole else np.float64)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError):
        pass
    raise InputError(
        f"States such as {short(repr(first))} are not numbers of one shape. Make each a number, an "
        "array, or a list, tuple or dict of those, or write a gymnasium.Env."
    )


def _is_ragged(parts: Sequence) -> bool:
    nested = any(isinstance(each, Mapping) for each in parts)
    return nested or len({np.shape(on_host(each)) for each in parts}) > 1
