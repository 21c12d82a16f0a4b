"""Opening a run folder to resume, evaluate or export it, and the overrides that resuming takes."""

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, Self

import gymnasium as gym
from gymnasium.vector import VectorEnv
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlbc.agents.agent import Agent
from torchlbc.building import loading
from torchlbc.building.problem import Problem
from torchlbc.commands.arguments import apply_override, key_of
from torchlbc.commands.building import user_parts
from torchlbc.commands.composing import RUN_GROUPS
from torchlbc.commands.config import checked, under_schema
from torchlbc.commands.trust import require_trusted
from torchlbc.envs.vector import one_copy
from torchlbc.errors import InputError
from torchlbc.migration.run_folders import with_items
from torchlbc.settings import shown
from torchlbc.support.atomic import absolute
from torchlbc.training.config import BUDGETS, Config
from torchlbc.training.episodes import require_match
from torchlbc.training.folder import CONFIG, RunFolder, flattened, written_by_fit
from torchlbc.training.origin import PATH_OPTIONS, Origin, confirmed_origin, with_absolute_paths


@dataclass
class StoredRun:
    """A run folder that still describes the task that it began on.

    Attributes:
        settings: The content of config.yaml.
        config: Those settings under the schema, with defaults for any options that they lack.
    """

    folder: RunFolder
    settings: dict[str, Any]
    config: Config
    origin: Origin

    @classmethod
    def open(cls, path: str | PathLike[str]) -> Self:
        """Read a run folder as data. Call `require_trust` before building anything from it."""
        folder = RunFolder(path)
        if not (folder.path / CONFIG).is_file():
            raise InputError(
                f"{folder.path} is not a run folder, since it has no {CONFIG}. Name the folder "
                "that training printed."
            )
        settings = with_absolute_paths(folder.settings())
        config = stored_config(folder, settings)
        return cls(folder, settings, config, confirmed_origin(folder, settings))

    def require_trust(self, trusted: Collection[str]) -> None:
        require_trusted(self.folder.path, dataclasses.asdict(self.config), trusted)

    def load_agent(self, env: gym.Env | VectorEnv) -> tuple[Agent, dict[str, Any] | None]:
        """Return the checkpoint's agent, and how far the logs had got with it."""
        checkpoint = loading.read(self.folder.path)
        # The settings of a run that began in Python name no modules to build.
        began_in_python = written_by_fit(self.settings)
        parts = defaultdict(lambda: None) if began_in_python else user_parts(self.config)
        with one_copy(env) as single:
            checkpoint = with_items(checkpoint, lambda: Problem.of(single).items)
            agent = loading.restore(checkpoint, parts, self.config.device)
            agent.threads = self.config.run.threads
            require_match(agent, single)
        return agent, checkpoint["run"]


def stored_config(folder: RunFolder, settings: dict[str, Any]) -> Config:
    """Put a run's settings under the schema, or say why no command can use them."""
    if written_by_fit(settings) and "kind" not in settings.get("env", ()):
        raise InputError(
            f"{folder.path} was trained from Python, in an environment that no command can build. "
            "Give that environment in Python: after agent = torchlbc.load(DIR), call "
            "torchlbc.fit(agent, env, episodes, log_dir=DIR) or torchlbc.evaluate_policy(agent, "
            "env). Commands can build ours, and a registered one with plain arguments and no "
            "further wrappers."
        )
    try:
        return checked(under_schema(settings))
    except (InputError, OmegaConfBaseException) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        if key := getattr(error, "full_key", None):
            cause = f"{key}: {cause}"
        raise InputError(
            f"{folder.path / CONFIG} has been edited or damaged: {cause}. Put the original back, "
            "or start a new run."
        ) from error


def resumed_config(run: StoredRun, overrides: Sequence[str]) -> Config:
    """Apply the overrides of the budget and of `run.*`. Any other must repeat a stored value."""
    raw = under_schema(run.settings)
    for override in overrides:
        key = key_of(override)
        if key in BUDGETS or (key.startswith("run.") and key != "run.threads"):
            apply_override(raw, override)
        elif key not in ("resume", "trust", "launcher"):
            _require_repeated(override, raw, run)
    return checked(raw)


def _require_repeated(override: str, raw: DictConfig, run: StoredRun) -> None:
    """Refuse an override that would change the training."""
    key, _, text = override.lstrip("+").partition("=")
    stored = _values(raw) | {"hydra.run.dir": str(run.folder.path)}
    if key in RUN_GROUPS and not text.startswith("{"):
        # A run that chose no preset in a group has that of its kind.
        stored[key] = run.origin.presets.get(key, stored.get(f"{key.replace('/', '.')}.kind"))
        asked = {key: text}
    else:
        changed = copy.deepcopy(raw)
        apply_override(changed, override)
        asked = _values(changed)
    for key, value in asked.items():
        if key not in stored or not _is_same(key, stored[key], value):
            fact = f"has {key}={shown(stored[key])}" if key in stored else "has no such setting"
            raise InputError(
                f"{key}={shown(value)} conflicts with the stored run, which {fact}. Only episodes, "
                "steps, seconds and the run.* intervals can change on resuming; drop it, or start "
                "a new run."
            )


def _values(raw: DictConfig) -> dict[str, Any]:
    settings: Any = OmegaConf.to_container(raw, resolve=True)
    return flattened(settings)


def _is_same(key: str, stored: Any, asked: Any) -> bool:
    is_path = key in (*PATH_OPTIONS, "hydra.run.dir")
    if is_path and isinstance(stored, str) and isinstance(asked, str):
        return absolute(stored).resolve() == absolute(asked).resolve()
    return stored == asked or repr(stored) == repr(asked)  # NaN is not equal to itself.
