"""The replay buffer of `neural`, and its transitions as the networks take them."""

import dataclasses
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.replay import MAX_MAGNITUDE, ReplayBuffer
from torchlbc.experience.rollout import Episode
from torchlbc.experience.scales import symlog
from torchlbc.learners.neural.features import Learned
from torchlbc.spaces.actions import ActionSet

#: Statistics of the data come from an evenly spaced subsample of at most this many transitions.
SUBSAMPLE = 8192
#: A nearest-neighbour statistic looks up the neighbours of at most this many transitions.
QUERIES = 1024
#: A long episode is stored, and learned from, in parts of this many steps.
STEPS_PER_COMMIT = 200
# A start's usual cost is the median over this many of the latest episodes.
_RECENT_STARTS = 9
# The cost at this quantile of all steps counts as usual too, in case the starts cost nothing.
_LOW_COST_QUANTILE = 0.02
_HIGH_MARGIN_QUANTILE = 0.98  # Margins above this quantile count as the highest.

Table = TypeVar("Table", bound=tuple[Any, ...])


class Batch(NamedTuple):
    """Some transitions in the model's normalised terms."""

    states: Tensor
    #: The time steps (n,). A log that is longer than the horizon counts as several episodes.
    steps: Tensor
    actions: Tensor
    next_states: Tensor
    #: The symlog (n,) of the normalised rewards.
    rewards: Tensor
    #: 1 where the episode terminated, other than by its time limit, and else 0.
    terminated: Tensor
    episodes: Tensor
    #: The inputs (n, ·) of the dynamics network.
    inputs: Tensor
    #: The symlog (n, k) of the next states.
    next_observed: Tensor
    #: The action masks (n, 2, ·) of an actor's discrete choices, in the state and in the next.
    masks: Tensor
    #: The normalised margins (n,) of the user's limit, or zeros without one.
    margins: Tensor

    @property
    def observed(self) -> Tensor:
        """The symlog (n, k) of the states."""
        return self.inputs[:, : self.states.shape[1]]

    def at(self, rows: Tensor) -> "Batch":
        rows = rows.to(self.steps.device)
        return Batch(*(column.index_select(0, rows) for column in self))

    def subsample(self) -> "Batch":
        return self.at(torch.arange(0, len(self.steps), len(self.steps) // SUBSAMPLE + 1))


def minibatch(table: Table, size: int, generator: torch.Generator) -> Table:
    """Draw rows, with replacement, from a named tuple of columns."""
    rows = torch.randint(len(table[0]), (size,), generator=generator).to(table[0].device)
    return type(table)(*(column.index_select(0, rows) for column in table))


class Replay(ReplayBuffer):
    """A buffer that also keeps each next observation (`reached_codes`), even a terminal one, the
    episode's return, whether it was one of the `evaluations`, an actor's action `masks`, and the
    `margins` of any limit."""

    def __init__(self, actions: ActionSet, capacity: int, has_limit: bool = False) -> None:
        masks = ["masks"] if actions.mask_size and not actions.listable else []
        margins = ["margins"] if has_limit else []
        columns = ("reached_codes", "serials", "returns", "evaluations", *masks, *margins)
        super().__init__(actions, capacity, *columns)

    @property
    def episodes(self) -> Tensor:
        """The number of each episode's first step. It is stored, since long episodes interleave."""
        return self.serials

    def add(
        self, episode: Episode, features: Learned, evaluation: bool, generator: torch.Generator
    ) -> None:
        """Add the steps of an episode that follow its `committed` ones."""
        first = episode.committed
        if not first:
            episode.serial = self.total_steps + 1
        part = episode.since(first)
        # The state before the part is needed for a picture's previous frame.
        codes = [state.code for state in episode.states[max(first - 1, 0) :] if state]
        if episode.states[-1] is None:
            codes.append(codes[-1])
            with suppress(InputError):  # A terminal observation need not be a valid one.
                final = features.encode(episode.observations[-1])
                if final.abs().max() < MAX_MAGNITUDE:
                    codes[-1] = final
        stacked = features.in_sequence(torch.stack(codes))[-len(part.states) :]
        if features.nominal_width:
            # The controller was not asked in the last state, where its previous action stands in.
            nominals = part.nominals()
            stacked = features.with_nominal(stacked, torch.cat([nominals, nominals[-1:]]))
        states = [s and s._replace(code=c) for s, c in zip(part.states, stacked, strict=True)]
        shape = (len(part.rewards),)
        # A long episode's parts are ranked by returns over equally many steps, even its last one.
        rewards = episode.rewards[-STEPS_PER_COMMIT:] if first else episode.rewards
        columns = {
            "reached_codes": stacked[1:],
            "serials": self.rewards.new_full(shape, episode.serial),
            "returns": self.rewards.new_full(shape, sum(rewards)),
            "evaluations": self.terminal.new_full(shape, evaluation),
        }
        if "margins" in self.columns:
            columns["margins"] = self.rewards.new_tensor(part.margins)
        if "masks" in self.columns:
            masks = torch.stack([features.actions.flags(s and s.allowed) for s in part.states])
            columns["masks"] = torch.stack([masks[:-1], masks[1:]], dim=1)
        with_previous_frames = dataclasses.replace(part, states=states)
        self.add_steps(with_previous_frames, generator, first_step=first, **columns)

    def batch(self, features: Learned, rows: slice = slice(None)) -> Batch:
        """Return some transitions under the model's current normalisation."""
        model = features.model
        steps = self.time_steps[rows] % model.horizon
        states = features.states(self.codes[rows])
        next_states = features.states(self.reached_codes[rows])
        actions = features.normalised_actions(self.actions[rows], self.codes[rows])
        masks = self.masks[rows] if "masks" in self.columns else steps.new_zeros(len(steps), 2, 0)
        margins = model.margins(self.margins[rows]) if model.margins else torch.zeros_like(steps)
        return Batch(
            states=states,
            steps=steps,
            actions=actions,
            next_states=next_states,
            rewards=symlog(model.reward_scale(self.rewards[rows, None]))[:, 0],
            terminated=self.true_terminations(model.horizon)[rows].float(),
            episodes=self.episodes[rows],
            inputs=model.inputs(symlog(states), actions, steps),
            next_observed=symlog(next_states),
            masks=masks,
            margins=margins,
        )

    def true_terminations(self, horizon: int) -> Tensor:
        """Return which steps (n,) terminated, other than by a time limit that is reported so."""
        last = self.time_steps == horizon - 1
        return self.terminal & ~last if self.terminal[last].all() else self.terminal

    def with_approaches(self, rows: Tensor, steps: int, generator: torch.Generator) -> Tensor:
        """Add half as many rows again, from the `steps` steps that led up to the highest margins.

        A plant comes near its limit in a few transients, which uniform samples would seldom hold.
        """
        margins = self.margins.cpu()
        is_high = (margins >= margins.quantile(_HIGH_MARGIN_QUANTILE)) & (margins > margins.min())
        if not len(peaks := is_high.nonzero()[:, 0]):
            return rows
        peaks = peaks[torch.randint(len(peaks), (len(rows) // 2,), generator=generator)]
        back = torch.randint(steps, peaks.shape, generator=generator)
        return torch.cat([rows, (peaks - back.minimum(self.time_steps.cpu()[peaks])).clamp(min=0)])

    def undiverged_rows(self, ratio: float) -> Tensor:
        """Return the rows whose cost is at most `ratio` times a start's usual cost.

        A step's cost is how far its reward falls short of the best. In an unstable system, the
        other rows are those of episodes that diverged.
        """
        costs = self.rewards.max() - self.rewards
        usual = 0.0
        if len(of_starts := costs[self.time_steps == 0][-_RECENT_STARTS:]):
            usual = float(of_starts.quantile(0.5))
        if len(positive := costs[costs > 0]):
            usual = max(usual, float(positive.quantile(_LOW_COST_QUANTILE)))
        return (costs <= ratio * usual).nonzero()[:, 0].cpu()
