"""The listener that keeps a run folder, and saves the work however training ends."""

import time
import traceback
from collections.abc import Callable
from contextlib import closing
from typing import Any, Self

import gymnasium as gym

from torchlbc.agents import saving
from torchlbc.agents.agent import Agent
from torchlbc.errors import InputError
from torchlbc.settings import RunSettings
from torchlbc.support.signals import held
from torchlbc.training.evaluation import evaluate
from torchlbc.training.folder import RunFolder
from torchlbc.training.global_state import private_generators
from torchlbc.training.loop import Listener, Outcome
from torchlbc.training.recorder import Recorder
from torchlbc.training.summary import write_summary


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
        self.recorder = Recorder(folder, agent, described, settings.layer_norms_every)
        self.logged, self.last_evaluated = agent.episodes, noted.get("last_evaluated", 0)
        self.saved, self.make_env = time.monotonic(), make_env
        self.test_env: gym.Env | None = None
        self.summary: dict[str, Any] = {}
        #: Further entries for the summary.
        self.results: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def record(self, outcome: Outcome) -> None:
        self.recorder.episode(outcome)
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
                self.recorder.evaluation(result)
                self.last_evaluated = done

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        status = "finished" if error is None else "interrupted"
        with held(), closing(self.recorder):
            if isinstance(error, Exception):
                status, text = "failed", "".join(traceback.format_exception(error))
                (self.folder.path / "error.txt").write_text(text, "utf-8")
            try:
                # A checkpoint would be wrong while the agent and the logs disagree.
                if self.agent.whole and self.logged == self.agent.episodes:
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
        self.recorder.sync()
        noted = {"log_sizes": self.folder.log_sizes(), "last_evaluated": self.last_evaluated}
        saving.save(self.agent, self.folder.path / saving.FILE_NAME, noted)
        self.saved = time.monotonic()
