"""The control tasks, and the records of training runs on them."""

import json
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

WINDOW = 10
GREEDY_EPISODES = 100
UNTUNED_STEPS = 10_000
BASELINE_STEPS = 5000


class Task(NamedTuple):
    id: str
    level: float
    #: The steps within which the preset is meant to reach the level, if it has a preset.
    target: int | None = None


TASKS = {
    "mountain_car": Task("MountainCar-v0", -120, 3000),
    "pendulum": Task("Pendulum-v1", -200, 4000),
    "acrobot": Task("Acrobot-v1", -100, 10_000),
    "mountain_car_continuous": Task("MountainCarContinuous-v0", 90, 20_000),
    "cart_pole": Task("CartPole-v1", 195),
}


@dataclass
class Trial:
    """Each episode's return, and the steps and CPU seconds used by its end."""

    returns: list[float] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    diverged: bool = False
    #: The deployed policy's mean return at the end, where it was measured.
    greedy: float | None = None

    def record(self, total_reward: float, steps: int, seconds: float) -> None:
        self.returns.append(float(total_reward))
        self.steps.append(int(steps) + (self.steps[-1] if self.steps else 0))
        self.seconds.append(round(seconds, 2))

    def averages(self) -> list[float]:
        """The mean return of each run of ten episodes."""
        ends = range(WINDOW, len(self.returns) + 1)
        return [sum(self.returns[end - WINDOW : end]) / WINDOW for end in ends]

    def reached(self, level: float) -> int | None:
        """The index of the episode that ends the first ten in a row to average the level."""
        good = (index for index, mean in enumerate(self.averages()) if mean >= level)
        return next((index + WINDOW - 1 for index in good), None)


class Records:
    """One part's trials by label and seed, in a JSON file that is rewritten after each."""

    def __init__(self, path: Path, fresh: bool = False) -> None:
        self.path = path
        self.stored = json.loads(path.read_text("utf-8")) if path.exists() and not fresh else {}

    def ensure(self, label: str, seed: int, train: Callable[[int], Trial]) -> Trial:
        """The stored trial, which is run first if there is none."""
        trials = self.stored.setdefault(label, {})
        if str(seed) not in trials:
            trials[str(seed)] = asdict(train(seed))
            self.path.parent.mkdir(exist_ok=True)
            self.path.write_text(json.dumps(self.stored, separators=(",", ":")) + "\n", "utf-8")
            print(f"{label}, seed {seed}: done", flush=True)
        return Trial(**trials[str(seed)])

    def trials(self, label: str, seeds: Iterable[int]) -> list[Trial]:
        trials = self.stored.get(label, {})
        return [Trial(**trials[str(seed)]) for seed in seeds if str(seed) in trials]
