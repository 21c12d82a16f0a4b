"""The listener that appends to a run folder, and saves the work however training ends."""

import math
import os
import time
import traceback
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, BinaryIO, Self

import gymnasium as gym

from torchlbc.agents import saving
from torchlbc.agents.agent import Agent
from torchlbc.errors import InputError, printable
from torchlbc.settings import RunSettings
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


class RunLog(Listener):
    """A context for training in a locked folder. `noted` is what its last checkpoint noted.

    `described` has the run's hyperparameters by dotted key, and `make_env` builds a second
    environment for evaluations.
    """

    def __init__(
        self,
        folder: RunFolder,
        agent: Agent,
        settings: RunSettings,
        described: dict[str, Any],
        noted: dict[str, Any],
        make_env: Callable[[], gym.Env] | None = None,
    ) -> None:
        self.folder, self.agent, self.settings, self.described = folder, agent, settings, described
        folder.wind_back(noted.get("log_sizes", {}))
        for stale in ("summary.json", "error.txt"):
            (folder.path / stale).unlink(missing_ok=True)
        self.files: dict[str, BinaryIO] = {}
        self.dashboard = Dashboard(self._open(folder.next_events_name()), agent.episodes)
        if not (folder.path / EPISODES).exists():
            self.dashboard.describe(described)
        self._open(EPISODES, _EPISODE_COLUMNS).flush()
        steps, regrets = folder.episode_columns("steps", "regret")
        #: The steps that the folder had when this began, and its regret: NaN once any is unknown.
        self.steps, self.total_regret = int(steps.sum()), float(regrets.sum())
        self.logged, self.last_evaluated = agent.episodes, noted.get("last_evaluated", 0)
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
        self._append(EPISODES, (*counts, *span, residual, fitted, perturbed))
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
        self.dashboard.log(outcome.episode, scalars)
        for file in self.files.values():
            file.flush()
        self.logged = outcome.episode

    def after(self, outcome: Outcome) -> None:
        self.evaluate_if_due()
        if time.monotonic() - self.saved >= self.settings.checkpoint_seconds:
            with held():
                self.save()

    def evaluate_if_due(self) -> None:
        every, done = self.settings.evaluate_every, self.agent.episodes
        if self.make_env and every and done % every == 0 and done > self.last_evaluated:
            # An environment may keep state between episodes, so training's own is left alone.
            with private_generators():
                self.test_env = self.test_env or self.make_env()
                result = evaluate(self.agent, self.test_env, self.settings.evaluation_episodes)
            with held():
                self._open(EVALUATIONS, "episode,return,regret")
                self._append(EVALUATIONS, (done, result.mean, result.mean_regret))
                greedy = {"return/greedy": result.mean, "regret/greedy": result.mean_regret}
                self.dashboard.log(done, greedy)
                self.last_evaluated = done

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        status = "finished" if error is None else "interrupted"
        with held(), ExitStack() as stack:
            for file in self.files.values():
                stack.enter_context(file).flush()
            if isinstance(error, Exception):
                status, text = "failed", "".join(traceback.format_exception(error))
                (self.folder.path / "error.txt").write_text(printable(text), "utf-8", "replace")
            try:
                # A checkpoint would be wrong while the agent and the logs disagree.
                if self.agent.consistent and self.logged == self.agent.episodes:
                    self.save()
            except InputError:
                status = "failed"
                raise
            finally:
                self.summary = write_summary(
                    self.folder, self.described, self.agent, status, self.results
                )
        if self.test_env is not None:
            self.test_env.close()

    def save(self) -> None:
        for file in self.files.values():  # The checkpoint counts on their being on the disk.
            file.flush()
            os.fsync(file.fileno())
        noted = {"log_sizes": self.folder.log_sizes(), "last_evaluated": self.last_evaluated}
        saving.save(self.agent, self.folder.path / saving.FILE_NAME, noted)
        self.saved = time.monotonic()

    def _open(self, name: str, header: str | None = None) -> BinaryIO:
        if name not in self.files:
            self.files[name] = (self.folder.path / name).open("ab")
            if header and not self.files[name].tell():
                self.files[name].write(f"{header}\n".encode())
        return self.files[name]

    def _append(self, name: str, row: Iterable[Any]) -> None:
        cells = ("" if cell is None or not math.isfinite(cell) else str(cell) for cell in row)
        self.files[name].write(f"{','.join(cells)}\n".encode())
