"""Playing a generation in lockstep: at each step one call of its policies acts for all episodes.

The policies always get a batch with a row for every episode of the generation, whichever of those
are being played. So an episode's result has the same bits, however the generation is divided.
"""

import math
import sys
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from torchlbc.envs.lanes import BatchedLanes, Lanes, lanes_of
from torchlbc.errors import say
from torchlbc.experience.controller import Controller, own_copy, reset, with_nominal
from torchlbc.experience.limit import Limit
from torchlbc.policies.base import PolicyInputs
from torchlbc.policies.generation import Generation, Totals, reading_stride
from torchlbc.spaces.actions import ActionSet, OfferedActions, State
from torchlbc.spaces.info_keys import CANDIDATES, MASK
from torchlbc.spaces.structure import has_masks, on_host, parts, structured

_NO_OVERLAP = (
    "Episodes are played one at a time, which is slower, since copies of the environment or the "
    "controller fail or give other results from the same seed."
)


class Rules(NamedTuple):
    """What an agent's recipe says of every episode."""

    horizon: int
    discount: float
    controller: Controller | None
    limit: Limit | None


class Lockstep:
    """Plays generations in copies of an environment, or in that itself if copies differ from it."""

    def __init__(self, env: gym.Env, rules: Rules) -> None:
        self.lanes = lanes_of(env)
        self.rules = rules
        #: Whether episodes give the same results together as alone, or None until that is tested.
        #: A batched `step` is made for it, though it may round differently in each size of batch.
        self.can_overlap = True if isinstance(self.lanes, BatchedLanes) else None

    def play(self, generation: Generation) -> list[Totals]:
        """Play a generation's `rows`, and leave out those in which anything goes wrong."""
        rows = generation.rows
        if self.can_overlap is None and min(len(rows), generation.max_copies) > 1:
            self._test_overlap(generation)
        width = max(generation.max_copies, 1) if self.can_overlap else 1
        groups = (rows[start : start + width] for start in range(0, len(rows), width))
        return [totals for group in groups for totals in self._bisecting(generation, group)]

    def _test_overlap(self, generation: Generation) -> None:
        """Test whether two episodes give the same results together as alone.

        A copy may lack what was changed after its original was made, or share its simulator.
        """
        rows = generation.rows[:2]
        alone = [totals for row in rows for totals in self._bisecting(generation, [row])]
        if len(alone) == len(rows):
            self.can_overlap = False
            with suppress(Exception):  # A simulator that cannot be copied may raise anything.
                self.can_overlap = Totals.joined(alone).equals(self._together(generation, rows))
            if not self.can_overlap:
                say(_NO_OVERLAP, sys.stderr)

    def _bisecting(self, generation: Generation, rows: list[int]) -> list[Totals]:
        """Play some rows together. If that fails, play each half, to find the rows that do."""
        with suppress(Exception):  # The loop plays such a row alone, and deals with its error.
            return [self._together(generation, rows)]
        halves = (rows[::2], rows[1::2]) if len(rows) > 1 else ()
        return [totals for half in halves for totals in self._bisecting(generation, half)]

    def _together(self, generation: Generation, rows: list[int]) -> Totals:
        return _Episodes(self.lanes, self.rules, generation, rows).play()


class _Episodes:
    """Some rows of a generation in progress. Lane i plays row `live[i]`."""

    def __init__(self, lanes: Lanes, rules: Rules, generation: Generation, rows: list[int]) -> None:
        self.lanes = lanes
        self.rules = rules
        self.population = generation.population
        self.features = self.population.features
        self.actions: ActionSet = self.features.actions
        self.rows = np.array(rows)
        self.size = len(generation.seeds)
        self._keep(self.rows)
        self.returns, self.objectives, self.violations, self.steps = np.zeros((4, self.size))
        self.crashed, self.masked = np.zeros((2, self.size), bool)
        self.device = self.features.device
        self.always_perceives = (
            rules.controller is not None
            or has_masks(self.features.observation_space)
            or isinstance(self.actions, OfferedActions)
        )
        self.controllers: dict[int, Controller] = {}
        if rules.controller is not None:
            for row in rows:
                own = self.population.controller_of(row)
                if own is None:
                    own = own_copy(rules.controller) if len(rows) > 1 else rules.controller
                reset(own)
                self.controllers[row] = own
        lanes.reset([generation.seeds[row] for row in rows])

    def play(self) -> Totals:
        readings = []
        stride = reading_stride(self.rules.horizon)
        for step in range(self.rules.horizon):
            states = self._states()
            with torch.inference_mode():
                inputs = self._inputs(step, states)
                if not step % stride:
                    readings.append(on_host(self.population.readings(inputs)))
                actions = self._env_actions(self.population(inputs), states)
            if not self._step(step, actions):
                break
        return self._totals(np.array(readings), stride)

    def _states(self) -> list[State]:
        """Return each lane's mask, list and nominal action, or nothing if no lane has any."""
        lanes = self.lanes
        actions = self.actions
        is_plain = not any(MASK in info or CANDIDATES in info for info in lanes.infos)
        if is_plain and not self.always_perceives:
            return []
        states = []
        for lane, row in enumerate(self.live.tolist()):
            observation = lanes.observation(lane)
            info = dict(lanes.info(lane))
            state = actions.state_from_info(None, observation, info, self.features.encode_actions)
            actions.require_choice(state, observation)
            if state.offer is not None:
                self.masked[row] |= len(state.offer) < len(info[CANDIDATES])
            elif state.allowed is not None:
                self.masked[row] |= len(state.allowed) < actions.mask_size
            if self.controllers:
                state = with_nominal(state, observation, self.controllers[row], self.features)
            states.append(state)
        return states

    def _inputs(self, step: int, states: list[State]) -> PolicyInputs:
        """Return the generation's batch. A row that is not being played repeats the first lane."""
        count = len(self.live)
        blocks = [x.reshape(count, -1) for x in self.lanes.arrays(self.features.codec.space)]
        flattened = np.concatenate(blocks, axis=1, dtype=np.float64).take(self.lane_of_row, axis=0)
        if not math.isfinite(flattened.sum()):
            raise ArithmeticError("An observation is not finite.")
        codes = self.features.codes_of(torch.from_numpy(flattened).to(self.device))
        steps = torch.from_numpy(np.full(self.size, step)).to(self.device)
        if not states:
            return PolicyInputs(codes, steps)
        of_rows = [states[i]._replace(code=x) for i, x in zip(self.lane_of_row, codes, strict=True)]
        return self.population.inputs_of(self.actions, of_rows)._replace(steps=steps)

    def _env_actions(self, chosen: Tensor, states: list[State]) -> Any:
        """Return a sequence of the lanes' actions, as the environment takes them."""
        actions = self.actions
        space = actions.space
        if isinstance(actions, OfferedActions):
            offers: list[Any] = [state.offer for state in states]
            return [offer[at] for offer, at in zip(offers, on_host(chosen)[self.live], strict=True)]
        if actions.continuous and space.shape is not None:  # `values` would take a fifth of a step.
            return on_host(chosen)[self.live].reshape(-1, *space.shape).astype(space.dtype)
        columns = []
        for leaf, part in zip(actions.leaves, parts(space, actions.values(chosen)), strict=True):
            column = on_host(part)[self.live].astype(leaf.dtype)
            columns.append(column.tolist() if isinstance(leaf, gym.spaces.Discrete) else column)
        if space.shape is not None:
            return columns[0]
        return [structured(space, iter(entries)) for entries in zip(*columns, strict=True)]

    def _step(self, step: int, actions: Any) -> bool:
        """Take a step in every lane, and return whether any goes on."""
        lanes = self.lanes
        live = self.live
        result = lanes.step(actions)
        rewards = np.array(result.rewards, np.float64).reshape(len(live))
        terminated = np.array(result.terminated, bool).ravel()
        ended = terminated | np.array(result.truncated, bool).ravel()
        self.returns[live] += rewards
        self.objectives[live] += self.rules.discount**step * rewards
        if (limit := self.rules.limit) is not None:
            observations = (limit.function and lanes.observation(i) for i in range(len(live)))
            margins = [limit.margin(each, lanes.info(i)) for i, each in enumerate(observations)]
            violated = np.array(margins) > 0
            self.violations[live] += violated
            self.crashed[live] = violated & terminated
        self.steps[live] = step + 1
        if ended.any():
            if ended.all():
                return False
            self._keep(live[~ended])
            lanes.keep(~ended)
        return True

    def _keep(self, live: np.ndarray) -> None:
        self.live = live
        self.lane_of_row = np.zeros(self.size, int)
        self.lane_of_row[live] = np.arange(len(live))

    def _totals(self, readings: np.ndarray, stride: int) -> Totals:
        """Sum up the episodes, given the readings (T, size, k) of every `stride`-th step."""
        if not np.isfinite(self.returns).all():
            raise ArithmeticError("A reward is not finite.")
        counted = (stride * np.arange(len(readings))[:, None] < self.steps)[:, :, None]
        counts = counted.sum(axis=0).clip(min=1)
        means = (readings * counted).sum(axis=0) / counts
        variances = (np.square(readings - means) * counted).sum(axis=0) / counts
        merits = np.column_stack([-1.0 * self.crashed, -self.violations, self.objectives])
        columns = (self.returns, merits, self.steps, means, variances, self.masked)
        return Totals(self.rows, *(column[self.rows] for column in columns))
