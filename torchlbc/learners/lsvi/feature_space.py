"""What an agent works out about Φ = {φ(s, a)} from the spaces, before its first episode."""

import math

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.embeddings.additive import Additive
from torchlbc.learners.lsvi.product_design import contrasts, whiten_choices, whiten_slates
from torchlbc.oracles.argmax.parts import EmbeddingOracle
from torchlbc.oracles.design import MIN_TOLERANCE, DOptimalDesign, row_space, spanning_features
from torchlbc.oracles.linear import CatalogOracle, GradientOracle, LinearOracle, ListedOracle
from torchlbc.planning.memory import Whitening
from torchlbc.spaces.combinations import Entries
from torchlbc.spaces.layout import box_bounds, is_continuous, sample_space
from torchlbc.spaces.slates import Slates

_MOST_LISTED_NUMBERS = 2**24
_MOST_LISTED_STATES = 2**14
_SAMPLED_STATES_PER_DIM = _SAMPLED_ACTIONS_PER_DIM = 4
_SAMPLED_PAIRS_PER_DIM = 16
# The design passes over its rows many times, so a list of more numbers is factored or thinned.
_MAX_DESIGN_NUMBERS = 2**19
# Searching whole actions for a design takes time that is cubic in the length of e(a). Beyond this
# length, additive features are whitened part by part if their parts are chosen freely.
_MAX_SEARCHED_DIM = 128


def every_code(features: FeatureMap) -> Tensor | None:
    """The codes (S, k) of all observations, if the space lists them."""
    space = features.observation_space
    if not isinstance(space, spaces.Discrete) or space.n > _MOST_LISTED_STATES:
        return None
    states = range(int(space.start), int(space.start + space.n))
    return features.stack([features.encode(state) for state in states])


def every_row(features: FeatureMap, most_numbers: float = _MOST_LISTED_NUMBERS) -> Tensor | None:
    """All of Φ (S·A, d), if it can be listed in `most_numbers`."""
    count = features.actions.count
    codes = every_code(features) if count else None
    if codes is None or len(codes) * count * features.dim > most_numbers:
        return None
    actions = torch.arange(count, device=codes.device).repeat(len(codes))
    return features.pair(codes.repeat_interleave(count, dim=0), actions)


def sampled_rows(features: FeatureMap, states: int, pairs: int) -> Tensor:
    """φ (pairs, d) at random actions, in all the states or in a sample of them."""
    codes = every_code(features)
    if codes is None:
        observations = sample_space(features.observation_space, states)
        codes = features.stack([features.encode(each) for each in observations])
    pairs = max(pairs, len(codes))
    actions = features.sample_actions(pairs)
    return features.pair(codes[torch.arange(pairs, device=codes.device) % len(codes)], actions)


def plain_scale(features: FeatureMap) -> Whitening:
    """Only bring the typical ‖φ‖ to 1. Whitening inexact features would magnify their misfit."""
    typical = 0.0
    if features.examples:
        codes = features.stack([features.encode(each) for each in features.examples] * 32)
        actions = features.sample_actions(len(codes))
        typical = float(features.pair(codes, actions).norm(dim=1).median())
    typical = typical or float(sampled_rows(features, 64, 256).norm(dim=1).median()) or 1.0
    scale = torch.tensor(1 / typical, dtype=torch.float64, device=features.device)
    return Whitening(scale, reachable=features.dim, rounding=features.precision)


def whiten(features: FeatureMap, tolerance: float) -> Whitening:
    """The whitening of the D-optimal design on Φ, or on a sample where Φ is too large to list."""
    if blocks_of(features):
        assert isinstance(features, Additive)
        found, count = _embedding_whitening(features, tolerance), features.blocks
        matrix = found.matrix[:, : found.reachable].contiguous().to(features.device)
        return Whitening(matrix, count * found.support, count * found.reachable, found.rounding)
    dim, precision = features.dim, features.precision
    codes = every_code(features) if isinstance(features, Product) else None
    if codes is not None and len(codes) * features.actions.count * dim > _MAX_DESIGN_NUMBERS:
        assert isinstance(features, Product)
        return _kronecker_whitening(codes, features.items, precision, tolerance)
    rows = every_row(features, max(_MOST_LISTED_NUMBERS, _SAMPLED_PAIRS_PER_DIM * dim**2))
    if rows is not None:
        return _whitening(_thinned(rows, precision), True, precision, tolerance)
    rows = sampled_rows(features, _SAMPLED_STATES_PER_DIM * dim, _SAMPLED_PAIRS_PER_DIM * dim)
    return _whitening(rows, False, precision, tolerance)


def blocks_of(features: FeatureMap) -> int:
    return features.blocks if isinstance(features, Additive) else 0


def _sample_of(rows: Tensor) -> Tensor:
    count, generator = _SAMPLED_PAIRS_PER_DIM * rows.shape[1], torch.Generator().manual_seed(0)
    return rows[torch.randperm(len(rows), generator=generator)[:count]]


def _thinned(rows: Tensor, precision: float) -> Tensor:
    """Return few enough of the rows (n, d) for a design, with the span of them all.

    A D-optimal design lies on the rows' hull, and a sample misses rare rows that reach far out. So
    it gains the extremes along its principal axes, and along the directions that it lacks.
    """
    if rows.numel() <= max(_MAX_DESIGN_NUMBERS, _SAMPLED_PAIRS_PER_DIM * rows.shape[1] ** 2):
        return rows
    sample, oracle = _sample_of(rows), ListedOracle(rows)
    scales, _, directions = row_space(sample, precision)
    axes = directions.T / scales
    extremes = oracle(torch.cat([axes, -axes]))
    return spanning_features(oracle, precision, torch.cat([sample, extremes]))


def _kronecker_whitening(
    codes: Tensor, items: Tensor, precision: float, tolerance: float
) -> Whitening:
    """For φ = ψ(s) ⊗ e(a), the product of the designs on ψ (S, p) and on e (A, m) is D-optimal."""
    # Leverages multiply, so the two designs share the tolerance.
    tolerance = max(math.sqrt(1 + tolerance) - 1, MIN_TOLERANCE)
    left, right = (
        _whitening(_thinned(rows, precision), True, precision, tolerance)
        if rows.numel() <= _MOST_LISTED_NUMBERS
        else _whitening(_sample_of(rows), False, precision, tolerance)
        for rows in (codes, items)
    )
    return Whitening(
        torch.kron(left.matrix.contiguous(), right.matrix.contiguous()),
        left.support * right.support,
        left.reachable * right.reachable,
        max(left.rounding, right.rounding),
    )


def _embedding_whitening(features: Additive, tolerance: float) -> Whitening:
    """Return the whitening of e(a), which all states share."""
    actions, rounding, matrix = features.actions, features.precision, None
    if features.action_dim > _MAX_SEARCHED_DIM:
        if type(actions) is Entries and not len(actions.amounts):
            matrix = whiten_choices(actions.sizes)
        elif isinstance(actions, Slates) and _is_identity(features.items):
            linear = contrasts(actions.space.items)
            matrix = whiten_slates(actions.space, linear, linear.new_zeros(linear.shape[1]))
        elif isinstance(actions, Slates) and actions.space.ordered:
            centred, rounding = _centred_items(features.items, features.precision, tolerance)
            matrix = whiten_slates(actions.space, centred[:-1], centred[-1])
    if matrix is None:
        return _whitening(_spanning_embeddings(features), True, features.precision, tolerance)
    rank = matrix.shape[1]
    # By Carathéodory's theorem, a design on this many actions has the same covariance.
    return Whitening(matrix, rank * (rank + 1) // 2, rank, rounding)


def _is_identity(items: Tensor) -> bool:
    square = items.shape[0] == items.shape[1]
    return square and bool(items.count_nonzero() == len(items) and (items.diagonal() == 1).all())


def _centred_items(items: Tensor, precision: float, tolerance: float) -> tuple[Tensor, float]:
    """Return the affine map (m + 1, r) that centres and whitens items (A, m) under their own
    design, and the relative rounding error that it leaves."""
    rows = _thinned(torch.nn.functional.pad(items, (0, 1), value=1.0), precision)
    found = _whitening(rows, True, precision, tolerance)
    matrix = found.matrix[:, : found.reachable]
    # One whitened direction is the constant. Those at right angles to it have a mean of zero.
    basis, triangle = torch.linalg.qr(rows @ matrix)
    constant = torch.linalg.solve_triangular(triangle, basis.sum(dim=0)[:, None], upper=True)
    return matrix @ torch.linalg.qr(constant, mode="complete").Q[:, 1:], found.rounding


def _spanning_embeddings(features: Additive) -> Tensor:
    """e(a) (n, m) of random actions, and of the best along whatever directions those lack."""
    oracle = EmbeddingOracle(features)
    rows = features.embed_actions(features.sample_actions(_SAMPLED_ACTIONS_PER_DIM * oracle.dim))
    return spanning_features(oracle, features.precision, rows)


def _whitening(rows: Tensor, listed: bool, precision: float, tolerance: float) -> Whitening:
    """`listed` says that the rows (n, d) span all that there are."""
    scales, singular_values, directions = row_space(rows, precision)
    rank, dim = len(singular_values), rows.shape[1]
    if listed and not rank:
        raise InputError("The features are zero for every state and action. Check the feature map.")
    if rank:
        unseen = ~rows.any(dim=0)
        scales = scales.masked_fill(unseen, float(scales[~unseen].min()))
    # Directions that the rows lack keep a unit scale: one may yet turn up, and must count as new.
    matrix = directions / scales[:, None]
    design = DOptimalDesign(tolerance)(rows, precision)
    if rank:
        spanned = matrix[:, :rank] / singular_values
        weighted = design.weights.sqrt()[:, None] * (design.points @ spanned)
        triangle = torch.linalg.qr(weighted, mode="r").R
        spanned = torch.linalg.solve_triangular(triangle, spanned, upper=True, left=False)
        matrix[:, :rank] = spanned @ _standard_rotation(rows @ spanned)
    rounding = precision * float((scales[:, None] * matrix).norm()) / math.sqrt(rank or dim)
    return Whitening(matrix, len(design.weights), rank if listed else dim, rounding)


def _standard_rotation(whitened: Tensor) -> Tensor:
    """Whitening is unique up to a rotation. Fixing it by the rows themselves gives a seed the same
    run under any invertible change of features."""
    generator = torch.Generator().manual_seed(0)
    mixing = torch.randn(whitened.shape, generator=generator, dtype=torch.float64).to(whitened)
    rotation, triangle = torch.linalg.qr(whitened.T @ mixing)
    return rotation * triangle.diag().sign()


def linear_oracle(features: FeatureMap) -> LinearOracle:
    """The paper's O^lin over Φ, which the constrained regression oracles need."""
    codes = every_code(features)
    if codes is not None and isinstance(features, Product) and features.actions.count:
        return CatalogOracle(codes, features.items)
    if (rows := every_row(features, 8 * _MOST_LISTED_NUMBERS)) is not None:
        return ListedOracle(rows)
    space, actions = features.observation_space, features.actions
    if isinstance(space, spaces.Box) and is_continuous(space) and actions.continuous:
        low, high = box_bounds(space)
        low, high = torch.cat([low, actions.low]), torch.cat([high, actions.high])
        if (high - low).isfinite().all() and isinstance(features, DenseFeatures):
            split = len(low) - len(actions.low)

            def at(points: Tensor) -> Tensor:
                return features.pair(features.codes_of(points[:, :split]), points[:, split:])

            return GradientOracle(at, low, high)
    raise InputError(
        "The constrained regression oracles maximise over all features, so they need Discrete "
        f"observations with finite actions, or two bounded Boxes, not {space} and {actions.space}. "
        "Use oracle/regression=least_squares."
    )
