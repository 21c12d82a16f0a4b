"""The actor's action distribution: SAC's tanh-Gaussian, and a categorical for each discrete choice.

The actor's `outputs` (…, 2m) are m means, and m numbers whose sigmoids are the stds. If an action
has discrete choices, their `mask_size` logits replace the first means, and the continuous entries
are its `amounts`. `noise` (…, m) is standard normal, and None gives the distribution's mode.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchlbc.spaces.actions import ActionSet, Entries
from torchlbc.support.stateful import Stateful

_MASKED_LOGIT = -1e9


class ActionScale(Stateful):
    """Zooms in on the part of the bounds that good episodes use, since bounds are often too wide.

    An action u, with the bounds mapped to [−1, 1], is normalised to (u − centre)/spread. The actor
    samples u = tanh(offset + gain·z), so near the centre z is about that normalised action.
    """

    centre: Tensor
    spread: Tensor
    offset: Tensor
    gain: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        for name, value in {"centre": 0.0, "spread": 1.0, "offset": 0.0, "gain": 1.0}.items():
            self.register_buffer(name, torch.full((width,), value, dtype=torch.float32))

    def fit(self, actions: Tensor, deviations: float) -> None:
        """Cover this many standard deviations of some actions (n, m), within the bounds."""
        std, mean = torch.std_mean(actions.float(), dim=0, correction=0)
        reach = (deviations * std).where(std > 1e-6, 2.0)  # Logs may never have varied an entry.
        low = (mean - reach).clamp(min=-1)
        high = (mean + reach).clamp(max=1)
        self.centre = (low + high) / 2
        self.spread = (high - low) / 2
        self.offset = self.centre.atanh()
        self.gain = self.spread / (1 - self.centre.square())

    def forward(self, actions: Tensor) -> Tensor:
        return (actions.float() - self.centre) / self.spread

    def before_tanh(self, samples: Tensor) -> Tensor:
        return self.offset.addcmul(self.gain, samples)


def sample_normalised(
    actions: ActionSet,
    scale: ActionScale,
    outputs: Tensor,
    noise: Tensor | None,
    masks: Tensor,
    saturate: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Sample actions (n, m) as the model takes them, so that gradients pass to the `outputs`.

    Continuous entries are reparametrised, and choices are straight-through Gumbel samples. If the
    entries are corrections to a controller's action, `saturate` gives what takes effect of them.
    """
    amounts = scale.before_tanh(_gaussian(outputs, noise)).tanh()
    amounts = scale(saturate(amounts) if saturate else amounts)
    if not (isinstance(actions, Entries) and actions.mask_size):
        return amounts
    count = actions.mask_size
    logits = _by_choice(actions, outputs[:, :count], masks)
    chosen = _by_choice(actions, _gumbel(outputs, noise, count), masks).argmax(dim=-1)
    choices = straight_through(nn.functional.one_hot(chosen, logits.shape[-1]), logits).flatten(1)
    return torch.cat([choices[:, _unpadded(actions).flatten()], amounts[:, count:]], dim=1)


def straight_through(one_hot: Tensor, logits: Tensor, curvature_share: float = 0.5) -> Tensor:
    """Return one-hot samples (…, W) of softmax(logits), with a gradient to the logits.

    The plain straight-through gradient sees only slopes, so with long training it gives up a choice
    that lies between two others. ReinMax's is unbiased for a quadratic objective, but it is noisier
    and learns more slowly. This mixes the two, with the `curvature_share` for ReinMax.
    """
    change = logits - logits.detach()

    def softmax_change(at: Tensor) -> Tensor:
        return at * (change - (at * change).sum(dim=-1, keepdim=True))

    probabilities = logits.detach().softmax(dim=-1)
    plain = softmax_change(probabilities)
    reinmax = 2 * softmax_change((one_hot + probabilities) / 2) - plain / 2
    return one_hot + plain.lerp(reinmax, curvature_share)


def sample_actions(
    actions: ActionSet,
    scale: ActionScale,
    outputs: Tensor,
    noise: Tensor | None,
    masks: Tensor | None,
    correct: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Sample actions (n, m) from the same distribution, in the environment's units.

    If the entries are corrections to a controller's action, `correct` applies them.
    """
    amounts = scale.before_tanh(_gaussian(outputs, noise)).double().tanh()
    amounts = correct(amounts) if correct else amounts
    if count := actions.mask_size:
        amounts = torch.cat([_gumbel(outputs, noise, count).double(), amounts[:, count:]], dim=1)
    return actions_at(actions, amounts, masks)


def actions_at(actions: ActionSet, coordinates: Tensor, masks: Tensor | None) -> Tensor:
    """Return the actions (n, m) for the scores of any choices, followed by amounts from −1 to 1."""
    if isinstance(actions, Entries):
        return actions.best(coordinates, masks)
    low, high = actions.low, actions.high
    return ((low + high) / 2 + (high - low) / 2 * coordinates).clamp(low, high)


def entropy(
    actions: ActionSet, scale: ActionScale, outputs: Tensor, noise: Tensor, masks: Tensor
) -> Tensor:
    """Estimate the entropy (…) up to a constant, divided by the root of the number of entries."""
    means, raw_stds = outputs.chunk(2, dim=-1)
    before_tanh = scale.before_tanh(_gaussian(outputs, noise))
    minus_log_slope = 2 * (before_tanh + nn.functional.softplus(-2 * before_tanh))
    entropies = nn.functional.logsigmoid(raw_stds) - minus_log_slope
    if isinstance(actions, Entries) and (count := actions.mask_size):
        log_probs = _by_choice(actions, means[..., :count], masks).log_softmax(dim=-1)
        of_choices = -(log_probs.exp() * log_probs).sum(dim=-1)
        entropies = torch.cat([of_choices, entropies[..., count:]], dim=-1)
    return entropies.sum(dim=-1) / math.sqrt(entropies.shape[-1])


def _gaussian(outputs: Tensor, noise: Tensor | None) -> Tensor:
    means, raw_stds = outputs.chunk(2, dim=-1)
    return means if noise is None else means.addcmul(raw_stds.sigmoid(), noise)


def _gumbel(outputs: Tensor, noise: Tensor | None, count: int) -> Tensor:
    """Return the `count` logits plus Gumbel noise, so that their argmax is a softmax sample."""
    if noise is None:
        return outputs[:, :count]
    return outputs[:, :count] - (-torch.special.log_ndtr(noise[:, :count])).log()


def _by_choice(actions: Entries, logits: Tensor, masks: Tensor) -> Tensor:
    """Arrange logits in a padded row for each choice (…, E, W), with forbidden values masked."""
    rows = logits.masked_fill(~masks, _MASKED_LOGIT)[..., actions.parts]
    return rows.masked_fill(~_unpadded(actions), _MASKED_LOGIT)


def _unpadded(actions: Entries) -> Tensor:
    """Return which places (E, W) in the choices' rows are not padding."""
    return nn.functional.pad(actions.parts[:, 1:] != actions.parts[:, :1], (1, 0), value=True)
