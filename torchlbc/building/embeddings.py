"""Building feature maps from embeddings: the environment's, a file's, or a pretrained net's.

`dual` says whether a product of two embeddings is for `agent.memory=dual`, which takes them whole.
It is True or False where the options decide that, and None where the product's width does.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from torchlbc.building.probe import MAX_ENTRIES
from torchlbc.building.problem import Problem
from torchlbc.envs.conventions import snapshot
from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap
from torchlbc.features.calling import checked_output
from torchlbc.features.embeddings.action_linear import Concatenation, Matching, Product
from torchlbc.features.embeddings.additive import MAX_ONE_HOT_STATES, Additive, OneHot
from torchlbc.features.embeddings.bilinear import Bilinear
from torchlbc.features.embeddings.catalogue import table_fingerprint
from torchlbc.features.embeddings.projection import principal_components
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.features.pretrained.text import PassageEncoder, SentenceEncoder, embed_file
from torchlbc.features.pretrained.vision import PictureEncoder, embed_pictures
from torchlbc.files import lists_text, read_embeddings, written_precision
from torchlbc.settings import FeatureSettings, has_nets, image_model
from torchlbc.spaces.actions import Slates
from torchlbc.spaces.pictures import is_picture
from torchlbc.spaces.structure import count_of, gives_text, is_continuous, leaves, on_host
from torchlbc.support.machine import require_memory

#: A product of continuous states with action embeddings is dense up to this many features.
MAX_DENSE_FEATURES = 256
# With discrete states or one-hot actions the dense agent may be exact, so it keeps up to this many.
_MAX_EXACT_FEATURES = 1024
# An action encoder embeds this many actions at a time.
_ACTIONS_PER_BATCH = 1024
# For the dense agent and for a guide, a sentence embedding is cut to this width where it is matched
# with another one.
_MATCHED_WIDTH = 128
# For those it is cut to this width where it is one side of an outer product.
_MULTIPLIED_WIDTH = 32


def pictures_in(
    path: str | None, settings: FeatureSettings, device: str | torch.device
) -> np.ndarray | None:
    """Return the embeddings (A, m) of a folder's pictures, or None if the path is no folder."""
    if not (path and Path(path).expanduser().is_dir()):
        return None
    model = image_model(settings.model)
    return embed_pictures(path, model, settings.projection, settings.size, device=device)


def lists_sentences(settings: FeatureSettings) -> bool:
    """Tell whether `features.file` is text to embed. `features=sentence` settles any doubt."""
    is_txt = Path(settings.file or "").suffix.lower() == ".txt"
    return is_txt and (settings.kind == "sentence" or lists_text(settings.file))


def additive(problem: Problem, items: Any) -> FeatureMap:
    """Build features that add up over an action's parts, apart for each state if those are few."""
    few_states = count_of(problem.observations) <= MAX_ONE_HOT_STATES
    states = OneHot(problem.observations) if few_states else None
    return _with_precision_of(items, Additive(*problem.factored, states, items, curved=True))


def for_slates(problem: Problem, settings: FeatureSettings, device: torch.device) -> FeatureMap:
    """Build features that add up over a slate's items, with any nets for them or for the states."""
    assert isinstance(problem.actions, Slates)
    items = _encoded_actions(problem, settings, device)
    if items is None:
        problem.actions.require_few_items()
    if (states := _state_net(problem, settings)) is None:
        return additive(problem, items)
    if isinstance(states, Frozen):
        states = states.for_observations(problem.observations)
    features = Additive(*problem.spaces, _with_constant(states), items)
    if items is not None:
        _recognise_table(features, items, problem, settings)
    return features


def concatenation(problem: Problem, settings: FeatureSettings, device: torch.device) -> FeatureMap:
    """Build φ(s, a) = (ψ(s), e(a))."""
    items = _item_embeddings(problem, settings, device)
    return _with_precision_of(items, Concatenation(*problem.spaces, actions=items))


def product(
    problem: Problem, kind: str, settings: FeatureSettings, device: torch.device, dual: bool | None
) -> FeatureMap:
    """Build φ(s, a) = ψ(s) ⊗ e(a), for actions that are known in advance."""
    if kind == "action_embedding":
        items = _item_embeddings(problem, settings, device)
        if items is None:
            raise InputError(
                "features=action_embedding needs the embeddings: give features.file=PATH, with one "
                "row for each action."
            )
        needs_net = gives_text(problem.observations) or _is_one_picture(problem, dual)
        states = _state_net(problem, settings, dual) if needs_net else None
        is_default = settings.kind == "auto" and not problem.declared_kind
        needs_constant = settings.file is not None or (is_default and states is None)
    else:
        items = _encoded_actions(problem, settings, device)
        states = _state_net(problem, settings, dual)
        needs_constant = callable(settings.action_encoder) or lists_sentences(settings)

    table = None if isinstance(items, nn.Module) else items
    if dual is None:
        dual = _is_wide(problem, states, table)
    is_whole = dual and problem.actions.count > 0
    if needs_constant and table is not None and not is_whole:
        require_memory(3 * table.shape[0] * table.shape[1], "The embeddings", "Use fewer items.")
        # Without a constant coordinate, a product cannot hold a value that all actions share.
        items = nn.functional.pad(torch.as_tensor(table), (0, 1), value=1.0)
    features = (Bilinear if is_whole else Product)(*problem.spaces, states, items)
    if states is not None and table is not None:
        _recognise_table(features, items, problem, settings)
    return _with_precision_of(table, features)


def for_offers(
    problem: Problem, kind: str, settings: FeatureSettings, dual: bool | None
) -> FeatureMap:
    """Embed observations and offered actions with the user's nets, or else a sentence model."""
    observations, actions = problem.spaces
    is_text = list(map(gives_text, leaves(observations)))
    observes_text = any(is_text) and all(is_text)
    if kind == "action_embedding" and not observes_text:  # The vectors are their own embeddings.
        net = _state_net(problem, settings) if _is_one_picture(problem, dual) else None
        whole = Bilinear(observations, actions, net)
        is_wide = whole.dim > _dense_limit(problem, net) if dual is None else dual
        return whole if is_wide else Product(observations, actions, net)
    has_own_nets = kind != "action_embedding" and has_nets(settings)
    suits_sentences = observes_text or (problem.offers_texts and not any(is_text))
    if not (has_own_nets or suits_sentences):
        raise InputError(
            "features=sentence needs observations that are all text, or text actions and "
            f"observations without any, not {observations} and {problem.actions.space}. Wrap "
            "the environment to give those, or use a module of your own."
        )

    def nets(width: int | None) -> tuple[nn.Module | None, nn.Module | None]:
        """Return the nets for states and for actions, with sentences cut to a width."""
        passages = functools.cache(lambda: PassageEncoder(settings.model, width))  # Both share it.

        def net_for(given: Any, reads_text: bool) -> nn.Module | None:
            if callable(given):
                return _frozen(given, settings.projection)
            return passages() if reads_text else None

        state_net = net_for(settings.encoder, observes_text)
        return state_net, net_for(settings.action_encoder, problem.offers_texts)

    matches = observes_text and problem.offers_texts and not has_own_nets
    # On text games of several steps, the dense agent on projections wins more unseen games.
    is_game = problem.offers_texts and problem.horizon != 1
    if dual or (dual is None and not is_game and not (matches and settings.projection)):
        whole = Bilinear(observations, actions, *nets(settings.projection))
        if dual or whole.dim > MAX_DENSE_FEATURES:
            return whole
    if matches:
        return Matching(observations, actions, *nets(settings.projection or _MATCHED_WIDTH))
    state_net, action_net = nets(settings.projection or _MULTIPLIED_WIDTH)
    if isinstance(state_net, PassageEncoder):
        state_net = _with_constant(state_net)
    return Product(observations, actions, state_net, action_net)


def _is_wide(problem: Problem, states: nn.Module | None, table: Any) -> bool:
    """Tell whether the dense agent would be slow on the product of these states and items."""
    state_width = Bilinear(problem.observations, spaces.Discrete(1), states).state_dim
    if table is None:
        return state_width * problem.actions.count > _MAX_EXACT_FEATURES
    return state_width * (np.shape(table)[-1] + 1) > _dense_limit(problem, states)


def _dense_limit(problem: Problem, states: nn.Module | None) -> int:
    is_inexact = states is not None or is_continuous(problem.observations)
    return MAX_DENSE_FEATURES if is_inexact else _MAX_EXACT_FEATURES


def _is_one_picture(problem: Problem, dual: bool | None) -> bool:
    """Tell whether the observation is a picture that is too large to be its own embedding."""
    return dual is not False and is_picture(problem.observations) and problem.entries > MAX_ENTRIES


def _state_net(
    problem: Problem, settings: FeatureSettings, dual: bool | None = None
) -> nn.Module | None:
    """Return the user's encoder, a pretrained model for text or a picture, or else None."""
    if callable(settings.encoder):
        return _frozen(settings.encoder, settings.projection)
    if gives_text(problem.observations):
        return SentenceEncoder(settings.model, settings.projection)
    if _is_one_picture(problem, dual):
        return PictureEncoder(image_model(settings.model), settings.projection, settings.size)
    return None


def _item_embeddings(problem: Problem, settings: FeatureSettings, device: torch.device) -> Any:
    """Return the embeddings (A, m) in `features.file`, or else the environment's, or None."""
    if settings.file is None:
        return problem.items
    pictures = pictures_in(settings.file, settings, device)
    return read_embeddings(settings.file, settings.columns) if pictures is None else pictures


def _encoded_actions(problem: Problem, settings: FeatureSettings, device: torch.device) -> Any:
    """Return e(a): a table (A, m) for finite actions, a net for continuous ones, or None."""
    actions = problem.actions.catalogue if isinstance(problem.actions, Slates) else problem.actions
    net = settings.action_encoder
    file = settings.file
    # A cache would not help: finite actions are embedded once, and continuous ones never repeat.
    batching = {"batch_size": _ACTIONS_PER_BATCH, "cache_size": 0}
    if callable(net) and not actions.count and file is None:
        return _frozen(net, settings.projection, **batching)
    sentences = lists_sentences(settings)
    if file is not None and sentences:
        items: Any = embed_file(file, settings.model, device=device)
    else:
        items = _item_embeddings(problem, settings, device)
    if items is not None and len(items) != actions.count:
        raise InputError(
            f"{file or 'item_embeddings'} has {len(items)} items, but the actions are "
            f"{actions.space}. Give one item for each of finitely many actions, in their order."
        )
    if callable(net):
        if items is None:
            inputs = actions.values(torch.arange(actions.count))
        else:
            inputs = torch.as_tensor(items)
        outputs = _frozen(net, None, **batching)(inputs)
        items = checked_output(outputs, actions.count, None, lambda row: f"action {row}")
    elif items is None or not sentences:
        return items
    return principal_components(torch.as_tensor(items), settings.projection)


def _recognise_table(
    features: Product, table: Any, problem: Problem, settings: FeatureSettings
) -> None:
    """Make a map with a net recognise its table on loading, since no checkpoint can describe it."""
    features.fingerprint = table_fingerprint(table)
    features.source_items = None if settings.file else snapshot(problem.items)


def _with_precision_of(items: Any, features: FeatureMap) -> FeatureMap:
    """Count the rounding error of embeddings that were written with few digits, if any."""
    if items is not None:
        features.precision = max(features.precision, written_precision(np.asarray(on_host(items))))
    return features


def _with_constant(net: nn.Module) -> nn.Module:
    return nn.Sequential(net, nn.ConstantPad1d((0, 1), 1.0))


def _frozen(net: Any, projection: int | None, **options: Any) -> nn.Module:
    """Freeze a user's net and project its outputs. One that is frozen already keeps its inputs."""
    if not isinstance(net, Frozen):
        return Frozen(net, projection, **options)
    return net if projection is None else Frozen(net, projection, images=False, **options)
