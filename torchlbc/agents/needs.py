"""The inputs without which a deployed policy would earn less, or take a forbidden action."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.rollout import Episode
from torchlbc.features.tables.tabular import Tabular
from torchlbc.policies.base import Evidence
from torchlbc.spaces.actions import ActionSet, OfferedActions, State
from torchlbc.spaces.feasible.constraints import infeasible_error
from torchlbc.spaces.info_keys import CANDIDATES, CONSTRAINTS, MASK
from torchlbc.spaces.structure import has_masks, on_host

# Starts count as all met once this many episodes, and half of all, have brought no new one.
_EPISODES_WITH_NO_NEW_START = 20
#: Why a policy needs each input.
REASONS = {
    "step": "its best action depends on the time step, so without that it would earn less",
    "mask": "its episodes have had action masks, so without one it may take a forbidden action",
    "memory": "it remembers its episode, so without that it would earn less",
    "constraints": "they or the action space follow the state, so without the current ones it may "
    "break them",
    "controller_action": "it builds on your controller, and only a torch module without state can "
    "go into a file",
}
_FOR_ACT = {
    "step": "Pass step=, counted from 0. For a task that never ends, pass step=0 every time.",
    "mask": "Pass mask= or candidates=, or action_masks= to predict.",
    "memory": "Pass the same memory={} at each step of an episode.",
    "constraints": "Pass constraints=env.action_constraints, or [] in a state that has none, or "
    "the current action space if that is what changes.",
}


def missing(name: str, remedy: str | None = None) -> InputError:
    """Return the error for a call that lacks an input which the policy needs."""
    return InputError(f"This policy needs the {name}: {REASONS[name]}. {remedy or _FOR_ACT[name]}")


def forbids_actions(episode: Episode, actions: ActionSet) -> bool:
    """Return whether a mask has ruled out any action or any offered candidate."""
    if isinstance(actions, OfferedActions):
        masks = (info.get(MASK) for info in episode.infos[:-1])
        return not all(np.all(on_host(mask)) for mask in masks if mask is not None)
    # Constraints narrow a list of actions too, and are an input of their own.
    lists = (
        state.allowed
        for state, info in zip(episode.states, episode.infos, strict=True)
        if state and (state.constraints is None or info.get(MASK, info.get(CANDIDATES)) is not None)
    )
    return any(len(allowed) < actions.mask_size for allowed in lists if allowed is not None)


def has_constraints(episode: Episode) -> bool:
    """Return whether each state that an episode reached came with its constraints."""
    reached = zip(episode.states[1:], episode.infos[1:], strict=True)
    return all(info.get(CONSTRAINTS) is not None for state, info in reached if state)


class Needs:
    """The inputs that an agent's policy needs, by its own declaration and by what the agent has
    seen. Each answer is worked out when it is first asked for."""

    def __init__(self, agent: Any) -> None:
        self.agent = agent
        last_new_start = agent.monitor.last_new_start
        since_last = agent.episodes - last_new_start
        self.evidence = Evidence(
            deterministic="dynamics" not in agent.contradictions,
            starts_known=since_last >= max(last_new_start, _EPISODES_WITH_NO_NEW_START),
        )

    @cached_property
    def step(self) -> bool:
        return self.agent.horizon > 1 and self._declared("step")

    @cached_property
    def memory(self) -> bool:
        return self._declared("memory")

    @cached_property
    def mask(self) -> bool:
        """Whether a file must take a mask. A table that stays in known states has their masks."""
        agent = self.agent
        if not agent.masked or has_masks(agent.features.observation_space):
            return False
        return isinstance(agent.features.actions, OfferedActions) or self._may_meet_unknown_masks

    @cached_property
    def constraints(self) -> bool:
        """Whether a file would need the current constraints. A table knows those of its states."""
        return self.agent.constraints_vary and self._may_meet_unknown_masks

    def under_constraints(self, state: State, given: Any) -> State:
        """Put a state under the `given` constraints, or else under those that a table met there."""
        if given is not None or not self.agent.constraints_vary:
            return self.agent.features.actions.restrict(state, given)
        known = self.known_mask(state, "constraints")
        if state.allowed is not None:
            known = known[torch.isin(known, state.allowed)]
        if not len(known):
            raise infeasible_error()
        return state._replace(allowed=known)

    def known_mask(self, state: State, lacking: str = "mask") -> Tensor:
        """Return the allowed actions (C,) of a state that came with no mask, or refuse it."""
        known = self.agent.features.known_mask(state.code) if self.remembers_masks else None
        if known is None:
            raise missing(lacking)
        return known

    @cached_property
    def remembers_masks(self) -> bool:
        """Whether a table has met masks, and the one of a state holds for every visit."""
        features = self.agent.features
        if not isinstance(features, Tabular) or features.allowed.all():
            return False
        return "masks" not in self.agent.contradictions

    @property
    def _may_meet_unknown_masks(self) -> bool:
        return not (self.remembers_masks and self.evidence.starts_known) or self._declared("mask")

    def _declared(self, name: str) -> bool:
        return self.agent.deployed_policy.needs(name, self.evidence)
