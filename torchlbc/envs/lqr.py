"""The linear-quadratic regulator, with its Riccati solution."""

import math
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from torchlbc.envs import systems
from torchlbc.envs.checks import (
    action_vector,
    instance_generator,
    non_negative,
    require_room,
    whole_number,
)
from torchlbc.errors import InputError
from torchlbc.files.arrays import read_npz

_PRESETS = {"double_integrator": systems.double_integrator, "cart_pole": systems.cart_pole}


class LQR(gym.Env):
    """x' = Ax + Bu with reward −(xᵀQx + uᵀRu), from starts uniform in ±`start_bound`.

    Actions are clipped to ±`action_bound`. A preset, or matrices given directly or in an .npz
    `file`, bring their own sizes: `state_dim`, `action_dim`, `spectral_radius` and `instance`
    shape only the random system.
    """

    metadata = {"render_modes": [], "features": "quadratic"}  # noqa: RUF012

    def __init__(
        self,
        state_dim: int = 4,
        action_dim: int = 2,
        system: str = "random",
        spectral_radius: float = 1.1,
        cost_noise: float = 0.0,
        action_bound: float | None = 10.0,
        horizon: int = 20,
        instance: int = 0,
        A: Any = None,
        B: Any = None,
        Q: Any = None,
        R: Any = None,
        file: str | Path | None = None,
    ) -> None:
        n, m = whole_number("state_dim", state_dim), whole_number("action_dim", action_dim)
        radius = non_negative("spectral_radius", spectral_radius)
        self.cost_noise = non_negative("cost_noise", cost_noise)
        self.horizon = whole_number("horizon", horizon)
        self.action_bound = _checked_bound(action_bound)
        generator = instance_generator(instance)

        matrices = _chosen_system(system, {"A": A, "B": B, "Q": Q, "R": R}, file)
        if matrices is None:
            require_room((self.horizon + 4) * (n + m) ** 2, "state_dim, action_dim or horizon")
            matrices = systems.random_system(n, m, radius, generator)
        self.A, self.B, self.Q, self.R, self.start_bound = matrices
        self.state_dim, self.action_dim = n, m = self.B.shape
        self.observation_space = spaces.Box(-np.inf, np.inf, (n,), np.float64)
        self.action_space = spaces.Box(-self.action_bound, self.action_bound, (m,), np.float64)
        self._state: np.ndarray = np.zeros(n)
        # Both are indexed by the number of steps left.
        self._cost_to_go = [np.zeros((n, n))]
        self._gains = [np.zeros((m, n))]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self.np_random.uniform(-self.start_bound, self.start_bound, (self.state_dim,))
        return self._state.copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        x, u = self._state, action_vector(action, self.action_dim, self.action_bound)
        mean = -float(x @ self.Q @ x + u @ self.R @ u)
        self._state = self.A @ x + self.B @ u
        reward = mean + self.cost_noise * self.np_random.standard_normal()
        return self._state.copy(), reward, False, False, {"mean_reward": mean}

    def optimal_gains(self, horizon: int) -> np.ndarray:
        """K, (H, m, n): without a bound, the optimal control at step h is u = −K[h] x."""
        self._solve_riccati(whole_number("horizon", horizon))
        return np.array(self._gains[horizon:0:-1])

    def optimal_value(self, observation: Any, horizon: int) -> float | None:
        """V* = −xᵀPx, or None if the controls that reach it would break the bound."""
        self._solve_riccati(horizon)
        x = start = np.asarray(observation, dtype=np.float64)
        for gain in self._gains[horizon:0:-1]:
            u = -gain @ x
            if np.abs(u).max() > self.action_bound:
                return None
            x = self.A @ x + self.B @ u
        return -float(start @ self._cost_to_go[horizon] @ start)

    def _solve_riccati(self, horizon: int) -> None:
        A, B, Q, R = self.A, self.B, self.Q, self.R
        while len(self._gains) <= horizon:
            P = self._cost_to_go[-1]
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            closed_loop = A - B @ K
            # A sum of semidefinite terms, so that rounding cannot make P indefinite.
            self._cost_to_go.append(Q + K.T @ R @ K + closed_loop.T @ P @ closed_loop)
            self._gains.append(K)


def _checked_bound(bound: float | None) -> float:
    if bound is None or bound == math.inf:
        return math.inf
    if non_negative("action_bound", bound) == 0:
        raise InputError("action_bound is 0. Make it positive, or None (null) for no bound.")
    return float(bound)


def _chosen_system(
    name: str, matrices: dict[str, Any], file: str | Path | None
) -> systems.System | None:
    """The preset or the user's own system; None asks for a random one."""
    names = ["random", *_PRESETS]
    if name not in names:
        raise InputError(f"system is {name!r}. Choose one of {', '.join(names)}.")
    given = any(matrix is not None for matrix in matrices.values())
    if given + (file is not None) + (name != "random") > 1:
        raise InputError(
            "The system is described twice. Give only one of a preset system, "
            "the matrices A, B, Q and R, or a file."
        )
    if file is not None:
        return systems.checked_system(read_npz(file, names=list("ABQR")))
    if given:
        return systems.checked_system(matrices)
    return _PRESETS[name]() if name in _PRESETS else None
