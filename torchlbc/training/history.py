"""The history that `fit` returns, and the curves that it and a run folder draw."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlbc.training.loop import Listener, Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class History(Listener):
    """One entry for each episode of a call to `fit`, or for each generation of `es`.

    Attributes:
        returns: The sum of the rewards, exploration included. A generation has its mean.
        regrets: How far that is below the best possible; None where the optimum is unknown.
        steps: Its steps.
        out_of_span: Whether it met something that the data did not cover.
        advice: What to try if training has got nowhere, and else None. It is a warning too, unless
            an earlier one has named a cause.
        violations: How many of its steps ended beyond the limit; None if the agent has none.
        episodes: How many episodes it is.
        fitting_budget: If the simulator took under 1% of the time, the `budget` of steps that
            `es` would have played in it, and else None. A line on stderr says so too.
    """

    returns: list[float] = field(default_factory=list)
    regrets: list[float | None] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    out_of_span: list[bool] = field(default_factory=list)
    advice: str | None = None
    violations: list[int | None] = field(default_factory=list)
    episodes: list[int] = field(default_factory=list)
    fitting_budget: int | None = field(default=None, compare=False)

    def record(self, outcome: Outcome) -> None:
        self.returns.append(outcome.total_reward)
        self.regrets.append(outcome.regret)
        self.steps.append(outcome.steps)
        self.out_of_span.append(outcome.out_of_span)
        self.violations.append(outcome.violations)
        self.episodes.append(outcome.episodes)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the returns and, where known, the regrets. With `path`, save the picture too."""
        from matplotlib import pyplot

        counts = self.episodes or [1] * len(self.returns)
        figure = draw_curves(pyplot.figure(), counts, self.returns, self.regrets)
        if path is not None:
            figure.savefig(path)
        return figure


def draw_curves(figure: "Figure", counts: Any, returns: Any, regrets: Any) -> "Figure":
    """Plot the returns of groups of `counts` episodes, and the regrets if all are known."""
    regrets = np.array(regrets, dtype=float)
    series = {"return": returns}
    if len(regrets) and not np.isnan(regrets).any():
        series |= {"regret of each episode": regrets, "cumulative regret": regrets.cumsum()}
    figure.set_size_inches(4 * len(series) + 0.5, 3.4)
    figure.set_layout_engine("constrained")
    panels = figure.subplots(1, len(series), squeeze=False)[0]
    for panel, (label, values) in zip(panels, series.items(), strict=True):
        panel.plot(np.cumsum(counts), values, linewidth=1.2)
        panel.set(xlabel="episode", ylabel=label)
        panel.grid(alpha=0.3)
    return figure
