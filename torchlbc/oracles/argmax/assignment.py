"""The best assignment of items to a slate's places, by gains that count in a strict order."""

import numpy as np
import torch
from torch import Tensor

from torchlbc.oracles.heads import ROUNDING, Tiers


def best_assignment(gains: Tensor, tiers: Tiers) -> Tensor:
    """Return a distinct item (places,) for each place, by their gains (K, places, items).

    This is lexicographic linear assignment, with one call of SciPy's solver for each tier. By
    complementary slackness, a tier's best assignments are those that use only pairs with no
    reduced cost, and every item that has a price. The next tier chooses among those.
    """
    from scipy.optimize import linear_sum_assignment

    tables, (places, count) = gains.cpu().numpy(), gains.shape[1:]
    usable = np.ones((places, count), dtype=bool)
    required = np.zeros(count, dtype=bool)
    chosen = np.arange(places)
    for column, tolerance in tiers:
        table = tables[column] - tables[column].min(axis=1, keepdims=True)
        if (spread := table.max()) <= tolerance:
            continue
        # The bonus exceeds all that the other gains can add up to, so no required item is left out.
        bonus = 2 * places * spread
        table = np.where(usable, table + np.where(required, bonus, 0.0), -np.inf)
        chosen = linear_sum_assignment(table, maximize=True)[1]
        tolerance = max(tolerance, ROUNDING * spread)
        prices = _item_prices(table, chosen)
        surplus = table - prices
        usable = surplus >= surplus[np.arange(places), chosen, None] - tolerance
        required = prices > tolerance
        if usable.sum() == places:
            break
    return torch.as_tensor(chosen, device=gains.device)


def _item_prices(table: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the least prices (items,) at which no place prefers another item to its `chosen` one.

    They are the dual variables of the optimal assignment, found by the Bellman-Ford algorithm.
    """
    among_chosen = table[:, chosen]
    # Entry (i, j) is what place i would gain by taking the item of place j.
    envy = among_chosen - among_chosen.diagonal()[:, None]
    of_chosen = np.zeros(len(chosen))
    for _ in chosen:
        raised = (envy + of_chosen[:, None]).max(axis=0)
        if (raised == of_chosen).all():
            break
        of_chosen = raised
    prices = np.zeros(table.shape[1])
    prices[chosen] = of_chosen
    return prices
