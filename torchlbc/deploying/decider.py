"""What every policy in tensor operations offers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlbc.errors import InputError


class Inputs(NamedTuple):
    """Which inputs a policy has beside the observations, in their order."""

    step: bool = False
    mask: bool = False
    candidates: bool = False
    memory: bool = False


class Situation(NamedTuple):
    """n states.

    Attributes:
        codes: (n, k), as the decider's `codes_of` gives them.
        steps: (n,), with −1 or else None where nobody counts them.
        flags: (n, ·) of the allowed actions or candidates, or None for all.
        offers: The offered items (n, C, m).
        memory: (n, `memory_size`), which is all zeros at an episode's start.
    """

    codes: Tensor
    steps: Tensor | None = None
    flags: Tensor | None = None
    offers: Tensor | None = None
    memory: Tensor | None = None

    @property
    def clock(self) -> Tensor:
        """The steps, or else the first."""
        if self.steps is None:
            return torch.zeros_like(self.codes[:, 0]).long()
        return self.steps.clamp(min=0)


class Decider(nn.Module):
    """From a `Situation` to actions as their `ActionSet` writes them. It takes no branch on its
    inputs' values while it is being recorded, and never asks for their `len`."""

    memory_size = 0
    #: Whether its rows have all of an observation, and not only what the features read.
    reads_whole_observations = False
    #: About how many numbers it holds for each state.
    numbers = 1

    def codes_of(self, rows: Tensor) -> Tensor:
        """Of flattened observations (n, k)."""
        return rows

    def forward(self, now: Situation) -> Tensor:
        raise NotImplementedError

    def remembered(self, now: Situation, actions: Tensor) -> Tensor | None:
        """The next step's memory."""
        return now.memory

    def knows_masks(self, now: Situation) -> Tensor:
        """Which (n,) of these states it has met, with their masks."""
        return torch.zeros_like(now.clock).bool()


class Layered(Decider):
    """Has something for each of the distinct `layers` of a plan."""

    layer_of: Tensor

    def distinct(self, layers: Sequence) -> list:
        """The first stands for no step, and the others for the steps from 0."""
        found = list({id(layer): layer for layer in layers}.values())
        places = {id(layer): at for at, layer in enumerate(found)}
        self.register_buffer("layer_of", torch.tensor([places[id(each)] for each in layers]))
        return found

    def layers(self, now: Situation) -> Tensor:
        """(n,). A step beyond the horizon counts as none."""
        if now.steps is None:
            return now.clock
        within = (now.steps >= 0) & (now.steps < self.layer_of.shape[0] - 1)
        return self.layer_of[(now.steps + 1) * within]


def best_allowed(scores: Tensor, flags: Tensor | None) -> Tensor:
    """The position (n,) of the first of the highest scores (n, C)."""
    return (scores if flags is None else scores.masked_fill(~flags, -math.inf)).argmax(dim=1)


def taken(offers: Tensor, positions: Tensor) -> Tensor:
    """offers[i, positions[i]] (n, m)."""
    return offers.gather(1, positions[:, None, None].expand(-1, 1, offers.shape[2]))[:, 0]


def refusal(what: str, alternative: str = "") -> InputError:
    deploy = f"{alternative}, or deploy" if alternative else "Deploy"
    return InputError(
        f"A policy with {what} cannot be made of tensor operations. {deploy} it with agent.save, "
        "torchlbc.load and act."
    )
