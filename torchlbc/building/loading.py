"""Opening a checkpoint."""

import zipfile
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor

from torchlbc.agents.agent import Agent
from torchlbc.agents.description import rebuild
from torchlbc.agents.saving import FILE_NAME, FORMAT, VERSION
from torchlbc.building.assembly import assemble
from torchlbc.building.guides import as_guide
from torchlbc.errors import InputError
from torchlbc.experience.novelty import Leverage
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.features.choice import as_feature_map, feature_map_for
from torchlbc.planning.memory import Whitening
from torchlbc.settings import AgentSettings, ArgmaxSettings, Recipe, RegressionSettings
from torchlbc.spaces.offers import CANDIDATES, Offered
from torchlbc.support.machine import usable_device


def load(
    path: str | PathLike[str],
    features: Any = None,
    *,
    device: str | torch.device = "cpu",
    guide: Any = None,
) -> Agent:
    """The agent in a checkpoint or a run folder, ready to act or to train on.

    An agent made with your own module needs a module of that kind as `features`, since a checkpoint
    holds no code. Its stored parameters and buffers are loaded into it. One with a pretrained net
    takes the `features` that `make_agent` was given. A `guide` is needed only to train on.
    """
    return restore(read(path), features, device, guide)


def read(path: str | PathLike[str]) -> dict[str, Any]:
    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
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
    return content


def restore(
    content: dict[str, Any], features: Any, device: str | torch.device, guide: Any = None
) -> Agent:
    target = usable_device(device)
    try:
        recipe, state = recipe_of(content), content["state"]
        feature_map = _features(content, features)
        matrix = state.get("learner.whitening.matrix", state.get("whitening.matrix"))
        whitening = None if matrix is None else Whitening(matrix)
        if whitening is not None:
            extra = state.get("learner.whitening._extra_state", state.get("whitening._extra_state"))
            whitening.set_extra_state(extra)
        novelty = None
        if "learner.novelty.gram" in state:
            guide = rebuild(content["guide"]) or guide
            spaces = (feature_map.observation_space, feature_map.actions.declared)
            novelty = Leverage(
                None if guide is None else as_guide(_named(guide, *spaces), *spaces, target)
            )
        agent = assemble(recipe, feature_map, whitening, novelty)
        agent.load_state_dict(state)
        if content["probe"] is not None:
            _require_same(feature_map, *content["probe"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"The checkpoint's contents do not fit together ({type(error).__name__}: {cause}). "
            "Use the file as torchlbc wrote it, with the feature module that it was trained with."
        ) from error
    return agent.to(target)


def recipe_of(content: dict[str, Any]) -> Recipe:
    stored = content["recipe"]
    return Recipe(
        stored["horizon"],
        stored["seed"],
        AgentSettings.from_options({"dither": 0.0} | stored["agent"]),
        ArgmaxSettings.from_options(stored["argmax"]),
        RegressionSettings.from_options(stored["regression"]),
    )


def _features(content: dict[str, Any], given: Any) -> FeatureMap:
    if content["features"] is not None:
        features, (_, actions) = rebuild(content["features"]), rebuild(content["spaces"])
        if isinstance(actions, Offered):
            features = as_feature_map(features, features.observation_space, actions)
    elif given is None:
        raise InputError(
            "This agent was made with your own feature module, and a checkpoint holds no code. "
            "Pass it in: torchlbc.load(path, features=module), or features='sentence'."
        )
    else:
        spaces = rebuild(content["spaces"])
        features = as_feature_map(_named(given, *spaces), *spaces)
        if features.dim != content["dim"]:
            raise InputError(
                f"The feature module gives {features.dim} features, but the agent was trained with "
                f"{content['dim']}. Pass the module that it was trained with."
            )
    features.precision = content["precision"]
    return features


class _Spaces(gym.Env):
    def __init__(self, observations: gym.Space, actions: gym.Space) -> None:
        self.metadata = {CANDIDATES: isinstance(actions, Offered)}
        self.observation_space = observations
        self.action_space = actions.space if isinstance(actions, Offered) else actions


def _named(features: Any, observations: gym.Space, actions: gym.Space) -> Any:
    """The map that a kind or a dict of options names, and anything else as it is."""
    if not isinstance(features, str | dict):
        return features
    return feature_map_for(_Spaces(observations, actions), features, dense=True)


def _require_same(features: FeatureMap, flattened: Tensor, actions: Tensor, rows: Tensor) -> None:
    assert isinstance(features, DenseFeatures)
    device = features.device
    found = features.pair(features.codes_of(flattened.to(device)), actions.to(device)).cpu()
    # Another processor or library version may round differently.
    if (found - rows).norm() > max(1e-9, min(1000 * features.precision, 0.05)) * rows.norm():
        raise InputError(
            "The feature module does not give the features that the agent was trained with. Pass "
            "the same one, and register its random or learned tensors as buffers or parameters, "
            "which a checkpoint restores."
        )
