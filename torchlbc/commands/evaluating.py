"""The work of `torchlbc evaluate` and `torchlbc export`, which use a run's deployed policy."""

import dataclasses
from contextlib import closing
from pathlib import Path

import numpy as np
import torch

from torchlbc.building import loading
from torchlbc.commands.arguments import trusted_names
from torchlbc.commands.building import build_env, user_parts
from torchlbc.commands.config import EvaluationSettings, ExportSettings
from torchlbc.commands.stored_run import StoredRun
from torchlbc.commands.trust import require_trusted
from torchlbc.diagnostics.returns import BASELINES
from torchlbc.errors import InputError, say
from torchlbc.reports.trajectories import draw_trajectories
from torchlbc.support.atomic import absolute
from torchlbc.support.intervals import bootstrap_interval
from torchlbc.training.evaluation import evaluate, first_episodes, record_gif
from torchlbc.training.folder import ORIGIN, RunFolder, written_by_fit


def evaluate_run(settings: EvaluationSettings) -> None:
    """Print how well a run's policy does in its own environment, and perhaps draw its play."""
    run = StoredRun.open(settings.run)
    run.require_trust(trusted_names(settings.trust))
    run.config.device = settings.device
    torch.set_num_threads(run.config.run.threads)
    gif = _new_file("gif", settings.gif, [".gif"])
    plot = _new_file("plot", settings.plot, [".png", ".svg", ".pdf"])
    with closing(build_env(run.config, render=gif is not None)) as env:
        agent, _ = run.load_agent(env)
        result = evaluate(
            agent, env, settings.episodes, settings.seed, settings.progress, settings.baselines
        )
        say(f"The greedy policy after {agent.episodes} episodes, on {settings.episodes} starts:")
        for name, values in (("return", result.returns), ("regret", result.regrets)):
            if values is not None:
                low, high = bootstrap_interval(values)
                say(f"mean {name} {np.mean(values):.6g} (95% interval {low:.6g} to {high:.6g})")
        say(f"steps in states that the agent knew nothing about: {result.unknown_share:.0%}")
        if result.violations is not None:
            say(f"steps beyond the limit: {result.violations:,}")
        for name, mean in result.baselines.items():
            count = result.baseline_violations.get(name)
            beyond = "" if count is None else f", with {count:,} steps beyond the limit"
            say(f"{BASELINES[name]} from the same starts: {mean:.6g}{beyond}")
        for doubt in result.doubts:
            say(doubt)
        if plot:
            episodes = first_episodes(agent, env, settings.seed, settings.baselines)
            plot.parent.mkdir(parents=True, exist_ok=True)
            draw_trajectories(agent.features, episodes).savefig(plot, dpi=110)
            say(f"The first episode's curves: {plot}")
        if gif:
            record_gif(agent, env, settings.seed, gif)
            say(f"The first episode: {gif}")


def _new_file(option: str, name: str | None, suffixes: list[str]) -> Path | None:
    """Return the path that an option names, if it is free and has one of these suffixes."""
    if name is None:
        return None
    path = absolute(name)
    if path.exists() or path.suffix.lower() not in suffixes:
        endings = " or ".join(suffixes)
        raise InputError(f"{option}={path} must name a new file that ends in {endings}.")
    return path


def export_run(settings: ExportSettings) -> None:
    """Export the policy of a run folder or a checkpoint, without building its environment."""
    torch.set_num_threads(1)
    path = absolute(settings.run)
    if (path / ORIGIN).is_file() and not written_by_fit(RunFolder(path).settings()):
        config = StoredRun.open(path).config
        without_env = dataclasses.asdict(config) | {"env": None}
        require_trusted(path, without_env, trusted_names(settings.trust))
        agent = loading.restore(loading.read(path), user_parts(config), "cpu")
    else:
        agent = loading.load(path)
    target = absolute(settings.to)
    inputs = agent.export(
        target, step=settings.step, mask=settings.mask, memory=settings.memory, top_k=settings.top_k
    )
    say(f"The policy after {agent.episodes} episodes: {target}")
    say(f"Its inputs, in this order: {', '.join(inputs)}")
