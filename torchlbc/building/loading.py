"""Opening a checkpoint."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from torchlbc.agents.agent import Agent
from torchlbc.agents.saving import FILE_NAME, FORMAT, VERSION
from torchlbc.building.assembly import fixed_features, guide_for, named_learner, oracle_settings
from torchlbc.building.features import fitted_to
from torchlbc.building.problem import Problem
from torchlbc.building.registry import Entry
from torchlbc.errors import InputError
from torchlbc.experience.controller import Controller, checked_controller
from torchlbc.experience.limit import Limit
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.features.description import rebuild
from torchlbc.learners.base import Learner
from torchlbc.migration.checkpoints import migrated
from torchlbc.settings import (
    AgentSettings,
    ArgmaxSettings,
    Recipe,
    RegressionSettings,
    whole_number,
)
from torchlbc.spaces.structure import gives_text
from torchlbc.support.atomic import absolute
from torchlbc.support.machine import usable_device
from torchlbc.support.threads import torch_threads


def load(
    path: str | PathLike[str],
    features: Any = None,
    *,
    device: str | torch.device = "cpu",
    guide: Any = None,
    learner: Any = None,
    argmax: Any = None,
    regression: Any = None,
    controller: Any = None,
    limit: Any = None,
    threads: int = 1,
) -> Agent:
    """Return the agent in a checkpoint or a run folder, ready to act or to train on.

    A checkpoint holds no code, so give again, as `make_agent` got it, each part that is your own or
    has a pretrained net. Stored parameters and buffers are loaded into your modules.

    Args:
        path: A checkpoint, or a folder that holds one.
        features: Your module, or the options that name a net.
        device: The torch device.
        guide: Your guide. Training needs it, as does a fitted Q-network that reads text with it.
        learner: Your learner's class, or a new instance of it.
        argmax: Your argmax oracle's class, or a new instance of it.
        regression: Your regression oracle's class, or a new instance of it.
        controller: Your controller. It is refused unless it repeats its stored actions.
        limit: Your limit, if that is a function. Only training and counting violations need it.
        threads: As for `make_agent`.
    """
    given = {
        "features": features,
        "guide": guide,
        "learner": learner,
        "argmax": argmax,
        "regression": regression,
        "controller": controller,
        "limit": limit,
    }
    threads = whole_number("threads", threads, 1)
    with torch_threads(threads):
        agent = restore(read(path), given, device)
    agent.threads = threads
    return agent


def read(path: str | PathLike[str]) -> dict[str, Any]:
    """Read a checkpoint as plain data, check it, and migrate it to the current format."""
    path = absolute(path)
    path = path / FILE_NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"There is no checkpoint at {path}. Name a checkpoint or a run folder.")
    try:
        # torch.load does not verify the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged archive or pickle can raise nearly anything.
        raise InputError(
            f"{path} is truncated, damaged, or not a torchlbc checkpoint ({type(error).__name__}). "
            "Copy it again from its source, or name a file that agent.save or a run wrote."
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(
            f"{path} is not a torchlbc checkpoint. Name a file that agent.save or a run wrote."
        )
    if content.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {content.get('version')}, and this torchlbc reads up to "
            f"{VERSION}. Upgrade to the newer torchlbc that wrote it."
        )
    with _explaining_mismatches():
        return migrated(content)


def restore(content: dict[str, Any], given: dict[str, Any], device: str | torch.device) -> Agent:
    """Build the agent in a checkpoint's content, without choosing anything again.

    `given` has the user's own parts, by the names of the arguments of `load`.
    """
    target = usable_device(device)
    with _explaining_mismatches():
        problem = Problem(rebuild(content["spaces"]), content["items"])
        entry, learner = _stored_learner(content["learner"], given["learner"])
        features = _features(content, problem, given["features"], entry, target)
        recipe = _recipe(content, problem, given, target)
        learner = learner or entry.class_for(recipe, features)()
        _restore_constants(learner, content["learner"]["constants"])
        state = content["state"]
        learners_state = {
            key.removeprefix("learner."): value
            for key, value in state.items()
            if key.startswith("learner.")
        }
        agent = Agent(learner.attach(recipe, features, learners_state), content["reason"])
        agent.load_state_dict(state)
        agent.to(target)
        if content["probe"] is not None:
            _require_same(features, *content["probe"])
    if agent.controller_record is not None:
        agent.controller_record.require_same(recipe.controller, features)
    return agent


@contextmanager
def _explaining_mismatches() -> Iterator[None]:
    """Turn the errors that an edited or mismatched checkpoint causes into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"The checkpoint's contents do not fit together ({type(error).__name__}: {cause}). "
            "Use the file as torchlbc wrote it, with the feature module that it was trained with."
        ) from error


def _stored_learner(stored: dict[str, Any], given: Any) -> tuple[Entry, Learner | None]:
    """Return the stored learner's entry, and an instance if that learner is the user's own."""
    name = stored["name"]
    asked = name if stored["ours"] else _required("learner", name, given)
    entry, instance, _ = named_learner(asked)
    if entry is None or entry.name != name:
        other = entry.name if entry else "auto"
        raise InputError(f"This agent's learner is {name}, not {other}. Pass that one.")
    return entry, instance


def _restore_constants(learner: Learner, stored: dict[str, Any]) -> None:
    """Give a learner its stored constants. One that it lacks would be lost, so that is refused."""
    if unknown := sorted(stored.keys() - vars(learner.constants).keys()):
        remedy = (
            "Open it with the release of torchlbc that wrote it, or a newer one."
            if learner.ours
            else "Pass the class as it was when the agent was saved, or add them to its Constants."
        )
        raise InputError(
            f"The checkpoint stores constants that the learner {learner.name} does not have: "
            f"{', '.join(unknown)}. {remedy}"
        )
    learner.constants = replace(learner.constants, **stored)


def _recipe(
    content: dict[str, Any], problem: Problem, given: dict[str, Any], device: torch.device
) -> Recipe:
    stored = content["recipe"]
    guide = content["guide"]
    if guide == "yours" and given["guide"] is not None:
        guide = guide_for(problem, given["guide"], device)
    elif isinstance(guide, dict):
        guide = guide_for(problem, rebuild(guide), device)

    def oracle(part: str) -> Any:
        users_class = stored[part].get("module")
        return _required(part, users_class, given[part]) if users_class else stored[part]

    return Recipe(
        horizon=stored["horizon"],
        seed=stored["seed"],
        agent=AgentSettings.from_options(stored["agent"]),
        argmax=oracle_settings(ArgmaxSettings, oracle("argmax")),
        regression=oracle_settings(RegressionSettings, oracle("regression")),
        guide=guide,
        controller=_controller(content["controller"], given["controller"]),
        limit=_limit(content["limit"], given["limit"]),
    )


def _controller(had_one: bool, given: Any) -> Controller | None:
    if had_one:
        return checked_controller(_required("controller", "function", given))
    if given is not None:
        raise InputError(
            "This agent was made without a controller, and cannot take one now. Leave it out. To "
            "compare the two, give it to evaluate_policy."
        )
    return None


def _limit(stored: dict[str, Any] | None, given: Any) -> Limit | None:
    limit = Limit.of(given)
    if limit is None:
        return None if stored is None else Limit(stored["key"])
    if stored is None or stored["key"] != limit.key:
        had = "no limit" if stored is None else f"limit={stored['key'] or 'a function'}"
        raise InputError(f"This agent was made with {had}, and cannot take another. Leave it out.")
    return limit


def _required(part: str, name: str, given: Any) -> Any:
    """Return a part that the user has to pass again, since a checkpoint holds no code."""
    if given is None:
        raise InputError(
            f"This agent was made with your own {part}, and a checkpoint holds no code. Pass it "
            f"in: torchlbc.load(path, {part}={name})."
        )
    return given


def _features(
    content: dict[str, Any], problem: Problem, given: Any, learner: Entry, device: torch.device
) -> FeatureMap:
    if content["features"] is not None:
        features = fitted_to(problem, rebuild(content["features"]))
    else:
        if given is None and (problem.offers_texts or gives_text(problem.observations)):
            raise InputError(
                "This agent reads text with a net, and a checkpoint holds no code. Pass the "
                "features that make_agent got, or torchlbc.load(path, features='auto') if none."
            )
        given = _required("features", "module", given)
        dual = content["recipe"]["agent"]["memory"] == "dual"
        features, _ = fixed_features(problem, given, device, learner, dual)
        if features.dim not in (0, content["dim"]):  # Learned features have no size yet.
            raise InputError(
                f"The feature module gives {features.dim} features, but the agent was trained with "
                f"{content['dim']}. Pass the module that it was trained with."
            )
    features.precision = content["precision"]
    return features


def _require_same(features: FeatureMap, flattened: Tensor, actions: Tensor, rows: Tensor) -> None:
    """Check that the user's module gives the stored feature `rows` for the stored inputs."""
    assert isinstance(features, DenseFeatures)
    device = features.device
    found = features.pair(features.codes_of(flattened.to(device)), actions.to(device)).cpu()
    # Another processor or library version may round differently.
    tolerance = max(1e-3, min(1000 * features.precision, 0.05))
    if (found - rows).norm() > tolerance * rows.norm():
        raise InputError(
            "The feature module does not give the features that the agent was trained with. Pass "
            "the same one, and register its random or learned tensors as buffers or parameters, "
            "which a checkpoint restores."
        )
