"""The policy of one training episode: return to the frontier, and try what is untried there."""

import math
from array import array
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchlbc.experience.graph import END, UNTRIED, Graph, restricted
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.search.config import SearchConstants
from torchlbc.learners.search.fitted_q.policy import NetworkActor
from torchlbc.learners.search.frontier import Frontier, Routes, trace_route
from torchlbc.learners.search.novelty import Novelty, Pairs
from torchlbc.spaces.actions import State
from torchlbc.support.stateful import view

# The states that only this episode has met get provisional numbers from here on.
_NEW = 2**30


@dataclass
class Knowledge:
    """Holds what all explorers share."""

    table: Tabular
    graph: Graph
    routes: Routes
    frontier: Frontier
    novelty: Novelty
    constants: SearchConstants
    #: The untried actions that episodes in flight head for, by state, so that no two go for one.
    claims: dict[Hashable, set[int]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        # A copy has no episode in flight.
        return vars(self) | {"claims": {}}


@dataclass(eq=False)
class Explorer(Policy):
    """Heads for an untried pair whenever it can reach one in time.

    It never changes the graph. Its own transitions go into `rows`, which overlay the graph's. It
    shares only its claims and its pending novelty counts, until `finish` takes them back.

    Args:
        known: What the committed episodes have found.
        generator: The source of this episode's random numbers.
        exploit: Returns the policy to follow from a state, if there is nothing to try.
        network: Takes over once the episode has tried a pair, if there is a Q-network to follow.
    """

    known: Knowledge
    generator: np.random.Generator
    exploit: Callable[[int], Policy]
    network: NetworkActor | None

    def __post_init__(self) -> None:
        self.constants = self.known.constants
        self.graph = self.known.graph
        self.horizon = self.known.routes.horizon
        self.uses_hindsight = self.generator.random() < self.constants.hindsight_probability
        self.imitates = self.generator.random() < self.constants.imitation_probability
        self.is_sticky = self.generator.random() < self.constants.sticky_episode_probability
        self.sticky_probability = self.constants.sticky_action_probability
        #: How many of the nearest frontier states compete, along with any that are just as near.
        self.candidates = 1
        #: The successors of the states in which the episode has found something.
        self.rows: dict[int, array] = {}
        #: The provisional number of each new state, by its code.
        self.numbers: dict[Hashable, int] = {}
        #: The code of each new state, by its provisional number.
        self.codes: dict[int, Hashable] = {}
        self.descriptions: dict[int, np.ndarray] = {}
        self.new_pairs: list[tuple[np.ndarray, Any]] = []
        self.claimed: list[tuple[Hashable, int]] = []
        #: The fresh `Frontier.log_novelty` of the states that it has scored.
        self.scores: dict[int, float] = {}
        #: The states and actions still to follow, last first.
        self.route: list[tuple[int, int]] = []
        self.exploiting: Policy | None = None
        #: Whether a search may still find an untried pair.
        self.searching = True
        self.state = END
        self.action = END

    def observe(self, episode: Episode) -> None:
        next_state = self._number_of_latest(episode)
        if episode.actions and (row := self._row(self.state))[self.action] != next_state:
            if row[self.action] < END:
                self.new_pairs.append((self._description(self.state), self._name(self.action)))
                self.known.novelty.add_pending(*self.new_pairs[-1])
            row[self.action] = next_state
            self.rows[self.state] = row
        self.state = next_state

    def choose(self, state: State, step: int) -> Tensor:
        allowed = None if state.allowed is None else state.allowed.tolist()
        action = self._explore(state, allowed, step)
        self.action = int(self._exploit(state, step)) if action is None else action
        return self.known.table.actions.index(self.action)

    def abandon(self) -> None:
        self.finish([])

    def finish(self, committed: Pairs) -> None:
        """Release the episode's claims, and replace its pending pairs by the `committed` ones."""
        self.known.novelty.commit(self.new_pairs, committed)
        for key, action in self.claimed:
            self.known.claims[key].discard(action)
            if not self.known.claims[key]:
                del self.known.claims[key]
        self.new_pairs = []
        self.claimed = []

    def committed_scores(self) -> dict[int, float]:
        """Return `scores` by the table's numbers, once it has registered the new states."""
        number = self.known.table.number
        return {number(self.codes[s]) if s >= _NEW else s: x for s, x in self.scores.items()}

    def _explore(self, state: State, allowed: list[int] | None, step: int) -> int | None:
        """Return the next action, or None to exploit: no new pair was tried, or is within reach."""
        here = self.state
        if allowed is not None:
            self.rows[here] = restricted(self._row(here), allowed)
        has_explored = bool(self.new_pairs) or here >= _NEW
        if self.network and has_explored:
            allowed = allowed or list(range(self.graph.actions))
            noise = self.generator.gumbel(scale=self.constants.temperature, size=len(allowed))
            return allowed[self.network.position(state, step, np.exp(noise))]
        if step == 0 and here == 0:  # The stored routes begin at the root.
            self._aim_at_frontier()
        elif self.route and not (self.route[-1][0] == here and _allows(allowed, self.route[-1][1])):
            self.route = []  # The environment has left the route, or masked its next action.
        if not self.route and (self.searching or self._untried(here)):
            self._aim_nearby(step, allowed)
        if self.route and _allows(allowed, self.route[-1][1]):
            return self.route.pop()[1]
        return self._idle_action(allowed) if has_explored else None

    def _exploit(self, state: State, step: int) -> Tensor:
        self.exploiting = self.exploiting or self.exploit(self.state)
        return self.exploiting.choose(state, step)

    def _aim_at_frontier(self) -> None:
        """From the root, head for the pool's best state by the score of `SearchConstants`.

        Novelty tends to fall, so an old score is an upper bound, and only the states that lead by
        their old scores are scored afresh (lazy greedy selection).
        """
        frontier = self.known.frontier
        constants = self.constants
        states = np.array(frontier.pool, dtype=np.intp)
        base_scores = self._scores_without_novelty(states)
        old_scores = base_scores + constants.novelty * view(frontier.log_novelty)[states]
        best_score = -math.inf
        target = END
        for count, at in enumerate(np.argsort(-old_scores).tolist()):
            if old_scores[at] <= best_score or (count >= constants.max_rescored and target != END):
                break
            if actions := self._untried(state := int(states[at])):
                self.scores[state] = max(self._log_novelties(state, actions))
                score = base_scores[at] + constants.novelty * self.scores[state]
                if score > best_score:
                    best_score = score
                    target = state
        if target != END:
            self._head_for(target, None, self.known.routes.route_to(target, self.graph.actions))
        # Other episodes may have claimed the whole pool, and a search then finds the reserve.
        self.searching = bool(len(states))

    def _scores_without_novelty(self, states: np.ndarray) -> np.ndarray:
        """Score some states (n,) by their returns and their depths, with this episode's noise."""
        frontier = self.known.frontier
        routes = self.known.routes
        constants = self.constants
        return_weight = 0.0
        if constants.max_return_weight:
            limits = np.log([constants.min_return_weight, constants.max_return_weight])
            return_weight = math.exp(self.generator.uniform(*limits))
        depths = view(routes.depth)[states]
        focus_probability = constants.depth_focus_probability * self.graph.openness
        if routes.returns_differ and self.generator.random() < focus_probability:
            focus = self.generator.integers(len(routes.best_returns))
            scores = -constants.depth_focus_weight * np.abs(depths - focus)
            scores -= return_weight * frontier.shortfalls(states, routes, self.uses_hindsight)
        else:
            scores = constants.time_left_weight * np.log(self.horizon - depths)
            scores -= return_weight * frontier.shortfalls(states, routes, hindsight=False)
        return scores + self.generator.gumbel(scale=constants.gumbel_scale, size=len(states))

    def _aim_nearby(self, step: int, allowed: list[int] | None) -> None:
        """Search breadth first, and head for the best of the nearest states on the frontier."""
        here = self.state
        parents: dict[int, tuple[int, int]] = {here: (END, END)}
        distances: dict[int, int] = {}
        level = [here]
        for distance in range(self.horizon - step):
            distances |= {state: distance for state in level if self._untried(state)}
            over_budget = self.new_pairs and len(parents) > self.constants.max_search_states
            hopeless = not level or not (self.graph.untried or self.numbers)
            if len(distances) >= self.candidates or over_budget or hopeless:
                break
            level = self._next_level(level, parents, None if distance else allowed)
        if not distances:
            self.searching = False
            return

        def score(state: int) -> float:
            total = self.constants.novelty * max(self._log_novelties(state, self._untried(state)))
            total -= self.constants.distance_weight * distances[state]
            return total + self.generator.gumbel(scale=self.constants.gumbel_scale)

        target = max(distances, key=score) if len(distances) > 1 else next(iter(distances))
        route = trace_route(here, target, parents.__getitem__)
        self._head_for(target, step if target == here else None, route)

    def _next_level(
        self, level: list[int], parents: dict[int, tuple[int, int]], allowed: list[int] | None
    ) -> list[int]:
        """Return the successors of some states that have no parent yet, and give them one."""
        found = []
        for state in level:
            for action, successor in enumerate(self._row(state)):
                if successor >= 0 and successor not in parents and _allows(allowed, action):
                    parents[successor] = (state, action)
                    found.append(successor)
        return found

    def _head_for(self, state: int, step: int | None, route: list[tuple[int, int]]) -> None:
        """Claim an untried action of a state, and set the route to it. Pass the `step` only if the
        action is to be taken now, since imitation and sticky actions apply only then."""
        action = self._action_to_try(state, step)
        self.route = [(state, action), *route]
        self.claimed.append((self._key(state), action))
        self.known.claims.setdefault(self._key(state), set()).add(action)

    def _action_to_try(self, state: int, step: int | None) -> int:
        """Return the best episode's action, the last action again, or else the most novel one."""
        actions = self._untried(state)
        if len(actions) == 1:
            return actions[0]
        if step is not None:
            best_actions = self.known.frontier.best_actions
            if self.imitates and step < len(best_actions) and best_actions[step] in actions:
                return best_actions[step]
            can_repeat = self.is_sticky and self.action in actions
            if can_repeat and self.generator.random() < self.sticky_probability:
                return self.action
        novelties = self._log_novelties(state, actions)
        self.scores[state] = max(novelties)
        noise = self.generator.gumbel(scale=self.constants.gumbel_scale, size=len(actions)).tolist()
        scores = [novelty + each for novelty, each in zip(novelties, noise, strict=True)]
        return max(zip(scores, actions, strict=True))[1]

    def _log_novelties(self, state: int, actions: list[int]) -> list[float]:
        novelty = self.known.novelty
        scores = novelty.scores(self._description(state)) if self.constants.novelty else None
        if scores is None:
            return [0.0] * len(actions)
        listed = scores.tolist()
        return [math.log(listed[action]) for action in actions]

    def _idle_action(self, allowed: list[int] | None) -> int:
        """Return the action with the best known reward, for when nothing is left to try in time."""
        actions = range(self.graph.actions) if allowed is None else allowed
        if self.state >= _NEW or max(actions) >= self.graph.actions:  # The graph lacks these pairs.
            return actions[self.generator.integers(len(actions))]
        first_pair = self.state * self.graph.actions
        return max(actions, key=lambda action: self.graph.reward[first_pair + action])

    def _number_of_latest(self, episode: Episode) -> int:
        """Return the number of an episode's latest state, and register it here if it is new."""
        if (state := episode.states[-1]) is None:
            return END
        if state.code not in self.numbers:
            if self.known.table.knows(state.code):
                return self.known.table.number(state.code)
            number = _NEW + len(self.numbers)
            self.numbers[state.code] = number
            self.codes[number] = state.code
            self.rows[number] = array("i", [UNTRIED]) * self.graph.actions
            seen = episode.observations
            self.descriptions[number] = self.known.novelty.describe(seen[-1], seen[0])
        return self.numbers[state.code]

    def _untried(self, state: int) -> list[int]:
        """Return the untried actions of a state that are allowed, and that nobody has claimed."""
        row = self._row(state)
        if UNTRIED not in row:
            return []
        claimed = self.known.claims.get(self._key(state), ())
        return [a for a, successor in enumerate(row) if successor == UNTRIED and a not in claimed]

    def _row(self, state: int) -> array:
        return self.rows.get(state) or self.graph.row(state)

    def _name(self, action: int) -> Any:
        """Return an action's `Tabular.action_name` in the current state."""
        return action

    def _key(self, state: int) -> Hashable:
        """Return what all episodes in flight know a state by."""
        return state if state < _NEW else (self.codes[state],)

    def _description(self, state: int) -> np.ndarray:
        return self.descriptions[state] if state >= _NEW else self.known.novelty.description(state)


def _allows(allowed: list[int] | None, action: int) -> bool:
    return allowed is None or action in allowed
