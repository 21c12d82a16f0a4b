"""The work of `torchlbc train`: starting a run, or resuming one."""

import dataclasses
import shlex
from collections.abc import Collection, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any

import gymnasium as gym
import torch
from gymnasium.vector import VectorEnv
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchlbc.agents.agent import Agent
from torchlbc.commands.arguments import key_of, resume_argument, typed_trust
from torchlbc.commands.building import build_agent, build_env, given_options, training_env
from torchlbc.commands.command import JobFailure, show_warnings_plainly
from torchlbc.commands.composing import RUN_GROUPS
from torchlbc.commands.config import checked, under_schema
from torchlbc.commands.scheduler import scheduler_job, stopping_before_requeue
from torchlbc.commands.stored_run import StoredRun, resumed_config
from torchlbc.commands.trust import names_in, names_to_trust
from torchlbc.errors import DivergenceError, InputError, RunError, say
from torchlbc.oracles.argmax.index import Index
from torchlbc.support.atomic import absolute
from torchlbc.support.signals import raising_on_signals
from torchlbc.training.config import BUDGETS, Config
from torchlbc.training.evaluation import walkthrough
from torchlbc.training.folder import (
    CHECKPOINT,
    CONFIG,
    EPISODES,
    ERROR,
    SUMMARY,
    RunFolder,
    write_settings,
    written_by_fit,
)
from torchlbc.training.logs import Logs
from torchlbc.training.loop import Progress, train
from torchlbc.training.origin import Origin, begin_run, with_absolute_paths
from torchlbc.training.run_log import RunLog
from torchlbc.training.summary import closing_lines

# From this many items, scoring them all takes most of an episode's time.
_MIN_ITEMS_FOR_INDEX = 100_000


def hydra_job(raw: DictConfig) -> float:
    """Run the job that Hydra has composed, and return its score."""
    hydra = HydraConfig.get()
    # These values are not resolved again, since any ${...} that is left in them is text.
    unresolved: Any = OmegaConf.to_container(hydra)
    folder = RunFolder(unresolved["runtime"]["output_dir"])
    overrides = unresolved["overrides"]["task"]
    show_warnings_plainly()
    try:
        config = checked(raw)
        if config.resume is not None:
            trusted = names_in(dataclasses.asdict(config)) | set(typed_trust(overrides))
            return resume(config.resume, overrides, trusted)
        choices = hydra.runtime.choices
        presets = {group: choices[group] for group in RUN_GROUPS if choices.get(group)}
        score = start(folder, config, overrides, presets)
        if hydra.mode == RunMode.MULTIRUN:
            say(f"All of the sweep: torchlbc board {shlex.quote(str(absolute(hydra.sweep.dir)))}")
        return score
    except (InputError, DivergenceError, RunError) as error:
        # A sweep must go on with its other jobs, and there Hydra's line says which one failed.
        if hydra.mode == RunMode.MULTIRUN:
            raise
        raise JobFailure(error) from error
    finally:
        # Hydra has made the folder even if the job never used it. Only an empty one is removed.
        with suppress(OSError):
            folder.path.rmdir()


def start(
    folder: RunFolder, config: Config, overrides: Sequence[str], presets: dict[str, str]
) -> float:
    """Begin a new run, unless this is a requeued job that has already begun it."""
    _keep_one_budget(config, overrides)
    settings = with_absolute_paths(dataclasses.asdict(config))
    del settings["trust"]
    config = checked(under_schema(settings))
    torch.set_num_threads(config.run.threads)
    job = scheduler_job()
    if job is not None and (run := _begun_by(job, folder, settings, presets)):
        run.config = config
        with folder.locked(), training_env(config) as env:
            return _train(config, env, *_last_state(run, env))

    remedy = f"Choose another hydra.run.dir, or go on with that run: {resume_argument(folder.path)}"
    folder.require_unused(remedy)
    with training_env(config) as env:
        agent = build_agent(config, env, given_options(config, overrides, presets))
        settings["horizon"] = agent.horizon
        logs = _learn_from_data(config, agent, folder)
        with folder.locked():
            folder.require_unused(remedy)  # Another process may have begun here in the meantime.
            begin_run(folder, settings, Origin.of(settings, presets, job))
            return _train(config, env, agent, logs)


def resume(path: str, overrides: Sequence[str], trusted: Collection[str]) -> float:
    """Go on with the run in a folder, which may run only the code that `trusted` names."""
    run = StoredRun.open(path)
    config = resumed_config(run, overrides)
    run.config = config
    run.require_trust(trusted)
    _keep_one_budget(config, overrides)
    torch.set_num_threads(config.run.threads)
    with run.folder.locked(), training_env(config) as env:
        agent, logs = _last_state(run, env)
        played = agent.episodes - logs.data_episodes
        if config.episodes is not None and config.episodes < played:
            raise InputError(
                f"episodes={config.episodes} counts episodes in all, and the run already has "
                f"{played}. Ask for more than that."
            )
        changed = {name: getattr(config, name) for name in BUDGETS} | {"run": vars(config.run)}
        # The origin comes last, since its version says that the whole folder is in today's format.
        write_settings(run.folder.path / CONFIG, run.settings | changed)
        run.origin.write(run.folder)
        return _train(config, env, agent, logs)


def _keep_one_budget(config: Config, overrides: Sequence[str]) -> None:
    """Let the typed budgets replace any that a preset or the stored run has."""
    keys = set(map(key_of, overrides))
    given = [name for name in BUDGETS if getattr(config, name) is not None]
    if not given:
        raise InputError(
            "The run has no end. Give episodes=N or steps=N or seconds=N, which count in all."
        )
    if keys.intersection(given):
        for name in set(given) - keys:
            setattr(config, name, None)


def _begun_by(
    job: str, folder: RunFolder, settings: dict[str, Any], presets: dict[str, str]
) -> StoredRun | None:
    """Return the folder's run if this very job began it with these settings."""
    stored = folder.stored_origin() or {}
    if stored.get("job") != job or not (folder.path / CONFIG).exists():
        return None
    run = StoredRun.open(folder.path)
    resolved = settings | {"horizon": settings["horizon"] or run.config.horizon}
    return run if run.origin == Origin.of(resolved, presets, job) else None


def _last_state(run: StoredRun, env: gym.Env | VectorEnv) -> tuple[Agent, Logs]:
    """Return the agent to train on, and its logs. Without a checkpoint, both begin again."""
    folder = run.folder
    if not ((folder.path / CHECKPOINT).exists() or written_by_fit(run.settings)):
        _require_nothing_to_lose(folder, run.config.episodes)
        agent = build_agent(run.config, env)
        return agent, _learn_from_data(run.config, agent, folder)
    agent, position = run.load_agent(env)
    if position is None:
        raise InputError(
            f"The checkpoint in {folder.path} was written by agent.save, not by this run. "
            "Go on from Python with torchlbc.load and torchlbc.fit."
        )
    return agent, Logs(folder, position)


def _learn_from_data(config: Config, agent: Agent, folder: RunFolder) -> Logs:
    """Let a new agent learn from `data.file`, if there is one, and return the run's empty logs."""
    if config.data.file is not None:
        agent.learn_from(config.data.file, config.data.columns, items=config.data.items)
    return Logs(folder, {"data_episodes": agent.episodes})


def _require_nothing_to_lose(folder: RunFolder, episodes: int | None) -> None:
    """Let a run begin again only if it was cut short, and will repeat every logged episode."""
    table = folder.path / EPISODES
    logged = table.read_bytes().count(b"\n") - 1 if table.exists() else 0
    ended_well = (folder.path / SUMMARY).exists() and not (folder.path / ERROR).exists()
    if ended_well or (episodes is not None and logged > episodes):
        raise InputError(
            f"{folder.path} has {logged} episodes of results but no {CHECKPOINT}, so resuming "
            "would replace them. Put the checkpoint back, or start a new run."
        )


def _train(config: Config, env: gym.Env | VectorEnv, agent: Agent, logs: Logs) -> float:
    """Train up to the config's budget in a locked folder, and return the score."""
    log = RunLog(logs, agent, config.run, partial(build_env, config))
    played = agent.episodes - logs.data_episodes
    episodes = config.episodes and config.episodes - played
    steps = config.steps and config.steps - log.earlier_steps
    seconds = config.seconds and config.seconds - log.earlier_seconds
    done = min(log.earlier_steps, config.steps) if config.steps else played
    how_to_go_on = _how_to_go_on(logs.folder, config)
    say(agent.reason)
    _suggest_an_index(agent)
    with stopping_before_requeue(), raising_on_signals():
        try:
            progress = Progress(config.episodes, config.steps, config.run.progress, done)
            with log, closing(progress):
                if logs.data_episodes and not played:
                    log.save()  # Whatever stops the run, it need not read the data again.
                log.evaluate_if_due()
                workers = config.run.workers
                if budget := train(agent, env, episodes, steps, [log, progress], seconds, workers):
                    log.results = {"fitting_budget": budget}
                if config.env.kind == "textworld":
                    with closing(build_env(config)) as game:
                        log.results = walkthrough(agent, game)
        except KeyboardInterrupt:
            say(f"Stopped. {how_to_go_on}")
            raise
        except Exception as error:
            cause = str(error)
            if not isinstance(error, InputError | DivergenceError):
                details = f" ({ERROR} has the traceback)" if (log.path / ERROR).exists() else ""
                cause = f"{type(error).__name__}: {error}{details}."
            # An episode in which the simulator raised has been logged as far as it got.
            episode = agent.episodes if log.stopped_episodes else agent.episodes + 1
            raise RunError(f"Episode {episode} failed. {cause} {how_to_go_on}") from error
        finally:
            if log.summary:
                say(closing_lines(logs.folder, log.summary))
    return log.summary["score"]


def _how_to_go_on(folder: RunFolder, config: Config) -> str:
    """Return a sentence with the command that resumes this run, ready to paste."""
    command = f"python -m torchlbc.train {resume_argument(folder.path)}"
    if names := names_to_trust(dataclasses.asdict(config)):
        command += " " + shlex.quote(f"trust={','.join(names)}")
    return f"The earlier episodes are kept; go on with: {command}"


def _suggest_an_index(agent: Agent) -> None:
    """Advise a nearest-neighbour index as the argmax oracle, if it would pay."""
    recipe = agent.recipe
    count = agent.features.actions.count
    usable = Index().obstacle(agent.features) is None and recipe.agent.kind != "lsvi_ucb"
    if usable and recipe.argmax.kind == "enumerate" and count >= _MIN_ITEMS_FOR_INDEX:
        say(f"Every step scores all {count:,} items. oracle/argmax=index would be faster.")
