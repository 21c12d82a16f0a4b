"""Reading episodes from a table with a row for each step, a whole column at a time."""

import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.agents.logged.endings import ended_in_terminal_state
from torchlbc.agents.logged.grouping import Fields, Grouping, group_rows, require_unbroken
from torchlbc.errors import InputError, NoActionError, say, short
from torchlbc.experience.columns import EpisodeColumns, Visit, Visits
from torchlbc.experience.rollout import Episode
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.features.pretrained.text import embedding_in_batches
from torchlbc.features.quadratic import Quadratic
from torchlbc.files import fields
from torchlbc.files.logs import is_table, open_table, read_labels, select_field
from torchlbc.files.selection import Selection, join_names
from torchlbc.settings import Recipe, require_known
from torchlbc.spaces.actions import ContinuousActions, FiniteActions, OfferedActions, State
from torchlbc.spaces.info_keys import CANDIDATES
from torchlbc.spaces.slate import Slate
from torchlbc.spaces.structure import ARRAY_SPACES, has_masks, leaves, parts, structured

_REQUIRED = ("observation", "action", "reward")
_OPTIONAL = "episode step time next_observation terminated truncated candidates limit item"
_ROLES = (*_REQUIRED, *_OPTIONAL.split())  # The keys of `columns`.
# Observations are encoded in batches of about this many numbers.
_NUMBERS_PER_BATCH = 2**20
_REWARD_SPACE = spaces.Box(-np.inf, np.inf, (), np.float64)
_NO_VISIT = Visit(None, None, {})


class LoggedTable:
    """A DataFrame, CSV or Parquet file of steps, checked against an agent's spaces.

    The arguments are those of `Agent.learn_from`, and the agent's features and recipe.
    """

    def __init__(
        self, source: Any, columns: Any, items: Any, features: FeatureMap, recipe: Recipe
    ) -> None:
        self.features = features
        self.recipe = recipe
        self.name = str(source) if isinstance(source, str | os.PathLike) else "the data"
        #: The action for each label, if the table names its actions by labels.
        self.items: dict[str, int] = {}
        try:
            self.roles = self._select_fields(source, columns, items)
            with embedding_in_batches(features):
                self.episodes, self.first_rows = self._read_episodes()
        except InputError as error:
            cause = re.sub(f"^{re.escape(self.name)}", "it", str(error))
            raise InputError(f"Nothing was learned from {self.name}: {cause}") from error

    def describe(self, index: int) -> str:
        return f"The episode that begins in row {self.first_rows[index]} of {self.name}"

    def _select_fields(self, source: Any, columns: Any, items: Any) -> Fields:
        """Open the table and the catalogue, and return the columns of each role."""
        if not is_table(source):
            raise InputError(
                "it is no DataFrame or path. Give one, or leave out columns and items."
            )
        if isinstance(columns, Mapping):
            require_known(map(str, columns), _ROLES, "columns.")
        if not isinstance(columns, Mapping) or any(columns.get(role) is None for role in _REQUIRED):
            raise InputError(
                f"columns is {short(repr(columns))}. Give a dict that names the columns of at "
                'least "observation", "action" and "reward".'
            )
        limit = self.recipe.limit
        if limit is None and columns.get("limit") is not None:
            raise InputError('columns names a "limit", but the agent was made without one.')
        if limit is not None and limit.key is not None and columns.get("limit") is None:
            raise InputError(
                f"the agent's limit is the key {limit.key!r} of an info. Name the column that has "
                'each step\'s value of it as columns["limit"].'
            )
        selections = {
            role: list(self._selections(role, selection, items is not None))
            for role, selection in columns.items()
            if selection is not None and role != "item"
        }
        wanted = [each for role in selections.values() for each in role]
        texts = [selection for selection, is_text in wanted if is_text]
        table = open_table(source, [selection for selection, _ in wanted], texts)
        if not len(table):
            raise InputError("there are no rows. Give one for each step.")
        if items is not None:
            self.items = self._actions_by_label(items, columns.get("item") or columns["action"])
        return {
            role: [select_field(table, selection) for selection, _ in own]
            for role, own in selections.items()
        }

    def _selections(
        self, role: str, selection: Any, has_items: bool
    ) -> Iterator[tuple[Selection, bool]]:
        """Yield the columns of each part of a role, and whether they must be read as text."""
        actions = self.features.actions.space
        if role == "candidates" or (role == "action" and has_items):
            yield selection, has_items or isinstance(actions, spaces.Text)
        elif role in ("observation", "next_observation", "action"):
            space = actions if role == "action" else self.features.observation_space
            if isinstance(space, spaces.Dict | spaces.Tuple) and isinstance(selection, str | int):
                raise InputError(
                    f'columns["{role}"] must name the columns of each part of {short(space)}. '
                    "Give a dict for a Dict, or a list for a Tuple."
                )
            for leaf, own in zip(leaves(space), parts(space, selection), strict=True):
                yield own, not isinstance(leaf, ARRAY_SPACES)
        else:
            yield selection, role == "episode"

    def _actions_by_label(self, items: Any, column: Selection) -> dict[str, int]:
        space = self.features.actions.space
        if isinstance(space, Slate):
            space = spaces.Discrete(space.items)
        labels = read_labels(items, column)
        if not isinstance(space, spaces.Discrete) or len(labels) != space.n:
            raise InputError(
                f"items has {len(labels):,} labels, but the actions are {space}. Give a label "
                "for each action of a Discrete space, or for each item of a Slate."
            )
        return {label: action for action, label in enumerate(labels, int(space.start))}

    def _read_episodes(self) -> tuple[Sequence[Episode], Sequence[int]]:
        """Return the episodes, and the number of each one's first row."""
        if isinstance(self.features.actions, OfferedActions) and "candidates" not in self.roles:
            raise InputError(
                'these actions are offered as lists. Name the columns of "candidates", or give '
                "those of the action there if the lists were not logged."
            )
        grouping = group_rows(self.roles, self.recipe.horizon)
        rows = grouping.step_rows
        visits = self._visits("observation", rows)
        env_actions, actions = self._actions(rows, visits)
        rewards = fields.elements(self.roles["reward"][0].iloc[rows], _REWARD_SPACE)
        starts, stops, endings = self._cut_into_episodes(grouping, visits)
        episodes = EpisodeColumns(visits, actions, env_actions, rewards, starts, stops, endings)
        self._report(episodes, len(rows))
        first_rows = self.roles["reward"][0].index[rows[starts]]
        if "limit" in self.roles:
            margins = fields.elements(self.roles["limit"][0].iloc[rows], _REWARD_SPACE).tolist()
            bounds = zip(episodes, starts, stops, strict=True)
            return [replace(each, margins=margins[i:j]) for each, i, j in bounds], first_rows
        # The agent must inspect every episode if there are masks, tabular features or quadratic
        # ones, whose observations it checks. Then they are all built here, once.
        is_dense = isinstance(visits.states, Tensor) and isinstance(actions, Tensor)
        if is_dense and not isinstance(self.features, Quadratic):
            return episodes, first_rows
        return list(episodes), first_rows

    def _cut_into_episodes(
        self, grouping: Grouping, visits: Visits
    ) -> tuple[np.ndarray, np.ndarray, list[Visit]]:
        """Return where each episode starts and stops among the visits, and what it ends in."""
        endings = self._final_visits(grouping)
        has_final = np.array([ending is not _NO_VISIT for ending in endings])
        terminal = ended_in_terminal_state(
            self.roles, grouping, has_final, visits.observations, self.features, self.recipe
        )
        stops = grouping.lengths.cumsum()
        starts = stops - grouping.lengths
        for episode in np.flatnonzero(terminal & has_final):
            endings[episode] = endings[episode]._replace(state=None)
        for episode in np.flatnonzero(~terminal & ~has_final):
            # The last step's result is unknown, so its row only ends the step before it.
            stops[episode] -= 1
            endings[episode] = visits.at(stops[episode])
        kept = np.flatnonzero(starts < stops).tolist()
        if not kept:
            raise InputError('no step has a result. Name "episode" or "next_observation".')
        return starts[kept], stops[kept], [endings[episode] for episode in kept]

    def _visits(self, role: str, rows: np.ndarray, is_final: bool = False) -> Visits:
        """Read and encode some rows' observations. Only a final one may allow no action."""
        features = self.features
        space = features.observation_space
        own = [field.iloc[rows] for field in self.roles[role]]
        batches = list(map(fields.elements, own, leaves(space)))
        observations = _elements(space, batches)
        infos: list[dict[str, Any]] = [{}] * len(rows)
        if role == "observation" and "candidates" in self.roles:
            own.append(self.roles["candidates"][0].iloc[rows])
            lists = fields.map_rows(own[-1], self._action_list, fields.lists(own[-1]))
            infos = [{CANDIDATES: each} if len(each) or not is_final else {} for each in lists]
        elif _takes_batches(features):
            with suppress(InputError):  # Encoding them one by one will name the row.
                return Visits(observations, _encode(features, batches, observations), infos)

        def perceive(observation: Any, info: dict[str, Any]) -> State | None:
            try:
                return features.perceive(observation, info)
            except NoActionError:
                if not is_final:
                    raise
                return features.actions.dead_end(features.encode(observation))

        visited = fields.map_rows(_side_by_side(own), perceive, observations, infos)
        return Visits(observations, visited, infos)

    def _action_list(self, entries: list[Any]) -> Any:
        """Convert a cell's list of labels, texts, numbers or vectors to the agent's actions."""
        space = self.features.actions.space
        if self.items:
            return np.array([self._item(fields.label_of(entry)) for entry in entries], int)
        if isinstance(space, spaces.Text):
            return list(map(str, entries))
        values = np.array(entries, float)
        is_flat = isinstance(space, spaces.Box) and values.ndim == 1
        return values.reshape(-1, *(space.shape or ())) if is_flat else values

    def _item(self, label: str) -> int:
        if label not in self.items:
            raise InputError(f"{label!r} is not among the items. Add it, or leave out its episode.")
        return self.items[label]

    def _actions(self, rows: np.ndarray, visits: Visits) -> tuple[list[Any], list[Tensor] | Tensor]:
        """Return the rows' actions as the environment has them, and as the agent does."""
        actions = self.features.actions
        space = actions.space
        own = [field.iloc[rows] for field in self.roles["action"]]
        if not self.items:
            bounded = not isinstance(actions, OfferedActions)
            try:
                pairs = zip(own, actions.leaves, strict=True)
                batches = [fields.elements(field, leaf, bounded) for field, leaf in pairs]
            except InputError as error:
                if isinstance(space, spaces.Discrete | Slate):
                    raise InputError(f"{error} For labels or ids, list them in items.") from error
                raise
        elif isinstance(space, Slate):
            batches = [fields.map_rows(own[0], self._action_list, fields.lists(own[0]))]
        else:
            batches = [np.array(fields.map_rows(own[0], self._item, fields.labels(own[0])))]
        logged = _elements(space, batches)
        states = visits.states
        unrestricted = isinstance(states, Tensor) or all(each.allowed is None for each in states)
        if unrestricted and isinstance(actions, FiniteActions | ContinuousActions):
            converted = actions.from_values(structured(space, map(torch.from_numpy, batches)))
            return logged, converted.to(self.features.device)

        def convert(value: Any, state: State) -> Tensor:
            action = actions.from_env(value, state)
            if not actions.allows(state, action):
                raise InputError("That row's candidates or mask do not allow it. Correct either.")
            return action

        states = visits.states_in(slice(None))
        return logged, fields.map_rows(_side_by_side(own), convert, logged, states)

    def _final_visits(self, grouping: Grouping) -> list[Visit]:
        """Return each episode's final visit, or `_NO_VISIT` if the table lacks it."""
        role = "observation"
        rows = grouping.final_rows
        if "next_observation" in self.roles:
            role = "next_observation"
            require_unbroken(self.roles, grouping, self.features.observation_space)
            is_filled = np.any([fields.filled(field) for field in self.roles[role]], axis=0)
            rows = np.where(is_filled[grouping.last_rows], grouping.last_rows, -1)
        finals = [_NO_VISIT] * len(rows)
        if len(known := np.flatnonzero(rows >= 0)):
            visits = self._visits(role, rows[known], is_final=True)
            for position, episode in enumerate(known):
                finals[episode] = visits.at(position)
        return finals

    def _report(self, episodes: EpisodeColumns, rows: int) -> None:
        """Print what was read, so that no guess about an episode's end is silent."""
        names = [name for own in self.roles.values() for field in own for name in field.columns]
        steps = int((episodes.stops - episodes.starts).sum())
        terminated = sum(ending.state is None for ending in episodes.endings)
        line = (
            f"Read {self.name}: {steps:,} steps in {len(episodes):,} episodes, of which "
            f"{terminated:,} terminated, from {join_names(list(dict.fromkeys(names)))}."
        )
        if dropped := rows - steps:
            line += f" {dropped:,} last rows have no result, so only their observations count."
        say(line, sys.stderr)


def _takes_batches(features: FeatureMap) -> bool:
    """Tell whether `codes_of` on a batch does all that `perceive` would do with an empty info."""
    kind = type(features)
    is_stock = kind.encode is DenseFeatures.encode and kind.perceive is FeatureMap.perceive
    return is_stock and not has_masks(features.observation_space)


def _encode(features: Any, batches: list[Any], observations: list[Any]) -> Tensor:
    """Return the observations' codes. `batches` holds the same observations part by part."""
    codec = features.codec
    size = _NUMBERS_PER_BATCH // max(sum(codec.widths), 1) + 1
    codes: list[Tensor] = []
    for start in range(0, len(observations), size):
        rows = slice(start, start + size)
        if all(isinstance(batch, np.ndarray) for batch in batches):
            flat = codec.flatten_batch(structured(codec.space, (batch[rows] for batch in batches)))
        else:
            flat = torch.stack(list(map(codec.flatten, observations[rows])))
        codes.append(features.codes_of(flat.to(features.device)))
    return torch.cat(codes)


def _elements(space: spaces.Space, batches: list[Any]) -> list[Any]:
    """Return each row's element of a space, given a batch for each of its parts."""
    pairs = zip(leaves(space), batches, strict=True)
    columns = [
        batch.tolist() if isinstance(leaf, spaces.Discrete) else batch for leaf, batch in pairs
    ]
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return list(columns[0])
    return [structured(space, iter(row)) for row in zip(*columns, strict=True)]


def _side_by_side(some: list[Any]) -> Any:
    import pandas as pd

    return some[0] if len(some) == 1 else pd.concat(some, axis=1)
