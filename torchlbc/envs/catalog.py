"""A simulated recommender in which the item clicked most often is the wrong one to show."""

from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from torchlbc.envs.builtin import (
    BuiltInEnv,
    ResetResult,
    StepResult,
    action_index,
    check_size,
    instance_generator,
)
from torchlbc.envs.items import (
    CATEGORIES,
    categorised_items,
    generated_items,
    row_chunks,
    stage_dynamics,
)
from torchlbc.envs.optimum import OptimalValues
from torchlbc.errors import InputError
from torchlbc.files.embeddings import checked_embeddings, read_embeddings
from torchlbc.files.selection import Selection
from torchlbc.settings import whole_number
from torchlbc.spaces.slate import Slate

# The best click probability at the first stage and at the last.
_BEST_CLICK_RATES = (0.4, 0.98)
# The click probability of each category's best item, as a share of the stage's best, for the
# categories that send the user to the first stage, one stage back, nowhere and one stage on.
_APPEAL = np.array([1.0, 0.9, 0.85, 0.8])
# An item's click probability is lower than the best in its category by at most this share.
_MAX_SHORTFALL = 0.98


class Catalog(BuiltInEnv):
    """A recommender that observes the user's stage of engagement, shows an item and earns a click.

    The click probability is linear in the item's row of `item_embeddings` (A, m), whose last four
    coordinates are its category's one-hot. The category sets the next stage, so the task is
    linear Bellman complete for φ = onehot(stage) ⊗ item_embeddings[a].

    Embeddings given as an array or a `file` replace `items` and `dim`, and gain the one-hot.
    `columns` names the file's columns to use.

    With `slate`, an action is an ordered `Slate` of that many items, and the reward counts its
    clicks. The item at position k, from 1, is examined with probability 1/k (a position-based
    click model), and the first item sets the next stage.
    """

    metadata = {"render_modes": [], "features": "action_embedding"}  # noqa: RUF012

    def __init__(
        self,
        items: int = 1000,
        dim: int = 32,
        stages: int = 4,
        horizon: int = 8,
        instance: int = 0,
        file: str | Path | None = None,
        embeddings: Any = None,
        columns: Selection = None,
        slate: int | None = None,
    ) -> None:
        self.stages = whole_number("stages", stages, 1)
        self.horizon = whole_number("horizon", horizon, 1)
        generator = instance_generator(instance)
        if file is None and columns is not None:
            raise InputError("columns chooses among a file's columns. Give a file of embeddings.")
        if file is None and embeddings is None:
            items = whole_number("items", items, CATEGORIES)
            dim = whole_number("dim", dim, CATEGORIES + 1)
            check_size((items + self.stages) * dim, "items, stages or dim")
            self.item_embeddings = generated_items(items, dim, generator)
        else:
            content = _given_embeddings(file, embeddings, columns)
            numbers = (len(content) + self.stages) * (content.shape[1] + CATEGORIES)
            check_size(numbers, "stages, or the number of items or their dimension")
            self.item_embeddings = categorised_items(content, generator)
        self.observation_space = spaces.Discrete(self.stages)
        count = len(self.item_embeddings)
        self.action_space = spaces.Discrete(count) if slate is None else Slate(count, slate, True)
        self._examination = 1 / np.arange(1, (slate or 1) + 1)

        self._successors, appeal = stage_dynamics(self.stages, _APPEAL, generator)
        peaks = np.outer(np.linspace(*_BEST_CLICK_RATES, self.stages), appeal)
        content_dim = self.item_embeddings.shape[1] - CATEGORIES
        tastes = generator.standard_normal((self.stages, content_dim))
        self._click_weights, best_items = _calibrate(self.item_embeddings, tastes, peaks)
        best = [self._best_clicks(stage, leaders) for stage, leaders in enumerate(best_items)]
        self._optimum = OptimalValues.deterministic(self._successors, np.array(best))
        self._stage = 0

    def _start_episode(self) -> ResetResult:
        self._stage = int(self.np_random.integers(self.stages))
        return self._stage, {}

    def step(self, action: Any) -> StepResult:
        if not isinstance(self.action_space, Slate):
            action = [action_index(action, len(self.item_embeddings))]
        elif np.asarray(action) not in self.action_space:
            raise InputError(f"The action {action!r} is not in {self.action_space}.")
        probabilities = self._click_probabilities(self._stage, action)
        category = self.item_embeddings[action[0], -CATEGORIES:].argmax()
        self._stage = int(self._successors[self._stage, category])
        clicks = float((self.np_random.random(len(probabilities)) < probabilities).sum())
        return self._stage, clicks, False, False, {"mean_reward": float(probabilities.sum())}

    def optimal_value(self, observation: Any, horizon: int) -> float:
        """Return V* of a stage with `horizon` steps left."""
        return float(self._optimum.state_values(horizon)[int(observation)])

    def _click_probabilities(self, stage: int, shown: Any) -> np.ndarray:
        weights = self._click_weights[stage]
        return self._examination * [weights @ self.item_embeddings[item] for item in shown]

    def _best_clicks(self, stage: int, leaders: np.ndarray) -> list[float]:
        """Return the expected clicks of the best slate that each category's best item can lead.

        They are computed as in `step`, so that an optimal episode's regret is exactly 0.
        """
        size = len(self._examination)
        ranked = np.zeros(0, dtype=np.int64)
        if size > 1:
            ranked = np.argsort(self.item_embeddings @ -self._click_weights[stage])[:size]
        slates = ([first, *ranked[ranked != first]][:size] for first in leaders)
        return [float(self._click_probabilities(stage, each).sum()) for each in slates]


def _given_embeddings(file: str | Path | None, embeddings: Any, columns: Selection) -> np.ndarray:
    if file is not None and embeddings is not None:
        raise InputError("The catalogue has both a file and embeddings. Give only one.")
    if file is None:
        content = checked_embeddings(embeddings, "The array")
    else:
        content = read_embeddings(file, columns)
    if len(content) < CATEGORIES:
        raise InputError(
            f"The embeddings have {len(content)} rows. Give one row for each item, and at least "
            f"{CATEGORIES}, so that every category has an item."
        )
    return content


def _calibrate(
    items: np.ndarray, tastes: np.ndarray, peaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the click weights (stages, m), and the best item of each category (stages, 4).

    Each stage's taste is scaled, and shifted by category, so that a category's best item has its
    probability in `peaks` (stages, 4) and no item falls to 0. The optimum is thus the same for
    every catalogue.
    """
    highest = np.full(peaks.shape, -np.inf)
    lowest = np.full(peaks.shape, np.inf)
    best_items = np.zeros(peaks.shape, dtype=np.int64)
    for rows in row_chunks(items):
        scores = tastes @ items[rows, :-CATEGORIES].T
        for category in range(CATEGORIES):
            members = np.flatnonzero(items[rows, category - CATEGORIES])
            if not len(members):
                continue
            member_scores = scores[:, members]
            better = member_scores.max(axis=1) > highest[:, category]
            leaders = rows.start + members[member_scores.argmax(axis=1)]
            best_items[better, category] = leaders[better]
            highest[better, category] = member_scores.max(axis=1)[better]
            lowest[:, category] = np.minimum(lowest[:, category], member_scores.min(axis=1))
    spread = ((highest - lowest) / (_MAX_SHORTFALL * peaks)).max(axis=1, keepdims=True)
    # Where the items differ only by rounding, scaling up would turn that into preference.
    distinct = spread > 1e-9 * np.abs(highest).max(axis=1, keepdims=True)
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=distinct)
    return np.hstack([scale * tastes, peaks - scale * highest]), best_items
