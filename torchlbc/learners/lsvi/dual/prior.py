"""The Gaussian prior on the weight matrix Θ, which takes the place of the paper's whitening."""

import itertools
import math

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.features.embeddings.action_linear import Coordinates, Product
from torchlbc.learners.lsvi.dual.config import DualConstants
from torchlbc.spaces.actions import Slates
from torchlbc.spaces.structure import leaves
from torchlbc.support.stateful import Stateful

# The prior variance of the intercept, in units of the noise's. It leaves the intercept almost free.
_INTERCEPT_VARIANCE = 100.0
# The amplitudes are the prior variances of the state-item interaction, of an item's own value and
# of a state's. Their search starts here, at the median of their log-normal hyperprior.
_USUAL_AMPLITUDES = (0.125, 0.125, 0.125)
# At a horizon of 1 it starts here. An item's own value is small, or else a few failures would rule
# the item out for every state.
_BANDIT_AMPLITUDES = (0.25, 1 / 64, 0.125)
# That hyperprior's logarithm has this standard deviation. With a wider one the fit follows the
# chosen actions more closely, and extrapolates worse to the others.
_AMPLITUDE_LOG_STD = 0.75
# Until the targets vary, these amplitudes let the noise vanish quickly on what has been tried.
_SEARCHING_AMPLITUDES = (2.0, 0.125, 0.125)
# Fewer rows than this say nothing about the amplitudes.
_MIN_ROWS_FOR_AMPLITUDES = 16


class Prior(Stateful):
    """The Kronecker product of a covariance for each side, plus a variance for each similarity.

    Both embeddings end with a constant. A *similarity* is the inner product of a part of the state
    with an item of the same width, so its weight lies along a diagonal of Θ. The last one pairs the
    two constants, and is the intercept. All variances are in units of the noise's variance.
    """

    plain = ("noise_std", "ridge")
    #: The covariance (p, p) between Θ's rows, which are the state's entries.
    state_covariance: Tensor
    #: The covariance (m, m) between Θ's columns, which are the item's entries.
    item_covariance: Tensor
    #: The variance (J,) of each similarity's weight.
    similarity_variances: Tensor

    def __init__(self, features: Product, constants: DualConstants, horizon: int) -> None:
        super().__init__()
        self.constants = constants
        # The states of one episode may differ only slightly, and whitening magnifies that. Where
        # an episode has one state, its directions of most variance are those that generalise.
        self.state_shrinkage = constants.whitening_shrinkage
        self.usual_amplitudes = _USUAL_AMPLITUDES
        if horizon == 1:
            self.usual_amplitudes = _BANDIT_AMPLITUDES
            self.state_shrinkage = constants.bandit_state_shrinkage
        width = features.action_dim - 1
        if isinstance(features.actions, Slates):  # An ordered slate has an item for each place.
            width = features.items.shape[1]
        self.item_parts = _slices([width] * ((features.action_dim - 1) // width))
        self.state_parts = _slices(_state_widths(features, width))
        matching = [part for part in self.state_parts if part.stop - part.start == width]
        constant = slice(-1, None)
        self.matches = [*itertools.product(matching, self.item_parts), (constant, constant)]
        self.register_zeros(state_covariance=(0,), item_covariance=(0,), similarity_variances=(0,))
        #: The standard deviation of the part of a target that the features do not explain.
        self.noise_std = 1.0
        #: The noise's variance over that of the product's value at a typical pair.
        self.ridge = 1.0

    def similarities(self, states: Tensor, items: Tensor) -> Tensor:
        """Return the J similarities (n, J) of n pairs of embeddings."""
        products = [(states[:, left] * items[:, right]).sum(dim=1) for left, right in self.matches]
        return torch.stack(products, dim=1)

    def add_similarities(self, weights: Tensor, amounts: Tensor) -> None:
        """Add amounts (K, J) of each similarity to K weight matrices (K, p, m), in place."""
        for (left, right), amount in zip(self.matches, amounts.T, strict=True):
            weights[:, left, right].diagonal(dim1=1, dim2=2).add_(amount[:, None])

    def estimate(
        self,
        typical: tuple[Tensor, Tensor],
        pairs: tuple[Tensor, Tensor],
        targets: Tensor,
        target_std: float,
        ridge: float | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Fit the prior to a sample of the data, so that it does not depend on anyone's units.

        Args:
            typical: The embeddings of typical states (·, p) and of typical actions (·, m).
            pairs: The embeddings of the states (n, p) and actions (n, m) of independent rows.
            targets: Those rows' targets (n,).
            target_std: The scale of the targets.
            ridge: The user's ridge, or None to estimate it.

        Returns:
            The mean (J,) of each similarity's weight, and square roots of the two covariances.
        """
        constants = self.constants
        states, items = pairs
        observed, catalogue = typical
        squares = [
            observed[:, left].square().sum(1).mean() * catalogue[:, right].square().sum(1).mean()
            for left, right in self.matches
        ]
        to_cosine = torch.stack(squares).rsqrt().nan_to_num(posinf=0.0)
        self.similarity_variances = (constants.similarity_std * to_cosine) ** 2
        self.similarity_variances[-1] = _INTERCEPT_VARIANCE
        similarities = self.similarities(states, items)
        means = constants.similarity_mean * target_std * to_cosine / max(1, len(self.matches) - 1)
        means[-1] += (targets - similarities @ means).mean()

        state_root = _whitening(observed, self.state_parts, self.state_shrinkage)
        item_root = _whitening(catalogue, self.item_parts, constants.whitening_shrinkage)
        has_varied = bool(targets.max() > targets.min())
        amplitudes = list(self.usual_amplitudes if has_varied else _SEARCHING_AMPLITUDES)
        if ridge is not None:
            amplitudes = [1 / ridge] * 3
        self.noise_std = target_std
        if has_varied and len(targets) >= _MIN_ROWS_FOR_AMPLITUDES:
            amplitudes, self.noise_std = _most_probable_amplitudes(
                [rows @ rows.T for rows in (states @ state_root, items @ item_root)],
                (similarities * self.similarity_variances) @ similarities.T,
                targets - similarities @ means,
                amplitudes,
                searched=(0, 1, 2) if ridge is None else (),
            )
        # The constant entries turn the Kronecker product into the sum of those three terms.
        product, of_items, of_states = amplitudes
        state_root *= math.sqrt(product)
        state_root[-1, -1] = math.sqrt(of_items)
        item_root[-1, -1] = math.sqrt(of_states / product)
        self.state_covariance = state_root @ state_root.T
        self.item_covariance = item_root @ item_root.T
        self.ridge = 1 / product
        return means, state_root, item_root


def _state_widths(features: Product, item_width: int) -> list[int]:
    """Return the widths of the state's parts: a net's whole output, or the observation's leaves."""
    if not isinstance(features.states, Coordinates):
        return [features.state_dim - 1]
    widths = []
    for leaf in leaves(features.states.space):
        shape = (int(leaf.n),) if isinstance(leaf, spaces.Discrete) else leaf.shape or (1,)
        if shape[-1] == item_width:  # It is a stack of embeddings, such as a history.
            widths += [item_width] * math.prod(shape[:-1])
        else:
            widths.append(math.prod(shape))
    return [width for width in widths if width]


def _slices(widths: list[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(widths)])))


def _whitening(rows: Tensor, parts: list[slice], shrinkage: float) -> Tensor:
    """Return a matrix (p, p) that centres rows (n, p), partly whitens them, and drops the constant.

    The results have a mean square length of 1, to which every part contributes alike.
    """
    matrix = rows.new_zeros(rows.shape[1], rows.shape[1])
    for part in parts:
        variances, mean = torch.var_mean(rows[:, part], dim=0, correction=0)
        varying = variances[variances > 0]
        # An entry in large units is scaled down, but one that seldom varies is not scaled up.
        typical = float(varying.median() if len(varying) else mean.square().mean()) or 1.0
        scales = variances.clamp(min=typical).rsqrt()
        standardised = (rows[:, part] - mean) * scales
        correlation = standardised.T @ standardised / len(rows)
        correlation.diagonal().add_(shrinkage)
        inverse_root = torch.linalg.inv(torch.linalg.cholesky(correlation)).T
        mean_square = float((standardised @ inverse_root).square().sum()) / len(rows) or len(mean)
        matrix[part, part] = scales[:, None] * inverse_root / math.sqrt(mean_square * len(parts))
        matrix[-1, part] = -mean @ matrix[part, part]
    return matrix


def _most_probable_amplitudes(
    grams: list[Tensor],
    fixed_gram: Tensor,
    residuals: Tensor,
    usual: list[float],
    searched: tuple[int, ...],
) -> tuple[list[float], float]:
    """Return the amplitudes that best explain the residuals, and the noise's standard deviation.

    The kernel is product·K_states·K_items + of_items·K_items + of_states·K_states. This is
    empirical Bayes: each `searched` amplitude is doubled or halved while their posterior rises.
    """

    def cost_and_noise(amplitudes: list[float]) -> tuple[float, float]:
        product, of_items, of_states = amplitudes
        gram = fixed_gram + (product * grams[0] + of_items) * grams[1] + of_states * grams[0]
        gram.diagonal().add_(1.0)
        factor = torch.linalg.cholesky(gram)
        whitened = torch.linalg.solve_triangular(factor, residuals[:, None], upper=False)
        noise = whitened.square().mean().sqrt()
        cost = float(len(residuals) * noise.log() + factor.diagonal().log().sum())
        for amplitude, median in zip(amplitudes, usual, strict=True):
            cost += (math.log(amplitude / median) / _AMPLITUDE_LOG_STD) ** 2 / 2
        return cost, float(noise)

    best = usual
    best_cost, best_noise = cost_and_noise(best)
    for index, multiplier in itertools.product(searched, (2.0, 0.5)):
        while True:
            trial = best.copy()
            trial[index] *= multiplier
            cost, noise = cost_and_noise(trial)
            if not cost < best_cost:
                break
            best = trial
            best_cost = cost
            best_noise = noise
    return best, best_noise
