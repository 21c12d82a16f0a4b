"""`act` and `predict` through the policy's module, so that a batch is one pass."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlbc.deploying.choice import computing
from torchlbc.deploying.decider import Decider, Inputs, Situation
from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures
from torchlbc.learners.base import Learner
from torchlbc.spaces.actions import State
from torchlbc.spaces.elements import is_batch
from torchlbc.spaces.layout import MASK, is_continuous, on_host, parts, structured
from torchlbc.spaces.offers import OfferedActions

_NUMBERS_PER_PASS = 2**24


class Batches:
    def __init__(self, decider: Decider, features: DenseFeatures) -> None:
        self.decider, self.features, self.actions = decider, features, features.actions
        self.codec, self.device = features.codec, features.device

    @classmethod
    def of(cls, learner: Learner, episodes: int) -> Self | None:
        """None where looking a state up is faster, or each has a list or a memory of its own."""
        features = learner.features
        looked_up = learner.name == "lsvi" and not is_continuous(features.observation_space)
        if looked_up or isinstance(features.actions, OfferedActions):
            return None
        if learner.recipe.layers > 1 and features.actions.count and learner.name == "lsvi":
            return None  # With no step, it must find the one at which a state was tried.
        with suppress(InputError):
            decider = computing(learner, episodes, Inputs(step=True))
            fitting = not decider.memory_size and decider.numbers <= _NUMBERS_PER_PASS
            if fitting and isinstance(features, DenseFeatures):
                return cls(decider, features)
        return None

    @torch.no_grad()
    def one(self, state: State, step: int) -> Any:
        flags = None if state.allowed is None else self.actions.flags(state.allowed[None])
        now = Situation(state.code[None], self.actions.index(step)[None], flags)
        return self.actions.to_env(self.decider(now)[0])

    def takes(self, observations: Any) -> bool:
        listed = isinstance(observations, list)
        space = self.features.observation_space
        return (
            not listed
            and is_batch(space, observations)
            and len(next(parts(space, observations))) > 0
        )

    def read(self, observations: Any, masks: Any) -> tuple[Tensor, Tensor | None]:
        """The codes (n, k) of a batch, and the flags (n, ·) of any masks."""
        codes = self.features.codes_of(self.codec.flatten_batch(observations).to(self.device))
        if masks is None and isinstance(observations, Mapping):
            masks = observations.get(MASK)
        if masks is None:
            return codes, None
        rows, box = np.reshape(on_host(masks), (len(codes), -1)), self.actions
        states = (box.state(None, row, None, self.features.encode_actions) for row in rows)
        return codes, torch.stack([box.flags(state.allowed) for state in states])

    @torch.no_grad()
    def many(self, codes: Tensor, steps: np.ndarray, flags: Tensor | None) -> Any:
        """A batch of actions in NumPy arrays."""
        size, box = _NUMBERS_PER_PASS // self.decider.numbers, self.actions
        clock, cuts = torch.as_tensor(steps, device=self.device), range(0, len(codes), size)
        spans = (slice(at, at + size) for at in cuts)
        passes = (
            Situation(codes[at], clock[at], None if flags is None else flags[at]) for at in spans
        )
        values = parts(box.space, box.values(torch.cat(list(map(self.decider, passes)))))
        typed = (on_host(x).astype(leaf.dtype) for x, leaf in zip(values, box.leaves, strict=True))
        return structured(box.space, typed)
