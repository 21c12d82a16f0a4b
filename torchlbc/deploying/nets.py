"""The policies of `neural`."""

import torch
from torch import Tensor

from torchlbc.deploying.decider import Decider, Situation, best_allowed, taken
from torchlbc.deploying.tables import Finder
from torchlbc.learners.neural.actor import actions_of
from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.lists.features import ListFeatures
from torchlbc.learners.neural.lists.one_start import OneStart, signature_terms
from torchlbc.learners.neural.model import net_inputs


class _Seeing(Decider):
    """With pictures, its memory is a 1 once the episode has begun, and the last embedding."""

    def __init__(self, features: Learned) -> None:
        super().__init__()
        self.frames = features.frames
        self.memory_size = 1 + self.frames.width if self.frames else 0

    def codes_of(self, rows: Tensor) -> Tensor:
        return self.frames.codes_of(rows) if self.frames else rows

    def moving(self, now: Situation) -> Tensor:
        """The codes, with the motion since the last step."""
        if now.memory is None or not self.frames:
            return now.codes
        own, still = now.codes[:, : -self.frames.width], now.codes[:, -self.frames.width :]
        return torch.cat([own, now.memory[:, 1:].where(now.memory[:, :1] > 0, still)], dim=1)

    def remembered(self, now: Situation, actions: Tensor) -> Tensor | None:
        if not self.frames:
            return now.memory
        return torch.nn.functional.pad(now.codes[:, -self.frames.width :], (1, 0), value=1.0)


class Acting(_Seeing):
    """The actor alone."""

    reach: Tensor

    def __init__(self, features: Learned) -> None:
        super().__init__(features)
        model, self.actor, self.action_set = features.model, features.actor, features.actions
        self.scale, self.horizon = model.scale, model.horizon * model.timed
        self.register_buffer("reach", model.reach)

    def forward(self, now: Situation) -> Tensor:
        readings = self.frames(self.moving(now)) if self.frames else now.codes
        inputs = net_inputs(self.scale(readings), now.clock if self.horizon else None, self.horizon)
        return actions_of(self.action_set, self.actor(inputs), self.reach, None, now.flags)


class Foreseeing(_Seeing):
    """Scores each finite action by where the model says that it leads."""

    weights: Tensor

    def __init__(self, features: Learned) -> None:
        super().__init__(features)
        self.features, self.numbers = features, features.actions.count * features.dim
        self.register_buffer("weights", features.head().weights)

    def forward(self, now: Situation) -> Tensor:
        count = self.features.actions.count
        actions = torch.arange(count, device=now.codes.device).expand(now.codes.shape[0], -1)
        codes = self.moving(now)[:, None].expand(-1, count, -1).flatten(0, 1)
        steps = now.clock[:, None].expand(-1, count).flatten()
        values = self.features.pair_at(codes, actions.flatten(), steps) @ self.weights
        return best_allowed(values.view(-1, count), now.flags)


class Dispatching(Decider):
    """Takes the best item of a list, or that of the best episode in a state of that."""

    planned: Tensor
    state_at: Tensor

    def __init__(self, features: ListFeatures, one_start: OneStart) -> None:
        super().__init__()
        self.features, self.finder = features, None
        if one_start.holds and one_start.keys:
            # Of a state's visits, the finder takes the first that it is given.
            self.finder = Finder(one_start.signatures.flip(0))
            actions = torch.nn.functional.pad(one_start.actions.flip(0), (0, 0, 0, 1))
            self.register_buffer("planned", actions)
            # The best episode may come back to a state, and take another item there.
            self.register_buffer("state_at", self.finder(one_start.signatures[:, None]))

    def codes_of(self, rows: Tensor) -> Tensor:
        return self.features.codes_of(rows)

    def forward(self, now: Situation) -> Tensor:
        assert now.offers is not None
        offers, flags = now.offers, now.flags
        if flags is None:
            flags = torch.ones_like(offers[:, :, 0]) > 0
        else:  # Padding must repeat an item that is offered.
            offers = offers.where(
                flags[:, :, None], taken(offers, flags.float().argmax(1))[:, None]
            )
        scores = self.features.net(self.features.lists(now.codes, offers, flags))[0]
        best = taken(offers, scores.argmax(dim=1))
        if self.finder is None:
            return best
        states = self.finder(signature_terms(now.codes, offers, flags))
        last = self.finder.count - 1
        if now.steps is not None:
            steps = now.steps.clamp(0, last)
            on_time = (self.state_at[steps] == states) & (steps == now.steps)
            states = (last - steps).where(on_time, states)
        return self.planned[states].where(states[:, None] <= last, best)
