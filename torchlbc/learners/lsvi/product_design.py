"""Whitening additive features part by part, with no search over whole actions.

Where an action's parts are chosen freely, the product of their own D-optimal designs is D-optimal.
For a choice, and for items that have no embeddings, that design is uniform, and its whitening has a
closed form. Each function returns the matrix T (m, r) that takes e(a) to whitened coordinates, the
last of which is the constant.
"""

import math

import torch
from torch import Tensor

from torchlbc.spaces.slates import Slate


def contrasts(count: int) -> Tensor:
    """Return whitened, centred coordinates (count, count − 1) of equally likely values.

    They are the columns, but the first, of the Householder reflection that takes the first axis to
    the constant direction, scaled to a mean square of 1.
    """
    root = math.sqrt(count)
    matrix = torch.full((count, count - 1), -1 / (root + 1), dtype=torch.float64)
    matrix[1:].diagonal().add_(root)
    matrix[0] = -1.0
    return matrix


def whiten_choices(sizes: list[int]) -> Tensor:
    """For choices among `sizes` values, where e(a) has a flag for each value but the first."""
    width = sum(sizes) - len(sizes)
    matrix, start = torch.zeros(width + 1, width + 1, dtype=torch.float64), 0
    for size in sizes:
        own, values = slice(start, start + size - 1), contrasts(size)
        matrix[own, own] = values[1:] - values[0]
        matrix[-1, own] = values[0]
        start = own.stop
    matrix[-1, -1] = 1.0
    return matrix


def whiten_slates(slate: Slate, linear: Tensor, offset: Tensor) -> Tensor:
    """For slates of items whose rows x have whitened, centred coordinates x·`linear` + `offset`.

    Items are drawn without replacement, so the places are correlated. The contrasts between places
    and the sum over them are not, and the sum is constant if a slate holds every item.
    """
    items, size = slate.items, slate.size
    columns = [torch.zeros(size, 0, dtype=torch.float64)]
    if slate.ordered:
        columns.append(contrasts(size) * math.sqrt((items - 1) / (items * size)))
    if size < items:
        scale = math.sqrt((items - 1) / (size * (items - size)))
        columns.append(torch.full((size, 1), scale, dtype=torch.float64))
    places = torch.cat(columns, dim=1).to(linear)
    # An unordered slate's embedding is already the sum over its places.
    distinct = places if slate.ordered else places[:1]
    matrix = torch.nn.functional.pad(torch.kron(distinct, linear.contiguous()), (0, 1, 0, 1))
    matrix[-1, :-1] = torch.kron(places.sum(dim=0), offset)
    matrix[-1, -1] = 1.0
    return matrix
