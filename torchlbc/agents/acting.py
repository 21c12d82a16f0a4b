"""`act`, `top_k` and `predict`: from a user's observations to the deployed policy, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlbc.agents.needs import missing
from torchlbc.errors import InputError, short
from torchlbc.experience.controller import has_state, own_copy, reset, with_nominal
from torchlbc.features.base import DenseFeatures
from torchlbc.policies import ranking
from torchlbc.policies.base import PolicyInputs, StateByState
from torchlbc.settings import whole_number
from torchlbc.spaces.actions import ActionSet, OfferedActions, State
from torchlbc.spaces.elements import batched, is_batch, step_counters, unbatched
from torchlbc.spaces.info_keys import CANDIDATES, MASK
from torchlbc.spaces.structure import has_masks, is_numeric, on_host, parts, structured

# Where an episode can end at its first step, this many in a row may have done so.
_MAX_ONE_STEP_EPISODES = 10
_PASS_THE_STATE = (
    "Give predict the state that its last call returned, and episode_start=True for each "
    "observation that begins an episode."
)


class _EpisodeSteps(np.ndarray):
    """The state that `predict` returns: each episode's next step (n,), and its memory."""

    memories: list[dict] | None = None


def act(agent: Any, observation: Any, step: int | None, memory: dict | None, *limits: Any) -> Any:
    """Do the work of `Agent.act`. The `limits` are its mask, candidates and constraints."""
    state, step, memory = _checked_inputs(agent, observation, step, memory, limits)
    actions = agent.features.actions
    return actions.to_env(agent.deployed_policy.act(actions, [state], [step], [memory])[0], state)


@torch.no_grad()
def top_k(
    agent: Any, observation: Any, k: int, step: int | None, memory: dict | None, *limits: Any
) -> tuple[Any, np.ndarray]:
    """Do the work of `Agent.top_k`."""
    action_set = agent.features.actions
    k = checked_rank_length(action_set, k)
    state, step, memory = _checked_inputs(agent, observation, step, memory, limits)
    policy, step = agent.deployed_policy.for_ranking(state, step)
    inputs = policy.with_history(policy.inputs_of(action_set, [state]), [step], [memory])
    length = k if state.offer is None else min(k, len(state.offer))
    positions, values, real = ranking.top_k(policy, inputs, length)
    policy.remember(inputs, positions[:, 0], [memory])
    if state.offer is None:
        return _as_arrays(action_set, positions[real]), on_host(values[real])
    return [state.offer[position] for position in positions[real].tolist()], on_host(values[real])


def checked_rank_length(actions: ActionSet, k: Any) -> int:
    """Return k, or the number of actions if that is less. Refuse actions that are not listed."""
    k = whole_number("k", k, 1)
    if not actions.listable:
        raise InputError(
            f"Only actions that can be listed can be ranked, and those of {short(actions.space)} "
            "are continuous, or are chosen part by part. Use act."
        )
    return min(k, actions.count or k)


def predict(
    agent: Any, observations: Any, state: Any, episode_start: Any, *limits: Any
) -> tuple[Any, np.ndarray]:
    """Do the work of `Agent.predict`. The `limits` are its masks, candidates and constraints."""
    policy = agent.deployed_policy
    action_set = agent.features.actions
    episode_start = _checked_starts(agent, state, episode_start)
    if all(each is None for each in limits) and _is_plain_batch(agent, observations):
        rows = agent.features.codec.flatten_batch(observations).to(agent.features.device)
        steps, next_state = _advanced(agent, state, episode_start, len(rows))
        chosen = policy.run(PolicyInputs(policy.encode(rows)), steps, next_state.memories)
        return _as_arrays(action_set, chosen), next_state
    batch = unbatched(agent.features.observation_space, observations)
    listed = [observations] if batch is None else batch
    each_limits = _split_limits(action_set, len(listed), batch is None, *limits)
    states = [_checked_state(agent, *row) for row in zip(listed, *each_limits, strict=True)]
    steps, next_state = _advanced(agent, state, episode_start, len(states))
    episodes = zip(states, listed, steps, next_state.memories or [], strict=True)
    states = [_with_nominal(agent, *episode, overlaps=len(listed) > 1) for episode in episodes]
    chosen = policy.act(action_set, states, steps, next_state.memories) if states else []
    actions = list(map(action_set.to_env, chosen, states))
    if batch is None:
        return np.asarray(actions[0]) if type(actions[0]) is int else actions[0], next_state
    return batched(action_set.space, actions), next_state


def _checked_inputs(
    agent: Any, observation: Any, step: int | None, memory: dict | None, limits: tuple[Any, ...]
) -> tuple[State, int, dict]:
    """Return the state, the step or −1, and the memory. Refuse a call that lacks a needed one."""
    if step is not None and whole_number("step", step, 0) >= agent.horizon:
        raise InputError(
            f"step is {step}, but the agent plans steps 0 to {agent.horizon - 1}. Start a new "
            "episode, or train with a longer horizon."
        )
    if not isinstance(memory, dict | None):
        raise InputError(f"memory is {short(repr(memory))}. Pass a dict, at first empty.")
    state = _checked_state(agent, observation, *limits)
    if step is None and agent.needs.step:
        raise missing("step")
    if memory is None and agent.needs.memory:
        raise missing("memory")
    if memory is not None and step == 0:
        memory.clear()
    state = _with_nominal(agent, state, observation, step, memory, overlaps=False)
    return state, -1 if step is None else int(step), {} if memory is None else memory


def _with_nominal(
    agent: Any,
    state: State,
    observation: Any,
    step: int | None,
    memory: dict | None,
    overlaps: bool,
) -> State:
    """Ask any controller for its action. An episode's `memory` holds a copy of one with state."""
    controller = agent.controller
    if controller is None:
        return state
    if memory is not None and has_state(controller):
        if "controller" not in memory:
            memory["controller"] = own_copy(controller, overlaps)
            reset(memory["controller"])
        controller = memory["controller"]
    elif step == 0:
        reset(controller)
    return with_nominal(state, observation, controller, agent.features)


def _checked_state(
    agent: Any, observation: Any, mask: Any, candidates: Any, constraints: Any
) -> State:
    """Encode an observation, and refuse it if the actions that it allows are not known."""
    features = agent.features
    state = features.perceive(observation, {MASK: mask, CANDIDATES: candidates})
    if not features.knows(state.code):
        features.reject_malformed(observation)
    features.actions.require_choice(state, observation)
    if agent.masked and state.allowed is None:
        state = state._replace(allowed=agent.needs.known_mask(state))
    return agent.needs.under_constraints(state, constraints)


def _is_plain_batch(agent: Any, observations: Any) -> bool:
    """Return whether these are arrays that can be encoded together, and allow every action."""
    features = agent.features
    space = features.observation_space
    if agent.masked or agent.constraints_vary or has_masks(space):
        return False
    if agent.recipe.controller is not None:
        return False
    if isinstance(features.actions, OfferedActions) or not isinstance(features, DenseFeatures):
        return False
    if isinstance(agent.deployed_policy, StateByState) or isinstance(observations, list):
        return False
    if not is_numeric(space):
        return False
    return is_batch(space, observations) and len(next(parts(space, observations))) > 0


def _as_arrays(actions: ActionSet, chosen: Tensor) -> Any:
    """Write a batch of actions as the environment takes them, in NumPy arrays."""
    values = zip(parts(actions.space, actions.values(chosen)), actions.leaves, strict=True)
    return structured(actions.space, (on_host(part).astype(leaf.dtype) for part, leaf in values))


def _split_limits(
    actions: ActionSet, count: int, single: bool, masks: Any, candidates: Any, constraints: Any
) -> tuple[Any, Any, Any]:
    """Return the mask, the candidates and the constraints of each observation, as three lists."""
    if single and isinstance(masks, Mapping | tuple):
        masks = [masks]
    if single or candidates is None:
        candidates = [candidates] * count
    if len(candidates) != count:
        raise InputError(
            f"There are {count} observations and {len(candidates)} lists of candidates. Give one "
            "list for each observation."
        )
    if single or constraints is None:
        constraints = [constraints] * count
    if not isinstance(constraints, list | tuple) or len(constraints) != count:
        raise InputError(
            f"There are {count} observations, so constraints must be a list with those of each, "
            'such as envs.call("action_constraints").'
        )
    return _split_masks(actions, masks, count), candidates, constraints


def _split_masks(actions: ActionSet, masks: Any, count: int) -> list[Any]:
    if masks is None:
        return [None] * count
    if count > 1 and len(masks) != count:
        raise InputError(
            f"There are {count} observations and {len(masks)} action masks. Give one mask for each "
            "observation, along the first axis."
        )
    if isinstance(masks, list | tuple) and masks and isinstance(masks[0], Mapping | tuple):
        return list(masks)
    masks = np.asarray(on_host(masks))
    sizes = tuple(getattr(actions, "sizes", ()))
    # For two binary entries, only its axes tell a mask on combinations from one for each entry.
    has_axes = len(sizes) > 1 and masks.shape[-len(sizes) :] == sizes
    return list(masks.reshape(count, *(sizes if has_axes else [-1])))


def _checked_starts(agent: Any, state: Any, episode_start: Any) -> Any:
    """Return `episode_start`, or True if a policy that needs a state is at its first call.

    In Stable-Baselines3's protocol, no state means that episodes begin. But a loop that never
    passes the state back would play every step as the first, so such calls in a row are refused.
    """
    if _steps_are_counted(state, episode_start):
        agent.stateless_calls = 0
        return episode_start
    agent.stateless_calls += 1
    if not (agent.needs.step or _remembers(agent)):
        return episode_start
    allowed = _MAX_ONE_STEP_EPISODES if agent.one_step_episodes else 1
    if agent.stateless_calls > allowed or episode_start is not None:
        raise missing("step" if agent.needs.step else "memory", _PASS_THE_STATE)
    return True


def _advanced(
    agent: Any, state: Any, episode_start: Any, count: int
) -> tuple[list[int], _EpisodeSteps]:
    """Return each episode's step for the policy, and the next state with a copy of each memory."""
    steps = step_counters(state, [True] * count if episode_start is True else episode_start, count)
    memories = getattr(state, "memories", None)
    if memories is None and steps.any() and _remembers(agent):
        raise missing("memory", _PASS_THE_STATE)
    next_state = (steps + 1).view(_EpisodeSteps)
    carried = zip(memories or [{}] * count, steps.tolist(), strict=True)
    next_state.memories = [dict(memory) if step else {} for memory, step in carried]
    if not _steps_are_counted(state, episode_start):
        return [-1] * count, next_state
    # Beyond the horizon, a policy plans as if the whole horizon were left.
    return np.where(steps < agent.horizon, steps, -1).tolist(), next_state


def _remembers(agent: Any) -> bool:
    return agent.needs.memory or has_state(agent.recipe.controller)


def _steps_are_counted(state: Any, episode_start: Any) -> bool:
    return state is not None or (episode_start is not None and bool(np.all(episode_start)))
