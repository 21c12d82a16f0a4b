"""Calling a user's own controller, such as a PID loop or a rule. Its action is the nominal one."""

import copy
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.envs.conventions import snapshot
from torchlbc.errors import InputError, short
from torchlbc.features.base import FeatureMap
from torchlbc.spaces.actions import State
from torchlbc.spaces.elements import CONFORM_ERRORS, conform
from torchlbc.spaces.structure import leaves, parts, structured

#: A function or a torch module from one observation to one action. If it has state, such as an
#: integrator, its method `reset` clears that.
Controller = Callable[[Any], Any]


def checked_controller(controller: Any) -> Controller | None:
    """Refuse what cannot be called, and put a module in eval mode, where it repeats its actions."""
    if controller is None:
        return None
    if isinstance(controller, type) or not callable(controller):
        remedy = " Give an instance of that class." if isinstance(controller, type) else ""
        raise InputError(
            f"controller is {short(repr(controller))}, expected a function or a torch module from "
            f"an observation to an action.{remedy}"
        )
    return controller.eval() if isinstance(controller, nn.Module) else controller


def has_state(controller: Controller | None) -> bool:
    return hasattr(controller, "reset")


def reset(controller: Controller) -> None:
    if hasattr(controller, "reset"):
        controller.reset()


def own_copy(controller: Controller | None, overlaps: bool = True) -> Any:
    """Return a controller with its own state, which an episode needs if it `overlaps` others."""
    if not has_state(controller):
        return controller
    copied = copy.deepcopy(controller)
    # Python copies no function, nor the state in its closure.
    if copied is controller and overlaps:
        raise InputError(
            "The controller has state, so episodes that overlap need a copy each, and a function "
            "cannot be copied. Make it an object with the methods __call__ and reset."
        )
    return copied


def with_nominal(
    state: State, observation: Any, controller: Controller, features: FeatureMap
) -> State:
    """Return a state with the controller's action, which saturates at the action's bounds."""
    actions = features.actions
    given = snapshot(observation)  # The controller may change its argument in place.
    if isinstance(controller, nn.Module):
        space = features.observation_space
        arrays = (torch.tensor(np.array(part)) for part in parts(space, given))
        given = structured(space, (as_input(controller, each) for each in arrays))
    with torch.no_grad():
        output = controller(given)
    try:
        action = actions.from_env(_saturated(actions.space, output), state)
    except CONFORM_ERRORS as error:
        raise InputError(
            f"The controller gave {short(repr(output))} for the observation "
            f"{short(observation)}, expected one action of {short(actions.space)}."
        ) from error
    if not actions.allows(state, action):
        raise InputError(
            f"The controller chose {short(repr(output))} for the observation {short(observation)}, "
            "where that is not allowed. Make it keep to the action mask."
        )
    return state._replace(nominal=actions.executed(action))


def as_input(module: nn.Module, tensor: Tensor) -> Tensor:
    """Return a tensor on a module's device, and in the type of its floats if it holds floats."""
    own = itertools.chain(module.parameters(), module.buffers())
    like = next((each for each in own if each.is_floating_point()), torch.zeros(()))
    return tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)


def _saturated(space: spaces.Space, output: Any) -> Any:
    """Return an output in the form of its space, with each Box's entries clipped to its bounds."""
    clipped = []
    for leaf, part in zip(leaves(space), parts(space, conform(space, output)), strict=True):
        if isinstance(leaf, spaces.Box) and np.isnan(part).any():
            raise ValueError("it holds NaN")
        clipped.append(part.clip(leaf.low, leaf.high) if isinstance(leaf, spaces.Box) else part)
    return structured(space, iter(clipped))
