"""The training loop of the command line, which saves its work however it ends."""

import signal
import time
import traceback
from contextlib import closing
from typing import Any

import gymnasium as gym
from tqdm import tqdm

from torchlbc.agents import checkpoint
from torchlbc.agents.agent import Agent
from torchlbc.envs.optimum import RegretMeter
from torchlbc.errors import DivergenceError, InputError, RunError
from torchlbc.runs.arguments import resume_argument
from torchlbc.runs.building import build_env
from torchlbc.runs.config import Config
from torchlbc.runs.episodes import run_episode
from torchlbc.runs.evaluation import evaluate
from torchlbc.runs.folder import RunFolder
from torchlbc.runs.global_state import private_generators
from torchlbc.runs.recorder import Recorder
from torchlbc.runs.scheduler import stopping_before_requeue
from torchlbc.runs.signals import Interrupts
from torchlbc.runs.summary import closing_lines, write_summary


class Training:
    """A run in a locked folder. `progress` is what its last checkpoint noted, if it has one."""

    def __init__(
        self,
        folder: RunFolder,
        config: Config,
        env: gym.Env,
        agent: Agent,
        progress: dict[str, Any],
    ) -> None:
        self.folder, self.config, self.env, self.agent = folder, config, env, agent
        folder.wind_back(progress.get("log_sizes", {}))
        for stale in ("summary.json", "error.txt"):
            (folder.path / stale).unlink(missing_ok=True)
        self.last_evaluated = progress.get("last_evaluated", 0)
        self.test_env: gym.Env | None = None
        self.recorder = Recorder(folder, config, agent)
        self.interrupts = Interrupts(signal.SIGINT, signal.SIGTERM)
        # False while the agent and the logs disagree, when a checkpoint would be wrong.
        self.consistent = True

    def run(self) -> float:
        """Train up to `config.episodes`, and return the score."""
        with stopping_before_requeue(), closing(self.recorder), self.interrupts:
            try:
                self._loop()
            except KeyboardInterrupt:
                self._finish("interrupted")
                print(f"Stopped. {self._how_to_go_on()}")
                raise
            except Exception as error:
                (self.folder.path / "error.txt").write_text(traceback.format_exc(), "utf-8")
                self._finish("failed")
                cause = str(error)
                if not isinstance(error, InputError | DivergenceError):
                    cause = f"{type(error).__name__}: {error} (error.txt has the traceback)."
                place = f"Episode {self.agent.episodes + 1} failed."
                raise RunError(f"{place} {cause} {self._how_to_go_on()}") from error
            return self._finish("finished")["score"]

    def _loop(self) -> None:
        agent, run = self.agent, self.config.run
        meter, saved = RegretMeter(self.env, agent.horizon), time.monotonic()
        total = max(self.config.episodes, agent.episodes)
        with tqdm(
            total=total, initial=agent.episodes, unit="episode", disable=not run.progress
        ) as bar:
            self._evaluate_if_due()
            while agent.episodes < total:
                learn = run_episode(agent, self.env, meter)
                with self.interrupts.held():
                    self.consistent = False
                    outcome = learn()
                    self.recorder.episode(outcome)
                    self.consistent = True
                self._evaluate_if_due()
                if time.monotonic() - saved >= run.checkpoint_seconds:
                    with self.interrupts.held():
                        self._save()
                    saved = time.monotonic()
                regret = "" if outcome.regret is None else f", regret {outcome.regret:.4g}"
                bar.set_postfix_str(f"return {outcome.total_reward:.4g}{regret}", refresh=False)
                bar.update()

    def _evaluate_if_due(self) -> None:
        run, done = self.config.run, self.agent.episodes
        if run.evaluate_every and done % run.evaluate_every == 0 and done > self.last_evaluated:
            # An environment may keep state between episodes, so training's own is left alone.
            with private_generators():
                self.test_env = self.test_env or build_env(self.config)
                result = evaluate(self.agent, self.test_env, run.evaluation_episodes)
            with self.interrupts.held():
                self.recorder.evaluation(result)
                self.last_evaluated = done

    def _save(self) -> None:
        self.recorder.sync()
        progress = {"log_sizes": self.folder.log_sizes(), "last_evaluated": self.last_evaluated}
        checkpoint.save(self.agent, self.folder.path / checkpoint.FILE_NAME, progress)

    def _finish(self, status: str) -> dict[str, Any]:
        with self.interrupts.held():
            try:
                if self.consistent:
                    self._save()
            except InputError:
                write_summary(self.folder, self.config, self.agent, "failed")
                raise
            summary = write_summary(self.folder, self.config, self.agent, status)
        if self.test_env is not None:
            self.test_env.close()
        print(closing_lines(self.folder, summary), flush=True)
        return summary

    def _how_to_go_on(self) -> str:
        argument = resume_argument(self.folder.path)
        return f"The earlier episodes are kept; go on with: python -m torchlbc.train {argument}"
