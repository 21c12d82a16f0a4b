"""Run a home battery for a day, with solar panels and time-of-use prices.

The state is the hour, the stored energy in kWh, and how sunny the day is. The action is the
charging power in kW, and the reward is the cents saved against having no battery.
"""

import math
from collections.abc import Callable
from functools import cache

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from torchlbc.envs import from_functions

HORIZON = 48
STEP_HOURS = 24 / HORIZON
CAPACITY = 10.0  # kWh
MAX_POWER = 3.0  # kW
#: The share of the energy that is kept in charging, and again in discharging.
EFFICIENCY = 0.95
#: The wear of the battery, in cents for each kWh in or out.
WEAR_COST = 1.5
#: What the grid pays for exported energy, in cents/kWh.
FEED_IN_PRICE = 5.0


def price(hour: float) -> float:
    """Return the price of imported energy, in cents/kWh."""
    if 17 <= hour < 21:
        return 45.0
    if 7 <= hour < 9:
        return 32.0
    return 12.0 if hour < 6 else 24.0


def net_load(hour: float, sunniness: float) -> float:
    """Return the household's load less its solar power, in kW."""
    morning_peak = 1.4 * math.exp(-(((hour - 7.5) / 1.2) ** 2))
    evening_peak = 2.2 * math.exp(-(((hour - 19) / 1.8) ** 2))
    load = 0.4 + morning_peak + evening_peak
    if 7 <= hour <= 18:
        load -= 4.0 * sunniness * math.sin(math.pi * (hour - 7) / 11)
    return load


def bill(hour: float, imported: ArrayLike) -> np.ndarray:
    """Return the cents paid for importing this many kW for a step."""
    bought = price(hour) * np.maximum(imported, 0)
    return STEP_HOURS * (bought + FEED_IN_PRICE * np.minimum(imported, 0))


def charge(
    hour: float, stored: ArrayLike, sunniness: float, power: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return the energy stored after a step, and the cents saved. Arrays are broadcast."""
    lowest = np.maximum(-MAX_POWER, -stored * EFFICIENCY / STEP_HOURS)
    highest = np.minimum(MAX_POWER, (CAPACITY - stored) / EFFICIENCY / STEP_HOURS)
    power = np.clip(power, lowest, highest)
    load = net_load(hour, sunniness)
    saving = bill(hour, load) - bill(hour, load + power) - WEAR_COST * STEP_HOURS * np.abs(power)
    return stored + STEP_HOURS * np.where(power > 0, power * EFFICIENCY, power / EFFICIENCY), saving


def start(generator: np.random.Generator) -> np.ndarray:
    return np.array([0.0, generator.uniform(0, 4), generator.uniform(0.1, 1.0)])


def step(state: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Do as `charge` does for one state, in plain floats, which takes a fifth of the time."""
    hour, stored, sunniness = map(float, state)
    lowest = max(-MAX_POWER, -stored * EFFICIENCY / STEP_HOURS)
    highest = min(MAX_POWER, (CAPACITY - stored) / EFFICIENCY / STEP_HOURS)
    power = min(max(float(action[0]), lowest), highest)
    load = net_load(hour, sunniness)
    without, paid = (kw * (price(hour) if kw > 0 else FEED_IN_PRICE) for kw in (load, load + power))
    saving = STEP_HOURS * (without - paid - WEAR_COST * abs(power))
    stored += STEP_HOURS * (power * EFFICIENCY if power > 0 else power / EFFICIENCY)
    hour += STEP_HOURS
    return np.array([hour, stored, sunniness]), saving, hour >= 24


def make() -> gym.Env:
    actions = {"low": [-MAX_POWER], "high": [MAX_POWER]}
    return gym.wrappers.TimeLimit(from_functions(start, step, actions, HORIZON), HORIZON)


def self_consumption(state: np.ndarray) -> np.ndarray:
    """Store any surplus and cover any deficit, which is the rule that inverters ship with."""
    hour, _, sunniness = state
    return np.clip([-net_load(hour, sunniness)], -MAX_POWER, MAX_POWER)


def controller() -> Callable[[np.ndarray], np.ndarray]:
    return self_consumption


def dynamic_programming() -> Callable[[np.ndarray], np.ndarray]:
    """Return a nearly optimal policy, by backward induction on a grid of energies and powers."""
    energies = np.linspace(0, CAPACITY, 101)
    powers = np.linspace(-MAX_POWER, MAX_POWER, 121)

    @cache
    def values(sunniness: float) -> np.ndarray:
        table = np.zeros((HORIZON + 1, len(energies)))
        for index in reversed(range(HORIZON)):
            stored, savings = charge(index * STEP_HOURS, energies[:, None], sunniness, powers)
            table[index] = (savings + np.interp(stored, energies, table[index + 1])).max(axis=1)
        return table

    def policy(state: np.ndarray) -> np.ndarray:
        hour, stored, sunniness = map(float, state)
        stored, savings = charge(hour, stored, sunniness, powers)
        next_values = values(sunniness)[round(hour / STEP_HOURS) + 1]
        return powers[[np.argmax(savings + np.interp(stored, energies, next_values))]]

    return policy
