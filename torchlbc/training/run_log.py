"""The listener that logs episodes to a run folder, and saves the agent however training ends."""

import math
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import closing
from typing import Any, Self

import gymnasium as gym

from torchlbc.agents import saving
from torchlbc.agents.agent import Agent
from torchlbc.errors import InputError, printable
from torchlbc.settings import RunSettings
from torchlbc.support.atomic import replace_text
from torchlbc.support.signals import held
from torchlbc.training.dashboard import Dashboard, layer_norms
from torchlbc.training.evaluation import evaluate
from torchlbc.training.folder import CHECKPOINT, EPISODES, ERROR, EVALUATIONS, SUMMARY
from torchlbc.training.global_state import private_generators
from torchlbc.training.logs import Logs
from torchlbc.training.loop import Listener, Outcome
from torchlbc.training.summary import write_summary

_EPISODE_COLUMNS = (
    "episode,steps,return,regret,out_of_span,seconds,"
    "rank,bellman_residual,log10_norm_fitted,log10_norm_perturbed"
)


class RunLog(Listener):
    """A context for training in a locked run folder.

    Args:
        logs: The folder's logs, at the position that belongs to `agent`.
        agent: The agent that trains.
        options: The intervals of checkpoints, evaluations and curves.
        make_env: Builds a second environment for evaluations. Without it there are none.

    Attributes:
        earlier_steps: The steps that the run had played when this began.
        earlier_seconds: The time that its episodes had taken by then.
        results: Further entries for summary.json, which the caller may set.
        summary: The content of summary.json, once the context has ended.
    """

    def __init__(
        self,
        logs: Logs,
        agent: Agent,
        options: RunSettings,
        make_env: Callable[[], gym.Env] | None = None,
    ) -> None:
        self.logs = logs
        self.path = logs.folder.path
        self.agent = agent
        self.options = options
        self.make_env = make_env
        self.evaluation_env: gym.Env | None = None
        self.settings = logs.folder.settings()
        self.results: dict[str, Any] = {}
        self.summary: dict[str, Any] = {}

        logs.truncate()
        logs.flush()  # Records that an earlier write left pending come first.
        self.dashboard = Dashboard(logs.new_event_file(), agent.episodes)
        if not logs.sizes.get(EPISODES):
            self.dashboard.describe(self.settings)
        has_limit = agent.recipe.limit is not None
        header = _EPISODE_COLUMNS
        if has_limit:
            header += ",violations"
        if agent.learner.plays_generations:
            header += ",episodes"
        logs.ensure_header(EPISODES, header)
        logs.flush()

        # These files tell how the run last ended. Their successors get the same permissions.
        outdated = [self.path / SUMMARY, self.path / ERROR]
        self.modes = {path.name: path.stat().st_mode & 0o777 for path in outdated if path.exists()}
        for path in outdated:
            path.unlink(missing_ok=True)

        columns = logs.episode_columns("steps", "return", "regret", "seconds")
        steps, returns, regrets, seconds = columns
        self.recent_returns = deque(returns.tolist(), maxlen=100)
        self.earlier_seconds = float(seconds.sum())
        logs.steps = max(logs.steps, int(steps.sum()))
        self.earlier_steps = logs.steps
        self.stopped_episodes = 0
        self.total_regret = float(regrets.sum())  # It is NaN once any episode's is unknown.
        self.violations = int(logs.episode_columns("violations").sum()) if has_limit else 0
        self.last_logged = agent.episodes
        self.saved_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def record(self, outcome: Outcome) -> None:
        """Add the episode or the generation to episodes.csv and to the dashboard."""
        diagnostics = outcome.diagnostics
        rank = self.agent.rank
        norms = diagnostics.log10_norms(0) if diagnostics.log10_norms else (None, None)
        self.total_regret += math.nan if outcome.regret is None else outcome.regret
        self.recent_returns.append(outcome.total_reward)
        scalars = {
            "regret/episode": outcome.regret,
            "regret/cumulative": self.total_regret,
            "return/episode": outcome.total_reward,
            "return/mean_of_100": sum(self.recent_returns) / len(self.recent_returns),
            "return/best_known": outcome.best_known_return,
            "span/rank": rank,
            "span/out_of_span": self.agent.out_of_span_episodes,
            "span/bound": self.agent.learner.span_bound,
            "fit/bellman_residual": diagnostics.bellman_residual,
            "fit/model_error": diagnostics.model_error,
            "fit/reward_noise": diagnostics.reward_sigma,
            "throughput/steps_per_second": outcome.steps / outcome.seconds,
        }
        further_cells = []
        if outcome.violations is not None:
            self.violations += outcome.violations
            scalars["violations/episode"] = outcome.violations
            scalars["violations/total"] = self.violations
            further_cells.append(outcome.violations)
        if self.agent.learner.plays_generations:
            further_cells.append(outcome.episodes)
        if outcome.episode == 1 or outcome.episode % self.options.layer_norms_every == 0:
            scalars |= layer_norms(diagnostics, self.agent.horizon)
        self.dashboard.log(outcome.episode, scalars)
        self.logs.append_row(
            EPISODES,
            outcome.episode,
            outcome.steps,
            outcome.total_reward,
            outcome.regret,
            int(outcome.out_of_span),
            round(outcome.seconds, 6),
            rank,
            diagnostics.bellman_residual,
            *norms,
            *further_cells,
        )
        self.last_logged = outcome.episode
        self.logs.steps = max(self.logs.steps, self.earlier_steps + outcome.total_steps)
        self.stopped_episodes += outcome.stopped
        self.logs.flush()

    def after(self, outcome: Outcome) -> None:
        self.evaluate_if_due(outcome.episodes)
        self._save_if_due()

    def midway(self, total_steps: int) -> None:
        self.logs.steps = self.earlier_steps + total_steps
        self._save_if_due()

    def _save_if_due(self) -> None:
        if time.monotonic() - self.saved_at >= self.options.checkpoint_seconds:
            with held():
                self.save()

    def evaluate_if_due(self, latest: int = 1) -> None:
        """Evaluate and log the deployed policy, if the number of one of the `latest` episodes is a
        multiple of `run.evaluate_every`."""
        episode = self.agent.episodes
        interval = self.options.evaluate_every
        is_due = interval and episode % interval < latest and episode > self.logs.last_evaluated
        if self.make_env is None or not is_due:
            return
        # An environment may keep state between episodes, so the training one is left alone.
        with private_generators():
            self.evaluation_env = self.evaluation_env or self.make_env()
            result = evaluate(self.agent, self.evaluation_env, self.options.evaluation_episodes)
        with held():
            self.logs.ensure_header(EVALUATIONS, "episode,return,regret")
            self.logs.append_row(EVALUATIONS, episode, result.mean, result.mean_regret)
            scalars = {"return/greedy": result.mean, "regret/greedy": result.mean_regret}
            scalars["violations/greedy"] = result.violations
            self.dashboard.log(episode, scalars)
            self.logs.last_evaluated = episode
            self.logs.flush()

    def save(self) -> None:
        """Write the checkpoint, with the position of the logs in it."""
        saving.save(self.agent, self.path / CHECKPOINT, self.logs.position())
        self.saved_at = time.monotonic()

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        """Write the last checkpoint and the summary, whatever ended the training."""
        with held(), closing(self.logs):
            try:
                # A checkpoint would be wrong while the agent and the logs disagree.
                if self.agent.consistent and self.last_logged == self.agent.episodes:
                    self.save()
            except (InputError, OSError) as failure:
                error = failure
                raise
            finally:
                self._write_ending(error)
        if self.evaluation_env is not None:
            self.evaluation_env.close()

    def _write_ending(self, error: BaseException | None) -> None:
        """Write summary.json and regret.png, and error.txt if training failed."""
        failed = isinstance(error, Exception)
        status = "finished" if error is None else "interrupted"
        try:
            if failed:
                status = "failed"
                text = printable("".join(traceback.format_exception(error)))
                self._restore_mode(ERROR)
                replace_text(self.path / ERROR, text.encode(errors="replace").decode())
            self._restore_mode(SUMMARY)
            self.summary = write_summary(
                self.logs, self.settings, self.agent, status, self.results, self.stopped_episodes
            )
        except OSError:
            if not failed:  # A full disk must not hide the error that ended the training.
                raise

    def _restore_mode(self, name: str) -> None:
        """Leave an empty file with its predecessor's permissions, which replacing it will keep."""
        if name in self.modes:
            (self.path / name).touch(self.modes[name])
