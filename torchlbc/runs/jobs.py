"""What the commands do with a run folder: start it, resume it or evaluate it."""

from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchlbc.agents import checkpoint
from torchlbc.agents.agent import Agent
from torchlbc.errors import DivergenceError, InputError, RunError
from torchlbc.features.choice import feature_map_for
from torchlbc.reports.statistics import bootstrap_interval
from torchlbc.runs.building import build_agent, build_env, feature_options
from torchlbc.runs.command import GROUPS, JobFailure, checked, show_warnings_plainly, shown
from torchlbc.runs.config import Config, EvaluationSettings
from torchlbc.runs.episodes import require_match
from torchlbc.runs.evaluation import evaluate, record_gif
from torchlbc.runs.folder import RunFolder
from torchlbc.runs.training import Training

_ABSENT = object()


def hydra_job(raw: DictConfig) -> float:
    hydra = HydraConfig.get()
    folder = RunFolder(hydra.runtime.output_dir)
    show_warnings_plainly()
    try:
        if raw.resume is not None:
            return resume(list(hydra.overrides.task))
        presets = {group: hydra.runtime.choices[group] for group in GROUPS if group != "launcher"}
        return start(checked(raw), folder, presets)
    except (InputError, DivergenceError, RunError) as error:
        # A sweep must go on with its other jobs, and there Hydra's line says which one failed.
        if hydra.mode == RunMode.MULTIRUN:
            raise
        raise JobFailure(error) from error
    finally:
        # Hydra has made the folder even if the job never used it.
        with suppress(OSError):
            folder.path.rmdir()


def start(config: Config, folder: RunFolder, presets: dict[str, str]) -> float:
    folder.require_unused()
    torch.set_num_threads(config.run.threads)
    # The run may be resumed or evaluated from another directory.
    for section, name in (
        (config.env, "file"),
        (config.features, "file"),
        (config.features, "model"),
    ):
        path = Path(getattr(section, name, None) or "").expanduser()
        if path.name and path.exists():
            setattr(section, name, str(path.resolve()))
    with closing(build_env(config)) as env:
        agent = build_agent(config, env)
        config.horizon = agent.horizon
        with folder.locked():
            folder.require_unused()
            folder.create(config, presets)
            return Training(folder, config, env, agent, {}).run()


def resume(arguments: Sequence[str]) -> float:
    paths = [each.partition("=")[2] for each in arguments if each.startswith("resume=")]
    folder = RunFolder(paths[-1].strip("'\""))
    stored, presets = folder.read_config()
    others = [each for each in arguments if not each.startswith("resume=")]
    for override in OverridesParser.create().parse_overrides(others):
        _apply(stored, presets, override.key_or_group, override.value(), folder)
    config = checked(stored)
    torch.set_num_threads(config.run.threads)
    with folder.locked(), closing(build_env(config)) as env:
        if (folder.path / checkpoint.FILE_NAME).exists():
            agent, progress = _stored_agent(folder, config, env)
        else:
            folder.require_replayable(config.episodes)
            agent, progress = build_agent(config, env), {}
        if progress is None:
            raise InputError(
                f"The checkpoint in {folder.path} was written by agent.save, not by this run. "
                "Go on from Python with torchlbc.load and torchlbc.fit."
            )
        if config.episodes < agent.episodes:
            raise InputError(
                f"episodes={config.episodes} counts episodes in all, and the run already has "
                f"{agent.episodes}. Ask for more than that."
            )
        folder.write_config(config)
        return Training(folder, config, env, agent, progress).run()


def evaluate_run(settings: EvaluationSettings) -> None:
    folder = RunFolder(str(settings.run))
    config = checked(folder.read_config()[0])
    config.device = settings.device
    torch.set_num_threads(config.run.threads)
    gif = None if settings.gif is None else Path(settings.gif).expanduser()
    if gif and (gif.exists() or gif.suffix.lower() != ".gif"):
        raise InputError(f"gif={gif} must name a new file that ends in .gif.")
    with closing(build_env(config, render=gif is not None)) as env:
        agent, _ = _stored_agent(folder, config, env)
        result = evaluate(agent, env, settings.episodes, settings.seed)
        print(f"The greedy policy after {agent.episodes} episodes, on {settings.episodes} starts:")
        for name, values in (("return", result.returns), ("regret", result.regrets)):
            if values is not None:
                low, high = bootstrap_interval(np.array(values))
                print(f"mean {name} {np.mean(values):.6g} (95% interval {low:.6g} to {high:.6g})")
        if gif:
            record_gif(agent, env, settings.seed, gif)
            print(f"The first episode: {gif}")


def _stored_agent(folder: RunFolder, config: Config, env: gym.Env) -> tuple[Agent, Any]:
    content = checkpoint.read(folder.path)
    features = None if content["features"] else feature_map_for(env, feature_options(config))
    agent = checkpoint.restore(content, features, config.device)
    require_match(agent, env)
    return agent, content["run"]


def _apply(
    stored: DictConfig, presets: dict[str, str], key: str, value: Any, folder: RunFolder
) -> None:
    """Take an override that cannot change the training, and refuse one that would."""
    if key == "episodes" or (key.startswith("run.") and key != "run.threads"):
        OmegaConf.update(stored, key, value)
        return
    had = presets.get(key) or OmegaConf.select(stored, key, default=_ABSENT)
    if key == "hydra.run.dir" or key.endswith(".file"):
        had = folder.path if key == "hydra.run.dir" else had
        had, value = (
            Path(each).resolve() if isinstance(each, str | Path) else each for each in (had, value)
        )
    if had != value and key != "launcher":
        fact = "has no such setting" if had is _ABSENT else f"has {key}={shown(had)}"
        raise InputError(
            f"{key}={shown(value)} conflicts with the stored run, which {fact}. Only episodes and "
            "the run.* intervals can change on resuming; drop it, or start a new run."
        )
