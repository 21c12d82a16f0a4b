"""What a check found, as fields and as text."""

import textwrap
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["pass", "inexact", "stochastic", "not enough data", "no recurrence"]

_MEANINGS: dict[Verdict, str] = {
    "pass": "The agent's assumptions hold wherever these rollouts went.",
    "inexact": "The features are not Bellman complete, or do not fit the rewards. The replay "
    "memory can learn from them, without a guarantee; richer features may fit better.",
    "stochastic": "The agent assumes deterministic dynamics, so its policy may be poor. Make the "
    "environment deterministic, or put all of its state in the observation.",
    "not enough data": "Too little was repeated or could be held out, and a fit that only "
    "interpolates shows nothing. Check again with more steps, or with fewer features.",
    "no recurrence": "A table alone is of no use here, for the reason above.",
}
_NOISE_UNKNOWN = (
    "The values fit. Too few actions recurred, so the rewards' error may be noise alone: the "
    "features fit if it is no more than the noise that you expect."
)
_LEARNED = "learned from the agent's own data, so there are none to test"
_DYNAMICS_UNKNOWN = (
    "Too few observations repeated, and their neighbours cannot stand in for repeats. That is no "
    "evidence against the problem. More steps may settle it."
)
_LINEAR_QUADRATIC = (
    "The dynamics are exactly linear and the reward is quadratic. With features=quadratic the "
    "agent finds the optimal feedback in a few episodes."
)
_LABEL_WIDTH, _LINE_WIDTH = 18, 100


@dataclass(frozen=True)
class Report:
    """The result of `check_problem`. A figure is None where the data cannot give it, and
    those about features are None where the agent has no fixed ones.

    `overrides` are for the command line. `rank` and `condition` are those of the features met,
    with their columns scaled alike. `reward_noise` is a standard deviation. `reward_error` and
    `bellman_error` (ε_B) are root mean squares over `held_out` transitions, for rewards and values
    of size 1; at or below `tolerance` they are rounding.
    """

    verdict: Verdict
    overrides: tuple[str, ...]
    steps: int
    episodes: int
    deterministic: bool | None
    depends_on_step: bool
    evidence: str
    reward_noise: float | None
    dim: int | None
    rank: int | None
    condition: float | None
    held_out: int
    reward_error: float | None
    bellman_error: float | None
    tolerance: float
    outcomes_depend_on_step: bool = False
    #: The evidence that rewards depend on the step, if they do.
    rewards_by_step: str | None = None
    rewarded: bool = True
    #: Under a table, the evidence that starts or states do not recur, with the remedy.
    recurrence: str | None = None
    #: Whether the dynamics are exactly linear and the reward quadratic, unknown to the features.
    linear_quadratic: bool = False
    #: Whether the agent would learn its features, so that there were none to test.
    learned: bool = False
    #: Why `make_agent` would refuse the problem until it is given features, if it would.
    refusal: str | None = None

    def __str__(self) -> str:
        dynamics = {True: "deterministic", False: "stochastic", None: "not enough data"}
        timing = " at each step, but changing with the step" if self.outcomes_depend_on_step else ""
        noise = {None: "not enough data", 0.0: "none seen"}.get(self.reward_noise)
        if self.rewards_by_step:
            noise = f"none, but the rewards depend on the step: {self.rewards_by_step}"
        elif not self.rewarded:
            noise = "not tested, nor whether rewards depend on the step: every reward was 0"
        noise_unknown = self.reward_noise is None and (self.reward_error or 0) > self.tolerance
        undecided = noise_unknown and self.verdict == "not enough data"
        meaning = _NOISE_UNKNOWN if undecided else _MEANINGS[self.verdict]
        if self.dim is None and self.verdict == "not enough data":
            meaning = _DYNAMICS_UNKNOWN
        lines = {
            "rollouts": f"{self.steps} random steps in {self.episodes} episodes",
            "dynamics": f"{dynamics[self.deterministic]}{timing}; {self.evidence}",
            "reward noise": noise or f"standard deviation {self.reward_noise:.2g}",
            **self._feature_lines(noise_unknown),
            "recurrence": self.recurrence,
            "structure": _LINEAR_QUADRATIC * self.linear_quadratic,
            "verdict": f"{self.verdict}. {meaning}",
        }
        filled = [
            textwrap.fill(
                text,
                _LINE_WIDTH,
                initial_indent=label.ljust(_LABEL_WIDTH),
                subsequent_indent=" " * _LABEL_WIDTH,
            )
            for label, text in lines.items()
            if text
        ]
        # Never wrapped, so that it can be pasted.
        overrides = "overrides".ljust(_LABEL_WIDTH) + (" ".join(self.overrides) or "none")
        return "\n".join([*filled, overrides])

    def _feature_lines(self, noise_unknown: bool) -> dict[str, str]:
        if self.dim is None:
            return {"features": self.refusal or _LEARNED}
        included = ", noise included" if noise_unknown else ""
        return {
            "features": f"rank {self.rank} of {self.dim}, condition number {self.condition:.3g}",
            "reward linearity": self._error(self.reward_error) + included,
            "Bellman error": self._error(self.bellman_error),
        }

    def _error(self, error: float | None) -> str:
        if error is None:
            return f"not enough data: only {self.held_out} transitions can be held out"
        if not (error or self.held_out):
            return "exact, as the features tell every pair from the others"
        source = f"on {self.held_out} held-out transitions"
        if error <= self.tolerance:
            return f"no error beyond rounding and noise {source}"
        return f"relative error {error:.2g} {source}"
