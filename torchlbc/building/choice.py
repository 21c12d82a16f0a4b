"""Choosing a learner and its features by the rules in `registry`, and saying why.

The problem chooses the learner. An option changes that choice only by naming a method that the
problem's learner does not implement, such as `agent=rlsvi`. A number never does.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

from torchlbc.building.features import FOR_COMBINATIONS
from torchlbc.building.problem import Problem
from torchlbc.building.registry import (
    DECLARED,
    FOR_LARGE_BUDGETS,
    GIVEN,
    LEARNERS,
    RULES,
    USERS_RULES,
    Entry,
    Request,
    Rule,
    kind_of,
    large_budget,
    learned_kinds,
)
from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap
from torchlbc.settings import FIXED_FEATURES, FeatureSettings, Recipe, names_a_model
from torchlbc.spaces.actions import Entries


class Choice(NamedTuple):
    """A learner, a kind of features, their options, and a sentence that explains the choice.

    If it `awaits_large_budget`, such a budget would have changed it.
    """

    entry: Entry
    kind: str
    settings: FeatureSettings
    reason: str
    awaits_large_budget: bool = False


def choose(problem: Problem, recipe: Recipe, features: Any, named: Entry | None) -> Choice:
    """Choose the learner and the kind of features.

    Args:
        problem: What is known of the task.
        recipe: The agent's options, with each "auto" still open.
        features: The `features` argument of `make_agent`.
        named: The learner, if the user named one.
    """
    settings = feature_settings(features, named)
    request = Request(problem, settings, recipe.methods, not recipe.agent.share_layers)
    choice = _first_usable(request, named)
    is_open = named is None and settings.kind == "auto" and choice.kind in learned_kinds()
    if not is_open or FOR_LARGE_BUDGETS.obstacles(request, choice.kind):
        return choice
    if (recipe.budget or 0) < large_budget(recipe.horizon):
        return choice._replace(awaits_large_budget=True)
    kind = FOR_LARGE_BUDGETS.kinds[0]
    reason = (
        f"The learner is {FOR_LARGE_BUDGETS.name}, on {kind} features, since a budget of "
        f"{recipe.budget:,} steps is enough to try two learners and deploy the better."
    )
    return Choice(FOR_LARGE_BUDGETS, kind, settings, reason)


def fixed_kind(problem: Problem, settings: FeatureSettings) -> str:
    """Return the kind that the user named, or else dense features that need no training.

    This serves a guide, and a checkpoint whose features hold a user's net.
    """
    rule, kinds = _first_rule(Request(problem, settings))
    if problem.offers_texts and rule not in USERS_RULES:
        return "sentence"
    fixed = [kind for kind in kinds if kind in FIXED_FEATURES or rule in USERS_RULES]
    if not fixed:
        raise _no_features(problem, rule)
    return next((kind for kind in fixed if kind != "tabular"), "tabular")


def feature_settings(features: Any, learner: Entry | None = None) -> FeatureSettings:
    """Turn the `features` argument of `make_agent` into options."""
    if isinstance(features, FeatureMap):
        return FeatureSettings(kind=kind_of(features))
    if features is None or isinstance(features, str | dict):
        settings = FeatureSettings.from_choice(features or "auto")
    else:
        settings = FeatureSettings(kind="module", module=features)
    kinds = ("auto", *FIXED_FEATURES, *learned_kinds())
    if settings.kind not in kinds:
        raise InputError(f"features.kind must be {' or '.join(kinds)}, but is {settings.kind!r}.")
    has_net = callable(settings.module) or names_a_model(settings)
    if learner and learner.takes_nets and has_net and settings.kind in ("auto", "module"):
        return replace(settings, kind=learner.kinds[0])
    return settings


def _first_usable(request: Request, named: Entry | None) -> Choice:
    rule, kinds = _first_rule(request)
    entries = [named] if named else [each for each in LEARNERS if each is not FOR_LARGE_BUDGETS]
    candidates = [(entry, kind) for kind in kinds for entry in entries if kind in entry.kinds]
    since = rule.when
    if named and not candidates:
        if rule in USERS_RULES:
            raise InputError(
                f"learner={named.name} cannot take features={kinds[0]}. Leave one of them out."
            )
        if len(named.kinds) == 1:
            candidates = [(named, named.kinds[0])]
            since = "it takes no others"
    if not candidates:
        raise _no_features(request.problem, rule)

    refused: list[tuple[str, str]] = []
    for entry, kind in candidates:
        obstacles = entry.obstacles(request, kind)
        if not obstacles:
            asked = " as asked" if named else ""
            reason = f"The learner is {entry.name}{asked}, on {kind} features, since {since}"
            reason += "".join(f", and {cause} rules out {what}" for cause, what in refused)
            return Choice(entry, kind, request.features, f"{reason}.")
        refused.append((" with ".join(obstacles), f"{entry.name} on {kind} features"))

    causes = ", and ".join(
        f"{cause} cannot be used with {' or '.join(what for _, what in group)}"
        for cause, group in groupby(refused, key=lambda each: each[0])
    )
    alternative = ""
    if named or request.features.kind != "auto":
        with suppress(InputError):
            other = _first_usable(replace(request, features=FeatureSettings()), None)
            alternative = f", or use learner={other.entry.name} features={other.kind}"
    raise InputError(f"Here {causes}. Leave that out{alternative}. {rule.remedy}".strip())


def _first_rule(request: Request) -> tuple[Rule, list[str]]:
    """Return the rule that decides, and its kinds of features."""
    problem = request.problem
    rule = next(each for each in RULES if each.holds(request))
    if rule.kinds == (GIVEN,):
        return rule, [request.features.kind]
    if rule.kinds == (DECLARED,):
        if problem.declared_kind not in (*FIXED_FEATURES, *learned_kinds()):
            raise InputError(
                f"The environment asks for features {problem.declared_kind!r}, which is not a kind "
                "of ours. Correct its metadata, or name the features."
            )
        return rule, [problem.declared_kind]
    if isinstance(problem.actions, Entries) and len(rule.kinds) > 1:
        # These actions cannot be listed, so a table or a grid is no fallback for them.
        usable = (*FOR_COMBINATIONS, *learned_kinds())
        return rule, [kind for kind in rule.kinds if kind in usable]
    return rule, list(rule.kinds)


def _no_features(problem: Problem, rule: Rule) -> InputError:
    return InputError(f"No features fit {problem.observations}, since {rule.when}. {rule.remedy}")
