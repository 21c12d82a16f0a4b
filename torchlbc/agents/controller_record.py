"""What an agent keeps of its controller's play, so that `load` can tell another controller."""

import torch
from torch import Tensor

from torchlbc.errors import InputError, short
from torchlbc.experience.controller import Controller, reset, with_nominal
from torchlbc.experience.rollout import Episode
from torchlbc.features.base import FeatureMap
from torchlbc.spaces.actions import State
from torchlbc.spaces.codec import ObservationCodec
from torchlbc.support.stateful import Stateful

_MAX_STEPS = 512  # The most steps that are kept.
_MAX_NUMBERS = 2**17  # Fewer are kept if their observations would have more numbers than this.
# Another processor may round differently, by up to this share of an entry's largest value.
_TOLERANCE = 1e-4


class ControllerRecord(Stateful):
    """The `observations` of the first episodes in order, with their `steps` and `nominals`."""

    observations: Tensor
    steps: Tensor
    nominals: Tensor

    def __init__(self, codec: ObservationCodec) -> None:
        super().__init__()
        self.codec = codec
        width = sum(codec.widths)
        self.capacity = max(1, min(_MAX_STEPS, _MAX_NUMBERS // max(width, 1)))
        self.register_zeros(observations=(0, width), steps=(0,), nominals=(0,))

    def add(self, episode: Episode) -> None:
        count = min(len(episode.rewards), self.capacity - len(self.steps))
        if not count:
            return
        try:
            rows = torch.stack(list(map(self.codec.flatten, episode.observations[:count])))
        except InputError:  # A table takes what does not fit its space.
            return
        self.observations = torch.cat([self.observations, rows.to(self.observations)])
        self.nominals = torch.cat([self.nominals, episode.nominals()[:count].to(self.nominals)])
        self.steps = torch.cat([self.steps, torch.arange(count).to(self.steps)])

    def require_same(self, controller: Controller, features: FeatureMap) -> None:
        """Refuse a controller that does not repeat the recorded actions."""
        actions = features.actions
        if not len(self.steps):
            return
        tolerance = 0.0 if actions.listable else _TOLERANCE * self.nominals.abs().amax(dim=0)
        rows = self.observations.cpu().numpy()
        for row, step, recorded in zip(rows, self.steps.tolist(), self.nominals, strict=True):
            if not step:
                reset(controller)
            observation = self.codec.element(row.copy(), exact=True)
            found = with_nominal(State(None), observation, controller, features).nominal
            assert found is not None
            if ((found - recorded).abs() > tolerance).any():
                was, now = (short(actions.to_env(each.to(found))) for each in (recorded, found))
                raise InputError(
                    f"This is not the controller that the agent was trained with. At step "
                    f"{step:.0f} of an episode, that one gave {was} for the observation "
                    f"{short(observation)}, and this one gives {now}. Pass the same one. If it has "
                    "state, its method reset must clear all of that."
                )
        reset(controller)
