"""Whitening the action embedding e(a) of additive features, whose actions are too many to list."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlbc.features.embeddings.additive import Additive
from torchlbc.learners.lsvi.design import thinned, whiten_rows
from torchlbc.learners.lsvi.feature_space import are_one_hot
from torchlbc.oracles.argmax.additive import EmbeddingOracle
from torchlbc.oracles.linear import LinearOracle
from torchlbc.oracles.span import spanning_features
from torchlbc.planning.basis import Whitening
from torchlbc.spaces.actions import Entries, Slates
from torchlbc.spaces.feasible.constraints import satisfies
from torchlbc.spaces.slate import Slate
from torchlbc.support.linalg import eigh

# Frank-Wolfe takes seconds once e(a) has a few hundred entries. Beyond this many, the whitening is
# found part by part, or from a sample's covariance if the parts are not chosen freely.
_MAX_SEARCHED_DIM = 128
# A sample's covariance takes cubic time, and about a second at this many entries of e(a). Beyond
# that, the whitening of any constrained entries is found part by part.
_MAX_SAMPLED_DIM = 512
# A sample has this many actions for each entry of e(a).
_SAMPLED_ACTIONS_PER_DIM = 4
# An eigenvalue of a scaled covariance below this may be rounding.
_MIN_EIGENVALUE = 1e-8
# A scaled feature's component below this size is rounding error, even in float64.
_MIN_ROUNDING = 1e-9
# The oracle has this many rounds in which to add the directions that a sample lacks.
_PROBE_ROUNDS = 4


def whiten_additive(features: Additive, tolerance: float) -> Whitening:
    """Return the whitening T (m, r) that all states share, for an e(a) of length m and rank r."""
    block = _whiten_embeddings(features, tolerance)
    matrix = block.matrix[:, : block.reachable].contiguous().to(features.device)
    states = features.blocks
    return Whitening(matrix, states * block.support, states * block.reachable, block.rounding)


def _whiten_embeddings(features: Additive, tolerance: float) -> Whitening:
    """Whiten a large e(a) part by part or by a sample if possible, and any other by Frank-Wolfe."""
    large = features.action_dim > _MAX_SEARCHED_DIM
    precision = features.precision
    if large and (found := _product_whitening(features, tolerance)) is not None:
        return found
    oracle = EmbeddingOracle(features)
    rows = features.embed_actions(features.sample_actions(_SAMPLED_ACTIONS_PER_DIM * oracle.dim))
    if large and (found := _covariance_whitening(rows, oracle, precision)) is not None:
        return found
    return whiten_rows(spanning_features(oracle, precision, rows), True, precision, tolerance)


def _covariance_whitening(rows: Tensor, oracle: LinearOracle, precision: float) -> Whitening | None:
    """Whiten by the covariance of a sample (n, m), extended until it spans every action's e(a).

    A covariance squares the condition number, so it cannot tell a thin direction from an empty one.
    The result is None unless every such direction is empty for all actions, as the oracle shows.
    """
    negligible = max(4 * math.sqrt(oracle.dim) * precision, _MIN_ROUNDING)
    for _ in range(_PROBE_ROUNDS):
        covariance = rows.T @ rows / len(rows)
        scales = covariance.diagonal().sqrt()
        # Scaling up a column of mere rounding, such as a dead unit, would make it a feature.
        typical = scales[scales > 0].median()
        if ((scales > 0) & (scales < negligible * typical)).any():
            return None
        scales = scales.where(scales > 0, typical)
        values, axes = eigh(covariance / scales / scales[:, None])
        full = values > max(_MIN_EIGENVALUE, negligible**2)
        thin = axes[:, ~full].T / scales
        if len(thin):
            rows = torch.cat([rows, oracle(torch.cat([thin, -thin]))])
        if ((rows @ thin.T).abs() <= negligible).all():
            matrix = axes[:, full] / values[full].sqrt()
            rounding = precision * float(matrix.norm()) / math.sqrt(matrix.shape[1])
            return Whitening(matrix / scales[:, None], len(rows), matrix.shape[1], rounding)
    return None


def _product_whitening(features: Additive, tolerance: float) -> Whitening | None:
    """Return the whitening for parts that are chosen freely, or None if e(a) has no such structure.

    The product of the parts' own D-optimal designs is D-optimal. For a choice, and for items that
    have no embeddings, that design is uniform, and its whitening has a closed form. Actions
    under a budget constraint span the same features with no more leverage, so it serves them too.
    """
    actions = features.actions
    rounding = features.precision
    if isinstance(actions, Entries) and (
        features.action_dim > _MAX_SAMPLED_DIM or _entries_vary_freely(actions)
    ):
        matrix = _whiten_entries(features, actions)
    elif isinstance(actions, Slates) and are_one_hot(features.items):
        linear = _contrasts(actions.space.items)
        matrix = _whiten_slates(actions.space, linear, linear.new_zeros(linear.shape[1]))
    elif isinstance(actions, Slates) and actions.space.ordered:
        centred, rounding = _centred_items(features.items, features.precision, tolerance)
        matrix = _whiten_slates(actions.space, centred[:-1], centred[-1])
    else:
        return None
    rank = matrix.shape[1]
    # By Carathéodory's theorem, a design on this many actions has the same covariance.
    return Whitening(matrix, rank * (rank + 1) // 2, rank, rounding)


def _entries_vary_freely(actions: Entries) -> bool:
    """Return whether each entry can take every value while all the others stay at one bound."""
    if len(actions.amounts):
        return False
    rows = actions.region().rows
    low = actions.low.cpu().numpy()
    high = actions.high.cpu().numpy()
    whole = actions.whole.cpu().numpy()
    # The constraints are linear, so the values between two that meet them do so too.
    return any(
        satisfies(rows, np.vstack([start, start + np.diag(end - start)]), whole).all()
        for start, end in ((low, high), (high, low))
    )


def _centred_items(items: Tensor, precision: float, tolerance: float) -> tuple[Tensor, float]:
    """Return the affine map (m + 1, r) that centres and whitens items (A, m) under their own
    design, and the relative rounding error that it leaves."""
    rows = thinned(torch.nn.functional.pad(items, (0, 1), value=1.0), precision)
    found = whiten_rows(rows, True, precision, tolerance)
    matrix = found.matrix[:, : found.reachable]
    # One whitened direction is the constant. Those at right angles to it have a mean of zero.
    basis, triangle = torch.linalg.qr(rows @ matrix)
    constant = torch.linalg.solve_triangular(triangle, basis.sum(dim=0)[:, None], upper=True)
    return matrix @ torch.linalg.qr(constant, mode="complete").Q[:, 1:], found.rounding


def _contrasts(count: int) -> Tensor:
    """Return whitened, centred coordinates (count, count − 1) of equally likely values.

    They are the columns, but the first, of the Householder reflection that takes the first axis to
    the constant direction, scaled to a mean square of 1.
    """
    root = math.sqrt(count)
    matrix = torch.full((count, count - 1), -1 / (root + 1), dtype=torch.float64)
    matrix[1:].diagonal().add_(root)
    matrix[0] = -1.0
    return matrix


def _whiten_entries(features: Additive, actions: Entries) -> Tensor:
    """Return T (m, r) for independent entries, less one direction for each equality.

    The amounts' own features are orthonormal already. Other constraints may leave directions that
    no action reaches, so r is an upper bound on the rank, as it is under masks.
    """
    from scipy.linalg import orth

    matrix = torch.eye(features.action_dim, dtype=torch.float64)
    start = 0
    # Each entry of an action is the dot product of its row here with the whitened features.
    entries = matrix.new_zeros(len(actions.low), len(matrix))
    entries[:, -1] = (actions.low + actions.high).cpu() / 2
    for entry, size in zip(actions.choices.tolist(), actions.sizes, strict=True):
        own = slice(start, start + size - 1)
        values = _contrasts(size)
        matrix[own, own] = values[1:] - values[0]
        matrix[-1, own] = values[0]
        entries[entry, own] = torch.arange(size).to(values) @ values / size
        start = own.stop
    amounts = actions.amounts.cpu()
    linear = start + torch.arange(len(amounts))
    entries[amounts, linear] = (actions.high - actions.low).cpu()[amounts] / 2
    if (curves := features.curves) is not None:
        intercept, slope = curves.basis[0, :2]
        entries[amounts, linear] = (curves.span / slope).cpu()
        entries[amounts, -1] = (curves.origin - curves.span * intercept / slope).cpu()
    region = actions.region()
    is_equality = region.lower == region.upper
    normals = torch.from_numpy(region.matrix[is_equality]) @ entries
    normals[:, -1] -= torch.from_numpy(region.upper[is_equality])
    normals = torch.from_numpy(orth(torch.nn.functional.normalize(normals).T.numpy()))
    # Rotate the equalities' normals onto the first axes by a QR factorisation, and drop those.
    return torch.ormqr(*torch.geqrf(normals), matrix, left=False)[:, normals.shape[1] :]


def _whiten_slates(slate: Slate, linear: Tensor, offset: Tensor) -> Tensor:
    """Return T (m, r) for slates, given that x·`linear` + `offset` centres and whitens an item x.

    Items are drawn without replacement, so the places are correlated. The contrasts between places
    and the sum over them are not, and the sum is constant if a slate holds every item.
    """
    items = slate.items
    size = slate.size
    columns = [torch.zeros(size, 0, dtype=torch.float64)]
    if slate.ordered:
        columns.append(_contrasts(size) * math.sqrt((items - 1) / (items * size)))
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
