"""What to say when training has got nowhere."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchlbc.agents.agent import FIRST_EPISODES, Agent
from torchlbc.oracles.argmax.index import Index

# From this many items, scoring them takes most of an episode's time.
_INDEX_PAYS = 100_000
_ADVICE = (
    "The run ended no better than its first episodes. Unless those were already good: train longer "
    "with {}; run {}, which tests that the observation decides what happens next; and if rewards "
    "are rare, reward progress too, or start nearer the goal."
)
FOR_COMMANDS = _ADVICE.format("resume=", "torchlbc check")
FOR_PYTHON = _ADVICE.format("another fit", "torchlbc.check_problem")


def got_nowhere(
    first: Sequence[float], episodes: int, returns: Any, regrets: Any, best_known: float | None
) -> bool:
    """Whether training ended within chance of where it began, and is not optimal.

    Args:
        first: The returns of the agent's first episodes.
        episodes: How many it has had.
        returns: Those of its latest episodes, whose last fifth is judged.
        regrets: Of the same episodes; NaN or None where unknown.
        best_known: What its data offers, which counts as reached.
    """
    if min(len(first), len(returns)) < FIRST_EPISODES:
        return False
    start, last = np.array(first[: max(3, episodes // 10)]), max(3, len(returns) // 5)
    returns, regrets = (np.array(each[-last:], dtype=float) for each in (returns, regrets))
    if (regrets <= 1e-9 * np.abs(returns)).mean() >= 0.5:
        return False
    # Some late episodes still explore, which the median leaves out.
    reached = max(returns.mean(), np.median(returns))
    reached = reached if best_known is None else max(reached, best_known)
    chance = start.std() / math.sqrt(len(start)) + 1e-6 * abs(start.mean())
    return bool(reached <= start.mean() + chance)


def index_hint(agent: Agent) -> str | None:
    count, recipe = agent.features.actions.count, agent.recipe
    usable = Index().obstacle(agent.features) is None and recipe.agent.kind != "lsvi_ucb"
    if not (usable and recipe.argmax.kind == "enumerate" and count >= _INDEX_PAYS):
        return None
    return f"Every step scores all {count:,} items. oracle/argmax=index would be faster."


def trusted_best(agent: Agent) -> float | None:
    """The best known return, unless the dynamics have contradicted themselves."""
    return None if "dynamics" in agent.contradictions else agent.best_known_return
