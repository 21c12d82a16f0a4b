"""The linear-quadratic regulator, with its Riccati solution."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from torchlbc.envs import systems
from torchlbc.envs.builtin import (
    BuiltInEnv,
    ResetResult,
    StepResult,
    action_vector,
    check_size,
    instance_generator,
    non_negative,
)
from torchlbc.errors import InputError
from torchlbc.files.system import read_system
from torchlbc.settings import whole_number

_PRESETS = {"double_integrator": systems.double_integrator, "cart_pole": systems.cart_pole}
# This is 1 TiB of float64, which quadratic features' Gram matrix reaches at about 860 variables.
_MAX_GRAM_NUMBERS = 2**37


class LQR(BuiltInEnv):
    """The system x' = Ax + Bu with reward −(xᵀQx + uᵀRu + 2xᵀNu), started in ±`start_bound`.

    Actions are clipped to ±`action_bound`. A preset, or matrices given directly or in a
    `file`, bring their own sizes: `state_dim`, `action_dim`, `spectral_radius` and `instance`
    shape only the random system. `N` and `Qf` can be added to any system.

    With a terminal cost `Qf`, step number `horizon` also costs x'ᵀQf x', and ends the episode.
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
        N: Any = None,
        Qf: Any = None,
    ) -> None:
        n = whole_number("state_dim", state_dim, 1)
        m = whole_number("action_dim", action_dim, 1)
        radius = non_negative("spectral_radius", spectral_radius)
        self.cost_noise = non_negative("cost_noise", cost_noise)
        self.horizon = whole_number("horizon", horizon, 1)
        bound = _checked_bound(action_bound)
        self.action_bound = bound
        generator = instance_generator(instance)

        given = _given_matrices(system, {"A": A, "B": B, "Q": Q, "R": R, "N": N, "Qf": Qf}, file)
        if system in _PRESETS:
            matrices = _PRESETS[system]()
        elif given.keys() & set("ABQR"):
            matrices = systems.checked_system(given)
        else:
            _require_learnable(n, m)
            check_size((self.horizon + 4) * (n + m) ** 2, "state_dim, action_dim or horizon")
            matrices = systems.random_system(n, m, radius, generator)
        self.A, self.B, self.Q, self.R, self.start_bound = matrices
        self.N = systems.checked_cross_term(matrices, given.get("N"))
        self.Qf: Any = None
        if "Qf" in given:
            self.Qf = systems.checked_terminal_cost(matrices, given["Qf"])
            self.metadata = self.metadata | {"depends_on_step": True}
        self.state_dim, self.action_dim = self.B.shape
        self.observation_space = spaces.Box(-np.inf, np.inf, (self.state_dim,), np.float64)
        self.action_space = spaces.Box(-bound, bound, (self.action_dim,), np.float64)
        self._state: np.ndarray = np.zeros(self.state_dim)
        self._steps = 0
        self._solutions: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _start_episode(self) -> ResetResult:
        self._state = self.np_random.uniform(-self.start_bound, self.start_bound, (self.state_dim,))
        self._steps = 0
        return self._state.copy(), {}

    def step(self, action: Any) -> StepResult:
        x = self._state
        u = action_vector(action, self.action_dim, self.action_bound)
        mean = -float(x @ self.Q @ x + u @ self.R @ u + 2 * x @ self.N @ u)
        self._state = self.A @ x + self.B @ u
        self._steps += 1
        terminated = self.Qf is not None and self._steps >= self.horizon
        if terminated:
            mean -= float(self._state @ self.Qf @ self._state)
        reward = mean + self.cost_noise * self.np_random.standard_normal()
        return self._state.copy(), reward, terminated, False, {"mean_reward": mean}

    def optimal_gains(self, horizon: int) -> np.ndarray:
        """Return K (H, m, n). Without a bound, the optimal control at step h is u = −K[h] x."""
        horizon = whole_number("horizon", horizon, 1)
        if self.Qf is not None and horizon != self.horizon:
            raise InputError(
                f"The terminal cost falls due after {self.horizon} steps, not {horizon}. "
                f"Make the environment with horizon={horizon}."
            )
        return self._riccati(horizon)[1].copy()

    def optimal_value(self, observation: Any, horizon: int) -> float | None:
        """Return V* = −xᵀPx for `horizon` steps, or None if its controls would break the bound."""
        P, gains = self._riccati(horizon if self.Qf is None else min(horizon, self.horizon))
        start = np.asarray(observation, dtype=np.float64)
        x = start
        for gain in gains:
            u = -gain @ x
            if np.abs(u).max() > self.action_bound:
                return None
            x = self.A @ x + self.B @ u
        return -float(start @ P @ start)

    def _riccati(self, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """Run the Riccati recursion, and return the first step's P and every step's gain."""
        if horizon not in self._solutions:
            A, B, Q, R, N = self.A, self.B, self.Q, self.R, self.N
            P = self.Qf if self.Qf is not None and horizon == self.horizon else np.zeros_like(A)
            gains = np.empty((horizon, *B.T.shape))
            for step in reversed(range(horizon)):
                K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
                gains[step] = K
                closed_loop = A - B @ K
                # This is the Joseph form, which keeps P semidefinite despite rounding.
                P = Q + K.T @ R @ K - N @ K - K.T @ N.T + closed_loop.T @ P @ closed_loop
            self._solutions = {horizon: (P, gains)}
        return self._solutions[horizon]


def _checked_bound(bound: float | None) -> float:
    if bound is None or bound == math.inf:
        return math.inf
    if non_negative("action_bound", bound) == 0:
        raise InputError("action_bound is 0. Make it positive, or None (null) for no bound.")
    return float(bound)


def _require_learnable(n: int, m: int) -> None:
    """Refuse a size that no agent could hold, before the eigenvalues of A take minutes."""
    features = math.comb(n + m + 2, 2)
    if features**2 > _MAX_GRAM_NUMBERS:
        raise InputError(
            f"{n} states and {m} inputs have {features:,} quadratic features, for which an agent "
            f"would need {features**2 // 2**27:,} GiB or more. Lower state_dim or action_dim."
        )


def _given_matrices(
    name: str, arguments: dict[str, Any], file: str | Path | None
) -> dict[str, Any]:
    """Return the user's matrices, from the arguments and the file together."""
    names = ["random", *_PRESETS]
    if name not in names:
        raise InputError(f"system is {name!r}. Choose one of {', '.join(names)}.")
    given = {key: matrix for key, matrix in arguments.items() if matrix is not None}
    sources = [bool(given.keys() & set("ABQR")), file is not None, name != "random"]
    if sources.count(True) > 1:
        raise InputError(
            "The system is described twice. Give only one of a preset system, "
            "the matrices A, B, Q and R, or a file."
        )
    stored = {} if file is None else read_system(file)
    if twice := sorted(given.keys() & stored.keys()):
        raise InputError(f"{twice[0]} is given twice, as an argument and in {file}. Give only one.")
    return given | stored
