"""How an actor takes the choices of an action that has entries, so that gradients pass."""

import torch
from torch import Tensor, nn

from torchlbc.spaces.combinations import Entries

_LOWEST = -1e9


def perturbed(logits: Tensor, draws: Tensor | None) -> Tensor:
    """With Gumbel noise from standard normal draws, so that the largest is a draw by softmax."""
    return logits if draws is None else logits - (-torch.special.log_ndtr(draws)).log()


def picked(box: Entries, logits: Tensor, draws: Tensor | None, flags: Tensor) -> Tensor:
    """One-hot choices (n, parts) among the `flags`, with the gradient of their chances."""
    chances = _by_choice(box, logits, flags).softmax(dim=-1)
    best = _by_choice(box, perturbed(logits, draws), flags).argmax(dim=-1)
    chosen = nn.functional.one_hot(best, chances.shape[-1]) + (chances - chances.detach())
    return chosen.flatten(1)[:, _real(box).flatten()]


def entropies(box: Entries, logits: Tensor, flags: Tensor) -> Tensor:
    """Of each choice, (…, E)."""
    logs = _by_choice(box, logits, flags).log_softmax(dim=-1)
    return -(logs.exp() * logs).sum(dim=-1)


def _by_choice(box: Entries, logits: Tensor, flags: Tensor) -> Tensor:
    return logits.masked_fill(~flags, _LOWEST)[..., box.parts].masked_fill(~_real(box), _LOWEST)


def _real(box: Entries) -> Tensor:
    """Which of `parts` (E, W) are no padding."""
    return nn.functional.pad(box.parts[:, 1:] != box.parts[:, :1], (1, 0), value=True)
