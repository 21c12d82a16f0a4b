"""An agent's policy as a module and as a file."""

import copy
import sys
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map

from torchlbc.agents.needs import REASONS, missing
from torchlbc.deploying.choice import decider_for
from torchlbc.deploying.decider import Inputs
from torchlbc.deploying.export import ENDINGS, export
from torchlbc.deploying.module import PolicyModule, has_masks
from torchlbc.deploying.tables import Table
from torchlbc.errors import InputError, say
from torchlbc.learners.lsvi.learner import LSVI
from torchlbc.spaces.elements import batched
from torchlbc.spaces.layout import MASK, sample_space
from torchlbc.spaces.offers import CANDIDATES, OfferedActions
from torchlbc.support.atomic import absolute

_OFFERED = 5  # The length of a trial's list.
_ALLOWED_SHARE = 0.7  # The chance that a trial's mask allows an action.


#: Whether a policy takes each optional input. None leaves that to what it needs.
Asked = dict[str, bool | None]


def policy_of(agent: Any, asked: Asked) -> PolicyModule:
    features, offered = agent.features, isinstance(agent.features.actions, OfferedActions)
    if asked["mask"] and not (features.actions.mask_size or offered):
        raise InputError("These actions take no mask. Leave mask=True out.")
    if agent.needs.constraints:
        remedy = "A module or a file takes none, so deploy it with act or predict and constraints=."
        raise missing("constraints", remedy)
    inputs = Inputs(candidates=offered, **{name: _takes(agent, name, asked) for name in asked})
    masked = inputs._replace(mask=inputs.mask or has_masks(features.observation_space))
    decider = decider_for(agent.learner, agent.episodes, masked, agent.samples.table_signatures)
    # With data for each step apart, only a table can look up the step at which a state was met.
    by_step = isinstance(agent.learner, LSVI) and agent.recipe.layers > 1
    if by_step and not (inputs.step or isinstance(decider, Table)):
        if asked["step"] is not None:
            raise missing("step", "Leave step=False out.")
        return policy_of(agent, asked | {"step": True})
    if inputs.memory and not decider.memory_size:
        raise InputError("This policy remembers nothing. Leave memory=True out.")
    restricted = agent.masked or agent.constraints_vary
    module = copy.deepcopy(PolicyModule(decider, features, inputs, restricted))
    return module.to(features.device).requires_grad_(False).eval()


def _takes(agent: Any, name: str, asked: Asked) -> bool:
    if asked[name]:
        return True
    needed: bool = getattr(agent.needs, name)
    if needed and asked[name] is not None:
        raise missing(name, f"Leave {name}=False out.")
    return needed


def write(agent: Any, path: str | PathLike[str], asked: Asked) -> tuple[str, ...]:
    """Returns the names of the file's inputs."""
    if Path(path).suffix.lower() not in ENDINGS:
        raise InputError(
            f"{path} must end in {' or '.join(ENDINGS)}. For a checkpoint, use agent.save."
        )
    policy = policy_of(agent, asked).to("cpu")
    trial = _trial(agent, policy)
    batches = {
        "observations": batched(policy.observation_space, trial.pop("observations")),
        **{name: np.array(column) for name, column in trial.items() if name != "actions"},
    }
    expected = batched(policy.actions.space, trial["actions"])
    export(policy, absolute(path), tree_map(torch.as_tensor, batches), expected)
    for name in policy.input_names:
        if name in asked and not asked[name]:
            say(f"{path} takes the {name} too: {REASONS[name]}.", sys.stderr)
    return policy.input_names


def _trial(agent: Any, policy: PolicyModule) -> dict[str, list[Any]]:
    """Stored observations, the policy's further inputs at random, and the `actions` that
    `evaluate_policy` would take. Those come from the learner, since `act` may use the module."""
    features, learner, rng = agent.features, agent.learner, np.random.default_rng(0)
    trial: dict[str, list[Any]] = {"observations": agent.samples.observations()}
    action_set, inputs = features.actions, policy.inputs
    if agent.masked and not (inputs.mask or has_masks(features.observation_space)):
        # Such a table has no action for a state that it has not met.
        met = [each for each in trial["observations"] if features.knows(features.encode(each))]
        trial["observations"] = met or trial["observations"]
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
        step = given["step"] if inputs.step else learner.usual_step(state)
        given["actions"] = action_set.to_env(
            learner.deployed(agent.episodes).choose(state, step), state
        )
        for name, value in given.items():
            trial.setdefault(name, []).append(value)
    return trial
