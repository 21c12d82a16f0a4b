"""The schema of a run's config.yaml, which is also that of `torchlbc train`.

Each kind of environment has its own `env.*` options, whose values its constructor checks. Nothing
here imports torch or Hydra, so both `fit` and `--help` can use it.
"""

from collections import defaultdict
from dataclasses import dataclass, field, fields
from typing import Any

from torchlbc.errors import InputError
from torchlbc.settings import (
    AgentSettings,
    ArgmaxSettings,
    FeatureSettings,
    RegressionSettings,
    RunSettings,
    Settings,
    declarations,
    option,
    whole_number,
)

_HORIZON_HELP = "The step at which the task ends; null follows horizon."
TRUST_HELP = "Modules that the run folder may import, as my_module or a,b."
#: The options that end a run, and that may change when it is resumed.
BUDGETS = ("episodes", "steps", "seconds")


@dataclass
class EnvSettings(Settings):
    prefix = "env."

    name: str = option("", "The preset's name, for titles and reports.")
    kind: str = option("", "Which environment class is built.")

    @classmethod
    def class_name(cls) -> str:
        """Return the name of the class in `torchlbc.envs` that takes these options."""
        return cls.__name__.removesuffix("Settings")


@dataclass
class GymSettings(EnvSettings):
    kind: str = option("gym", "Which environment class is built.", choices=("gym",))
    id: str | None = option(None, "A registered Gymnasium id, or module:Id-v0.")
    kwargs: dict[str, Any] = option({}, "Arguments of gymnasium.make, as +env.kwargs.NAME=VALUE.")


@dataclass
class _Generated(EnvSettings):
    instance: int = option("${seed}", "Decides the task's random structure.")


@dataclass
class DeepSeaSettings(_Generated):
    size: int = option(20, "The grid's side N, which is also the horizon.")


@dataclass
class LatentStatesSettings(_Generated):
    states: int = option(8, "The number of latent states.")
    actions: int = option(200, "The number of actions.")
    dim: int = option(16, "The dimension d of the features.")
    reward_noise: float = option(0.1, "The standard deviation of the rewards.")
    bellman_error: float = option(0.0, "The inherent Bellman error ε_B.")


@dataclass
class _Linear(_Generated):
    state_dim: int = option(4, "The number of state variables.")
    action_dim: int = option(2, "The number of inputs.")
    spectral_radius: float = option(1.1, "Of the random A; above 1 it is unstable.")


@dataclass
class LQRSettings(_Linear):
    system: str = option("random", "random, double_integrator or cart_pole.")
    cost_noise: float = option(0.0, "The standard deviation of the costs.")
    action_bound: float | None = option(10.0, "The largest |input|; null for no bound.")
    A: Any = option(None, "Your own dynamics x' = Ax + Bu, as a list of rows.")
    B: Any = option(None, "Your own input matrix.")
    Q: Any = option(None, "Your own state cost.")
    R: Any = option(None, "Your own input cost.")
    file: str | None = option(None, "An .npz or .mat file with A, B, Q, R and perhaps N and Qf.")
    N: Any = option(None, "A cross term, which adds 2x'Nu to each step's cost.")
    Qf: Any = option(None, "A terminal cost, on the state after the last step.")
    horizon: int | None = option(None, _HORIZON_HELP)


@dataclass
class LinearSystemSettings(_Linear):
    actions: int | None = option(1000, "The number of actions; null for a continuous box.")
    reward_noise: float = option(0.0, "The standard deviation of the rewards.")


@dataclass
class CatalogSettings(_Generated):
    items: int = option(1000, "The number of generated items.")
    dim: int = option(32, "The dimension of the generated embeddings.")
    stages: int = option(4, "The stages that a user moves between.")
    file: str | None = option(None, "Item embeddings, or a .txt file with an item on each line.")
    columns: Any = option(None, "The file's columns to use: a name, x1..x9, x* or a list.")
    slate: int | None = option(None, "Show this many items at once, in order.")


@dataclass
class MiniGridSettings(EnvSettings):
    level: str = option("DoorKey-8x8", "A MiniGrid level, with or without its prefix and version.")
    layout: int = option(0, "The seed of the one layout that every episode has.")


@dataclass
class AtariSettings(EnvSettings):
    game: str = option("breakout", "An Atari game, such as space_invaders.")
    frames: int = option(30, "The frames that an action is held for.")
    horizon: int | None = option(None, _HORIZON_HELP)


@dataclass
class TextWorldSettings(_Generated):
    rooms: int = option(5, "The number of rooms.")
    objects: int = option(10, "The number of objects.")
    quest: int = option(5, "The number of commands that the quest needs.")
    file: str | None = option(None, "Your own game: a .z8 file, with its .json beside it.")


@dataclass
class FeedSettings(_Generated):
    items: int = option(1000, "The number of new items at each step.")
    dim: int = option(32, "The dimension of an item.")
    stages: int = option(4, "The stages that a user moves between.")
    reward_noise: float = option(0.1, "The standard deviation of the rewards.")
    horizon: int | None = option(None, _HORIZON_HELP)


ENV_SETTINGS: dict[str, type[EnvSettings]] = {
    "gym": GymSettings,
    "deep_sea": DeepSeaSettings,
    "latent": LatentStatesSettings,
    "lqr": LQRSettings,
    "linear_system": LinearSystemSettings,
    "catalog": CatalogSettings,
    "minigrid": MiniGridSettings,
    "atari": AtariSettings,
    "textworld": TextWorldSettings,
    "feed": FeedSettings,
}


@dataclass
class VectorSettings(Settings):
    prefix = "vector."

    copies: int = option(1, "Copies of the environment that play at once.", least=1)
    mode: str = option(
        "async", "A process for each copy, or all in this one.", choices=("async", "sync")
    )
    autoreset: str = option(
        "disabled", "Gymnasium's autoreset mode.", choices=("disabled", "next_step", "same_step")
    )


@dataclass
class DataSettings(Settings):
    """A log to start from. All but `file` and `items` are keys of `learn_from`'s `columns`."""

    prefix = "data."

    file: str | None = option(None, "A CSV or Parquet log to learn from before playing.")
    observation: Any = option("observation", "Its observation's columns; for a Dict, by part.")
    action: Any = option("action", "Its action's columns.")
    reward: Any = option("reward", "Its reward's column.")
    episode: Any = option(None, "The columns of an episode's id; null makes each row one.")
    step: Any = option(None, "The column that counts an episode's steps.")
    time: Any = option(None, "The columns of times that sort an episode's rows.")
    next_observation: Any = option(None, "The columns of what each step led to.")
    terminated: Any = option(None, "The column that flags a terminal state.")
    truncated: Any = option(None, "The column that flags an episode as cut off.")
    candidates: Any = option(None, "The columns of the allowed or offered actions.")
    limit: Any = option(None, "The column of each step's value of the limit's key.")
    items: str | None = option(None, "A .txt file or a table with each action's label or id.")
    item: Any = option(None, "The labels' column in data.items; null is the action's.")

    def __post_init__(self) -> None:
        super().__post_init__()
        changed = [each.name for each in fields(self) if getattr(self, each.name) != each.default]
        if changed and self.file is None:
            raise InputError(f"data.{changed[0]} describes a log. Give that as data.file.")

    @property
    def columns(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("file", "items")}


@dataclass
class OracleSettings:
    argmax: ArgmaxSettings = field(default_factory=ArgmaxSettings)
    regression: RegressionSettings = field(default_factory=RegressionSettings)


@dataclass
class Config(Settings):
    """All the settings of a run. The presets under conf/ fill it in."""

    episodes: int | None = option(
        400, "Episodes to play, in all; 0 only learns data.file.", least=0
    )
    steps: int | None = option(
        None, "Steps to train for, in all; given alone, it ends the run.", least=1
    )
    seconds: float | None = option(
        None, "Seconds to train for, in all; given alone, it ends the run.", above=0
    )
    horizon: int | None = option(None, "Steps in an episode, H; null takes the task's.", least=1)
    seed: int = option(0, "Decides the agent's noise and the episodes' starts.", least=0)
    device: str = option("cpu", "The torch device.")
    resume: str | None = option(None, "A run folder to go on with.")
    trust: str | None = option(None, TRUST_HELP)
    learner: Any = option(
        {"kind": "auto"}, "learner=NAME picks one, learner.KEY sets a constant or your _target_."
    )
    guide: Any = option(
        None, "For a table: a features kind, a dict of features options, or a net's _target_."
    )
    constraints: Any = option(None, "Linear ones on the action: {A: [[1, 1]], lb: 0, ub: 1}.")
    controller: Any = option(None, "Your controller, to start from: controller._target_=my.Pid.")
    limit: Any = option(
        None, "A key of info, or limit._target_=my.function; above 0 is a violation."
    )
    env: Any = "???"
    agent: AgentSettings = field(default_factory=AgentSettings)
    features: FeatureSettings = field(default_factory=FeatureSettings)
    oracle: OracleSettings = field(default_factory=OracleSettings)
    data: DataSettings = field(default_factory=DataSettings)
    vector: VectorSettings = field(default_factory=VectorSettings)
    run: RunSettings = field(default_factory=RunSettings)

    def __post_init__(self) -> None:
        """Require something to learn from, and accept a learner's name in place of its mapping."""
        if self.data.file is None and self.episodes is not None:
            whole_number("episodes", self.episodes, 1)
        super().__post_init__()
        if not isinstance(self.learner, dict):
            self.learner = {"kind": self.learner}


def option_types(schema: type = Config) -> dict[str, set[Any]]:
    """Return each option's types by dotted key. Environments may give one key different types."""
    types = defaultdict(set)
    for key, declared in declarations(schema, ""):
        types[key].add(declared)
    for env_settings in ENV_SETTINGS.values():
        for key, declared in declarations(env_settings, "env."):
            types[key].add(declared)
    return dict(types)
