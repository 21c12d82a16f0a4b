"""The listener that appends to a run folder, and saves the work however training ends."""

import math
import os
import time
import traceback
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Self

import gymnasium as gym

from torchlbc.agents import saving
from torchlbc.agents.agent import Agent
from torchlbc.errors import InputError, printable
from torchlbc.settings import RunSettings
from torchlbc.support.atomic import replace_text
from torchlbc.support.signals import held
from torchlbc.training.dashboard import Dashboard, layer_norms
from torchlbc.training.evaluation import evaluate
from torchlbc.training.folder import EPISODES, EVALUATIONS, RunFolder
from torchlbc.training.global_state import private_generators
from torchlbc.training.loop import Listener, Outcome
from torchlbc.training.summary import write_summary

_EPISODE_COLUMNS = (
    "episode,steps,return,regret,out_of_span,seconds,"
    "rank,bellman_residual,log10_norm_fitted,log10_norm_perturbed"
)


@dataclass
class LogPosition:
    """How far a folder's logs are whole. A checkpoint notes the first two fields."""

    #: The length in bytes of each log.
    log_sizes: dict[str, int] = field(default_factory=dict)
    #: The episode after which the policy was last evaluated.
    last_evaluated: int = 0
    #: The row and the scalars of an episode that the agent has learned from and the logs lack.
    unwritten: tuple[tuple, dict[str, float | None]] | None = None

    @classmethod
    def of(cls, noted: dict[str, Any]) -> Self:
        return cls(dict(noted.get("log_sizes", {})), noted.get("last_evaluated", 0))


class RunLog(Listener):
    """A context for training in a locked folder. It goes on from `position`, and keeps that up to
    date, so that another RunLog can take over if a write fails.

    `described` has the run's hyperparameters by dotted key, and `make_env` builds a second
    environment for evaluations.
    """

    def __init__(
        self,
        folder: RunFolder,
        agent: Agent,
        settings: RunSettings,
        described: dict[str, Any],
        position: LogPosition,
        make_env: Callable[[], gym.Env] | None = None,
    ) -> None:
        self.folder, self.agent, self.settings, self.described = folder, agent, settings, described
        self.position = position
        folder.wind_back(position.log_sizes)
        self.files: dict[str, BinaryIO] = {}
        try:
            whole_episodes = agent.episodes - 1 if position.unwritten else agent.episodes
            self.dashboard = Dashboard(self._open(folder.next_events_name()), whole_episodes)
            if not position.log_sizes.get(EPISODES):
                self.dashboard.describe(described)
            self._open(EPISODES, _EPISODE_COLUMNS)
            self._flush()
        except OSError:
            self._close()
            raise
        #: The modes of the files that told how the run last ended, which their successors keep.
        self.modes: dict[str, int] = {}
        for name in ("summary.json", "error.txt"):
            if (stale := folder.path / name).exists():
                self.modes[name] = stale.stat().st_mode & 0o777
            stale.unlink(missing_ok=True)
        steps, regrets = folder.episode_columns("steps", "regret")
        #: The steps that the folder had when this began, and its regret: NaN once any is unknown.
        self.steps, self.total_regret = int(steps.sum()), float(regrets.sum())
        self.logged = agent.episodes
        self.saved, self.make_env = time.monotonic(), make_env
        self.test_env: gym.Env | None = None
        self.summary: dict[str, Any] = {}
        #: Further entries for the summary.
        self.results: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def record(self, outcome: Outcome) -> None:
        agent, found = self.agent, outcome.diagnostics
        fitted, perturbed = found.log10_norms(0) if found.log10_norms else (None, None)
        rank, residual = agent.rank, found.bellman_residual
        counts = (outcome.episode, outcome.steps, outcome.total_reward, outcome.regret)
        span = (int(found.out_of_span), round(outcome.seconds, 6), rank)
        self.total_regret += math.nan if outcome.regret is None else outcome.regret
        scalars = {
            "regret/episode": outcome.regret,
            "regret/cumulative": self.total_regret,
            "return/episode": outcome.total_reward,
            "return/best_known": outcome.best_known_return,
            "span/rank": rank,
            "span/out_of_span": agent.out_of_span_episodes,
            "span/bound": agent.learner.span_bound,
            "fit/bellman_residual": residual,
            "fit/model_error": found.model_error,
            "fit/reward_noise": found.reward_sigma,
            "throughput/steps_per_second": outcome.steps / outcome.seconds,
        }
        if outcome.episode == 1 or outcome.episode % self.settings.layer_norms_every == 0:
            scalars |= layer_norms(found, agent.horizon)
        self.position.unwritten = ((*counts, *span, residual, fitted, perturbed), scalars)
        self._flush()
        self.logged = outcome.episode

    def after(self, outcome: Outcome) -> None:
        self.evaluate_if_due()
        if time.monotonic() - self.saved >= self.settings.checkpoint_seconds:
            with held():
                self.save()

    def evaluate_if_due(self) -> None:
        every, done = self.settings.evaluate_every, self.agent.episodes
        if self.make_env and every and done % every == 0 and done > self.position.last_evaluated:
            # An environment may keep state between episodes, so training's own is left alone.
            with private_generators():
                self.test_env = self.test_env or self.make_env()
                result = evaluate(self.agent, self.test_env, self.settings.evaluation_episodes)
            with held():
                self._open(EVALUATIONS, "episode,return,regret")
                self._append(EVALUATIONS, (done, result.mean, result.mean_regret))
                greedy = {"return/greedy": result.mean, "regret/greedy": result.mean_regret}
                self.dashboard.log(done, greedy)
                self._flush()
                self.position.last_evaluated = done

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        with held():
            try:
                with ExitStack() as stack:
                    stack.callback(self._close)
                    # A checkpoint would be wrong while the agent and the logs disagree.
                    if self.agent.consistent and self.logged == self.agent.episodes:
                        self.save()
            except (InputError, OSError) as failure:
                error = failure
                raise
            finally:
                try:
                    self._write_ending(error)
                except OSError:
                    # A full disk must not hide the error that ended the training.
                    if not isinstance(error, Exception):
                        raise
        if self.test_env is not None:
            self.test_env.close()

    def save(self) -> None:
        for file in self.files.values():  # The checkpoint counts on their being on the disk.
            os.fsync(file.fileno())
        noted = {"log_sizes": self._whole_sizes(), "last_evaluated": self.position.last_evaluated}
        saving.save(self.agent, self.folder.path / saving.FILE_NAME, noted)
        self.saved = time.monotonic()

    def _flush(self) -> None:
        """Write any unwritten episode, flush the logs, and only then move the position on."""
        position = self.position
        if position.unwritten:
            row, scalars = position.unwritten
            self._append(EPISODES, row)
            self.dashboard.log(self.agent.episodes, scalars)
        for file in self.files.values():
            file.flush()
        position.log_sizes |= {name: file.tell() for name, file in self.files.items()}
        position.unwritten = None

    def _close(self) -> None:
        """Close the logs, and cut off whatever a failed write has left in them."""
        for file in self.files.values():
            with suppress(OSError):  # Only what lies past the position can still be in a buffer.
                file.close()
        self.position.log_sizes = self._whole_sizes()
        self.folder.wind_back(self.position.log_sizes)

    def _whole_sizes(self) -> dict[str, int]:
        """Return each log's length without any torn end. Another writer's events count in full."""
        return {
            name: min(size, self.position.log_sizes.get(name, 0)) if name in self.files else size
            for name, size in self.folder.log_sizes().items()
        }

    def _write_ending(self, error: BaseException | None) -> None:
        status = "finished" if error is None else "interrupted"
        if isinstance(error, Exception):
            status = "failed"
            self._restore_mode("error.txt")
            text = printable("".join(traceback.format_exception(error)))
            replace_text(self.folder.path / "error.txt", text.encode(errors="replace").decode())
        self._restore_mode("summary.json")
        self.summary = write_summary(self.folder, self.described, self.agent, status, self.results)

    def _restore_mode(self, name: str) -> None:
        """Leave an empty file with the earlier one's mode, for the new content to replace."""
        if name in self.modes:
            (self.folder.path / name).touch(self.modes[name])

    def _open(self, name: str, header: str | None = None) -> BinaryIO:
        if name not in self.files:
            self.files[name] = (self.folder.path / name).open("ab")
            if header and not self.files[name].tell():
                self.files[name].write(f"{header}\n".encode())
        return self.files[name]

    def _append(self, name: str, row: Iterable[Any]) -> None:
        cells = ("" if cell is None or not math.isfinite(cell) else str(cell) for cell in row)
        self.files[name].write(f"{','.join(cells)}\n".encode())
