"""A fitted Q that stands in for the graph's untried pairs, and for states that it has never met."""

import itertools
import math
from array import array
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.experience.fitted_q import FittedQ
from torchlbc.experience.graph import Graph
from torchlbc.experience.rollout import STAND_IN_STREAM, Episode, episode_seed
from torchlbc.experience.vocabulary import Vocabulary, indicators, padded
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.search.constants import SearchConstants
from torchlbc.learners.search.meanings import action_atoms, reads_text, state_atoms
from torchlbc.learners.search.plans import Edges
from torchlbc.settings import Recipe
from torchlbc.support.nets import Adam
from torchlbc.support.stateful import Arrays, derived, view

_STATES_PER_PASS = 1024
_MOMENTUM, _WARM_UP = 0.9, 5
# Value iteration stops at this change, as a share of the range of returns.
_CONVERGED = 1e-4


class _Rows(NamedTuple):
    """For n states: the numbers of their `atoms` (n, ·), and of their `actions` (n, A) among some
    distinct ones. Those have the numbers of their own atoms in `parts` (C, ·)."""

    atoms: np.ndarray
    actions: np.ndarray
    parts: np.ndarray


class StandIn(Arrays):
    """Keeps the atoms of some of the graph's `states`, as numbers laid end to end in `entries`.

    Its values are discounted returns, as shares of the range from the `lowest` to the `highest`
    that it has met. `values` (S, `columns`) are the last fit's `exact_values`.
    """

    arrays: ClassVar = {"states": "i", "entries": "i", "ends": "q", "values": "f", "means": "f"}
    plain = (
        "lowest",
        "highest",
        "best_loop",
        "first_reward",
        "informed",
        "fitted_pairs",
        "columns",
        "embeds",
    )
    states: array
    entries: array
    ends: array
    values: array
    #: How often each atom occurs, which the net's input is centred on.
    means: array
    table: Tabular
    graph: Graph

    def __init__(
        self, table: Tabular, graph: Graph, recipe: Recipe, constants: SearchConstants
    ) -> None:
        super().__init__()
        self.__dict__.update(table=table, graph=graph)
        self.recipe, self.constants, self.discount = recipe, constants, recipe.agent.discount
        if self.discount == 1:
            self.discount = min(constants.stand_in_discount, 1 - 1 / recipe.horizon)
        self.of_states, self.of_actions = (Vocabulary(constants.most_atoms) for _ in range(2))
        self.net: FittedQ | None = None
        self.lowest, self.highest = math.inf, -math.inf
        #: The best mean reward of steps that have led back to where they began, twice in a row.
        self.best_loop = -math.inf
        self.first_reward: float | None = None
        #: Whether any action has been better than another.
        self.informed = False
        self.fitted_pairs, self.columns = 0, 1
        #: Whether its atoms include those of the guide's sentence model.
        self.embeds = reads_text(recipe.guide)

    def note(self, episode: Episode, numbers: list[int]) -> None:
        """Take an episode that the graph has, with the numbers of its states."""
        rewards, described = episode.rewards, self.cached("met", None, lambda: set(self.states))
        for number, observation in zip(numbers, episode.observations, strict=True):
            if number >= 0 and number not in described and self._describe(observation):
                self.states.append(number)
                described.add(number)
        returns = [*itertools.accumulate(rewards[::-1], lambda rest, r: r + self.discount * rest)]
        self.lowest, self.highest = min(self.lowest, *returns), max(self.highest, *returns)
        self.best_loop = max([self.best_loop, *_loop_rewards(numbers, rewards)])
        if self.first_reward is None:
            self.first_reward = rewards[0]
        ending_counts = episode.states[-1] is None and any(rewards) and self.highest > self.lowest
        self.informed |= ending_counts or any(each != self.first_reward for each in rewards)

    @property
    def usable(self) -> bool:
        """Whether the net has been fitted, and any sentence model that it needs was loaded too."""
        return self.net is not None and not (self.embeds and isinstance(self.recipe.guide, str))

    @property
    def circling(self) -> float:
        """The value of going round the best loop for ever."""
        value = self.best_loop / (1 - self.discount)
        return max(0.0, (value - self.lowest) / (self.highest - self.lowest))

    @property
    def full(self) -> bool:
        rules = self.constants
        return self.of_states.size >= rules.most_atoms or len(self.entries) >= rules.most_entries

    @property
    def due(self) -> bool:
        rules = self.constants
        least = max(rules.fewest_pairs, rules.growth * self.fitted_pairs)
        usable = self.informed and self.highest > self.lowest and len(self.states) > 0
        return usable and self.graph.tried - self.fitted_pairs >= least

    @torch.inference_mode(False)
    @torch.enable_grad()
    def fit(self) -> None:
        """Regress the net on the values of the tried pairs, which count on it for the others."""
        rules = self.constants
        seed = episode_seed(self.recipe.seed, STAND_IN_STREAM, self.graph.tried)
        generator = torch.Generator().manual_seed(seed)
        net, rows = self._grown(generator)
        values = self._within_range(self._solved(rows))
        targets = torch.from_numpy(values[self.states])
        tried = targets.isfinite()
        targets, weights = targets.clamp(0, 1), tried / tried.sum(1, True).clamp(min=1)
        updates = math.ceil(rules.updates * (self.graph.tried - self.fitted_pairs))
        # Each tried pair is as likely as another. The others' actions need no embedding.
        owners, rows = tried.nonzero()[:, 0], rows._replace(actions=rows.actions * tried.numpy())
        descend = Adam(net, _MOMENTUM, rules.decay).descent(net)
        for update in range(updates if len(owners) else 0):
            at = owners[torch.randint(len(owners), (rules.batch,), generator=generator)]
            loss = nn.functional.binary_cross_entropy_with_logits(
                self._logits(rows, at.numpy()), targets[at], weights[at]
            )
            pace = min((update + 1) / _WARM_UP, 1.0, 0.1 + 2 * (1 - update / updates))
            descend(loss, rules.rate * pace)
        self.values, self.columns = array("f", values.tobytes()), self.graph.actions
        self.fitted_pairs = self.graph.tried
        self.revise()

    def exact_values(self) -> np.ndarray:
        """Q (S, A) of the tried pairs by value iteration on today's graph, and else −∞."""
        return self._solved(self._rows())

    def fitted_values(self) -> np.ndarray:
        return self.cached(
            "fitted", self.revision, lambda: np.array(self.values).reshape(-1, self.columns)
        )

    @torch.no_grad()
    def guesses(self, observation: Any, actions: Sequence[Any]) -> np.ndarray:
        """The net's Q (C,) for some actions, by their `Tabular.action_name`."""
        assert self.net is not None
        net, key = self.net, (self.revision, tuple(actions))
        heads = self.cached("heads", key, lambda: self.heads(actions))
        inputs = self._inputs(self.of_states.numbers(state_atoms(observation, self._guide))[None])
        return (heads @ net.states(inputs)[0]).sigmoid().numpy()

    def heads(self, actions: Sequence[Any]) -> Tensor:
        """The weights (C, ·) of some actions on the net's last layer."""
        return self._heads(self._parts(actions))

    def recognises(self, observation: Any) -> bool:
        """Whether the net has been fitted on every atom of an observation."""
        if not self.usable:
            return False
        numbers = self.of_states.numbers(state_atoms(observation, self._guide))
        return bool(((numbers >= 0) & (numbers < len(self.means))).all())

    @property
    def _guide(self) -> FeatureMap | None:
        return self.recipe.guide if self.embeds else None

    def _describe(self, observation: Any) -> bool:
        """False if it has too many atoms, as a picture has, or if the store is full."""
        atoms, rules = np.unique(state_atoms(observation, self._guide)), self.constants
        if 2 * len(atoms) > rules.most_atoms or len(self.entries) >= rules.most_entries:
            return False
        self.of_states.add(atoms)
        self.entries.frombytes(self.of_states.numbers(atoms).astype(np.int32).tobytes())
        self.ends.append(len(self.entries))
        return True

    def _grown(self, generator: torch.Generator) -> tuple[FittedQ, _Rows]:
        """The net with an input for every atom, and as it was for those that it had."""
        net = self.net = self.net or FittedQ(self.constants.width, generator)
        _, actions = self.table.named_actions(self.states)
        self.of_actions.add(np.concatenate([action_atoms(each, self._guide) for each in actions]))
        counts = np.bincount(view(self.entries) + 1, minlength=self.of_states.size + 1)[1:]
        means = torch.from_numpy(counts / len(self.states)).float()
        with torch.no_grad():
            net.bias.add_(net.of_states(means[: len(self.means)] - self._centre))
        self.means = array("f", means.tolist())
        net.of_states.grow(self.of_states.size)
        net.of_actions.grow(self.of_actions.size)
        self.revise()
        return net, self._rows()

    def _within_range(self, values: np.ndarray) -> np.ndarray:
        """Widen the range to hold these, and give them as its shares. Joined up, the steps of
        several episodes may earn more or less than any one did."""
        returns = self.lowest + (self.highest - self.lowest) * values.astype(np.float64)
        self.lowest = float(returns.min(initial=self.lowest, where=np.isfinite(returns)))
        self.highest = float(returns.max(initial=self.highest))
        return ((returns - self.lowest) / (self.highest - self.lowest)).astype(np.float32)

    def _rows(self) -> _Rows:
        actions, names = self.table.named_actions(self.states)
        atoms = padded(np.split(np.array(self.entries), self.ends[:-1]))
        return _Rows(atoms, actions, self._parts(names))

    def _parts(self, actions: Sequence[Any]) -> np.ndarray:
        return padded(
            [self.of_actions.numbers(action_atoms(each, self._guide)) for each in actions]
        )

    @derived
    def _centre(self) -> Tensor:
        return torch.tensor(self.means, dtype=torch.float32)

    def _inputs(self, atoms: np.ndarray) -> Tensor:
        return indicators(atoms, len(self.means)) - self._centre

    def _heads(self, parts: np.ndarray) -> Tensor:
        assert self.net is not None
        return self.net.actions(indicators(parts, len(self.net.of_actions.weight)))

    def _logits(self, rows: _Rows, at: np.ndarray | slice) -> Tensor:
        """Of Q (n, A) in some of the states."""
        assert self.net is not None
        used, places = torch.from_numpy(rows.actions[at]).unique(return_inverse=True)
        heads = self._heads(rows.parts[used.numpy()])
        return (self.net.states(self._inputs(rows.atoms[at])) @ heads.T).gather(1, places)

    @torch.no_grad()
    def _solved(self, rows: _Rows) -> np.ndarray:
        graph, edges, span = self.graph, Edges(self.graph, self.table), self.highest - self.lowest
        passes = range(0, len(self.states), _STATES_PER_PASS)
        logits = torch.cat([self._logits(rows, slice(at, at + _STATES_PER_PASS)) for at in passes])
        q = np.zeros((graph.states, graph.actions), dtype=np.float32)
        q[self.states] = logits.sigmoid().numpy()
        q.ravel()[edges.pairs] = 0
        untried = (q * self.table.allowed.cpu().numpy()).max(axis=1)
        rewards = (edges.rewards - (1 - self.discount) * self.lowest) / span
        values = np.append(untried, -self.lowest / span)
        for _ in range(self.recipe.horizon):
            tried, before = rewards + self.discount * values[edges.successors], values[edges.owners]
            values[edges.owners] = np.maximum(untried[edges.owners], edges.best(tried))
            if np.abs(values[edges.owners] - before).max(initial=0) < _CONVERGED:
                break
        q[:] = -np.inf
        q.ravel()[edges.pairs] = tried
        return q

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        fitted = f"{prefix}net.shared" in state_dict
        self.net = FittedQ(self.constants.width, torch.Generator()) if fitted else None
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _loop_rewards(states: list[int], rewards: list[float]) -> Iterator[float]:
    """The lower mean reward of each two loops in a row through one state. A single loop may hold
    a prize that is paid only once."""
    last: dict[int, tuple[int, float]] = {}
    means: dict[int, float] = {}
    totals = itertools.accumulate(rewards, initial=0.0)
    for step, (state, total) in enumerate(zip(states, totals, strict=True)):
        if state in last:
            mean = (total - last[state][1]) / (step - last[state][0])
            yield min(mean, means.get(state, -math.inf))
            means[state] = mean
        last[state] = step, total
