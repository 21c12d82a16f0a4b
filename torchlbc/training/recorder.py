"""Everything that a run appends to its folder."""

import csv
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from torchlbc.agents.agent import Agent
from torchlbc.training.dashboard import Dashboard, layer_norms
from torchlbc.training.evaluation import Evaluation
from torchlbc.training.folder import EPISODES, EVALUATIONS, RunFolder
from torchlbc.training.loop import Outcome

_EPISODE_COLUMNS = (
    "episode,steps,return,regret,out_of_span,seconds,"
    "rank,bellman_residual,log10_norm_fitted,log10_norm_perturbed"
)
_EVALUATION_COLUMNS = "episode,return,regret"


def read_episodes(folder: RunFolder) -> Iterator[dict[str, str]]:
    with (folder.path / EPISODES).open(newline="") as file:
        yield from csv.DictReader(file)


class Recorder:
    """Appends to the CSV files and the TensorBoard events, and holds no history in memory."""

    def __init__(
        self, folder: RunFolder, agent: Agent, described: dict[str, Any], norms_every: int
    ) -> None:
        self.folder, self.agent, self.norms_every = folder, agent, norms_every
        self.files: dict[str, BinaryIO] = {}
        self.dashboard = Dashboard(self._open(folder.next_events_name()), agent.episodes)
        self.cumulative_regret: float | None = 0.0
        #: The steps that the folder had when this began.
        self.steps = 0
        if (folder.path / EPISODES).exists():
            for row in read_episodes(folder):
                self.steps += int(row["steps"])
                self._accumulate(float(row["regret"]) if row["regret"] else None)
        else:
            self.dashboard.describe(described)
        self._open(EPISODES, _EPISODE_COLUMNS)

    def episode(self, outcome: Outcome) -> None:
        agent, found = self.agent, outcome.diagnostics
        fitted, perturbed = found.log10_norms(0) if found.log10_norms else (None, None)
        rank, residual = agent.rank, found.bellman_residual
        counts = (outcome.episode, outcome.steps, outcome.total_reward, outcome.regret)
        span = (int(found.out_of_span), round(outcome.seconds, 6), rank)
        self._append(EPISODES, (*counts, *span, residual, fitted, perturbed))
        self._accumulate(outcome.regret)
        scalars = {
            "regret/episode": outcome.regret,
            "regret/cumulative": self.cumulative_regret,
            "return/episode": outcome.total_reward,
            "return/best_known": outcome.best_known_return,
            "span/rank": rank,
            "span/out_of_span": agent.out_of_span_episodes,
            "span/bound": agent.learner.span_bound,
            "fit/bellman_residual": residual,
            "fit/reward_noise": found.reward_sigma,
            "throughput/steps_per_second": outcome.steps / outcome.seconds,
        }
        if outcome.episode == 1 or outcome.episode % self.norms_every == 0:
            scalars |= layer_norms(found, agent.horizon)
        self.dashboard.log(outcome.episode, scalars)
        for file in self.files.values():
            file.flush()

    def evaluation(self, result: Evaluation) -> None:
        if EVALUATIONS not in self.files:
            self._open(EVALUATIONS, _EVALUATION_COLUMNS)
        episode = self.agent.episodes
        self._append(EVALUATIONS, (episode, result.mean, result.mean_regret))
        greedy = {"return/greedy": result.mean, "regret/greedy": result.mean_regret}
        self.dashboard.log(episode, greedy)

    def sync(self) -> None:
        """Put the logs on the disk, as they must be before a checkpoint that counts on them."""
        for file in self.files.values():
            file.flush()
            os.fsync(file.fileno())

    def close(self) -> None:
        for file in self.files.values():
            file.close()

    def _accumulate(self, regret: float | None) -> None:
        total = self.cumulative_regret
        self.cumulative_regret = None if total is None or regret is None else total + regret

    def _open(self, name: str, header: str | None = None) -> BinaryIO:
        file = self.files[name] = Path(self.folder.path, name).open("ab")  # noqa: SIM115
        if header and not file.tell():
            file.write(f"{header}\n".encode())
        return file

    def _append(self, name: str, row: Iterable[Any]) -> None:
        cells = ("" if cell is None or not math.isfinite(cell) else str(cell) for cell in row)
        self.files[name].write(f"{','.join(cells)}\n".encode())
