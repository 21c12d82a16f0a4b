"""A user's own controller, such as a PID loop or a rule, as the policy of an episode."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.envs.conventions import snapshot
from torchlbc.errors import InputError, short
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.features.base import FeatureMap
from torchlbc.spaces.actions import State
from torchlbc.spaces.elements import CONFORM_ERRORS, conform
from torchlbc.spaces.structure import leaves, parts, structured

#: A function or a torch module from one observation to one action. If it has state, such as an
#: integrator, its method `reset` clears that.
Controller = Callable[[Any], Any]


def require_controller(controller: Any) -> None:
    if isinstance(controller, type) or not callable(controller):
        remedy = " Give an instance of that class." if isinstance(controller, type) else ""
        raise InputError(
            f"controller is {short(repr(controller))}, expected a function or a torch module from "
            f"an observation to an action.{remedy}"
        )


class ControllerPolicy(Policy):
    """Plays one episode by a controller, whose outputs saturate at the action's bounds."""

    episode: Episode

    def __init__(self, controller: Controller, features: FeatureMap) -> None:
        self.controller = controller
        self.observation_space = features.observation_space
        self.actions = features.actions

    def observe(self, episode: Episode) -> None:
        self.episode = episode
        if not episode.rewards and hasattr(self.controller, "reset"):
            self.controller.reset()

    def choose(self, state: State, step: int) -> Tensor:
        observation = self.episode.observations[-1]
        given = snapshot(observation)  # The controller may change its argument in place.
        if isinstance(self.controller, nn.Module):
            given = _as_tensors(self.observation_space, given, self.controller)
        with torch.no_grad():
            output = self.controller(given)
        try:
            action = self.actions.from_env(_saturated(self.actions.space, output), state)
        except CONFORM_ERRORS as error:
            raise InputError(
                f"The controller gave {short(repr(output))} for the observation "
                f"{short(observation)}, expected one action of {short(self.actions.space)}."
            ) from error
        if not self.actions.allows(state, action):
            raise InputError(
                f"The controller chose {short(repr(output))} at step {step}, which is not allowed "
                f"for the observation {short(observation)}. Make it keep to the action mask."
            )
        return action


def _as_tensors(space: spaces.Space, observation: Any, module: nn.Module) -> Any:
    """Return an observation on a module's device, with its floats in the type of the module's."""
    own = itertools.chain(module.parameters(), module.buffers())
    like = next((each for each in own if each.is_floating_point()), torch.zeros(()))
    tensors = (
        torch.tensor(np.array(part), device=like.device) for part in parts(space, observation)
    )
    return structured(space, (x.to(like) if x.is_floating_point() else x for x in tensors))


def _saturated(space: spaces.Space, output: Any) -> Any:
    """Return an output in the form of its space, with each Box's entries clipped to its bounds."""
    clipped = []
    for leaf, part in zip(leaves(space), parts(space, conform(space, output)), strict=True):
        if isinstance(leaf, spaces.Box) and np.isnan(part).any():
            raise ValueError("it holds NaN")
        clipped.append(part.clip(leaf.low, leaf.high) if isinstance(leaf, spaces.Box) else part)
    return structured(space, iter(clipped))
