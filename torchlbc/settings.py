"""The options of an agent and its parts, shared by `make_agent` and the command line.

Nothing here imports torch, so that `--help` answers at once.
"""

import dataclasses
import difflib
import enum
import math
import numbers
import operator
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from torchlbc.errors import InputError

# Each kind of limit on a number, with its wording and its test.
_LIMITS = {
    "least": ("at least", operator.ge),
    "above": ("above", operator.gt),
    "most": ("at most", operator.le),
}


def option(default: Any, help: str, *, choices: tuple[str, ...] = (), **limits: float) -> Any:
    """Declare an option with its help, and the `choices` or range (`least`, `above`, `most`)."""
    metadata = {"help": help, "choices": choices, **limits}
    if isinstance(default, dict):
        return dataclasses.field(default_factory=default.copy, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int, or raise an error that names the option."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, but is {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a float, or raise an error that names the option."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a number above 0, but is {value!r}.")
    return float(value)


def plain(value: Any) -> Any:
    """Turn a NumPy scalar, an enum or a subclass of str into Python's own string or number."""
    value = value.value if isinstance(value, enum.Enum) else value
    if isinstance(value, str):
        return "".join(value)
    return value.item() if type(value).__module__ == "numpy" and not value.ndim else value


def require_known(given: Iterable[str], names: Collection[str], prefix: str) -> None:
    """Refuse any given option that is not among `names`, and suggest the closest one."""
    for name in given:
        if name not in names:
            remedy = f"There are: {', '.join(names) or 'none'}."
            if close := difflib.get_close_matches(name, list(names), n=1):
                remedy = f"Did you mean {close[0]}?"
            raise InputError(f"There is no option {prefix}{name}. {remedy}")


@dataclass
class Settings:
    """A group of options, each of which is checked against its declaration."""

    prefix: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            optional = field.default is None or field.type == int | None
            if field.metadata and not (optional and value is None):
                setattr(self, field.name, _checked(self.prefix + field.name, field, plain(value)))

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        """Build the settings from a dict, and refuse any unknown key."""
        require_known(options, [field.name for field in dataclasses.fields(cls)], cls.prefix)
        return cls(**options)

    @classmethod
    def from_choice(cls, choice: str | dict[str, Any]) -> Self:
        """Build the settings from the name of a kind, or from a dict of options."""
        return cls.from_options(choice if isinstance(choice, dict) else {"kind": choice})


def _checked(name: str, field: dataclasses.Field, value: Any) -> Any:
    """Return an option's value in its declared type, or raise an error that says what it takes."""
    declared = field.metadata
    choices = declared["choices"]
    limits = {key: declared[key] for key in _LIMITS if key in declared}
    if value in choices:
        return value
    if field.type is bool or field.name == "share_layers":
        if value not in (True, False):
            raise InputError(f"{name} must be true or false, but is {value!r}.")
        return bool(value)
    if not (choices or limits):
        return value
    if field.type in (int, int | None):
        return whole_number(name, value, int(limits["least"]))
    allowed = list(choices)
    if limits:
        is_number = isinstance(value, numbers.Real) and math.isfinite(value)
        if is_number and all(_LIMITS[key][1](value, limit) for key, limit in limits.items()):
            return float(value)
        words = " and ".join(f"{_LIMITS[key][0]} {limit}" for key, limit in limits.items())
        if field.name == "gamma":
            words += " (for a discount factor, set agent.discount)"
        allowed.append(f"a number {words}")
    raise InputError(f"{name} must be {' or '.join(allowed)}, but is {value!r}.")


@dataclass
class AgentSettings(Settings):
    prefix = "agent."

    kind: str = option(
        "null_space",
        "The paper's null-space algorithm, or a baseline of lsvi.",
        choices=("null_space", "rlsvi", "lsvi_ucb", "epsilon_greedy", "rmax"),
    )
    noise: str = option(
        "auto",
        "The exploration noise of lsvi, where auto is tiered if possible; guided means search.",
        choices=("auto", "guided", "tiered", "flat", "geometric", "theorem"),
    )
    sigma: float | None = option(
        None, "σ of flat noise and RLSVI, σ_H of geometric; null follows the rewards.", least=0
    )
    growth: float | None = option(
        None, "σ_h / σ_h+1 of geometric noise; null fits it to the horizon.", least=1
    )
    reward_noise: Any = option(
        "auto",
        "σ_R, about the rewards' standard deviation; 0 if they are deterministic.",
        choices=("auto", "theorem"),
        least=0,
    )
    dither: float | None = option(
        None,
        "LQR: the first inputs' share of their range; 0 follows the noisy plan, null chooses.",
        least=0,
        most=1,
    )
    reward_bound: float | None = option(
        None, "Bound on |mean reward| for the constrained oracles; null follows the data.", above=0
    )
    share_layers: Any = option(
        "auto",
        "Share one data set among all steps; auto does unless the task depends on the step.",
        choices=("auto",),
    )
    memory: str = option(
        "auto",
        "exact for Bellman complete features, replay for inexact ones, dual for whole embeddings.",
        choices=("auto", "exact", "replay", "dual"),
    )
    capacity: int = option(5000, "Replay: the most transitions kept once the agent plays.", least=1)
    ridge: float | None = option(
        None,
        "The ridge λ; null is 0.001, 0.01 if smooth, or estimated for whole embeddings.",
        least=0,
    )
    lookahead: int | None = option(
        None,
        "Replay: the steps planned ahead; null is all, or 150 to 200 where planning is slow.",
        least=1,
    )
    discount: float = option(1.0, "The discount factor on the next step's value.", above=0, most=1)
    failure_reward: float | None = option(
        None, "If set, a step in which the simulator raises earns this and terminates.", most=0
    )
    null_threshold: float | None = option(
        None,
        "Replay: lower Gram eigenvalues are unexplored; null is 0.01, or 0.001 if smooth.",
        above=0,
    )
    design_tolerance: float = option(
        0.1, "The D-optimal design stops at leverage (1 + this)·d.", above=0
    )
    planned_episodes: int = option(1000, "Theorem: the number of episodes T.", least=1)
    loss_gap: float = option(0.0, "Theorem: the oracle's error ε₁.", least=0, most=1)
    violation: float = option(0.0, "Theorem: its constraint violation ε₂.", least=0, most=1)
    bellman_error: float = option(0.0, "Theorem: the inherent Bellman error ε_B.", least=0, most=1)
    gamma: float = option(1.0, "Theorem: the features' conditioning γ; not the discount.", least=1)
    bonus: float = option(0.1, "LSVI-UCB: the bonus β, in units of the largest reward.", least=0)
    epsilon: float = option(0.1, "ε-greedy: the chance of a random action.", least=0, most=1)
    clip: bool = option(True, "Replay and baselines: clip values to the possible returns.")
    known_after: int = option(1, "R-max: visits before a pair counts as known.", least=1)


_TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
IMAGE_MODEL = "facebook/dinov2-small"


#: The kinds of features that need no training.
FIXED_FEATURES = (
    "tabular",
    "dense_one_hot",
    "table",
    "quadratic",
    "linear",
    "grid",
    "rbf",
    "fourier",
    "random_fourier",
    "polynomial",
    "parabola",
    "action_embedding",
    "additive",
    "module",
    "encoder",
    "sentence",
)


def image_model(given: str) -> str:
    """Return the model for pictures, since the default of `features.model` is one for text."""
    return IMAGE_MODEL if given == _TEXT_MODEL else given


@dataclass
class FeatureSettings(Settings):
    prefix = "features."

    # `building` checks the kind, since it also knows those that learners learn themselves.
    kind: str = option(
        "auto", "The kind of feature map, named as its preset; auto follows the problem."
    )
    condition: float = option(1.0, "dense_one_hot: condition number of the mixing.", least=1)
    file: str | None = option(None, "A row, a line of text or a picture for each action.")
    low: Any = option(None, "Smooth features: each entry's lower bound; null is the space's.")
    high: Any = option(None, "Smooth features: each entry's upper bound.")
    angles: Any = option(None, "Smooth features: [cosine, sine] positions; null finds them.")
    centres: Any = option(None, "rbf: centres along every coordinate, or a list; null fits them.")
    width: float = option(
        1.0, "rbf: a basis function's standard deviation, in grid spacings.", above=0
    )
    order: Any = option(None, "fourier: the highest frequency, or a list; null fits it.")
    count: int = option(256, "random_fourier: the number of features.", least=1)
    length_scale: float | None = option(
        None, "random_fourier: the length scale as a share of the range; null fits it.", above=0
    )
    degree: int = option(3, "polynomial: the highest total degree.", least=1)
    module: Any = option({"_target_": None}, "module: yours, from (observations, actions) to φ.")
    encoder: Any = option({"_target_": None}, "encoder: a net for observations, kept frozen.")
    action_encoder: Any = option({"_target_": None}, "encoder: a net for actions, kept frozen.")
    model: str = option(
        _TEXT_MODEL,
        f"A model's hub name or folder. A folder of pictures has {IMAGE_MODEL} by default.",
    )
    size: int | None = option(
        None, "The side of a picture for that model; null is its own.", least=1
    )
    projection: int | None = option(None, "Project a net's outputs to this many.", least=1)
    columns: Any = option(None, "The columns of features.file to use; null finds them.")


def has_nets(settings: FeatureSettings) -> bool:
    """Tell whether the user gave a net to embed the observations or the actions."""
    return callable(settings.encoder) or callable(settings.action_encoder)


def names_a_model(settings: FeatureSettings) -> bool:
    """Tell whether the user named a pretrained model other than the default."""
    return settings.model != _TEXT_MODEL


@dataclass
class ArgmaxSettings(Settings):
    prefix = "oracle.argmax."

    kind: str = option(
        "auto",
        "How to maximise Q over actions; auto follows the features.",
        choices=(
            "auto",
            "enumerate",
            "lqr",
            "parabola",
            "gradient",
            "entries",
            "slate",
            "milp",
            "coordinate",
            "index",
            "module",
        ),
    )
    module: Any = option({"_target_": None}, "Your own subclass of ArgmaxOracle.")
    chunk_size: int = option(16384, "enumerate: the most actions scored at a time.", least=1)
    starts: int = option(64, "gradient: starting points scored for each state.", least=1)
    refined: int = option(4, "gradient and coordinate: how many starts climb.", least=1)
    steps: int = option(50, "gradient and coordinate: the most ascent steps.", least=1)
    probes: int = option(16, "index: the clusters that a search reads at first.", least=1)
    recall: float = option(
        0.9, "index: the share of choices that must be the best.", least=0, most=1
    )


@dataclass
class RegressionSettings(Settings):
    prefix = "oracle.regression."

    kind: str = option(
        "least_squares",
        "How to minimise the squared loss.",
        choices=("least_squares", "constrained", "random_walk", "module"),
    )
    module: Any = option({"_target_": None}, "Your own subclass of RegressionOracle.")
    tolerance: float = option(1e-4, "random_walk: the precision ε.", above=0)

    @property
    def bounded(self) -> bool:
        """Whether the fit is held to the paper's bound W."""
        return self.kind in ("constrained", "random_walk")

    @property
    def slack(self) -> float:
        """The absolute error that a fitted value may have."""
        return self.tolerance if self.kind == "random_walk" else 0.0


@dataclass
class RunSettings(Settings):
    prefix = "run."

    checkpoint_seconds: float = option(60.0, "Seconds between checkpoints.", least=0)
    layer_norms_every: int = option(5, "Episodes between the curves of norms by layer.", least=1)
    evaluate_every: int = option(0, "Episodes between greedy evaluations; 0 for none.", least=0)
    evaluation_episodes: int = option(10, "Episodes in each of those evaluations.", least=1)
    progress: bool = option(True, "Show a progress bar.")
    threads: int = option(1, "Threads for torch. More help only with large features.", least=1)
    workers: int = option(
        1, "Processes that share each generation of evolution strategies.", least=1
    )


@dataclass(frozen=True)
class Recipe:
    """An agent's configuration: all that decides it besides its learner, features and data."""

    horizon: int
    seed: int
    agent: AgentSettings
    argmax: ArgmaxSettings
    regression: RegressionSettings
    #: The features that rank a table's untried actions. It is "yours" if the user's own guide was
    #: not passed again on loading.
    guide: Any = None
    #: The user's controller, which the agent starts from.
    controller: Any = None
    #: The user's `Limit`.
    limit: Any = None
    #: The steps that the user can afford, if they have said. A checkpoint does not store it.
    budget: int | None = None

    def as_data(self) -> dict[str, Any]:
        """Return its options as plain data for a checkpoint, with a user's oracle as its name."""
        parts = {
            name: dict(vars(getattr(self, name))) for name in ("agent", "argmax", "regression")
        }
        for oracle in (parts["argmax"], parts["regression"]):
            if not isinstance(oracle["module"], str | None):
                oracle["module"] = type(oracle["module"]).__name__
        return {"horizon": self.horizon, "seed": self.seed, **parts}

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that the options ask for by name, spelled as on the command line."""
        agent = self.agent
        methods = []
        if self.guide is not None:
            methods.append("a guide")
        if self.controller is not None:
            methods.append("a controller")
        if self.limit is not None:
            methods.append("a limit")
        if agent.kind != "null_space":
            methods.append(f"agent={agent.kind}")
        elif agent.noise != "auto":  # A baseline has its own way to explore.
            methods.append(f"agent.noise={agent.noise}")
        if agent.reward_noise == "theorem":
            methods.append("agent.reward_noise=theorem")
        if agent.memory != "auto":
            methods.append(f"agent.memory={agent.memory}")
        if self.argmax.kind != "auto":
            methods.append(f"oracle/argmax={self.argmax.kind}")
        if self.regression.kind != "least_squares":
            methods.append(f"oracle/regression={self.regression.kind}")
        return tuple(methods)

    @property
    def layers(self) -> int:
        """The number of separate data sets: one for each step, or one that all steps share."""
        return 1 if self.agent.share_layers else self.horizon


def options(settings: Any, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Yield the dotted key, the value and the help of every option."""
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if dataclasses.is_dataclass(value):
            yield from options(value, f"{prefix}{field.name}.")
        else:
            words = field.metadata["choices"]
            listed = f" ({', '.join(words)})" if len(words) > 1 else ""
            yield prefix + field.name, value, field.metadata["help"] + listed


def shown(value: Any) -> str:
    """Spell a value as one would type it on the command line."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{shown(each)}" for key, each in value.items()) + "}"
    if isinstance(value, bool):
        return str(value).lower()
    return "null" if value is None else str(value)


def declarations(schema: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the type of every option."""
    for each in dataclasses.fields(schema):
        if dataclasses.is_dataclass(each.type):
            yield from declarations(each.type, f"{prefix}{each.name}.")
        else:
            yield prefix + each.name, each.type
