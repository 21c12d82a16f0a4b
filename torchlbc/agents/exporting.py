"""`agent.policy()` and `agent.export()`: choosing the inputs, and examples to verify a file on."""

import copy
import sys
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils._pytree import tree_map

from torchlbc.agents.acting import checked_rank_length
from torchlbc.agents.needs import REASONS, missing
from torchlbc.deploying.export import ENDINGS, export
from torchlbc.deploying.module import InputFlags, PolicyModule
from torchlbc.errors import InputError, say, short
from torchlbc.experience.controller import has_state, with_nominal
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.policies.base import ExportRequest, cannot_export
from torchlbc.spaces.actions import Entries, OfferedActions
from torchlbc.spaces.elements import batched
from torchlbc.spaces.info_keys import CANDIDATES, MASK
from torchlbc.spaces.structure import ARRAY_SPACES, gives_text, has_masks, leaves, sample_space
from torchlbc.support.atomic import absolute

_OFFERED = 5  # The number of candidates in an example.
_ALLOWED_SHARE = 0.7  # The chance that an example's mask allows an action.


#: Whether a policy takes each optional input. None leaves that to what it needs.
Asked = dict[str, bool | None]


def policy_of(agent: Any, asked: Asked, top_k: int | None) -> PolicyModule:
    """Return a copy of the deployed policy that takes the inputs asked for, and those it needs."""
    features = agent.features
    offered = isinstance(features.actions, OfferedActions)
    if asked["mask"] and not (features.actions.mask_size or offered):
        raise InputError("These actions take no mask. Leave mask=True out.")
    if agent.needs.constraints:
        remedy = "A module or a file takes none, so deploy it with act or predict and constraints=."
        raise missing("constraints", remedy)
    controller = agent.controller
    # A file could not carry a module's state from one call to the next.
    can_embed = isinstance(controller, nn.Module) and not has_state(controller)
    embedded = controller if can_embed else None
    inputs = InputFlags(
        candidates=offered,
        controller_action=controller is not embedded,
        **{name: _takes(agent, name, asked) for name in asked},
    )
    masked = inputs.mask or has_masks(features.observation_space)
    if top_k is not None:
        top_k = checked_rank_length(features.actions, top_k)
    request = ExportRequest(inputs.step, masked, agent.samples.table_signatures, top_k is not None)
    for leaf in (*leaves(features.observation_space), *features.actions.leaves):
        if not isinstance(leaf, ARRAY_SPACES):
            raise cannot_export("text" if gives_text(leaf) else f"the space {short(leaf)}")
    policy = agent.deployed_policy.for_export(request)
    if any(isinstance(part, Frozen) for part in policy.modules()):
        raise cannot_export("a pretrained net", "Apply the net in a wrapper of the environment")
    if inputs.memory and not policy.memory_size:
        raise InputError("This policy remembers nothing. Leave memory=True out.")
    restricted = agent.masked or agent.constraints_vary
    module = copy.deepcopy(PolicyModule(policy, features, inputs, restricted, top_k, embedded))
    return module.to(features.device).requires_grad_(False).eval()


def _takes(agent: Any, name: str, asked: Asked) -> bool:
    """Return whether the policy takes an input, and refuse to leave out one that it needs."""
    if asked[name]:
        return True
    needed: bool = getattr(agent.needs, name)
    if needed and asked[name] is not None:
        raise missing(name, f"Leave {name}=False out.")
    return needed


def write(
    agent: Any, path: str | PathLike[str], asked: Asked, top_k: int | None
) -> tuple[str, ...]:
    """Write the policy to a file, and return the names of the file's inputs."""
    if Path(path).suffix.lower() not in ENDINGS:
        raise InputError(
            f"{path} must end in {' or '.join(ENDINGS)}. For a checkpoint, use agent.save."
        )
    policy = policy_of(agent, asked, top_k).to("cpu")
    inputs, expected = _examples(agent, policy)
    export(policy, absolute(path), tree_map(torch.as_tensor, inputs), expected)
    for name in policy.input_names:
        if name in REASONS and not asked.get(name):
            say(f"{path} takes the {name} too: {REASONS[name]}.", sys.stderr)
    return policy.input_names


def _examples(agent: Any, policy: PolicyModule) -> tuple[dict[str, Any], Any]:
    """Return a batch of each input that a file is tried on, and of the agent's actions for them.

    The observations are stored ones, and the further inputs are random.
    """
    features = agent.features
    action_set = features.actions
    observations = agent.samples.observations()
    if agent.masked and not (policy.inputs.mask or has_masks(features.observation_space)):
        # Such a table has no action for a state that it has not met.
        met = [each for each in observations if features.knows(features.encode(each))]
        observations = met or observations
    rng = np.random.default_rng(0)
    rows = []
    controller_actions = []
    actions = []
    for number, observation in enumerate(observations):
        given = _random_inputs(agent, policy, number, rng)
        info = {MASK: given.get("mask"), CANDIDATES: given.get("candidates")}
        state = features.perceive(observation, info)
        if state.allowed is None and agent.masked:
            state = state._replace(allowed=features.known_mask(state.code))
        if policy.inputs.controller_action:
            generator = torch.Generator().manual_seed(number)
            state = state._replace(nominal=action_set.sample_allowed(state.allowed, generator))
            controller_actions.append(action_set.to_env(state.nominal))
        elif (controller := agent.controller) is not None:
            unmasked = with_nominal(state._replace(allowed=None), observation, controller, features)
            state = state._replace(nominal=unmasked.nominal)
        chosen = agent.deployed_policy.act(action_set, [state], [given.get("step", -1)], [{}])
        actions.append(action_set.to_env(chosen[0], state))
        rows.append(given)

    batches = {"observations": batched(policy.observation_space, observations)}
    batches |= {name: np.array([row[name] for row in rows]) for name in rows[0]}
    if controller_actions:
        batches["controller_action"] = batched(policy.actions.space, controller_actions)
    return batches, batched(policy.actions.space, actions)


def _random_inputs(
    agent: Any, policy: PolicyModule, number: int, rng: np.random.Generator
) -> dict[str, Any]:
    """Return those of an example's step, mask, candidates and memory that the policy takes."""
    action_set = agent.features.actions
    given: dict[str, Any] = {}
    if policy.inputs.step:
        given["step"] = int(rng.integers(agent.horizon))
    if policy.inputs.mask:
        given["mask"] = rng.random(action_set.mask_size or _OFFERED) < _ALLOWED_SHARE
        # The first value of each of the action's entries stays allowed.
        first_values = action_set.parts[:, 0].tolist() if isinstance(action_set, Entries) else 0
        given["mask"][first_values] = True
    if policy.inputs.candidates:
        given["candidates"] = np.array(sample_space(action_set.space, _OFFERED, number))
    if policy.inputs.memory:
        given["memory"] = np.zeros(policy.memory_size)
    return given
