"""Judging a training run, or an evaluation, by its returns."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from torchlbc.support.intervals import bootstrap_interval

#: Progress is measured against at most this many first episodes, and needs as many to be judged.
FIRST_EPISODES = 10
#: The words for each baseline policy of an evaluation.
BASELINES = {"controller": "the controller", "random": "random actions", "zero": "no input"}
# A policy is in doubt if more than this share of its steps were in states that the data lacks.
_MAX_UNKNOWN_SHARE = 0.25
# A regret of at most this share of the return is rounding.
_REGRET_TOLERANCE = 1e-9

_ADVICE = (
    "The run ended no better than its first episodes. Unless those were already good: train longer "
    "with {}; run {}, which tests that the observation decides what happens next; and if rewards "
    "are rare, reward progress too, or start nearer the goal."
)
#: What to try after a run that made no progress, for users of the command line.
COMMAND_LINE_ADVICE = _ADVICE.format("resume=", "torchlbc check")
#: The same advice for users of `fit`.
PYTHON_ADVICE = _ADVICE.format("another fit", "torchlbc.check_problem")


def level_to_beat(first_returns: Sequence[float], episodes: int) -> float:
    """Return the mean return of the first tenth of the episodes, plus its standard error."""
    early = np.array(first_returns[: max(3, episodes // 10)])
    standard_error = early.std() / math.sqrt(len(early))
    return float(early.mean() + standard_error + 1e-6 * abs(early.mean()))


def ended_below(level: float, returns: ArrayLike, regrets: ArrayLike) -> bool:
    """Return whether the last fifth of some episodes was suboptimal and did not exceed `level`."""
    returns = np.asarray(returns, dtype=float)
    late = slice(-max(3, len(returns) // 5), None)
    returns = returns[late]
    if _is_optimal(returns, np.asarray(regrets, dtype=float)[late]).mean() >= 0.5:
        return False
    # Some late episodes still explore, which the median leaves out.
    return bool(max(returns.mean(), np.median(returns)) <= level)


def evaluation_doubts(
    returns: np.ndarray,
    regrets: np.ndarray,
    baseline_returns: Mapping[str, np.ndarray],
    unknown_share: float,
) -> Iterator[str]:
    """Yield a sentence for each sign that an evaluated policy is poor, unless it is optimal.

    Each baseline played from the same starts, so it is compared by a paired bootstrap.
    """
    if _is_optimal(returns, regrets).all():
        return
    for name, baseline in baseline_returns.items():
        min_lead, _ = bootstrap_interval(returns - baseline)
        if min_lead <= 0:
            yield (
                f"The policy is not clearly better than {BASELINES[name]}: it earns "
                f"{returns.mean():.6g} against {baseline.mean():.6g} on the same {len(returns)} "
                "starts. Train for longer, and let torchlbc check or check_problem test whether "
                "the problem suits the agent."
            )
    if unknown_share > _MAX_UNKNOWN_SHARE:
        yield (
            f"{unknown_share:.0%} of the policy's steps were in states that the agent knew nothing "
            "about, where its action is a guess. Train for longer if those states recur, and "
            "otherwise use features that generalise to them."
        )


def _is_optimal(returns: np.ndarray, regrets: np.ndarray) -> np.ndarray:
    return regrets <= _REGRET_TOLERANCE * np.abs(returns)
