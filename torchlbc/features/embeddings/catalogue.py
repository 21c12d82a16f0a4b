"""A feature map's table of item embeddings: recognising it in a checkpoint, and adding to it."""

from functools import partial
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError, short
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.pretrained.fingerprint import Fingerprint
from torchlbc.files.embeddings import checked_embeddings
from torchlbc.spaces.actions import action_set
from torchlbc.spaces.slate import Slate
from torchlbc.spaces.structure import without_mask


def table_fingerprint(table: Any) -> Fingerprint:
    """Return a module by which a checkpoint recognises a table (A, m) that it does not store."""
    return Fingerprint("table of actions", partial(_checksum, torch.as_tensor(table)))


def _checksum(table: Tensor) -> Tensor:
    """Return a fixed random combination (m,) of the rows, which also depends on their order."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(len(table), generator=generator, dtype=torch.float64) @ table.cpu().double()


def add_items(features: Product, embeddings: Any) -> range:
    """Append items (n, m) to a feature map's catalogue, and return their numbers as actions."""
    arguments = features.named_arguments()
    table = arguments.get("actions")
    space = features.actions.space
    has_table = table is not None and not isinstance(table, nn.Module)
    if not (has_table and isinstance(space, spaces.Discrete | Slate)):
        raise InputError(
            f"The actions {short(space)} are no catalogue with a table of embeddings, so it has "
            "none to add to. Offered lists may hold new items at any time."
        )
    if without_mask(features.observation_space) is not features.observation_space:
        raise InputError(
            "The observations hold a mask, which would not fit a longer catalogue. Make an agent "
            'for an environment that gives its mask in info["action_mask"].'
        )
    table = torch.as_tensor(table)
    source = features.source_items
    if source is not None and not torch.as_tensor(source).to(table).equal(table):
        raise InputError(
            "A checkpoint rebuilds this catalogue by running features.action_encoder, so it cannot "
            "hold other embeddings. Give the encoder's outputs as item_embeddings instead."
        )
    new = torch.as_tensor(checked_embeddings(embeddings, "The array of new items"))
    if new.shape[1] != table.shape[1]:
        raise InputError(
            f"The new items have shape {tuple(new.shape)}, expected (n, {table.shape[1]}). Embed "
            "them in the same way as the catalogue's, with one row for each."
        )

    old_count = len(table)
    table = torch.cat(
        [table, new.to(table.device, table.dtype if table.is_floating_point() else None)]
    )
    first = 0
    if isinstance(space, Slate):
        space = Slate(len(table), space.size, space.ordered)
    else:
        first = int(space.start)
        space = spaces.Discrete(len(table), start=first, dtype=space.dtype)
    padding = (0, features.items.shape[1] - table.shape[1])
    rows = nn.functional.pad(table[old_count:].to(features.items), padding, value=1.0)
    features.items = torch.cat([features.items, rows])
    features.actions = action_set(space).to(features.items.device)
    features.arguments = ((), arguments | {"action_space": space, "actions": table})
    if source is not None:
        features.source_items = table
    if hasattr(features, "fingerprint"):
        features.fingerprint = table_fingerprint(table)
    features.revise()
    return range(first + old_count, first + len(table))
