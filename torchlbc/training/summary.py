"""What a run leaves when it stops: summary.json, regret.png and its closing lines."""

import json
import math
import shlex
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchlbc.agents.agent import Agent
from torchlbc.diagnostics.returns import COMMAND_LINE_ADVICE, PYTHON_ADVICE
from torchlbc.errors import InputError
from torchlbc.features.quadratic import Quadratic
from torchlbc.learners.race.learner import Race
from torchlbc.support.atomic import replace_text, replacing
from torchlbc.training.budget import suggestion
from torchlbc.training.folder import FIGURE, SUMMARY, RunFolder, written_by_fit
from torchlbc.training.history import draw_curves
from torchlbc.training.logs import Logs


def write_summary(
    logs: Logs,
    settings: dict[str, Any],
    agent: Agent,
    status: str,
    results: dict[str, Any],
    stopped: int,
) -> dict[str, Any]:
    """Write summary.json and regret.png for all the logged episodes, and return the summary.

    The budget has `stopped` that many of the last ones, which count in the score only if no other
    episode does.
    """
    names = ("episode", "return", "regret", "seconds")
    numbers, returns, regrets, seconds = logs.episode_columns(*names)
    regret_known = len(regrets) > 0 and not np.isnan(regrets).any()
    last_with_regret = int(numbers[regrets != 0].max(initial=0))
    counts = np.ones(len(returns), int)
    if agent.learner.plays_generations:
        counts = logs.episode_columns("episodes")[0].astype(int)
    by_episode = returns.repeat(counts)
    episodes = len(by_episode)
    recent = math.ceil(episodes / 10)
    scored = by_episode[: episodes - stopped] if stopped < episodes else by_episode
    summary: dict[str, Any] = {
        "status": status,
        "learner": agent.learner.name,
        "reason": agent.reason,
        "episodes": episodes,
        "steps": logs.steps,
        "seconds": float(seconds.sum()),
        "score": float(scored[-recent:].mean()) if recent else None,
        "total_regret": float(regrets.sum()) if regret_known else None,
        "last_episode_with_regret": last_with_regret if regret_known else None,
        "out_of_span_episodes": agent.out_of_span_episodes,
        "rank": agent.rank,
        "dim": agent.features.dim,
        "horizon": agent.horizon,
        "warnings": list(agent.contradictions.values()),
        **results,
    }
    if isinstance(agent.learner, Race):
        summary["leader"] = agent.learner.leader
    if agent.recipe.limit is not None:
        summary["violations"] = int(logs.episode_columns("violations").sum())
    if agent.consistent and (best := agent.monitor.trusted_best_return()) is not None:
        summary["best_known_return"] = best
    may_need_advice = status == "finished" and not results.get("won")
    if may_need_advice and agent.monitor.made_no_progress(agent.episodes, returns, regrets):
        summary["advice"] = PYTHON_ADVICE if written_by_fit(settings) else COMMAND_LINE_ADVICE
    if status == "finished" and isinstance(agent.features, Quadratic):
        summary["gains"] = _gains(agent, agent.features)
    replace_text(logs.folder.path / SUMMARY, json.dumps(summary, indent=2) + "\n")

    task = settings["env"].get("id", settings["env"]["name"])
    kind = agent.recipe.agent.kind
    method = agent.learner.name if kind == "null_space" else kind
    with replacing(logs.folder.path / FIGURE) as file:
        figure = draw_curves(Figure(), counts, returns, regrets)
        figure.suptitle(f"{task}, {method}, seed {agent.recipe.seed}", parse_math=False)
        figure.savefig(file, format="png", dpi=110)
    return summary


def _gains(agent: Agent, features: Quadratic) -> list[Any]:
    """Return LQR's gains K (H, m, n), which are all None until the data determines them."""
    try:
        return agent.gains()[0].tolist()
    except InputError:
        shape = (agent.horizon, features.size - features.split, features.split - 1)
        return np.full(shape, None).tolist()


def closing_lines(folder: RunFolder, summary: dict[str, Any]) -> str:
    """Return what the command line prints at the end of a run."""
    episodes = summary["episodes"]
    last = summary["last_episode_with_regret"]
    result = f"Result: {episodes} episodes, {summary['steps']} steps"
    if episodes:
        result += f"; mean return {summary['score']:.5g} over the last {math.ceil(episodes / 10)}"
    if "best_known_return" in summary:
        result += f"; best known return {summary['best_known_return']:.5g}"
    if last is not None:
        result += f"; total regret {summary['total_regret']:.5g}"
        if 0 < last <= 0.9 * episodes:
            result += f", none after episode {last}"
    if "violations" in summary:
        result += f"; {summary['violations']} steps beyond the limit"
    path = shlex.quote(str(folder.path))
    lines = [f"{result}.", _walkthrough(summary), summary.get("advice")]
    if budget := summary.get("fitting_budget"):
        lines.append(suggestion(budget, f"start a run with steps={budget}."))
    lines += [f"Run folder: {folder.path}", f"Curves: tensorboard --logdir {path}"]
    return "\n".join(filter(None, lines))


def _walkthrough(summary: dict[str, Any]) -> str | None:
    """Return the line about a text game's best commands, or None for any other task."""
    if "commands" not in summary:
        return None
    commands = " > ".join(summary["commands"])
    if summary["won"]:
        return f"Winning commands: {commands}"
    if commands:
        return f"The game is not won yet. Commands that score: {commands}"
    return "The game is not won yet."
