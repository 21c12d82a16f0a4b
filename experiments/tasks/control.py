"""The control tasks, and the record of a training run on one."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from experiments.runner import Runner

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


@dataclass
class Records:
    """One part's trials by label and seed, as the runner keeps them."""

    runner: Runner
    part: str

    def ensure(self, label: str, seed: int, train: Callable[[int], Trial]) -> Trial:
        """The stored trial, which is run first if there is none."""
        return Trial(**self.runner.keep(f"{self.part}/{label}/{seed}", lambda: asdict(train(seed))))

    def trials(self, label: str, seeds: Iterable[int]) -> list[Trial]:
        rows = self.runner.read()
        runs = (f"{self.part}/{label}/{seed}" for seed in seeds)
        found = (rows[run] for run in runs if run in rows)
        return [Trial(**{key: row[key] for key in row if key != "run"}) for row in found]

    @property
    def labels(self) -> list[str]:
        runs = (run.split("/") for run in self.runner.read())
        return list(dict.fromkeys(label for part, label, _ in runs if part == self.part))
