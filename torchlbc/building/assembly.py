"""Putting a new agent together from the arguments of `make_agent`."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import gymnasium as gym
import torch
from torch import nn

from torchlbc.agents.agent import Agent
from torchlbc.building.choice import choose, feature_settings, fixed_kind
from torchlbc.building.embeddings import MAX_DENSE_FEATURES
from torchlbc.building.features import features_for
from torchlbc.building.problem import Problem
from torchlbc.building.registry import LEARNERS, Entry, kind_of, learned_kinds
from torchlbc.envs.conventions import resolve_horizon
from torchlbc.errors import InputError, OptionWarning, short
from torchlbc.experience.controller import checked_controller
from torchlbc.experience.limit import Limit
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.embeddings.bilinear import Bilinear, is_whole_product
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.features.smooth.maps import is_smooth
from torchlbc.learners.base import Learner
from torchlbc.oracles.argmax.base import ArgmaxOracle
from torchlbc.oracles.regression.base import RegressionOracle
from torchlbc.settings import (
    AgentSettings,
    ArgmaxSettings,
    Recipe,
    RegressionSettings,
    whole_number,
)
from torchlbc.spaces.structure import is_continuous
from torchlbc.support.machine import usable_device
from torchlbc.support.signatures import accepts

Part = TypeVar("Part")
OracleSettings = TypeVar("OracleSettings", ArgmaxSettings, RegressionSettings)
# The choice of the learner or the training loop reads these, so they never count as unread.
_ALWAYS_READ = {"oracle.argmax.kind", "oracle.regression.kind", "agent.failure_reward"}


def new_agent(
    env: gym.Env, arguments: dict[str, Any], options: dict[str, Any], given: Iterable[str]
) -> Agent:
    """Build an untrained agent for an environment.

    Args:
        env: A single environment.
        arguments: The named arguments of `make_agent`.
        options: The `agent.*` options, without that prefix.
        given: The dotted keys of the options that the user set. Any that the agent does not read
            get an `OptionWarning`.
    """
    device = usable_device(arguments["device"])
    recipe = new_recipe(env, arguments, options)
    problem = Problem.of(env, arguments["constraints"], recipe.horizon)
    if recipe.argmax.kind in ("entries", "coordinate"):
        problem = problem.entry_by_entry()
    named, instance, constants = named_learner(arguments["learner"])
    choice = choose(problem, recipe, arguments["features"], named)

    dual = False if instance else dual_by_options(recipe)
    features, read = features_for(
        problem, arguments["features"], choice.kind, choice.settings, device, dual
    )
    if uses_dual(features, dual):
        recipe = replace(recipe, agent=replace(recipe.agent, memory="dual"))
    elif recipe.agent.memory == "dual":
        raise InputError(
            "agent.memory=dual is for the built-in lsvi, on features=action_embedding, encoder or "
            "sentence, or a Bilinear, with actions that can be listed. Leave it out."
        )
    is_fixed_and_dense = choice.kind not in ("tabular", *learned_kinds())
    suits_any_sample = features.complete or is_smooth(features) or recipe.agent.memory == "dual"
    if is_continuous(problem.observations) and is_fixed_and_dense and not suits_any_sample:
        features.examples = problem.probe.starts
    if recipe.guide is not None:
        recipe = replace(recipe, guide=guide_for(problem, recipe.guide, device))

    # Which class of the learner fits depends on what its "auto" options come to.
    unresolved = instance or choice.entry.class_for(recipe, features)(**constants)
    recipe = unresolved.resolved(recipe, features)
    learner = instance or choice.entry.class_for(recipe, features)(**constants)
    agent = Agent(learner.attach(recipe, features, {}), choice.reason)
    agent.constraints_vary = problem.constraints_vary
    agent.awaits_large_budget = choice.awaits_large_budget
    agent.env_has_masks = problem.has_masks
    asked_for_it = choice.settings.kind != "auto" or recipe.guide is not None or named is not None
    if choice.kind == "tabular" and not asked_for_it:
        probe = problem.probe
        agent.monitor.expects_whole_numbers = probe.discrete and not probe.has_met_fractions

    if unread := set(given) - read - learner.reads() - _ALWAYS_READ:
        warnings.warn(
            f"This agent does not read {' or '.join(sorted(unread))}, so that changes nothing. "
            f"{agent.reason} Leave it out, or choose a learner and features that read it.",
            OptionWarning,
            stacklevel=3,
        )
    return agent.to(device)


def dual_by_options(recipe: Recipe) -> bool | None:
    """Tell whether the options ask for `agent.memory=dual` or rule it out. None leaves it open."""
    usable = ("agent.memory=dual", "agent.noise=flat", "oracle/argmax=")
    obstacles = [method for method in recipe.methods if not method.startswith(usable)]
    if not recipe.agent.share_layers and recipe.horizon > 1:
        obstacles.append("agent.share_layers=false")
    if recipe.agent.memory != "dual":
        return False if obstacles else None
    if obstacles:
        raise InputError(f"agent.memory=dual cannot be used with {obstacles[0]}. Leave one out.")
    return True


def uses_dual(features: FeatureMap, dual: bool | None) -> bool:
    """Tell whether an agent with these features gets `agent.memory=dual`, given its options."""
    if dual is None:
        dual = isinstance(features, Bilinear) or features.dim > MAX_DENSE_FEATURES
    return dual and is_whole_product(features)


def new_recipe(env: gym.Env, arguments: dict[str, Any], options: dict[str, Any]) -> Recipe:
    """Check the options, and ask the environment for its horizon and its dependence on the step."""
    if options.get("share_layers", "auto") == "auto":
        options = options | {"share_layers": not env.metadata.get("depends_on_step")}
    budget = arguments.get("budget")
    return Recipe(
        horizon=resolve_horizon(env, arguments["horizon"]),
        seed=whole_number("seed", arguments.get("seed", 0), 0),
        agent=AgentSettings.from_options(options),
        argmax=oracle_settings(ArgmaxSettings, arguments.get("argmax", {})),
        regression=oracle_settings(RegressionSettings, arguments.get("regression", {})),
        guide=arguments.get("guide"),
        controller=checked_controller(arguments.get("controller")),
        limit=Limit.of(arguments.get("limit")),
        budget=None if budget is None else whole_number("budget", budget, 1),
    )


def named_learner(given: Any) -> tuple[Entry | None, Learner | None, dict[str, Any]]:
    """Read the `learner` argument of `make_agent`.

    Returns:
        The learner's entry, or None for "auto"; an instance, if the learner is the user's own; and
        the constants that the user set.
    """
    constants = {}
    if isinstance(given, dict):
        constants = dict(given)
        given = constants.pop("kind", "auto")
    if isinstance(given, str):
        entries = {"auto": None} | {each.name: each for each in LEARNERS}
        if given not in entries:
            raise InputError(f"learner must be {' or '.join(sorted(entries))}, but is {given!r}.")
        return entries[given], None, constants
    instance = _users_part(given, Learner, constants)
    # A subclass of a built-in learner takes the same problems as its parent.
    parents = (each for each in LEARNERS if isinstance(instance, each.learner))
    entry = replace(next(parents, Entry(Learner)), learner=type(instance))
    return entry, instance, constants


def oracle_settings(kind: type[OracleSettings], given: Any) -> OracleSettings:
    """Turn an oracle's name, its options, or a user's class or instance into options."""
    settings = kind.from_choice(given if isinstance(given, str | dict) else {"module": given})
    if settings.module in (None, {"_target_": None}) and settings.kind != "module":
        return replace(settings, module=None)
    base = ArgmaxOracle if kind is ArgmaxSettings else RegressionOracle
    return replace(settings, kind="module", module=_users_part(settings.module, base, {}))


def _users_part(given: Any, base: type[Part], arguments: dict[str, Any]) -> Part:
    """Return an instance of `base` that no agent uses yet, given such a class or instance."""
    if isinstance(given, type) and issubclass(given, base):
        return given(**arguments)
    if not isinstance(given, base):
        package = "learners" if base is Learner else "oracles"
        raise InputError(
            f"{short(repr(given))} is not a name, nor a subclass of torchlbc.{package}."
            f"{base.__name__} or an instance of one. Derive your class from that."
        )
    if "features" in vars(given):
        raise InputError(f"This {type(given).__name__} is part of another agent. Make a new one.")
    return given


def fixed_features(
    problem: Problem,
    given: Any,
    device: torch.device,
    learner: Entry | None = None,
    dual: bool = False,
) -> tuple[FeatureMap, set[str]]:
    """Build features where no learner has to be chosen, for a guide or from a checkpoint."""
    settings = feature_settings(given, learner)
    return features_for(problem, given, fixed_kind(problem, settings), settings, device, dual)


def guide_for(problem: Problem, guide: Any, device: torch.device) -> FeatureMap:
    """Build a guide from anything that `features` takes, or from a net for observations alone."""
    is_net = isinstance(guide, nn.Module) and not isinstance(guide, FeatureMap)
    if is_net and accepts(guide.forward, 1):
        if problem.offers_actions:
            raise InputError(
                "A guide for text actions must embed them too. Use guide=sentence, or a module "
                "that takes observations and actions."
            )
        guide = Product(*problem.spaces, guide if isinstance(guide, Frozen) else Frozen(guide))
    features, read = fixed_features(problem, guide, device)
    # The command line always passes a model, so that is no sign that the user set one.
    given = guide.keys() - {"kind", "model"} if isinstance(guide, dict) else ()
    if unread := sorted(f"guide.{name}" for name in given if f"features.{name}" not in read):
        message = f"This guide does not read {' or '.join(unread)}. Leave that out."
        warnings.warn(message, OptionWarning, stacklevel=4)
    if kind_of(features) in learned_kinds():
        raise InputError("These features need training, so they are no guide. Use guide=grid.")
    if not isinstance(features, DenseFeatures):
        raise InputError("A table tells nothing of untried pairs, so it is no guide. Leave it out.")
    return features
