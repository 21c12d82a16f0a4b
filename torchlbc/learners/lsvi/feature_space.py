"""Listing, sampling and whitening the feature space Φ = {φ(s, a)}, before the first episode."""

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.learners.lsvi.design import (
    MAX_DESIGN_NUMBERS,
    MAX_LISTED_NUMBERS,
    SAMPLED_PAIRS_PER_DIM,
    thinned,
    whiten_product,
    whiten_rows,
)
from torchlbc.oracles.linear import CatalogOracle, GradientOracle, LinearOracle, ListedOracle
from torchlbc.planning.basis import Whitening
from torchlbc.spaces.structure import entry_bounds, is_continuous, sample_space

# A `Discrete` observation space is listed if it has at most this many states, and else sampled.
_MAX_LISTED_STATES = 2**14
# A sample of the observation space has this many states for each feature.
_SAMPLED_STATES_PER_DIM = 4


def every_code(features: FeatureMap) -> Tensor | None:
    """Return the codes (S, k) of all observations, or None if they cannot be listed."""
    space = features.observation_space
    if not isinstance(space, spaces.Discrete) or space.n > _MAX_LISTED_STATES:
        return None
    states = range(int(space.start), int(space.start + space.n))
    return features.stack([features.encode(state) for state in states])


def every_row(features: FeatureMap, max_numbers: float = MAX_LISTED_NUMBERS) -> Tensor | None:
    """Return all of Φ (S·A, d), or None if it cannot be listed in `max_numbers` numbers."""
    count = features.actions.count
    codes = every_code(features) if count else None
    if codes is None or len(codes) * count * features.dim > max_numbers:
        return None
    actions = torch.arange(count, device=codes.device).repeat(len(codes))
    return features.pair(codes.repeat_interleave(count, dim=0), actions)


def sampled_rows(features: FeatureMap, states: int, pairs: int) -> Tensor:
    """Return φ (pairs, d) at random actions, in all the states or in a sample of that many."""
    codes = every_code(features)
    if codes is None:
        observations = sample_space(features.observation_space, states)
        codes = features.stack([features.encode(each) for each in observations])
    pairs = max(pairs, len(codes))
    actions = features.sample_actions(pairs)
    return features.pair(codes[torch.arange(pairs, device=codes.device) % len(codes)], actions)


def are_one_hot(items: Tensor) -> bool:
    """Return whether item embeddings (A, m) are the identity matrix, without building that."""
    square = items.shape[0] == items.shape[1]
    return square and bool(items.count_nonzero() == len(items) and (items.diagonal() == 1).all())


def plain_scale(features: FeatureMap) -> Whitening:
    """Only scale the typical ‖φ‖ to 1, as whitening inexact features would magnify their error."""
    typical = 0.0
    if features.examples:
        codes = features.stack([features.encode(each) for each in features.examples] * 32)
        actions = features.sample_actions(len(codes))
        typical = float(features.pair(codes, actions).norm(dim=1).median())
    typical = typical or float(sampled_rows(features, 64, 256).norm(dim=1).median()) or 1.0
    scale = torch.tensor(1 / typical, dtype=torch.float64, device=features.device)
    return Whitening(scale, reachable=features.dim, rounding=features.precision)


def whiten(features: FeatureMap, tolerance: float) -> Whitening:
    """Whiten by a D-optimal design on Φ, or on a sample if Φ is too large to list."""
    dim = features.dim
    precision = features.precision
    if isinstance(features, Product) and (codes := every_code(features)) is not None:
        numbers = len(codes) * features.actions.count * dim
        if numbers > MAX_DESIGN_NUMBERS:
            return whiten_product(codes, features.items, precision, tolerance)
    rows = every_row(features, max(MAX_LISTED_NUMBERS, SAMPLED_PAIRS_PER_DIM * dim**2))
    if rows is not None:
        return whiten_rows(thinned(rows, precision), True, precision, tolerance)
    rows = sampled_rows(features, _SAMPLED_STATES_PER_DIM * dim, SAMPLED_PAIRS_PER_DIM * dim)
    return whiten_rows(rows, False, precision, tolerance)


def linear_oracle(features: FeatureMap) -> LinearOracle:
    """Return the paper's linear optimisation oracle over Φ, which bounded regression needs."""
    codes = every_code(features)
    if codes is not None and isinstance(features, Product) and features.actions.count:
        return CatalogOracle(codes, features.items)
    if (rows := every_row(features, 8 * MAX_LISTED_NUMBERS)) is not None:
        return ListedOracle(rows)
    space = features.observation_space
    actions = features.actions
    if isinstance(space, spaces.Box) and is_continuous(space) and actions.continuous:
        low, high = entry_bounds(space)
        low = torch.cat([low, actions.low])
        high = torch.cat([high, actions.high])
        if (high - low).isfinite().all() and isinstance(features, DenseFeatures):
            split = len(low) - len(actions.low)

            def features_at(points: Tensor) -> Tensor:
                return features.pair(features.codes_of(points[:, :split]), points[:, split:])

            return GradientOracle(features_at, low, high)
    raise InputError(
        "The constrained regression oracles maximise over all features, so they need Discrete "
        f"observations with finite actions, or two bounded Boxes, not {space} and {actions.space}. "
        "Use oracle/regression=least_squares."
    )
