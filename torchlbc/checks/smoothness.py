"""Telling noise from curvature where no observation ever repeats.

A local linear fit to a smooth function gets better as the data gets denser. Noise does not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlbc.checks.rollouts import Step
from torchlbc.features.base import FLOAT32_EPS, FeatureMap
from torchlbc.features.embeddings.action_linear import ActionLinear

_THINNING = 8
_QUERIES = 1000
_MOST_ONE_HOT_ACTIONS = 16
# Thinning must widen the squared distances by this much for the test to have any power, and
# an error that grows by less than the second is noise.
_LEAST_WIDENING, _LEAST_GROWTH = 1.5, 1.15
_MOST_EXACT_ERROR = 8 * FLOAT32_EPS


@dataclass(frozen=True)
class Scatter:
    """For each of K targets: its median and its root-mean-square error, and whether that is noise.

    Where `decided` is False, the data is too thin for its dimension to say.
    """

    median: Tensor
    size: Tensor
    noisy: Tensor
    decided: Tensor


def inputs_of(features: FeatureMap, steps: Sequence[Step]) -> Tensor | None:
    """Standardised coordinates (n, k) of the observations and actions, if they have any."""
    entries = [step.here.entries for step in steps if step.here.entries is not None]
    if len(entries) < len(steps):
        return None
    actions, space = torch.stack([step.action for step in steps]), features.actions
    if space.finite and space.count <= _MOST_ONE_HOT_ACTIONS:
        # So far apart that neighbours share their action.
        apart = 100 * torch.nn.functional.one_hot(actions.cpu()).double()
        return torch.cat([_standardised(torch.stack(entries)), apart], dim=1)
    if space.finite:
        embedded = isinstance(features, ActionLinear)
        actions = features.embed_actions(actions) if embedded else space.values(actions)  # type: ignore[operator]
    coordinates = actions.reshape(len(steps), -1).double().cpu()
    return _standardised(torch.cat([torch.stack(entries), coordinates], dim=1))


def scatter(inputs: Tensor, targets: Tensor, episodes: Tensor, sizes: Tensor) -> Scatter | None:
    """How well other episodes predict targets (n, K), whose rounding follows `sizes` (K,)."""
    count = len(inputs)
    neighbours = 3 * (inputs.shape[1] + 1)
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    queries, thinned = order[:_QUERIES], order[-(count // _THINNING) :]
    if count // _THINNING - int(episodes[thinned].bincount().max()) < 4 * neighbours:
        return None
    errors, reach = _local_errors(inputs, targets, episodes, queries, order, neighbours)
    sparse, wider = _local_errors(inputs, targets, episodes, queries, thinned, neighbours)
    # Medians, because a wall or a wrapped angle spoils the fits beside it at any density.
    median = errors.abs().median(dim=0).values
    exact = median <= _MOST_EXACT_ERROR * sizes
    falling = sparse.abs().median(dim=0).values >= _LEAST_GROWTH * median
    powerful = wider >= _LEAST_WIDENING * reach
    size = errors.square().mean(dim=0).sqrt()
    return Scatter(median, size, ~exact & ~falling & powerful, exact | powerful)


def _standardised(columns: Tensor) -> Tensor:
    spread = columns.std(dim=0, correction=0)
    return (columns - columns.mean(dim=0)) / spread.where(spread > 0, 1.0)


def _local_errors(
    inputs: Tensor, targets: Tensor, episodes: Tensor, queries: Tensor, pool: Tensor, count: int
) -> tuple[Tensor, float]:
    """Errors (q, K) of linear fits to each query's neighbours, and their typical squared reach."""
    distances = torch.cdist(inputs[queries], inputs[pool])
    distances[episodes[queries, None] == episodes[pool]] = torch.inf
    nearest = distances.topk(count, dim=1, largest=False)
    chosen = pool[nearest.indices]
    offsets = torch.nn.functional.pad(inputs[chosen] - inputs[queries, None], (1, 0), value=1.0)
    weights = torch.linalg.pinv(offsets, rtol=1e-9)[:, :1]
    errors = (weights @ targets[chosen])[:, 0] - targets[queries]
    # The neighbours' own noise is in the prediction, and this takes it out of the error.
    errors /= (1 + weights.square().sum(dim=2)).sqrt()
    return errors, float(nearest.values[:, -1].median()) ** 2
