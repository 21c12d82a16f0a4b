"""Fitting the Q-network to the values of the tried pairs."""

import math
from array import array
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.experience.graph import Graph
from torchlbc.experience.rollout import FITTING_STREAM, Episode, episode_seed
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.search.edges import Edges
from torchlbc.learners.search.fitted_q.config import FittedQConstants
from torchlbc.learners.search.fitted_q.features import Dataset, FeatureStore, multi_hot
from torchlbc.learners.search.fitted_q.network import QNetwork
from torchlbc.learners.search.fitted_q.returns import ReturnStatistics
from torchlbc.learners.search.fitted_q.targets import (
    admissible_values,
    discounted_targets,
    finite_horizon_targets,
    knots_for,
    known_knots,
)
from torchlbc.settings import Recipe
from torchlbc.support.nets import AdamW
from torchlbc.support.stateful import Arrays, derived

# The network predicts for this many states and knots at a time.
_ROWS_PER_PASS = 1024
# This many of the latest transitions are kept, for `FittedQ.needs_step`.
_RECENT_STEPS = 512
_ADAM_BETAS = (0.9, 0.99)
# The learning rate rises over this many gradient steps at the start of each fit.
_WARM_UP_UPDATES = 5


class FittedQ(Arrays):
    """Keeps a Q-network that is fitted to a graph, and what it is fitted on.

    Arrays of values are laid out and scaled as targets.py describes. Until the episodes show that
    the network's discount is myopic, there is one kind of value and one knot.
    """

    arrays: ClassVar = {"targets": "f"}
    plain = ("recent_steps", "fitted_pairs", "fitted_actions")
    #: The last fit's targets (kinds, K, S, `fitted_actions`), flattened.
    targets: array
    table: Tabular
    graph: Graph

    def __init__(
        self, table: Tabular, graph: Graph, recipe: Recipe, constants: FittedQConstants
    ) -> None:
        super().__init__()
        self.__dict__.update(table=table, graph=graph)  # As submodules they would be saved twice.
        self.recipe = recipe
        self.constants = constants
        self.features = FeatureStore(table, recipe.guide, constants)
        self.returns = ReturnStatistics(recipe, constants)
        self.net: QNetwork | None = None
        #: The row in the dataset, the time step and the action of each of the latest steps.
        self.recent_steps: list[list[int]] = []
        #: How many pairs the graph had tried at the last fit.
        self.fitted_pairs = 0
        #: How many actions a state had at the last fit.
        self.fitted_actions = 1

    def add(self, episode: Episode, states: list[int]) -> None:
        """Record an episode that is in the graph, given its states' numbers (< 0 if terminal)."""
        for state, observation in zip(states, episode.observations, strict=True):
            if state >= 0:
                self.features.add(state, observation)
        if self.returns.myopia.shown:
            rows = self.features.rows
            taken = enumerate(zip(states, episode.actions[: self.recipe.horizon], strict=False))
            steps = [[rows[s], step, int(action)] for step, (s, action) in taken if s in rows]
            self.recent_steps = [*self.recent_steps[-_RECENT_STEPS:], *steps]
        self.returns.add(episode, states)

    def is_due(self, further_pairs: int = 0) -> bool:
        """Return whether it is time for a fit, or would be after trying some further pairs."""
        returns = self.returns
        if not (returns.informative and returns.highest > returns.lowest and self.features.states):
            return False
        if self.net is not None and returns.myopia.shown and not self.finite_horizon:
            return True  # The switch to finite-horizon values does not wait for new pairs.
        needed = max(self.constants.min_new_pairs, self.constants.refit_growth * self.fitted_pairs)
        return self.graph.tried + further_pairs - self.fitted_pairs >= needed

    @torch.inference_mode(False)
    @torch.enable_grad()
    def fit(self) -> None:
        """Run one iteration of fitted Q: compute the targets, and regress the network on them."""
        seed = episode_seed(self.recipe.seed, FITTING_STREAM, self.graph.tried)
        generator = torch.Generator().manual_seed(seed)
        updates = self._gradient_steps()  # This must see `finite_horizon` before the network grows.
        self._grow_network(generator)
        dataset = self.features.dataset()
        targets = self.compute_targets(dataset)
        if not self.finite_horizon:
            targets = self.returns.widen_and_rescale(targets)
        self._regress(dataset, targets, updates, generator)
        self.targets = array("f", targets.tobytes())
        self.fitted_actions = self.graph.actions
        self.fitted_pairs = self.graph.tried
        self.revise()

    @torch.no_grad()
    def compute_targets(self, dataset: Dataset) -> np.ndarray:
        """Return Q (kinds, K, S, A) of the tried pairs by value iteration, and −∞ for the rest."""
        assert self.net is not None
        graph = self.graph
        returns = self.returns
        edges = Edges(graph, self.table, self.recipe.horizon, returns.penalties.floor)
        size = _ROWS_PER_PASS // len(self.knots)
        passes = [slice(start, start + size) for start in range(0, len(dataset.actions), size)]
        contexts = self.contexts[:, :, None]
        logits = torch.cat([self.net(dataset, rows, contexts) for rows in passes], dim=2)
        q = np.full((*logits.shape[:2], graph.states, graph.actions), -np.inf, dtype=np.float32)
        by_pair = q.reshape(*q.shape[:2], -1)
        # At first q holds the network's values, for just the allowed pairs that are untried.
        q[:, :, self.features.states] = logits.sigmoid_().numpy()
        q[:, :, ~self.table.allowed.cpu().numpy()] = -np.inf
        by_pair[:, :, edges.pairs] = -np.inf
        untried = torch.from_numpy(q)
        if self.finite_horizon:
            margin = self.constants.myopia_margin
            targets = finite_horizon_targets(edges, untried, returns, self.knots, margin)
            targets[:, ~known_knots(graph, edges, self.knots)] = -np.inf
        else:
            targets = discounted_targets(edges, untried, returns)
        q[:] = -np.inf  # The array is large, so it is reused for the result.
        by_pair[:, :, edges.pairs] = targets
        return q

    @derived
    def last_targets(self) -> np.ndarray:
        """The last fit's targets (kinds, K, S, A), for the states and actions that existed then."""
        return np.array(self.targets).reshape(*self.contexts.shape[:2], -1, self.fitted_actions)

    @torch.no_grad()
    def predict(self, observation: Any, names: Sequence[Any], knot: int) -> np.ndarray:
        """Return the network's Q (kinds, C) of some actions, by their `Tabular.action_name`."""
        net = self.net
        assert net is not None
        key = (self.revision, tuple(names))
        actions = self.cached("actions", key, lambda: self.embed_actions(names))
        features = multi_hot(self.features.of_observation(observation)[None], len(net.means))
        return (net.embed_states(features, self.contexts[:, knot]) @ actions.T).sigmoid().numpy()

    @torch.no_grad()
    def embed_actions(self, names: Sequence[Any]) -> Tensor:
        """Return the network's embeddings (C, ·) of some actions, by their names."""
        assert self.net is not None
        return self.net.embed_actions(self.features.of_actions(names))

    @property
    def loop_values(self) -> np.ndarray:
        """The values (kinds, K) of going round the best loop from now on."""
        key = (self.revision, self.returns.revision)
        knots = self.knots if self.finite_horizon else None
        return self.cached("loop", key, lambda: self.returns.loop_values(knots))

    @property
    def finite_horizon(self) -> bool:
        """Whether the network's values depend on the number of steps left."""
        return self.net is not None and len(self.net.context_weights) > 0

    @derived
    def knots(self) -> np.ndarray:
        """The numbers of steps left (K,) at which Q is fitted, in rising order."""
        if self.net is None or not self.finite_horizon:
            return np.array([self.recipe.horizon])
        return knots_for(self.recipe.horizon, len(self.net.context_weights))

    def knots_at(self, steps: np.ndarray | int) -> Any:
        """Return the index of each time step's knot: the first with at least as many steps left."""
        return self.knots.searchsorted(self.recipe.horizon - steps)

    @derived
    def contexts(self) -> Tensor:
        """The network's contexts (kinds, K, K): a bit for the kind, and the knot in unary."""
        if not self.finite_horizon:
            return torch.zeros(1, 1, 0, dtype=torch.float32)
        count = len(self.knots)
        contexts = torch.ones(2, count, count, dtype=torch.float32).triu(1)
        contexts[1, :, 0] = 1  # The unary code leaves column 0 free for the kind.
        return contexts

    def recognises(self, observation: Any) -> bool:
        """Return whether the network has been fitted on every feature of an observation."""
        if self.net is None or self.features.lacks_guide:
            return False
        indices = self.features.of_observation(observation)
        return bool(((indices >= 0) & (indices < len(self.net.means))).all())

    @torch.no_grad()
    def needs_step(self) -> bool:
        """Return whether the deployed policy must be told the time step.

        It must if acting as at step 0 throughout has a regret above `myopia_margin` per episode, by
        the network's own returns. Each recent episode counts until its first inadmissible action.
        """
        if self.net is None or not (self.finite_horizon and self.recent_steps):
            return False
        rows, steps, actions = np.array(self.recent_steps).T
        knots = torch.from_numpy(self.knots_at(np.stack([steps, np.zeros_like(steps)])))
        # The dimensions are (kinds, the true step and step 0, n, A).
        q = self.net(self.features.dataset(), rows, self.contexts[:, knots]).sigmoid()
        q[..., ~self.table.allowed.cpu()[np.array(self.features.states)[rows]]] = -math.inf
        margin = self.constants.myopia_margin
        values = admissible_values(q[0], q[1], margin).numpy()
        each = np.arange(len(rows))
        # Both choices are judged by their return at the true step.
        with_step, without = q[1, 0].numpy()[each, values.argmax(axis=-1)]
        admissible = values[0, each, actions] > -np.inf
        regret = 0.0
        on_policy = False
        for step, loss, stays_on_policy in zip(steps, with_step - without, admissible, strict=True):
            on_policy |= step == 0
            if on_policy and loss > 2 * margin:
                regret += loss
            on_policy &= stays_on_policy
        return bool(regret > margin * (steps == 0).sum())

    def _gradient_steps(self) -> int:
        """Return the number of gradient steps for the fit that is about to begin."""
        constants = self.constants
        new_pairs = self.graph.tried - self.fitted_pairs
        if self.finite_horizon:
            return math.ceil(constants.finite_horizon_updates * new_pairs)
        if self.returns.myopia.shown:  # The finite-horizon values start from nothing.
            for_all_pairs = math.ceil(constants.updates_per_pair * self.graph.tried)
            return max(constants.first_updates, for_all_pairs)
        return math.ceil(constants.updates_per_pair * new_pairs)

    def _grow_network(self, generator: torch.Generator) -> None:
        """Give the network an input for every feature, and its knots once they are called for."""
        constants = self.constants
        features = self.features
        if self.net is None:
            self.net = QNetwork(constants.width, generator)
        knot_count = len(self.net.context_weights)
        if self.returns.myopia.shown and not knot_count:
            affordable = max(2, constants.max_knot_values // self.graph.actions)
            knot_count = min(self.recipe.horizon, constants.max_knots, affordable)
        features.add_actions()
        self.net.grow(features.frequencies(), features.action_vocabulary.size, knot_count)
        self.revise()

    def _regress(
        self, dataset: Dataset, q: np.ndarray, updates: int, generator: torch.Generator
    ) -> None:
        """Take gradient steps on the cross-entropy between the network and the targets `q`."""
        assert self.net is not None
        targets = torch.from_numpy(q[:, :, self.features.states])
        known = targets[0].isfinite()
        if not known.any():
            return
        targets = targets.clamp(0, 1)
        # A state is drawn in proportion to its number of targets, so its loss is their mean.
        draws = known.nonzero()
        weights = known / known.sum(dim=2, keepdim=True).clamp(min=1)
        # Untried actions need no embedding, so they all become action 0.
        dataset = dataset._replace(actions=np.where(known.any(dim=0).numpy(), dataset.actions, 0))
        optimiser = AdamW(self.net, _ADAM_BETAS, self.constants.weight_decay)
        for update in range(updates):
            batch = torch.randint(len(draws), (self.constants.batch_size,), generator=generator)
            knots, rows, _ = draws[batch].T
            logits = self.net(dataset, rows.numpy(), self.contexts[:, knots])
            loss = nn.functional.binary_cross_entropy_with_logits(
                logits, targets[:, knots, rows], weights[knots, rows]
            )
            # The rate warms up, holds, and falls linearly to a tenth in the fit's second half.
            schedule = min((update + 1) / _WARM_UP_UPDATES, 1.0, 0.1 + 2 * (1 - update / updates))
            optimiser.step(loss, self.constants.learning_rate * schedule)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        fitted = f"{prefix}net.shared" in state_dict
        self.net = QNetwork(self.constants.width, torch.Generator()) if fitted else None
        super()._load_from_state_dict(state_dict, prefix, *rest)
