"""The one table that chooses a learner and its features, and says why."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from gymnasium import spaces

from torchlbc.building.features import FOR_COMBINATIONS, lists_sentences, names_a_model, nets_in
from torchlbc.building.probe import MOST_ENTRIES
from torchlbc.building.problem import Problem
from torchlbc.errors import InputError
from torchlbc.features.embeddings.additive import MOST_STATES
from torchlbc.features.smooth.layout import grid_size, layout_options
from torchlbc.learners.base import Learner
from torchlbc.learners.kernel.afterstates import MOST_ACTIONS
from torchlbc.learners.kernel.learner import Kernel
from torchlbc.learners.lsvi.learner import LSVI
from torchlbc.learners.neural.features import MOST_ACTIONS as MOST_NEURAL_ACTIONS
from torchlbc.learners.neural.features import MOST_LISTED_ACTIONS
from torchlbc.learners.neural.learner import Neural
from torchlbc.learners.search.learner import Search
from torchlbc.settings import FeatureSettings, Recipe
from torchlbc.spaces.combinations import Entries, largest_choice
from torchlbc.spaces.constraints import ConstrainedEntries
from torchlbc.spaces.layout import (
    ARRAY_SPACES,
    count_of,
    entry_bounds,
    is_continuous,
    leaves,
    without_mask,
)
from torchlbc.spaces.offers import OfferedActions, OfferedTexts
from torchlbc.spaces.pictures import has_pictures, is_picture
from torchlbc.spaces.slates import Slates

LEARNERS: dict[str, type[Learner]] = {each.name: each for each in (LSVI, Search, Kernel, Neural)}
#: The learners that take a kind of features, in order of preference. Any other kind has `lsvi`.
LEARNERS_OF_KIND = {"tabular": ("search", "lsvi"), "adaptive": ("kernel",), "learned": ("neural",)}
#: These exist only once their learner has data.
LEARNED_KINDS = ("adaptive", "learned")
# Up to here a table can try them all, and is exact however the entries interact.
_MOST_COMBINATIONS = 10_000
# Up to here `kernel` does at least as well as `neural` on finite actions, and far more cheaply.
_MOST_KERNEL_ENTRIES = 4
# A grid for each action takes gigabytes once they have more features than this in all.
_MOST_GRID_FEATURES = 10_000
#: Stand for the kind that the user named, and for that in the environment's metadata.
GIVEN, DECLARED = "those given", "those declared"
_FIXED_FOR_PICTURES = (
    "Only learner=neural takes them as they are. Embed them with features.encoder."
)


class Request(NamedTuple):
    problem: Problem
    features: FeatureSettings
    guided: bool = False


@dataclass(frozen=True)
class Rule:
    """`when` it `holds`, take the first of the `kinds` with a learner that no option rules out."""

    when: str
    holds: Callable[[Request], object]
    kinds: tuple[str, ...] = ()
    #: What to do instead, where there is no kind, or none that is fixed and one is needed.
    remedy: str = ""


def _is_table(problem: Problem) -> bool:
    declared = problem.declared_kind
    return declared == "tabular" or (
        not declared and problem.actions.count > 0 and problem.discrete
    )


def _numbered(problem: Problem) -> bool:
    return isinstance(problem.observations, spaces.Discrete)


def _entries(problem: Problem) -> int:
    return len(entry_bounds(without_mask(problem.observations))[0])


def _pictured(problem: Problem) -> bool:
    """Whether observations have pictures, and beside them only a few numbers."""
    others = [each for each in leaves(without_mask(problem.observations)) if not is_picture(each)]
    return (
        has_pictures(problem.observations)
        and all(isinstance(each, ARRAY_SPACES) for each in others)
        and sum(math.prod(each.shape or ()) for each in others) <= MOST_ENTRIES
    )


def _few_actions(problem: Problem) -> bool:
    return 0 < problem.actions.count <= MOST_ACTIONS


def _is_too_large_for_a_grid(problem: Problem) -> bool:
    if not 0 < problem.actions.count <= _MOST_COMBINATIONS or problem.discrete:
        return False
    return problem.actions.count * grid_size(_entries(problem)) > _MOST_GRID_FEATURES


def _combined(problem: Problem) -> bool:
    actions = problem.actions
    return isinstance(actions, Entries) or (
        len(actions.low) > 1 and actions.count > _MOST_COMBINATIONS
    )


def _choices_in_few_states(problem: Problem) -> bool:
    few = count_of(problem.observations) <= MOST_STATES
    return few and not len(Entries(problem.actions.space).amounts)


def _texts(problem: Problem) -> bool:
    return isinstance(problem.actions, OfferedTexts)


#: Those in which the user has named the features.
_USERS_RULES = (
    Rule("the features were given", lambda r: r.features.kind != "auto", (GIVEN,)),
    Rule("features.module was given", lambda r: callable(r.features.module), ("module",)),
    Rule("a net was given for the features", lambda r: nets_in(r.features), ("encoder",)),
    Rule(
        "features.file lists the actions of a linear system",
        lambda r: r.features.file is not None and r.problem.declared_kind == "linear",
        ("linear",),
    ),
    Rule("features.file lists texts", lambda r: lists_sentences(r.features), ("sentence",)),
    Rule("features.file was given", lambda r: r.features.file is not None, ("action_embedding",)),
)
RULES = (
    *_USERS_RULES,
    Rule("a guide was given", lambda r: r.guided, ("tabular",)),
    Rule(
        "the actions are texts and the observations discrete",
        lambda r: _texts(r.problem) and r.problem.discrete,
        ("tabular",),
    ),
    Rule(
        "the actions are texts and the observations may never recur",
        lambda r: _texts(r.problem),
        remedy="Use features=sentence, or features=tabular if they do recur.",
    ),
    Rule(
        "each step offers vectors, and which ones depends on the earlier choices",
        lambda r: isinstance(r.problem.actions, OfferedActions) and r.problem.lists_are_state,
        ("learned", "action_embedding"),
    ),
    Rule(
        "the actions are vectors that each step offers",
        lambda r: isinstance(r.problem.actions, OfferedActions),
        ("action_embedding",),
    ),
    Rule(
        "the environment declares its features",
        lambda r: r.problem.declared_kind not in (None, "tabular", "grid"),
        (DECLARED,),
    ),
    Rule(
        "the actions are slates or have constraints",
        lambda r: isinstance(r.problem.actions, Slates | ConstrainedEntries),
        ("additive",),
    ),
    Rule(
        f"the actions are over {_MOST_COMBINATIONS:,} combinations of choices, in at most "
        f"{MOST_STATES:,} observations",
        lambda r: _combined(r.problem) and _choices_in_few_states(r.problem),
        ("additive", "tabular"),
    ),
    Rule(
        "the actions are that many combinations, or mix choices with amounts",
        lambda r: _combined(r.problem),
        ("learned", "additive", "grid"),
    ),
    Rule(
        "features.model was given for pictures",
        lambda r: _pictured(r.problem) and names_a_model(r.features),
        ("learned",),
        _FIXED_FOR_PICTURES,
    ),
    Rule(
        "the observations are pictures that do not recur, and the actions finite",
        lambda r: (
            _pictured(r.problem) and _is_table(r.problem) and not r.problem.probe.pictures_recur
        ),
        ("learned", "tabular", "grid"),
    ),
    Rule(
        "the observations are numbered and the actions finite",
        lambda r: _numbered(r.problem) and _is_table(r.problem),
        ("tabular", "dense_one_hot"),
    ),
    Rule(
        "the observations are discrete and the actions finite",
        lambda r: _is_table(r.problem),
        ("tabular", "grid"),
    ),
    Rule(
        "the observations are numbered and the actions continuous",
        lambda r: _numbered(r.problem) and not r.problem.declared_kind and r.problem.discrete,
        ("parabola",),
    ),
    Rule(
        "the observations are pictures",
        lambda r: _pictured(r.problem) and _entries(r.problem) > MOST_ENTRIES,
        ("learned",),
        _FIXED_FOR_PICTURES,
    ),
    Rule(
        f"the observations have more than {MOST_ENTRIES} entries",
        lambda r: _entries(r.problem) > MOST_ENTRIES,
        remedy="Embed them with features=encoder or a module, or ask for features=random_fourier.",
    ),
    Rule(
        "the observations are continuous, and one choice has more than "
        f"{MOST_NEURAL_ACTIONS:,} actions",
        lambda r: max(map(largest_choice, r.problem.actions.leaves)) > MOST_NEURAL_ACTIONS,
        remedy="Give embeddings of the actions in features.file, or split them into the entries of "
        "a MultiDiscrete. If they are the levels of an amount, declare an integer Box.",
    ),
    Rule(
        f"the observations are at most {_MOST_KERNEL_ENTRIES} continuous numbers, with few actions",
        lambda r: _entries(r.problem) <= _MOST_KERNEL_ENTRIES and _few_actions(r.problem),
        ("adaptive", "grid"),
    ),
    Rule(
        "the observations or the actions are continuous",
        lambda r: True,
        ("learned", "adaptive", "grid"),
    ),
)


class Chosen(NamedTuple):
    learner: type[Learner]
    kind: str
    reason: str


def choose(request: Request, recipe: Recipe, named: Learner | None = None) -> Chosen:
    """The learner and the kind of features.

    Args:
        request: The task, and the features that the user asked for.
        recipe: The other options, with each "auto" still open.
        named: The learner, if the user named one.
    """
    if isinstance(named, Search) and recipe.agent.noise == "auto":
        recipe = replace(recipe, agent=replace(recipe.agent, noise="guided"))
    rule, kinds = _first_rule(request)
    when, pairs = rule.when, [(each, kind) for kind in kinds for each in _learners(kind, named)]
    if named is not None and not pairs:
        own = [kind for kind in LEARNERS_OF_KIND if _learners(kind, named)]
        if rule in _USERS_RULES:
            raise InputError(
                f"learner={named.name} cannot take features={kinds[0]}. Leave one of them out."
            )
        if isinstance(named, Search | Kernel | Neural):
            when, pairs = "it takes no others", [(type(named), own[0])]
    refused: list[tuple[str, str]] = []
    for learner, kind in pairs:
        found = learner.objections(recipe, kind, request.problem.actions)
        if named is None and rule.kinds != (GIVEN,):
            found |= learner.leaves_to_others(recipe)
            if kind == "learned" and _is_too_large_for_a_grid(request.problem):
                found["horizon=1"] = False
        options = [*filter(found.get, found), *_unfit_options(request, kind)]
        if not options:
            ruled_out = "".join(f", and {option} rules out {what}" for option, what in refused)
            asked = "" if named is None else " as asked"
            reason = f"The learner is {learner.name}{asked}, on {kind} features, since {when}"
            return Chosen(learner, kind, f"{reason}{ruled_out}.")
        refused.append((" with ".join(options), f"{learner.name} on {kind} features"))
    if not refused:
        raise _refusal(request, rule)
    other = "sentence" if _texts(request.problem) else _INSTEAD.get(pairs[-1][1], "auto")
    other = "encoder" if rule.remedy else other
    causes = ", and ".join(
        f"{option} cannot be used with {' or '.join(what for _, what in same)}"
        for option, same in groupby(refused, key=lambda each: each[0])
    )
    helps = not request.guided and other != request.features.kind
    raise InputError(f"Here {causes}. Leave that out{f', or use features={other}' * helps}.")


_INSTEAD = {"tabular": "dense_one_hot", "adaptive": "grid", "learned": "grid"}


def fixed_kind(request: Request, dense: bool = False) -> str:
    """The kind of features if no learner is to use them: not learned, and no table if `dense`."""
    rule, kinds = _first_rule(request)
    if rule.remedy:
        raise _refusal(request, rule)
    unwanted = (*LEARNED_KINDS, "tabular" if dense else None)
    fitting = (k for k in kinds if k not in unwanted and not any(_unfit_options(request, k)))
    return next(fitting, kinds[-1])


def _first_rule(request: Request) -> tuple[Rule, list[str]]:
    rule = next(each for each in RULES if each.holds(request))
    if rule.kinds == (DECLARED,):
        return rule, [request.problem.declared_kind or ""]
    kinds = [request.features.kind if kind == GIVEN else kind for kind in rule.kinds]
    if isinstance(request.problem.actions, Entries) and len(kinds) > 1:
        # They cannot be listed, so no refusal should speak of a table or a grid.
        kinds = [kind for kind in kinds if kind in FOR_COMBINATIONS]
    return rule, kinds


def _refusal(request: Request, rule: Rule) -> InputError:
    observations = request.problem.observations
    return InputError(f"No features fit {observations}, since {rule.when}. {rule.remedy}")


def _learners(kind: str, named: Learner | None) -> list[type[Learner]]:
    ours = [LEARNERS[name] for name in LEARNERS_OF_KIND.get(kind, ("lsvi",))]
    if named is None:
        return ours
    foreign = not isinstance(named, tuple(LEARNERS.values()))
    return [type(named)] * (
        kind not in LEARNED_KINDS if foreign else isinstance(named, tuple(ours))
    )


def _unfit_options(request: Request, kind: str) -> Iterator[str]:
    """What asks for another kind."""
    settings, chosen = request.features, request.features.kind == "auto" and not request.guided
    floats = is_continuous(request.problem.observations)
    by_entry = kind == "additive" or (
        kind == "learned" and request.problem.actions.count > MOST_LISTED_ACTIONS
    )
    if by_entry and request.problem.masks_whole_actions:
        yield "a mask on whole actions"
    if kind in (*LEARNED_KINDS, "additive") or (kind == "tabular" and chosen and floats):
        yield from (f"features.{name}" for name in layout_options(settings))
    if kind == "tabular" and chosen and settings.condition > 1:
        yield "features.condition"
