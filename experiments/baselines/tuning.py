"""The agents that are compared, and the six settings that each may choose from."""

import itertools
import math
from collections.abc import Callable

from experiments.reporter import OURS
from experiments.runner import TUNING_SEEDS, Runner
from torchlbc import DivergenceError

COLOURS = {
    OURS: "C0",
    "RLSVI": "C1",
    "RLSVI, clipped": "C5",
    "LSVI-UCB": "C2",
    "ε-greedy": "C3",
    "R-max": "C4",
}


def candidates(largest_reward: float, noise: float, horizon: int) -> dict[str, list[str]]:
    """Overrides by agent, for a task with rewards of this size and standard deviation.

    RLSVI and LSVI-UCB get three widths of their confidence, each with two widths of the prior,
    which is width/√ridge. A narrow confidence under a wide prior comes close to our own noise.
    """
    widths = [noise * each for each in (0.3, 1, 3)] if noise else []
    widths = widths or [largest_reward * each for each in (1e-5, 1e-3, 1e-1)]

    def ridges(widest: float) -> list[tuple[float, str]]:
        pairs = itertools.product(widths, (largest_reward, largest_reward * widest))
        return [(width, f"agent.ridge={(width / prior) ** 2:.2g}") for width, prior in pairs]

    rlsvi = [f"agent=rlsvi agent.sigma={width:.2g} {ridge}" for width, ridge in ridges(horizon)]
    ours = [f"agent.reward_noise={noise * each:.2g}" for each in (0.3, 0.5, 0.7, 1, 1.5)]
    if not noise:
        ours = [f"agent.noise=flat agent.sigma={largest_reward * 10**k:.2g}" for k in range(-2, 3)]
    return {
        OURS: ["", *ours],
        "RLSVI": [f"{each} agent.clip=false" for each in rlsvi],
        "RLSVI, clipped": rlsvi,
        "LSVI-UCB": [
            f"agent=lsvi_ucb agent.bonus={width / largest_reward:.2g} {ridge}"
            # A bonus under the cost of a whole episode never pays for the trip.
            for width, ridge in ridges(10 * horizon)
        ],
        "ε-greedy": [
            f"agent=epsilon_greedy agent.epsilon={epsilon} agent.ridge={ridge}"
            for epsilon in (0.003, 0.03, 0.3)
            for ridge in (1e-6, 0.1)
        ],
        "R-max": [
            f"agent=rmax agent.known_after={count}" for count in ((1, 2, 4) if noise else (1,))
        ],
    }


def tuned(runner: Runner, settings: list[str], cost: Callable[[str, int], float]) -> str:
    """The setting of least mean cost on the tuning seeds, which are never reported on."""

    def total(setting: str) -> float:
        try:
            return sum(cost(setting, seed) for seed in runner.pick(TUNING_SEEDS, TUNING_SEEDS[:1]))
        except DivergenceError:
            return math.inf

    return min(runner.pick(settings, settings[:2]), key=total) if settings[1:] else settings[0]


def shown(setting: str) -> str:
    kept = [each for each in setting.split() if not each.startswith("agent=")]
    return f"`{' '.join(kept).replace('agent.', '')}`" if kept else "defaults"
