"""The built-in learners, and the rules that say which problem gets which.

This is the only module of `building` that names a learner. To add one, give it an `Entry` in
`LEARNERS`, and a `Rule` in `RULES` if some problems should get it by default.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from importlib.util import find_spec

from torchlbc.building.probe import MAX_ENTRIES, MAX_SMOOTH_CHOICES
from torchlbc.building.problem import Problem
from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.additive import MAX_ONE_HOT_STATES
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.smooth.layout import grid_size, layout_options
from torchlbc.features.tables.tabular import Tabular
from torchlbc.files import lists_text
from torchlbc.learners.base import Learner
from torchlbc.learners.es.features import Flat
from torchlbc.learners.es.learner import ES
from torchlbc.learners.kernel import afterstates
from torchlbc.learners.kernel import building as kernel
from torchlbc.learners.kernel.learner import Kernel
from torchlbc.learners.lsvi.additive.learner import AdditiveLSVI
from torchlbc.learners.lsvi.dual.learner import DualLSVI
from torchlbc.learners.lsvi.learner import LSVI
from torchlbc.learners.lsvi.lqr.dither import DitheredLSVI
from torchlbc.learners.lsvi.lqr.learner import QuadraticLSVI
from torchlbc.learners.lsvi.offers.learner import OfferLSVI
from torchlbc.learners.lsvi.tabular.learner import TabularLSVI
from torchlbc.learners.neural import building as neural
from torchlbc.learners.neural.features import MAX_ACTIONS, MAX_LISTED_ACTIONS, Learned
from torchlbc.learners.neural.learner import Neural
from torchlbc.learners.neural.lists.features import ListFeatures
from torchlbc.learners.neural.variants import variant_for
from torchlbc.learners.race.learner import Race
from torchlbc.learners.race.learner import large_budget as large_budget
from torchlbc.learners.search.learner import Search
from torchlbc.learners.search.safe.learner import SafeSearch
from torchlbc.learners.search.text.learner import CommandSearch
from torchlbc.settings import FIXED_FEATURES, FeatureSettings, Recipe, has_nets, names_a_model
from torchlbc.spaces.actions import (
    Combinations,
    ConstrainedEntries,
    Entries,
    OfferedActions,
    Slates,
)
from torchlbc.spaces.structure import count_of, is_continuous, is_numeric

# Up to this many combinations of entries, a table can try them all, and is exact however the
# entries interact.
_MAX_COMBINATIONS = 10_000
# Up to this many entries, `kernel` does at least as well as `neural` on finite actions, and is far
# cheaper.
_MAX_KERNEL_ENTRIES = 4
# One grid for each action takes gigabytes once the grids have more features than this in all.
_MAX_GRID_FEATURES = 10_000
# An offered vector of this many entries is a net's embedding, and not a few measures of a job.
_MIN_EMBEDDING_WIDTH = 64
# An observation of this many words is prose, and not the name of a state.
_MIN_PASSAGE_WORDS = 32
# With this many different passages among a few starts, each episode is taken for a new game.
_MIN_GAMES = 4
# Beyond this many entries, a policy has too many weights for evolution strategies.
_MAX_ES_ENTRIES = 1024
_SAFEGUARDS = ("a controller", "a limit")
#: In a rule, this stands for the kind of features that the user named.
GIVEN = "those given"
#: In a rule, this stands for the kind of features in the environment's metadata.
DECLARED = "those declared"


@dataclass(frozen=True)
class Request:
    """Everything that the choice of a learner depends on.

    Attributes:
        problem: What is known of the task.
        features: The `features.*` options.
        methods: The methods that the user asked for by name, as `Recipe.methods` spells them.
        depends_on_step: Whether the task changes with the time step.
    """

    problem: Problem
    features: FeatureSettings
    methods: tuple[str, ...] = ()
    depends_on_step: bool = False

    def asks_for(self, *patterns: str) -> list[str]:
        """Return the requested methods that match any of these shell-style patterns."""
        return [each for each in self.methods if any(fnmatchcase(each, p) for p in patterns)]


@dataclass(frozen=True)
class Entry:
    """What one `learner=` name stands for, and what it can take.

    Attributes:
        learner: Its class, which is the one that is built if it has no variants.
        kinds: The kinds of features that it takes.
        methods: Patterns for the methods that it implements. Any other method rules it out.
        limits: Names whatever else in a request rules it out with a kind of features.
        variant: Returns the class to build for a recipe and its features.
        feature_classes: A ready-made feature map of these classes counts as its first kind.
        build_features: Builds its features, if it learns them itself.
        takes_nets: Whether a user's module or pretrained model becomes part of those features.
    """

    learner: type[Learner]
    kinds: tuple[str, ...] = FIXED_FEATURES
    methods: tuple[str, ...] = ("*",)
    limits: Callable[[Request, str], Iterable[str]] = lambda request, kind: ()
    variant: Callable[[Recipe, FeatureMap], type[Learner]] | None = None
    feature_classes: tuple[type[FeatureMap], ...] = ()
    build_features: Callable[[Problem, FeatureSettings], FeatureMap] | None = None
    takes_nets: bool = False

    @property
    def name(self) -> str:
        return self.learner.name

    def obstacles(self, request: Request, kind: str) -> list[str]:
        """Return what rules this learner out with a kind of features, in the user's words."""
        implemented = request.asks_for(*self.methods)
        lacking = [each for each in request.methods if each not in implemented]
        return [*self.limits(request, kind), *lacking]

    def class_for(self, recipe: Recipe, features: FeatureMap) -> type[Learner]:
        """Return the class to build, given a recipe in which every "auto" has been resolved."""
        return self.variant(recipe, features) if self.variant else self.learner


def _search_variant(recipe: Recipe, features: FeatureMap) -> type[Learner]:
    if isinstance(features.actions, OfferedActions):
        return CommandSearch
    return Search if recipe.controller is None and recipe.limit is None else SafeSearch


def _lsvi_variant(recipe: Recipe, features: FeatureMap) -> type[Learner]:
    if recipe.agent.memory == "dual":
        return DualLSVI
    if isinstance(features, Tabular):
        return TabularLSVI
    if AdditiveLSVI.suits(recipe, features):
        return AdditiveLSVI
    if isinstance(features.actions, OfferedActions):
        return OfferLSVI
    if recipe.agent.dither:
        return DitheredLSVI
    return QuadraticLSVI if isinstance(features, Quadratic) else LSVI


def _search_limits(request: Request, kind: str) -> Iterator[str]:
    if request.problem.offers_actions or request.asks_for("a guide"):
        yield from request.asks_for(*_SAFEGUARDS)
    if request.depends_on_step:
        yield "agent.share_layers=false"


def _kernel_limits(request: Request, kind: str) -> Iterator[str]:
    problem = request.problem
    if problem.offers_actions:
        yield "a list of offered actions"
    elif isinstance(problem.actions, Combinations):
        yield "an action that is chosen part by part"
    elif problem.actions.count > afterstates.MAX_ACTIONS:
        yield f"a set of more than {afterstates.MAX_ACTIONS} actions"
    if request.depends_on_step:
        yield "agent.share_layers=false"
    if problem.horizon == 1:
        yield "horizon=1"
    unusable_oracle = "parabola" if problem.actions.listable else "enumerate"
    yield from request.asks_for(f"oracle/argmax={unusable_oracle}")


def _neural_limits(request: Request, kind: str) -> Iterator[str]:
    problem = request.problem
    if problem.offers_texts:
        yield "a list of text actions"
    if problem.offers_actions and request.asks_for("oracle/argmax=module"):
        yield "an argmax oracle of your own"
    if problem.offers_actions or request.asks_for("oracle/argmax=module"):
        yield from request.asks_for(*_SAFEGUARDS)
    if problem.actions.largest_choice > MAX_ACTIONS:
        yield f"a set of more than {MAX_ACTIONS} actions"
    if isinstance(problem.actions, Slates):
        yield "a slate"
    if isinstance(problem.actions, ConstrainedEntries):
        yield "a constraint"
    if problem.actions.count > MAX_LISTED_ACTIONS and problem.masks_whole_actions:
        yield "a mask on whole actions"


def _lsvi_limits(request: Request, kind: str) -> Iterator[str]:
    problem = request.problem
    if kind == "tabular":
        if problem.offers_actions:
            yield "a list of text actions"
        yield from request.asks_for("agent.memory=replay", "oracle/regression=*")
    if kind == "additive":
        if problem.masks_whole_actions:
            yield "a mask on whole actions"
        yield from request.asks_for("agent=rmax", "agent=lsvi_ucb", "oracle/argmax=enumerate")
    if problem.offers_actions:
        yield from request.asks_for(
            "agent.noise=tiered",
            "agent.noise=theorem",
            "agent.reward_noise=theorem",
            "agent.memory=exact",
            "oracle/regression=constrained",
            "oracle/regression=random_walk",
        )


def _es_limits(request: Request, kind: str) -> Iterator[str]:
    """It takes the actions that `neural` does, a limit with any of them, and only plain numbers."""
    problem = request.problem
    yield from (each for each in _neural_limits(request, kind) if each != "a limit")
    if problem.constraints_vary:
        yield "a constraint that follows the state"
    if not is_numeric(problem.observations):
        yield "an observation that is not a fixed row of numbers"
    elif problem.shows_pictures or problem.entries > _MAX_ES_ENTRIES:
        yield f"a picture, or an observation of more than {_MAX_ES_ENTRIES:,} entries"


def _race_limits(request: Request, kind: str) -> Iterable[str]:
    return dict.fromkeys([*_neural_limits(request, kind), *_es_limits(request, kind)])


#: With a large budget, this replaces `kernel` and `neural` wherever it can.
FOR_LARGE_BUDGETS = Entry(Race, kinds=("learned",), methods=_SAFEGUARDS, limits=_race_limits)
#: Where two learners take the same kind of features, the earlier one is preferred.
LEARNERS = [
    Entry(
        Search,
        kinds=("tabular",),
        methods=(
            *_SAFEGUARDS,
            "a guide",
            "agent.noise=guided",
            "agent.memory=exact",
            "oracle/argmax=enumerate",
        ),
        limits=_search_limits,
        variant=_search_variant,
        feature_classes=(Tabular,),
    ),
    Entry(
        Kernel,
        kinds=("adaptive",),
        methods=(
            "agent.noise=flat",
            "agent.memory=replay",
            "oracle/argmax=enumerate",
            "oracle/argmax=parabola",
        ),
        limits=_kernel_limits,
        feature_classes=(afterstates.Afterstates,),
        build_features=lambda problem, settings: kernel.build_features(*problem.spaces),
    ),
    Entry(
        Neural,
        kinds=("learned",),
        methods=(*_SAFEGUARDS, "agent.memory=replay", "oracle/argmax=module"),
        limits=_neural_limits,
        variant=variant_for,
        feature_classes=(Learned, ListFeatures),
        build_features=lambda problem, settings: neural.build_features(
            problem.observations,
            problem.actions,
            settings,
            problem.first_list_length,
            problem.horizon,
        ),
        takes_nets=True,
    ),
    Entry(
        LSVI,
        methods=(
            "agent=*",
            "agent.noise=tiered",
            "agent.noise=flat",
            "agent.noise=geometric",
            "agent.noise=theorem",
            "agent.reward_noise=theorem",
            "agent.memory=*",
            "oracle/*",
        ),
        limits=_lsvi_limits,
        variant=_lsvi_variant,
    ),
    Entry(
        ES,
        kinds=("raw",),
        methods=_SAFEGUARDS,
        limits=_es_limits,
        feature_classes=(Flat,),
        build_features=lambda problem, settings: Flat(
            problem.observations, neural.action_space_for(problem.actions)
        ),
    ),
    FOR_LARGE_BUDGETS,
]


def learned_kinds() -> dict[str, Callable[[Problem, FeatureSettings], FeatureMap]]:
    """Return the builder of each kind of features that a learner learns itself."""
    return {each.kinds[0]: each.build_features for each in LEARNERS if each.build_features}


def kind_of(features: object) -> str:
    """Return the kind that a ready-made feature map or a user's module counts as."""
    owners = (each for each in LEARNERS if isinstance(features, each.feature_classes))
    return next((each.kinds[0] for each in owners), "module")


@dataclass(frozen=True)
class Rule:
    """One row of the table that chooses the features, and with them the learner.

    Attributes:
        when: The condition in words, for the manual and for `agent.reason`.
        holds: The condition.
        kinds: The kinds of features, in order of preference. With none, the problem is refused.
        remedy: What to tell a user who can have none of those kinds.
    """

    when: str
    holds: Callable[[Request], object]
    kinds: tuple[str, ...] = ()
    remedy: str = ""


def _lays_out_a_grid(request: Request) -> bool:
    """Tell whether a grid's options were given, for states that do not get one-hot features."""
    problem = request.problem
    if not layout_options(request.features):
        return False
    if is_continuous(problem.observations) or not problem.probe.discrete:
        return True
    return not (problem.is_tabular or problem.is_numbered)


def _starts_new_games(problem: Problem) -> bool:
    """Tell whether text commands are offered in episodes that start from different passages."""
    starts = problem.probe.starts if problem.offers_texts else []
    passages = {x for x in starts if isinstance(x, str) and len(x.split()) >= _MIN_PASSAGE_WORDS}
    return len(passages) >= _MIN_GAMES


def _has_text_extra() -> bool:
    return bool(sys.modules.get("sentence_transformers") or find_spec("sentence_transformers"))


def _has_many_combinations(problem: Problem) -> bool:
    actions = problem.actions
    if isinstance(actions, Entries):
        return True
    return len(actions.low) > 1 and actions.count > _MAX_COMBINATIONS


def _has_only_choices_in_few_states(problem: Problem) -> bool:
    few_states = count_of(problem.observations) <= MAX_ONE_HOT_STATES
    return few_states and not len(Entries(problem.actions.space).amounts)


def _suits_a_table(problem: Problem) -> bool:
    is_listed = not (problem.offers_actions or _has_many_combinations(problem))
    return is_listed and problem.is_tabular and not problem.shows_pictures


def _is_a_small_bandit(problem: Problem) -> bool:
    features = problem.actions.count * grid_size(problem.entries)
    return problem.horizon == 1 and features <= _MAX_GRID_FEATURES


_ENCODE_PICTURES = "Only learner=neural takes them as they are. Embed them with features.encoder."
#: In these rules the user has said which features to use, so a named learner must take those.
USERS_RULES = (
    Rule("the features were given", lambda r: r.features.kind != "auto", (GIVEN,)),
    Rule("features.module was given", lambda r: callable(r.features.module), ("module",)),
    Rule("a net was given for the features", lambda r: has_nets(r.features), ("encoder",)),
    Rule(
        "features.file lists the actions of a linear system",
        lambda r: r.features.file is not None and r.problem.declared_kind == "linear",
        ("linear",),
    ),
    Rule("features.file lists texts", lambda r: lists_text(r.features.file), ("sentence",)),
    Rule("features.file was given", lambda r: r.features.file is not None, ("action_embedding",)),
)
#: The first rule that holds decides.
RULES = (
    *USERS_RULES,
    Rule("a guide was given", lambda r: r.asks_for("a guide"), ("tabular",)),
    Rule(
        "a controller or a limit was given, the observations are discrete and the actions finite",
        lambda r: r.asks_for(*_SAFEGUARDS) and _suits_a_table(r.problem),
        ("tabular", "learned"),
    ),
    Rule("a controller or a limit was given", lambda r: r.asks_for(*_SAFEGUARDS), ("learned",)),
    Rule(
        f"the actions are texts, episodes start from different passages of {_MIN_PASSAGE_WORDS} "
        "words or more, and the text extra is installed",
        lambda r: _starts_new_games(r.problem) and _has_text_extra(),
        ("sentence", "tabular"),
    ),
    Rule(
        "episodes start from such passages, but features=sentence, which carries over to new text "
        "games far better, needs the text extra",
        lambda r: _starts_new_games(r.problem),
        ("tabular",),
    ),
    Rule(
        "the actions are texts and the observations discrete",
        lambda r: r.problem.offers_texts and r.problem.probe.discrete,
        ("tabular",),
        "For other methods use features=sentence.",
    ),
    Rule(
        "the actions are texts and the observations may never recur",
        lambda r: r.problem.offers_texts,
        remedy="Use features=sentence, or features=tabular if they do recur.",
    ),
    Rule(
        f"each step offers embeddings: vectors of at least {_MIN_EMBEDDING_WIDTH} entries",
        lambda r: (
            r.problem.offers_actions and sum(r.problem.actions.widths) >= _MIN_EMBEDDING_WIDTH
        ),
        ("action_embedding", "learned"),
    ),
    Rule(
        "each step offers vectors, and which ones depends on the earlier choices",
        lambda r: r.problem.offers_actions and r.problem.lists_are_state,
        ("learned", "action_embedding"),
    ),
    Rule(
        "the actions are vectors that each step offers",
        lambda r: r.problem.offers_actions,
        ("action_embedding",),
    ),
    Rule(
        "the environment declares its features",
        lambda r: r.problem.declared_kind not in (None, "tabular", "grid"),
        (DECLARED,),
    ),
    Rule(
        "the environment has item_embeddings, and declares no features",
        # A slate's embeddings are read by the next rule.
        lambda r: (
            r.problem.actions.count and not r.problem.declared_kind and r.problem.items is not None
        ),
        ("action_embedding",),
    ),
    Rule(
        "the actions are slates or have constraints",
        lambda r: isinstance(r.problem.actions, Slates | ConstrainedEntries),
        ("additive",),
    ),
    Rule(
        "a grid's options, such as features.centres, were given for observations that can use one",
        _lays_out_a_grid,
        ("grid",),
    ),
    Rule(
        f"the actions are combinations of choices, over {_MAX_COMBINATIONS:,} or taken entry by "
        f"entry, in at most {MAX_ONE_HOT_STATES:,} observations",
        lambda r: _has_many_combinations(r.problem) and _has_only_choices_in_few_states(r.problem),
        ("additive", "tabular"),
    ),
    Rule(
        "the actions are many combinations or mix choices with amounts, and the horizon is 1",
        lambda r: _has_many_combinations(r.problem) and r.problem.horizon == 1,
        ("additive", "grid"),
    ),
    Rule(
        "the actions are many combinations, or mix choices with amounts",
        lambda r: _has_many_combinations(r.problem),
        ("learned", "additive", "grid"),
    ),
    Rule(
        "features.model was given for pictures",
        lambda r: r.problem.shows_pictures and names_a_model(r.features),
        ("learned",),
        _ENCODE_PICTURES,
    ),
    Rule(
        "the observations are pictures that do not recur, and the actions finite",
        lambda r: (
            r.problem.shows_pictures and r.problem.is_tabular and not r.problem.probe.pictures_recur
        ),
        ("learned", "tabular", "grid"),
    ),
    Rule(
        "the observations are numbered and the actions finite",
        lambda r: r.problem.is_numbered and r.problem.is_tabular,
        ("tabular", "dense_one_hot"),
    ),
    Rule(
        "the observations are discrete and the actions finite",
        lambda r: r.problem.is_tabular,
        ("tabular", "grid"),
    ),
    Rule(
        "the observations are numbered and the actions continuous",
        lambda r: (
            r.problem.is_numbered and not r.problem.declared_kind and r.problem.probe.discrete
        ),
        ("parabola",),
    ),
    Rule(
        "the observations are pictures",
        lambda r: r.problem.shows_pictures and r.problem.entries > MAX_ENTRIES,
        ("learned",),
        _ENCODE_PICTURES,
    ),
    Rule(
        f"the observations have more than {MAX_ENTRIES} entries",
        lambda r: r.problem.entries > MAX_ENTRIES,
        remedy="Embed them with features=encoder or a module, or ask for features=random_fourier.",
    ),
    Rule(
        "the observations are continuous, and one choice has more than "
        f"{MAX_SMOOTH_CHOICES:,} actions",
        lambda r: r.problem.actions.largest_choice > MAX_SMOOTH_CHOICES,
        remedy="Give embeddings of the actions in features.file, or split them into the entries of "
        "a MultiDiscrete. If they are the levels of an amount, declare an integer Box.",
    ),
    Rule(
        f"the horizon is 1, and a grid for each action has at most {_MAX_GRID_FEATURES:,} "
        "features in all",
        lambda r: _is_a_small_bandit(r.problem),
        ("grid",),
    ),
    Rule(
        f"the observations are at most {_MAX_KERNEL_ENTRIES} continuous numbers, with few actions",
        lambda r: (
            r.problem.entries <= _MAX_KERNEL_ENTRIES
            and 0 < r.problem.actions.count <= afterstates.MAX_ACTIONS
        ),
        ("adaptive", "grid"),
    ),
    Rule("the observations or the actions are continuous", lambda r: True, ("learned", "grid")),
)
