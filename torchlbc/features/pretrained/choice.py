"""φ(s, a) = ψ(s) ⊗ e(a), with frozen nets for ψ, for e or for both."""

from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor, nn

from torchlbc.envs.labels import labelled_array
from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap, checked_output
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.embeddings.projection import principal_components
from torchlbc.features.pretrained.fingerprint import Fingerprint
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.features.pretrained.text import SentenceEncoder, embed_file
from torchlbc.files import lists_text, read_embeddings, written_precision
from torchlbc.settings import FeatureSettings
from torchlbc.spaces.actions import ActionSet
from torchlbc.spaces.layout import gives_text

_ACTIONS_PER_BATCH = 1024


def pretrained_features(env: gym.Env, settings: FeatureSettings) -> FeatureMap:
    """The map for features=encoder and features=sentence."""
    _require_a_net(env, settings)
    actions = _action_embeddings(env, settings)
    states = _state_encoder(env, settings)
    features = Product(env.observation_space, env.action_space, states, actions)
    if isinstance(actions, Tensor) and actions.dtype == torch.float64:
        features.precision = max(features.precision, written_precision(actions.cpu().numpy()))
    # Without a net for ψ, the checkpoint holds the table itself.
    if isinstance(actions, Tensor) and states is not None:
        features.fingerprint = Fingerprint("table of actions", partial(_sketch, actions))
    return features


def lists_sentences(settings: FeatureSettings) -> bool:
    """Whether features.file is text to embed. Asking for sentences settles any doubt."""
    named_so = Path(settings.file or "").suffix.lower() == ".txt"
    return named_so and (settings.kind == "sentence" or lists_text(settings.file))


def _require_a_net(env: gym.Env, settings: FeatureSettings) -> None:
    if settings.kind != "sentence":
        if not (callable(settings.encoder) or callable(settings.action_encoder)):
            raise InputError(
                "features=encoder needs a net: features.encoder._target_=package.Class for "
                "observations, or features.action_encoder._target_=package.Class for actions."
            )
    elif not (gives_text(env.observation_space) or lists_sentences(settings)):
        raise InputError(
            f"features=sentence has no text to embed: the observations are {env.observation_space} "
            "and features.file is not a .txt file. Wrap the environment to give strings, or list "
            "the actions, one on each line, in features.file=items.txt."
        )


def _state_encoder(env: gym.Env, settings: FeatureSettings) -> Frozen | None:
    if callable(settings.encoder):
        return frozen(settings.encoder, settings.projection)
    if gives_text(env.observation_space):
        return SentenceEncoder(settings.model, settings.projection)
    return None


def _action_embeddings(env: gym.Env, settings: FeatureSettings) -> Tensor | Frozen | None:
    """A table (A, m) for finite actions, a net for continuous ones, or None for Product's own."""
    actions, net = ActionSet(env.action_space), settings.action_encoder
    # Actions come in the same batches on every run, and continuous ones never repeat.
    batched = {"batch_size": _ACTIONS_PER_BATCH, "cache_size": 0}
    if callable(net) and not actions.finite and settings.file is None:
        return frozen(net, settings.projection, **batched)
    if settings.file is None:
        given = labelled_array(env, "item_embeddings")
    elif lists_sentences(settings):
        given = embed_file(settings.file, settings.model)
    else:
        given = read_embeddings(settings.file, settings.columns)
    items = None if given is None else torch.as_tensor(given)
    if items is not None and len(items) != actions.count:
        raise InputError(
            f"{settings.file or 'item_embeddings'} has {len(items)} items, but the actions are "
            f"{env.action_space}. Give one item for each of finitely many actions, in their order."
        )
    if callable(net):
        inputs = actions.values(torch.arange(actions.count)) if items is None else items
        outputs = frozen(net, None, **batched)(inputs)
        items = checked_output(outputs, actions.count, None, lambda row: f"action {row}")
    elif items is None or not lists_sentences(settings):
        return items
    # The constant lets a state have a value whatever the action.
    return nn.functional.pad(principal_components(items, settings.projection), (0, 1), value=1.0)


def frozen(net: Any, projection: int | None, **options: Any) -> Frozen:
    if not isinstance(net, Frozen):
        return Frozen(net, projection, **options)
    return net if projection is None else Frozen(net, projection, images=False, **options)


def _sketch(items: Tensor) -> Tensor:
    """A signed sum (m,) of the rows, which also changes with their order."""
    generator = torch.Generator().manual_seed(0)
    mixing = torch.randn(len(items), generator=generator, dtype=torch.float64)
    return mixing @ items.cpu().double()
