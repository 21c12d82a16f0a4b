"""`predict`, by Stable-Baselines3's protocol: its state counts each episode's steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchlbc.agents.batches import Batches, mask_rows
from torchlbc.agents.needs import missing
from torchlbc.deploying.decider import Decider, Situation
from torchlbc.errors import InputError
from torchlbc.spaces.elements import batched, step_counters, unbatched
from torchlbc.spaces.layout import on_host

# Where an episode can end at its first step, this many in a row may have done so.
_MOST_ONE_STEP_EPISODES = 10
_PASS_THE_STATE = (
    "Give predict the state that its last call returned, and episode_start=True for each "
    "observation that begins an episode."
)


class _Progress(np.ndarray):
    """The steps (n,) of some episodes, with what a policy remembers of them: `memories` for `act`,
    or the `rows` (n, ·) of a decider's memory."""

    memories: list[dict] | None = None
    rows: np.ndarray | None = None


def checked_starts(agent: Any, state: Any, episode_start: Any) -> Any:
    """`episode_start`, or True for all if a policy that needs a state is at its first call.

    In that protocol no state means that episodes begin. But a loop that never passes the state back
    would play every step as the first, so such calls in a row are refused.
    """
    if not _is_clockless(state, episode_start):
        agent.stateless_calls = 0
        return episode_start
    agent.stateless_calls += 1
    allowed = _MOST_ONE_STEP_EPISODES if agent.one_step_episodes else 1
    for name in ("step", "memory"):
        if getattr(agent.needs, name):
            if agent.stateless_calls > allowed or episode_start is not None:
                raise missing(name, _PASS_THE_STATE)
            return True
    return episode_start


def in_one_pass(
    agent: Any, batches: Batches, decider: Decider, now: Situation, state: Any, episode_start: Any
) -> tuple[Any, np.ndarray]:
    steps = _steps(state, episode_start, len(now.codes))
    unmasked = agent.masked and now.flags is None
    if unmasked and not (agent.needs.remembers_masks and decider.knows_masks(now).all()):
        raise missing("mask")
    unknown = _is_clockless(state, episode_start) | (steps >= agent.horizon)
    now = now._replace(steps=torch.as_tensor(np.where(unknown, -1, steps)).to(now.codes.device))
    if decider.memory_size:
        rows = getattr(state, "rows", None)
        if rows is None and steps.any() and agent.needs.memory:
            raise missing("memory", _PASS_THE_STATE)
        rows = np.zeros((1, decider.memory_size)) if rows is None else rows
        now = now._replace(memory=now.codes.new_tensor(rows * (steps > 0)[:, None]))
    actions, memory = batches.many(decider, now)
    following = (steps + 1).view(_Progress)
    following.rows = None if memory is None else on_host(memory)
    return actions, following


def one_by_one(
    agent: Any,
    observations: Any,
    state: Any,
    episode_start: Any,
    action_masks: Any,
    candidates: Any,
    constraints: Any,
) -> tuple[Any, np.ndarray]:
    batch = unbatched(agent.features.observation_space, observations)
    listed = [observations] if batch is None else batch
    if batch is None and isinstance(action_masks, Mapping | tuple):
        action_masks = [action_masks]
    masks = mask_rows(agent.features.actions, action_masks, len(listed))
    steps = _steps(state, episode_start, len(listed))
    clockless = _is_clockless(state, episode_start)
    lists = [candidates] * len(listed) if batch is None or candidates is None else candidates
    if len(lists) != len(listed):
        raise InputError(
            f"There are {len(listed)} observations and {len(lists)} lists of candidates. Give "
            "one list for each observation."
        )
    limits = [constraints] * len(listed) if batch is None or constraints is None else constraints
    if not isinstance(limits, list | tuple) or len(limits) != len(listed):
        raise InputError(
            f"There are {len(listed)} observations, so constraints must be a list with those of "
            'each, such as envs.call("action_constraints").'
        )
    carried = getattr(state, "memories", None) or [None] * len(listed)
    actions, following = [], (steps + 1).view(_Progress)
    following.memories = []
    rows = zip(listed, steps, masks, lists, limits, carried, strict=True)
    for seen, at, mask, offer, own, old in rows:
        if at and old is None and agent.needs.memory:
            raise missing("memory", _PASS_THE_STATE)
        memory, step = dict(old or {}), None if clockless else at
        if at >= agent.horizon:  # It plans as if the whole horizon were left.
            step = 0 if agent.needs.step else None
        actions.append(
            agent.act(seen, step, mask, candidates=offer, memory=memory, constraints=own)
        )
        following.memories.append(memory or {})
    if batch is None:
        return np.asarray(actions[0]) if type(actions[0]) is int else actions[0], following
    return batched(agent.features.actions.space, actions), following


def _steps(state: Any, episode_start: Any, count: int) -> np.ndarray:
    """A single True says that all the episodes begin."""
    return step_counters(state, [True] * count if episode_start is True else episode_start, count)


def _is_clockless(state: Any, episode_start: Any) -> bool:
    return state is None and (episode_start is None or not np.all(episode_start))
