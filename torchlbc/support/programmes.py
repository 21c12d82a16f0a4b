"""Linear and integer programmes, solved by SciPy's HiGHS."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

# HiGHS's tolerances are absolute, so an objective is scaled to this size, far above them.
_OBJECTIVE_SIZE, _LEAST_SLACK = 1e3, 1e-6
_WHOLE, _LEAST_MOVE = 1e-6, 1e-3


class Programme(NamedTuple):
    """The x (v,) from `low` to `high` that meet SciPy's linear `constraints`, and are whole where
    they are `integral`."""

    constraints: list[Any]
    integral: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def maximum(self, tiers: Iterable[tuple[np.ndarray, float]] = ()) -> np.ndarray | None:
        """The best x by the first of some gains (v,), or None if there is none.

        Whatever comes within a tier's tolerance of its best is left for the next to decide.
        """
        from scipy.optimize import LinearConstraint

        constraints, best = list(self.constraints), None
        for gains, tolerance in tiers:
            if (size := np.abs(gains).max()) <= tolerance:
                continue
            scale = _OBJECTIVE_SIZE / size
            if (found := self._solved(scale * gains, constraints)) is None:
                return best
            # A move this small only uses up an earlier tier's slack.
            if best is None or (np.abs(found - best) > self._least_move(best)).any():
                best = found
            slack = max(scale * tolerance, _LEAST_SLACK)
            constraints.append(LinearConstraint(scale * gains, scale * gains @ best - slack))
        return self._solved(np.zeros(len(self.low)), constraints) if best is None else best

    def _least_move(self, x: np.ndarray) -> np.ndarray:
        return _LEAST_MOVE * np.minimum(self.high - self.low, np.abs(x).max()) * ~self.integral

    def _solved(self, gains: np.ndarray, constraints: list[Any]) -> np.ndarray | None:
        from scipy.optimize import milp

        # Without integers it is several times as fast, and many tasks have only whole corners.
        for integral in (None, self.integral):
            given = {"bounds": (self.low, self.high), "constraints": constraints}
            result = milp(-gains, integrality=integral, options={"mip_rel_gap": 0}, **given)
            if not result.success:
                return None
            found = np.where(self.integral, result.x.round(), result.x)
            if np.abs(found - result.x).max() <= _WHOLE:
                break
        return found.clip(self.low, self.high)
