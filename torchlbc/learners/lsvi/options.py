"""The options of `lsvi`: what each "auto" becomes, which ones it reads, and what they cost."""

import inspect
from dataclasses import replace
from typing import Any

from gymnasium import spaces

from torchlbc.errors import InputError, short
from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.additive import Additive
from torchlbc.features.module import ModuleFeatures
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.smooth.maps import is_smooth
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.lsvi.config import LSVIConstants
from torchlbc.learners.lsvi.feature_space import linear_oracle
from torchlbc.oracles.argmax.additive import EntryWise, IntegerProgramme, TopItems
from torchlbc.oracles.argmax.base import ArgmaxOracle
from torchlbc.oracles.argmax.continuous import ClosedForm, GradientAscent, ParabolaPeak
from torchlbc.oracles.argmax.coordinate import CoordinateAscent
from torchlbc.oracles.argmax.enumerate import Enumerate
from torchlbc.oracles.argmax.index import Index
from torchlbc.oracles.linear import TransformedOracle
from torchlbc.oracles.regression.base import LeastSquares
from torchlbc.oracles.regression.constrained import ConstrainedRegression
from torchlbc.oracles.regression.random_walk import RandomWalkRegression
from torchlbc.planning.basis import Basis
from torchlbc.planning.oracles import Oracles
from torchlbc.settings import ArgmaxSettings, Recipe
from torchlbc.spaces.actions import OfferedActions
from torchlbc.spaces.structure import is_continuous, leaves, sample_space
from torchlbc.support.machine import require_memory

#: The argmax oracles in order of preference. Their constructors' arguments are their options.
ARGMAX_ORACLES: dict[str, type[ArgmaxOracle]] = {
    "enumerate": Enumerate,
    "lqr": ClosedForm,
    "parabola": ParabolaPeak,
    "gradient": GradientAscent,
    "entries": EntryWise,
    "slate": TopItems,
    "milp": IntegerProgramme,
    "coordinate": CoordinateAscent,
    "index": Index,
}
# The options that each `agent.kind` reads, whatever the features.
_OPTIONS_OF_KIND = {
    "null_space": {"memory", "noise", "reward_noise"},
    "rlsvi": {"ridge", "sigma", "clip"},
    "lsvi_ucb": {"ridge", "bonus", "clip"},
    "epsilon_greedy": {"ridge", "epsilon"},
    "rmax": {"known_after"},
}
# The Python objects behind each layer of a plan take as much memory as this many numbers.
_NUMBERS_PER_LAYER = 1000
# A stored transition takes this many codes, since it has two, and appending and planning copy them.
_COPIES_OF_A_CODE = 5


def resolved(recipe: Recipe, features: FeatureMap, constants: LSVIConstants) -> Recipe:
    """Return the recipe with every "auto" or null option decided, or refuse a bad combination."""
    argmax = _argmax_kind(recipe, features)
    memory = _memory_kind(recipe, features)
    smooth = memory == "replay" and is_smooth(features)
    # These get a limited lookahead, since each of their backups is slow, and inexact anyway.
    slow = smooth or isinstance(features.actions, OfferedActions)
    defaults: dict[str, Any] = {
        "ridge": constants.smooth_ridge if smooth else constants.ridge,
        "null_threshold": constants.smooth_null_threshold if smooth else constants.null_threshold,
        "lookahead": constants.smooth_lookahead if slow and recipe.layers == 1 else None,
    }
    if recipe.agent.lookahead is not None and not (memory == "replay" and recipe.layers == 1):
        raise InputError(
            "agent.lookahead lets early steps follow a later step's plan, which is for inexact "
            "features. Leave it out, or use agent.memory=replay and agent.share_layers=true."
        )
    agent = replace(
        recipe.agent,
        memory=memory,
        noise=_noise_kind(recipe, features, memory),
        dither=_dither(recipe, features, memory, constants),
        **{name: value for name, value in defaults.items() if getattr(recipe.agent, name) is None},
    )
    return replace(recipe, agent=agent, argmax=replace(recipe.argmax, kind=argmax))


def reads(recipe: Recipe, features: FeatureMap) -> set[str]:
    """Return the options that have an effect under this resolved recipe."""
    agent = recipe.agent
    names = {"kind", "share_layers", "discount", *_OPTIONS_OF_KIND[agent.kind]}
    if agent.kind == "null_space":
        if agent.noise == "flat":
            names.add("sigma")
        if agent.noise == "geometric":
            names |= {"sigma", "growth"}
        if "theorem" in (agent.noise, agent.reward_noise):
            names |= {"planned_episodes", "loss_gap", "violation", "bellman_error", "gamma"}
    if isinstance(features, Tabular):
        names.add("memory")
    elif agent.memory == "exact":
        names.add("design_tolerance")
        if isinstance(features, Quadratic):
            names.add("dither")
    if agent.memory == "replay":
        names |= {"memory", "capacity", "ridge", "lookahead", "null_threshold", "clip"}
    if recipe.regression.kind != "least_squares":
        names.add("reward_bound")
    read = {f"agent.{name}" for name in names}
    read |= {f"oracle.argmax.{name}" for name in _arguments(recipe.argmax)}
    if recipe.regression.kind == "random_walk":
        read.add("oracle.regression.tolerance")
    return read | {"oracle.argmax.module", "oracle.regression.module"}


def oracles_for(recipe: Recipe, basis: Basis) -> Oracles:
    """Build the oracles that a resolved recipe names."""
    argmax = recipe.argmax.module
    if argmax is None:
        argmax = ARGMAX_ORACLES[recipe.argmax.kind](**_arguments(recipe.argmax))
    argmax = argmax.attach(basis.features)
    settings = recipe.regression
    if not settings.bounded:
        regression = LeastSquares() if settings.module is None else settings.module
        return Oracles(recipe, argmax, regression)
    assert basis.whitening is not None
    linear = TransformedOracle(linear_oracle(basis.features), basis.whitening.matrix)
    if settings.kind == "constrained":
        return Oracles(recipe, argmax, ConstrainedRegression(linear), linear)
    return Oracles(recipe, argmax, RandomWalkRegression(linear, settings.tolerance), linear)


def usable_oracles(features: FeatureMap) -> list[str]:
    """Return the names of the argmax oracles that work with these features, the best first."""
    return [name for name, kind in ARGMAX_ORACLES.items() if kind().obstacle(features) is None]


def check_size(recipe: Recipe, features: FeatureMap) -> None:
    """Refuse an agent whose plan and data would not fit in the machine's memory."""
    horizon = recipe.horizon
    settings = recipe.agent
    layers = recipe.layers
    dim = features.dim
    require_memory(
        _NUMBERS_PER_LAYER * horizon, f"A plan for horizon {horizon}", "Shorten the horizon."
    )
    if isinstance(features, Tabular):
        features.horizon = horizon
        features.check_size(1)
        return
    columns = horizon / 2 + 1 if settings.noise == "tiered" else 1
    if settings.memory == "exact":
        blocks = max(features.blocks, 1) if isinstance(features, Additive) else 1
        # The design takes about 80 square matrices, and each memory's anchors about 5.
        data = (80 + 5 * layers * blocks) * (dim // blocks) ** 2
    else:
        data = (4 + layers) * dim**2 + 4 * layers * settings.capacity * dim
        if isinstance(features, ModuleFeatures):  # Its codes are whole observations.
            code = features.encode(sample_space(features.observation_space, 1)[0])
            data += _COPIES_OF_A_CODE * layers * settings.capacity * code.nbytes // 8
    require_memory(
        6 * dim * horizon * columns + data,
        f"An agent with d = {dim} at horizon {horizon}",
        "Use fewer features, a shorter horizon, agent.share_layers=true, agent.noise=flat, "
        "or a smaller agent.capacity.",
    )


def _arguments(settings: ArgmaxSettings) -> dict[str, Any]:
    """Return the options that the chosen argmax oracle takes."""
    oracle = ARGMAX_ORACLES.get(settings.kind, ArgmaxOracle)
    return {k: v for k, v in vars(settings).items() if k in inspect.signature(oracle).parameters}


def _argmax_kind(recipe: Recipe, features: FeatureMap) -> str:
    usable = usable_oracles(features)
    given = recipe.argmax
    if not usable and given.module is None:
        raise InputError(
            f"No argmax oracle of ours fits these features with {short(features.actions.space)} "
            "and any constraints. Use features=auto, or give an oracle of your own."
        )
    kind = usable[0] if given.kind == "auto" else given.kind
    oracle = ARGMAX_ORACLES[kind]() if given.module is None else given.module
    if obstacle := oracle.obstacle(features):
        raise InputError(
            f"oracle/argmax={kind} cannot be used here: {obstacle}. "
            f"Use {' or '.join(f'oracle/argmax={name}' for name in usable)}."
        )
    if recipe.agent.kind != "lsvi_ucb":
        return kind
    if features.unbounded_backups:
        raise InputError(
            "LSVI-UCB's bonus has no maximum with quadratic features. Use agent=rlsvi."
        )
    if kind == "parabola":
        raise InputError("LSVI-UCB's bonus has no closed-form maximum. Use oracle/argmax=gradient.")
    if kind not in ("enumerate", "gradient", "module"):
        raise InputError(f"oracle/argmax={kind} cannot maximise LSVI-UCB's bonus. Use agent=rlsvi.")
    return kind


def _memory_kind(recipe: Recipe, features: FeatureMap) -> str:
    """Choose "exact" for features that should be Bellman complete, and "replay" for others."""
    settings = recipe.agent
    bounded = recipe.regression.bounded
    if bounded and (settings.kind != "null_space" or settings.memory == "replay"):
        raise InputError(
            f"oracle/regression={recipe.regression.kind} needs the null-space agent and "
            "agent.memory=exact. Use those, or oracle/regression=least_squares."
        )
    if isinstance(features, Tabular):
        return "exact"
    if settings.kind == "rmax":
        raise InputError(
            "agent=rmax needs features=tabular. For other features use agent=lsvi_ucb."
        )
    # The baselines' ridge regressions need all the data, and so does the maximum of a random list.
    if settings.kind != "null_space" or isinstance(features.actions, OfferedActions):
        return "replay"
    if settings.memory != "auto":
        return settings.memory
    if bounded or settings.noise in ("tiered", "theorem"):
        return "exact"
    space = features.observation_space
    pretrained = isinstance(getattr(features, "states", None), Frozen)
    inexact = (
        (pretrained and not isinstance(space, spaces.Discrete))
        or (isinstance(features, Additive) and not features.blocks)
        or (is_continuous(space) and not features.complete)
        or is_smooth(features)
        or "parabola" in usable_oracles(features)
    )
    return "replay" if inexact else "exact"


def _noise_kind(recipe: Recipe, features: FeatureMap, memory: str) -> str:
    """Choose tiered noise wherever it works, unless the user gives a σ, which it has no use for."""
    obstacle = None
    default = "tiered" if recipe.agent.sigma is None else "flat"
    if recipe.regression.bounded:
        obstacle = f"oracle/regression={recipe.regression.kind} bounds one finite weight vector"
        default = "geometric"
    if memory == "replay":
        obstacle = "inexact features have no exact ties"
        default = "flat"
    if features.actions.continuous:
        obstacle = "ties have no meaning among continuous actions"
        default = "flat"
    if recipe.agent.noise == "tiered" and obstacle and recipe.agent.kind == "null_space":
        raise InputError(
            f"agent.noise=tiered cannot be used here: {obstacle}. "
            "Use agent.noise=flat or agent.noise=geometric."
        )
    return default if recipe.agent.noise == "auto" else recipe.agent.noise


def _dither(recipe: Recipe, features: FeatureMap, memory: str, constants: LSVIConstants) -> float:
    """Return the dither for LQR. A user who names a noise or a solver gets the paper's instead."""
    agent = recipe.agent
    if not isinstance(features, Quadratic) or memory != "exact":
        return 0.0
    if agent.dither is not None:
        return agent.dither
    if agent.noise != "auto" or agent.sigma is not None or recipe.regression.bounded:
        return 0.0
    both = (*leaves(features.observation_space), *features.actions.leaves)
    precise = all(each.dtype == "float64" for each in both)
    return constants.dither if precise else constants.float32_dither
