"""An agent's policy as a module and as a file."""

import copy
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map

from torchlbc.deploying.choice import decider_for
from torchlbc.deploying.decider import Inputs
from torchlbc.deploying.export import ENDINGS, export
from torchlbc.deploying.module import PolicyModule, has_masks
from torchlbc.errors import AssumptionWarning, InputError
from torchlbc.features.tables.tabular import Tabular
from torchlbc.spaces.elements import batched
from torchlbc.spaces.layout import MASK, sample_space
from torchlbc.spaces.offers import CANDIDATES, OfferedActions
from torchlbc.support.atomic import absolute

_OFFERED = 5  # The length of a trial's list.
_ALLOWED_SHARE = 0.7  # The chance that a trial's mask allows an action.


def policy_of(agent: Any, step: bool, mask: bool, memory: bool) -> PolicyModule:
    features, learner = agent.features, agent.learner
    inputs = Inputs(
        bool(step), bool(mask), isinstance(features.actions, OfferedActions), bool(memory)
    )
    if mask and not (features.actions.mask_size or inputs.candidates):
        raise InputError("These actions take no mask. Leave mask=True out.")
    masked = inputs._replace(mask=inputs.mask or has_masks(features.observation_space))
    decider = decider_for(learner, agent.episodes, masked, agent.samples.table_signatures)
    if memory and not decider.memory_size:
        raise InputError("This policy remembers nothing. Leave memory=True out.")
    if decider.memory_size and decider.needs_memory and not memory:
        _warn("remembers its episode", "memory")
    by_layer = agent.recipe.layers > 1 and not features.actions.count
    if (decider.timed or by_layer) and not step:
        _warn("depends on the step", "step")
    if agent.masked and not (masked.mask or isinstance(features, Tabular)):
        _warn("had masks in training", "mask")
    module = copy.deepcopy(PolicyModule(decider, features, inputs))
    return module.to(features.device).requires_grad_(False).eval()


def _warn(fact: str, name: str) -> None:
    message = f"This policy {fact}, and may act badly without that. Ask for {name}=True."
    warnings.warn(message, AssumptionWarning, stacklevel=5)


def write(agent: Any, path: str | PathLike[str], step: bool, mask: bool, memory: bool) -> None:
    if Path(path).suffix.lower() not in ENDINGS:
        raise InputError(
            f"{path} must end in {' or '.join(ENDINGS)}. For a checkpoint, use agent.save."
        )
    policy = policy_of(agent, step, mask, memory).to("cpu")
    trial = _trial(agent, policy)
    batches = {
        "observations": batched(policy.observation_space, trial.pop("observations")),
        **{name: np.array(column) for name, column in trial.items() if name != "actions"},
    }
    expected = batched(policy.actions.space, trial["actions"])
    export(policy, absolute(path), tree_map(torch.as_tensor, batches), expected)


def _trial(agent: Any, policy: PolicyModule) -> dict[str, list[Any]]:
    """Stored observations, the policy's further inputs at random, and the `actions` that
    `evaluate_policy` would take. Those come from the learner, since `act` may use the module."""
    features, learner, rng = agent.features, agent.learner, np.random.default_rng(0)
    trial: dict[str, list[Any]] = {"observations": agent.samples.observations()}
    action_set, inputs = features.actions, policy.inputs
    for number, observation in enumerate(trial["observations"]):
        given: dict[str, Any] = {}
        if inputs.step:
            given["step"] = int(rng.integers(agent.horizon))
        if inputs.mask:
            given["mask"] = rng.random(action_set.mask_size or _OFFERED) < _ALLOWED_SHARE
            given["mask"][
                getattr(action_set, "parts", np.zeros((1, 1), dtype=int))[:, 0].tolist()
            ] = True
        if inputs.candidates:
            given["candidates"] = np.array(sample_space(action_set.space, _OFFERED, number))
        if inputs.memory:
            given["memory"] = np.zeros(policy.memory_size)
        info = {MASK: given.get("mask"), CANDIDATES: given.get("candidates")}
        state = features.perceive(observation, info)
        if state.allowed is None and agent.masked:
            state = state._replace(allowed=features.known_mask(state.code))
        with warnings.catch_warnings(action="ignore"):
            step = given["step"] if inputs.step else learner.usual_step(state)
        given["actions"] = action_set.to_env(
            learner.deployed(agent.episodes).choose(state, step), state
        )
        for name, value in given.items():
            trial.setdefault(name, []).append(value)
    return trial
