"""Calling SciPy's HiGHS so that it stops at a limit, prints nothing and yields to Ctrl-C."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchlbc.errors import InputError

#: No call takes longer than this many seconds.
TIME_LIMIT = 20.0
#: Branch and bound settles for its best solution after this many nodes. Unlike a limit on time,
#: that gives the same solution in every run.
NODE_LIMIT = 2000
#: HiGHS's feasibility tolerance for integer programmes. At its default of 1e-6, a choice that is a
#: cent over a budget makes it discard better ones, and at 1e-9 so does its own rounding.
TOLERANCE = 1e-8
# SciPy's status for a search that stopped at a limit.
_LIMIT_REACHED = 1
# SciPy's status for an unbounded programme.
_UNBOUNDED = 3
# The file descriptor of standard output.
_STDOUT = 1
_redirecting = threading.Lock()


class UndecidedError(InputError):
    """The solver found no solution, and did not prove that there is none."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"The solver found no action that meets the constraints, though there may be one: "
            f"{cause} Equalities over many integer entries are the usual cause. Give those some "
            "room between lb and ub, or list the actions that meet them as a Discrete space."
        )


def maximise(
    gains: np.ndarray, constraints: list[Any], bounds: Any, integral: np.ndarray | None
) -> np.ndarray | None:
    """Return the x with the greatest gains·x, or the best that was found within the limits.

    The result is None if HiGHS proves that there is no maximum, as the programme is infeasible or
    unbounded. `UndecidedError` means that it stopped with neither a solution nor such a proof.
    """
    from scipy.optimize import milp

    solve = partial(milp, -gains, integrality=integral, bounds=bounds, constraints=constraints)
    # Without integers these programmes have so few rows that presolve only costs time.
    for presolve in (False, True) if integral is None else (True, False):
        options = {"mip_rel_gap": 0, "time_limit": TIME_LIMIT, "presolve": presolve}
        if gains.any():  # A search for any solution at all has nothing to settle for.
            options["node_limit"] = NODE_LIMIT
        if integral is None:
            result = solve(options=options)
        else:
            options["mip_feasibility_tolerance"] = TOLERANCE
            with _silenced():
                result = _interruptible(solve, options=options)
        if result.x is not None:
            return result.x
        # SciPy's status does not tell an infeasible model from a rejected one, but its words do.
        if result.status == _UNBOUNDED or "infeasible" in result.message.partition("(")[0]:
            return None
        if result.status == _LIMIT_REACHED or "limit reached" in result.message:
            raise UndecidedError(f"HiGHS stopped at {TIME_LIMIT:g} s or {NODE_LIMIT:,} nodes.")
    raise UndecidedError(f"HiGHS failed with and without presolve. {result.message}")


def _interruptible(function: Callable[..., Any], **arguments: Any) -> Any:
    """Call a function in a thread, since Python handles no signal while the main one is in C++."""
    outcome: Future = Future()

    def run() -> None:
        try:
            outcome.set_result(function(**arguments))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()


@contextmanager
def _silenced() -> Iterator[None]:
    """Discard standard output, to which HiGHS's integer solver prints whatever its options.

    This also hides SciPy's warning that it passes the tolerance on without knowing it.
    """
    with _redirecting, Path(os.devnull).open("wb") as sink, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unrecognized options")
        original = os.dup(_STDOUT)
        try:
            os.dup2(sink.fileno(), _STDOUT)
            yield
        finally:
            os.dup2(original, _STDOUT)
            os.close(original)
