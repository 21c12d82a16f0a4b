"""Tasks in which the offered list is the work that is left, each with a classic rule."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

_LONGEST_OPERATION = 99


class Listed(gym.Env):
    """Offers a row of plain numbers for each piece of work. An action is one of those rows."""

    metadata = {"render_modes": [], "action_candidates": True}  # noqa: RUF012
    horizon: int

    def __init__(self, entries: int, columns: int) -> None:
        self.observation_space = spaces.Box(-np.inf, np.inf, (entries,), np.float64)
        self.action_space = spaces.Box(-np.inf, np.inf, (columns,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.draw()
        return self._shown()

    def step(self, action):
        reward = self.do(int(self.open[(self.rows == action).all(axis=1).argmax()]))
        observation, info = self._shown()
        return observation, float(reward), not len(self.open), False, info

    def _shown(self) -> tuple[np.ndarray, dict[str, Any]]:
        observation, self.open, self.rows = self.view()
        return np.array(observation, dtype=float), {"action_candidates": self.rows}

    def draw(self) -> None:
        """Begin a new instance."""
        raise NotImplementedError

    def do(self, piece: int) -> float:
        """Do a piece of work, and give the reward."""
        raise NotImplementedError

    def view(self) -> tuple[Sequence[float], np.ndarray, np.ndarray]:
        """The observation, the numbers (C,) of the open pieces, and their rows (C, ·)."""
        raise NotImplementedError

    def rule(self) -> np.ndarray:
        """The row that the classic rule takes."""
        raise NotImplementedError


class Shop(NamedTuple):
    """For each job and each of its operations in order, (J, M): the machine and the duration."""

    machines: np.ndarray
    durations: np.ndarray


def random_shop(jobs: int, machines: int, generator: np.random.Generator) -> Shop:
    """By Taillard's recipe."""
    orders = generator.permuted(np.tile(np.arange(machines), (jobs, 1)), axis=1)
    return Shop(orders, generator.integers(1, _LONGEST_OPERATION + 1, (jobs, machines)))


class JobShop(Listed):
    """Each step puts a job's next operation at the end of its machine's queue.

    The return is −makespan, over the most work that any job or machine has. A row has the
    operation's duration, how much later it would start than the earliest one on offer, how long its
    machine would wait for it, its job's work and operations left, and its machine's work left.

    Args:
        shops: One shop, or the sizes (jobs, machines) from which each reset draws a new one.
    """

    def __init__(self, shops: Shop | Sequence[tuple[int, int]]) -> None:
        super().__init__(2, 6)
        self.shops = shops
        sizes = [shops.machines.shape] if isinstance(shops, Shop) else shops
        self.horizon = max(jobs * machines for jobs, machines in sizes)

    def draw(self) -> None:
        shop = self.shops
        if not isinstance(shop, Shop):
            shop = random_shop(*shop[self.np_random.integers(len(shop))], self.np_random)
        self.shop, (jobs, machines) = shop, shop.machines.shape
        self.done, self.job_free = np.zeros(jobs, dtype=int), np.zeros(jobs)
        self.machine_free, self.job_work = np.zeros(machines), shop.durations.sum(axis=1)
        self.machine_work = np.bincount(shop.machines.ravel(), shop.durations.ravel())
        self.bound = max(self.job_work.max(), self.machine_work.max())
        self.unit, self.makespan = shop.durations.mean(), 0.0

    def do(self, piece: int) -> float:
        machine, duration = (each[piece, self.done[piece]] for each in self.shop)
        end = max(self.job_free[piece], self.machine_free[machine]) + duration
        self.job_free[piece] = self.machine_free[machine] = end
        self.done[piece] += 1
        self.job_work[piece] -= duration
        self.machine_work[machine] -= duration
        before, self.makespan = self.makespan, max(self.makespan, end)
        return (before - self.makespan) / self.bound

    def view(self):
        operations = self.shop.machines.shape[1]
        jobs = np.flatnonzero(self.done < operations)
        machines, durations = (each[jobs, self.done[jobs]] for each in self.shop)
        starts = np.maximum(self.job_free[jobs], self.machine_free[machines])
        earliest = starts.min(initial=self.makespan)
        times = [durations, starts - earliest, starts - self.machine_free[machines]]
        work = [self.job_work[jobs], self.machine_work[machines]]
        rows = np.column_stack(
            [*np.divide(times, self.unit), *np.divide(work, self.bound), self.done[jobs]]
        )
        rows[:, -1] = 1 - rows[:, -1] / operations
        return (self.done.mean() / operations, (self.makespan - earliest) / self.bound), jobs, rows

    def rule(self) -> np.ndarray:
        """Most work remaining, without delay."""
        return self.rows[np.lexsort((-self.rows[:, 3], self.rows[:, 1]))[0]]


class Tour(Listed):
    """Visit random cities and return to the first. A row has a city's distance from here, from
    the first city, and its place."""

    def __init__(self, cities: int = 20) -> None:
        super().__init__(2, 4)
        self.horizon = cities - 1

    def draw(self) -> None:
        self.cities = self.np_random.random((self.horizon + 1, 2))
        self.left, self.here = np.arange(1, self.horizon + 1), 0

    def do(self, piece: int) -> float:
        length = self._distances(self.here)[piece]
        self.left, self.here = self.left[self.left != piece], piece
        return -length - self._distances(0)[piece] * (not len(self.left))

    def view(self):
        rows = np.column_stack([self._distances(self.here), self._distances(0), self.cities])
        return self.cities[self.here], self.left, rows[self.left]

    def rule(self) -> np.ndarray:
        """The nearest city."""
        return self.rows[self.rows[:, 0].argmin()]

    def _distances(self, city: int) -> np.ndarray:
        return np.linalg.norm(self.cities - self.cities[city], axis=1)


class Tardiness(Listed):
    """Order jobs on one machine. Each costs its weight for every unit of time that it ends late.

    A row has a job's duration, the time until it is due, and its weight."""

    def __init__(self, jobs: int = 20) -> None:
        super().__init__(1, 3)
        self.horizon = jobs

    def draw(self) -> None:
        generator, self.time, self.left = self.np_random, 0.0, np.arange(self.horizon)
        durations, weights = generator.uniform((0.01, 0.1), 1, (self.horizon, 2)).T
        dues = generator.uniform(0.2, 0.8, self.horizon) * durations.sum()
        self.jobs = np.column_stack([durations, dues, weights])

    def do(self, piece: int) -> float:
        duration, due, weight = self.jobs[piece]
        self.time, self.left = self.time + duration, self.left[self.left != piece]
        return -weight * max(0.0, self.time - due)

    def view(self):
        return (self.time,), self.left, self.jobs[self.left] - (0, self.time, 0)

    def rule(self) -> np.ndarray:
        """Apparent tardiness cost (Vepsalainen and Morton, 1987), looking two jobs ahead."""
        durations, dues, weights = self.rows.T
        slack = np.maximum(dues - durations, 0) / (2 * durations.mean())
        return self.rows[(weights / durations * np.exp(-slack)).argmax()]
