"""The feature map that `guide=` names."""

import inspect
from typing import Any

import gymnasium as gym
import torch
from torch import nn

from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.features.choice import as_feature_map, feature_map_for
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.spaces.offers import Offered


def guide_for(env: gym.Env, guide: Any, device: torch.device) -> FeatureMap:
    """From all that `features` takes, or from a net for observations alone."""
    if isinstance(guide, str | dict):
        guide = feature_map_for(env, guide, dense=True, device=device)
    return as_guide(guide, env.observation_space, env.action_space, device)


def as_guide(
    guide: Any, observations: gym.Space, actions: gym.Space, device: torch.device
) -> FeatureMap:
    if _embeds_observations(guide):
        if isinstance(actions, Offered | gym.spaces.Text):
            raise InputError(
                "A guide for text actions must embed them too. Use guide=sentence, or a module "
                "that takes observations and actions."
            )
        net = guide if isinstance(guide, Frozen) else Frozen(guide)
        guide = Product(observations, actions, net)
    features = as_feature_map(guide, observations, actions, device)
    if isinstance(features, Afterstates):
        raise InputError("Adaptive features need training, so they are no guide. Use guide=grid.")
    if not isinstance(features, DenseFeatures):
        raise InputError("A table tells nothing of untried pairs, so it is no guide. Leave it out.")
    return features


def _embeds_observations(guide: Any) -> bool:
    if not isinstance(guide, nn.Module) or isinstance(guide, FeatureMap):
        return False
    try:
        inspect.signature(guide.forward).bind("observations")
    except TypeError:
        return False
    return True
