"""Deciding each "auto" of a recipe, and refusing combinations that cannot work."""

from dataclasses import replace
from typing import Any

from gymnasium import spaces

from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.smooth.maps import is_smooth
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.oracles.argmax.base import ArgmaxOracle
from torchlbc.oracles.argmax.closed_form import ClosedForm, ParabolaPeak
from torchlbc.oracles.argmax.enumerate import Enumerate
from torchlbc.oracles.argmax.gradient import GradientAscent
from torchlbc.settings import AgentSettings, Recipe
from torchlbc.spaces.layout import is_continuous, leaves
from torchlbc.support.machine import require_memory

# In order of preference.
ARGMAX_ORACLES: dict[str, type[ArgmaxOracle]] = {
    "enumerate": Enumerate,
    "lqr": ClosedForm,
    "parabola": ParabolaPeak,
    "gradient": GradientAscent,
}
# Smooth features misfit more, and their eigenvalues fall off gradually instead of at a rank.
_REPLAY_DEFAULTS: dict[str, Any] = {"ridge": 1e-3, "null_threshold": 1e-2}
_SMOOTH_DEFAULTS: dict[str, Any] = {"ridge": 1e-2, "null_threshold": 1e-3, "lookahead": 200}
# The square of a dither must stand well clear of the system's rounding.
_DITHER, _ROUGH_DITHER = 0.003, 0.05
# Python objects behind each layer of a plan, counted as float64 numbers.
_NUMBERS_PER_LAYER = 1000


def resolved(recipe: Recipe, features: FeatureMap) -> Recipe:
    """The recipe with each "auto" decided."""
    if isinstance(features, Afterstates):
        return _resolved_adaptive(recipe, features)
    if features.actions.offered:
        recipe = _for_offers(recipe, features)
    obstacles = {name: oracle.obstacle(features) for name, oracle in ARGMAX_ORACLES.items()}
    usable = [name for name, obstacle in obstacles.items() if obstacle is None]
    argmax = usable[0] if recipe.argmax.kind == "auto" else recipe.argmax.kind
    if argmax not in usable:
        raise InputError(
            f"oracle/argmax={argmax} cannot be used here: {obstacles[argmax]}. "
            f"Use {' or '.join(f'oracle/argmax={name}' for name in usable)}."
        )
    if recipe.agent.kind == "lsvi_ucb" and (features.unbounded_backups or argmax == "lqr"):
        raise InputError(
            "LSVI-UCB's bonus has no maximum with quadratic features. Use agent=rlsvi."
        )
    if recipe.agent.kind == "lsvi_ucb" and argmax not in ("enumerate", "gradient"):
        raise InputError("LSVI-UCB's bonus has no closed-form maximum. Use oracle/argmax=gradient.")
    memory = _memory_kind(recipe, features)
    agent = replace(recipe.agent, memory=memory, noise=_noise_kind(recipe, features, memory))
    agent = _with_replay_defaults(
        replace(agent, dither=_dither(recipe, features, memory)), features
    )
    return replace(recipe, agent=agent, argmax=replace(recipe.argmax, kind=argmax))


def _for_offers(recipe: Recipe, features: FeatureMap) -> Recipe:
    """Tables are guided, and dense features have a replay."""
    agent, table = recipe.agent, isinstance(features, Tabular)
    argmax, regression = recipe.argmax.kind, recipe.regression.kind
    noises = ("auto", "guided") if table else ("auto", "flat", "geometric")
    settings = {
        f"agent={agent.kind}": table and agent.kind != "null_space",
        f"agent.noise={agent.noise}": agent.noise not in noises,
        "agent.reward_noise=theorem": agent.reward_noise == "theorem",
        "agent.sigma": table and agent.sigma is not None,
        "agent.share_layers=false": table and not agent.share_layers,
        f"agent.memory={agent.memory}": agent.memory == ("replay" if table else "exact"),
        f"oracle/argmax={argmax}": argmax not in ("auto", "enumerate"),
        f"oracle/regression={regression}": regression != "least_squares",
    }
    if setting := next((name for name, given in settings.items() if given), None):
        raise InputError(
            f"{setting} cannot be used with {'a table of' if table else 'lists of'} offered "
            f"actions. Leave it out{', or use features=sentence' if table else ''}."
        )
    return recipe if table else replace(recipe, agent=replace(agent, memory="replay"))


def against_adapting(recipe: Recipe) -> str | None:
    """A setting that needs features which stay as they are, if the recipe has one."""
    agent, argmax, regression = recipe.agent, recipe.argmax.kind, recipe.regression.kind
    settings = {
        f"agent={agent.kind}": agent.kind != "null_space",
        f"agent.noise={agent.noise}": agent.noise not in ("auto", "flat"),
        "agent.reward_noise=theorem": agent.reward_noise == "theorem",
        "agent.memory=exact": agent.memory == "exact",
        "agent.share_layers=false": not agent.share_layers,
        "agent.clip=false": not agent.clip,
        "agent.null_threshold": agent.null_threshold is not None,
        f"oracle/argmax={argmax}": argmax in ("lqr", "gradient"),
        f"oracle/regression={regression}": regression != "least_squares",
        "horizon=1": recipe.horizon == 1,
    }
    return next((name for name, given in settings.items() if given), None)


def _resolved_adaptive(recipe: Recipe, features: Afterstates) -> Recipe:
    argmax = "enumerate" if features.actions.finite else "parabola"
    setting = against_adapting(recipe)
    if setting or recipe.argmax.kind not in ("auto", argmax):
        raise InputError(
            f"{setting or f'oracle/argmax={recipe.argmax.kind}'} cannot be used with "
            "features=adaptive. Leave it out, or use features=grid, which are laid out in advance."
        )
    dither = _dither(recipe, features, "replay")
    agent = replace(recipe.agent, memory="replay", noise="flat", dither=dither)
    return replace(recipe, agent=agent, argmax=replace(recipe.argmax, kind=argmax))


def _dither(recipe: Recipe, features: FeatureMap, memory: str) -> float:
    """A user who names a noise or a solver gets the paper's exploration with it."""
    agent, fitting = recipe.agent, isinstance(features, Quadratic) and memory == "exact"
    if agent.dither and not fitting:
        raise InputError(
            "agent.dither is for the null-space agent with features=quadratic and "
            "agent.memory=exact. Use those, or leave it out."
        )
    if agent.dither is not None:
        return agent.dither
    named = agent.noise != "auto" or agent.sigma is not None
    if named or not fitting or recipe.regression.kind != "least_squares":
        return 0.0
    spaces_ = (*leaves(features.observation_space), *features.actions.leaves)
    return _DITHER if all(each.dtype == "float64" for each in spaces_) else _ROUGH_DITHER


def _with_replay_defaults(settings: AgentSettings, features: FeatureMap) -> AgentSettings:
    replay, lookahead = settings.memory == "replay", settings.lookahead
    if not replay and lookahead is not None:
        raise InputError(
            "agent.lookahead is for inexact features; exact ones plan the whole horizon. Leave it "
            "out, or use agent.memory=replay with dense features."
        )
    if lookahead is not None and not settings.share_layers:
        raise InputError(
            "agent.lookahead lets early steps follow a later step's plan, so it needs "
            "agent.share_layers=true. Set that, or agent.lookahead=null."
        )
    usual = _SMOOTH_DEFAULTS if replay and is_smooth(features) else _REPLAY_DEFAULTS
    chosen = {name: value for name, value in usual.items() if getattr(settings, name) is None}
    if not settings.share_layers:
        chosen.pop("lookahead", None)
    return replace(settings, **chosen)


def _memory_kind(recipe: Recipe, features: FeatureMap) -> str:
    settings, regression = recipe.agent, recipe.regression.kind
    constrained = regression != "least_squares"
    if constrained and (settings.kind != "null_space" or settings.memory == "replay"):
        raise InputError(
            f"oracle/regression={regression} needs the null-space agent and agent.memory=exact. "
            "Use those, or oracle/regression=least_squares."
        )
    if isinstance(features, Tabular):
        if constrained or settings.memory == "replay":
            culprit = f"oracle/regression={regression}" if constrained else "agent.memory=replay"
            raise InputError(f"{culprit} needs dense features. Use features=dense_one_hot.")
        return "exact"
    if settings.kind == "rmax":
        raise InputError(
            "agent=rmax needs features=tabular. For other features use agent=lsvi_ucb."
        )
    if settings.kind != "null_space":
        # The baselines' ridge regressions need all the data.
        return "replay"
    if settings.memory != "auto":
        return settings.memory
    theory = constrained or settings.noise in ("tiered", "theorem")
    listed = isinstance(features.observation_space, spaces.Discrete)
    encoded = isinstance(getattr(features, "states", None), Frozen) and not listed
    approximating = encoded or is_smooth(features) or ParabolaPeak.obstacle(features) is None
    inexact = approximating or (is_continuous(features.observation_space) and not features.complete)
    return "replay" if inexact and not theory else "exact"


def _noise_kind(recipe: Recipe, features: FeatureMap, memory: str) -> str:
    # Tiered noise has no scale, so a given σ asks for a noise that has one.
    obstacle, default = None, "tiered" if recipe.agent.sigma is None else "flat"
    if recipe.regression.kind != "least_squares":
        obstacle = f"oracle/regression={recipe.regression.kind} bounds one finite weight vector"
        default = "geometric"
    if memory == "replay":
        obstacle, default = "inexact features have no exact ties", "flat"
    if not (features.actions.finite or features.actions.offered):
        obstacle, default = "ties have no meaning among continuous actions", "flat"
    settings = recipe.agent
    guidable = isinstance(features, Tabular) and settings.share_layers
    guidable = guidable and settings.reward_noise != "theorem"
    if settings.noise == "guided" and not guidable and settings.kind == "null_space":
        raise InputError(
            "agent.noise=guided needs features=tabular, agent.share_layers=true, and a reward "
            "noise other than the theorem's. Use those, or agent.noise=auto."
        )
    if guidable and default == "tiered" and settings.kind == "null_space":
        default = "guided"
    if recipe.agent.noise == "tiered" and obstacle and recipe.agent.kind == "null_space":
        raise InputError(
            f"agent.noise=tiered cannot be used here: {obstacle}. "
            "Use agent.noise=flat or agent.noise=geometric."
        )
    return default if recipe.agent.noise == "auto" else recipe.agent.noise


def require_room(recipe: Recipe, features: FeatureMap) -> None:
    horizon, settings = recipe.horizon, recipe.agent
    require_memory(
        _NUMBERS_PER_LAYER * horizon, f"A plan for horizon {horizon}", "Shorten the horizon."
    )
    if isinstance(features, Tabular):
        features.horizon = 0 if settings.noise == "guided" else horizon
        features.require_room(1)
        return
    dim, layers = features.dim, recipe.layers
    columns = horizon / 2 + 1 if settings.noise == "tiered" else 1
    plans = 6 * dim * horizon * columns
    if settings.memory == "exact":
        data = (80 + 5 * layers) * dim**2
    else:
        data = (4 + layers) * dim**2 + 4 * layers * settings.capacity * dim
    require_memory(
        plans + data,
        f"An agent with d = {dim} at horizon {horizon}",
        "Use fewer features, a shorter horizon, agent.share_layers=true, agent.noise=flat, "
        "or a smaller agent.capacity.",
    )
