"""`predict`, by Stable-Baselines3's protocol: its state counts each episode's steps."""

import warnings
from typing import Any

import numpy as np
import torch

from torchlbc.agents.batches import Batches
from torchlbc.deploying.decider import Decider, Situation
from torchlbc.errors import AssumptionWarning, InputError
from torchlbc.spaces.actions import State
from torchlbc.spaces.elements import batched, step_counters, unbatched
from torchlbc.spaces.layout import on_host

NO_MASK = (
    "Training had action masks, but the agent does not know this observation's, so its action may "
    "be forbidden. Pass mask= or candidates=."
)
NO_MEMORY = (
    "This policy remembers its episode, and without that it may do far worse than evaluate_policy "
    "finds. Pass the same memory={} to act at each step of an episode, or give predict the state "
    "that it returned."
)


class _Progress(np.ndarray):
    """The steps (n,) of some episodes, with what a policy remembers of them: `memories` for `act`,
    or the `rows` (n, ·) of a decider's memory."""

    memories: list[dict] | None = None
    rows: np.ndarray | None = None


def in_one_pass(
    agent: Any, batches: Batches, decider: Decider, now: Situation, state: Any, episode_start: Any
) -> tuple[Any, np.ndarray]:
    steps = step_counters(state, episode_start, len(now.codes))
    clockless = _is_clockless(state, episode_start)
    if agent.masked and now.flags is None and not decider.knows_masks(now):
        warnings.warn(NO_MASK, AssumptionWarning, stacklevel=3)
    unknown = clockless | (steps >= agent.horizon)
    if unknown.any() and decider.timed:
        agent.learner.usual_step(State(now.codes[0]))  # It warns.
    now = now._replace(steps=torch.as_tensor(np.where(unknown, -1, steps)).to(now.codes.device))
    if decider.memory_size:
        rows = getattr(state, "rows", None)
        if rows is None and (clockless or steps.any()) and decider.misses_memory(now):
            warnings.warn(NO_MEMORY, AssumptionWarning, stacklevel=3)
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
) -> tuple[Any, np.ndarray]:
    batch = unbatched(agent.features.observation_space, observations)
    listed = [observations] if batch is None else batch
    masks = [None] * len(listed)
    if action_masks is not None:
        masks = list(np.reshape(on_host(action_masks), (len(listed), -1)))
    steps = step_counters(state, episode_start, len(listed))
    clockless = _is_clockless(state, episode_start)
    lists = [candidates] * len(listed) if batch is None or candidates is None else candidates
    if len(lists) != len(listed):
        raise InputError(
            f"There are {len(listed)} observations and {len(lists)} lists of candidates. Give "
            "one list for each observation."
        )
    carried = getattr(state, "memories", None) or [None] * len(listed)
    actions, following = [], (steps + 1).view(_Progress)
    following.memories = []
    for seen, at, mask, offer, old in zip(listed, steps, masks, lists, carried, strict=True):
        memory = None if clockless or (at and old is None) else dict(old or {})
        step = None if clockless or at >= agent.horizon else at
        actions.append(agent.act(seen, step, mask, candidates=offer, memory=memory))
        following.memories.append(memory or {})
    if batch is None:
        return np.asarray(actions[0]) if type(actions[0]) is int else actions[0], following
    return batched(agent.features.actions.space, actions), following


def _is_clockless(state: Any, episode_start: Any) -> bool:
    return state is None and (episode_start is None or not np.all(episode_start))
