"""The matrices of linear systems x' = Ax + Bu with cost xᵀQx + uᵀRu + 2xᵀNu."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchlbc.errors import InputError

# Loose enough for matrices that were computed in float32.
_ROUNDING = 1e-6


class System(NamedTuple):
    """A (n, n), B (n, m), Q (n, n), R (m, m), and the half-width of the box of starts.

    The cross term N (n, m) and the terminal cost Qf (n, n) are None where there is none.
    """

    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    start_bound: float = 1.0
    N: np.ndarray | None = None
    Qf: np.ndarray | None = None


def random_system(
    state_dim: int, action_dim: int, spectral_radius: float, generator: np.random.Generator
) -> System:
    """Gaussian dynamics, with A scaled to the given spectral radius, and unit costs."""
    A = generator.standard_normal((state_dim, state_dim))
    A *= spectral_radius / np.abs(np.linalg.eigvals(A)).max()
    B = generator.standard_normal((state_dim, action_dim)) / np.sqrt(action_dim)
    return System(A, B, np.eye(state_dim), np.eye(action_dim))


def double_integrator() -> System:
    """A unit mass with state (position, velocity), pushed by a force held for 0.1 s."""
    dt = 0.1
    A = np.array([[1, dt], [0, 1]])
    B = np.array([[dt**2 / 2], [dt]])
    return System(A, B, np.eye(2), np.array([[0.1]]))


def cart_pole() -> System:
    """A point mass on a pole on a cart, linearised about upright, in Euler steps of 0.05 s.

    The state is (position, velocity, angle, angular velocity), and the action a force on the cart.
    """
    dt, gravity, cart_mass, pole_mass, length = 0.05, 9.81, 1.0, 0.1, 0.5
    drift = np.zeros((4, 4))
    drift[0, 1] = drift[2, 3] = 1
    drift[1, 2] = -gravity * pole_mass / cart_mass
    drift[3, 2] = gravity * (cart_mass + pole_mass) / (cart_mass * length)
    push = np.array([[0], [1], [0], [-1 / length]]) / cart_mass
    Q = np.diag([1.0, 1.0, 10.0, 1.0])
    return System(np.eye(4) + dt * drift, dt * push, Q, np.array([[0.1]]), start_bound=0.1)


def checked_system(matrices: Mapping[str, Any]) -> System:
    """A user's A, B, Q and R, if they make a regulator with a unique optimum."""
    missing = [name for name in "ABQR" if matrices.get(name) is None]
    if missing:
        raise InputError(f"The system lacks {', '.join(missing)}. Give all of A, B, Q and R.")
    A, B, Q, R = (_matrix(name, matrices[name]) for name in "ABQR")
    n, m = len(A), B.shape[1]
    for name, matrix, shape in zip(
        "ABQR", (A, B, Q, R), [(n, n), (n, m), (n, n), (m, m)], strict=True
    ):
        if matrix.shape != shape:
            raise InputError(
                f"{name} has shape {matrix.shape}, expected {shape}. For n states and m inputs, "
                "make A and Q (n, n), B (n, m) and R (m, m)."
            )
    Q, R = _symmetric("Q", Q), _symmetric("R", R)
    _require_semidefinite("Q", Q, np.abs(Q).max())
    if (lowest := np.linalg.eigvalsh(R)[0]) <= m * np.finfo(float).eps * np.abs(R).max():
        raise InputError(f"R has the eigenvalue {lowest:.3g}. Make it positive definite.")
    return System(A, B, Q, R)


def with_costs(system: System, N: Any, Qf: Any) -> System:
    """The system with a user's cross term and terminal cost, either of which may be None."""
    n, m = system.B.shape
    if N is not None:
        N = _matrix("N", N)
        if N.shape == (1, 1) and not N.any():  # MATLAB's way to say that there is none.
            N = np.zeros((n, m))
        if N.shape != (n, m):
            raise InputError(
                f"N has shape {N.shape}, expected {(n, m)}. It is the cross term of the cost, "
                "2xᵀNu. Give a number of steps as horizon."
            )
        reduced = system.Q - N @ np.linalg.solve(system.R, N.T)
        _require_semidefinite("With the cross term N, Q − NR⁻¹Nᵀ", reduced, np.abs(system.Q).max())
    if Qf is not None:
        Qf = _matrix("Qf", Qf)
        if Qf.shape != (n, n):
            raise InputError(f"Qf has shape {Qf.shape}, expected {(n, n)}. Give it Q's shape.")
        Qf = _symmetric("Qf", Qf)
        _require_semidefinite("Qf", Qf, np.abs(Qf).max())
    return system._replace(N=N, Qf=Qf)


def _require_semidefinite(name: str, matrix: np.ndarray, scale: float) -> None:
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING * scale:
        raise InputError(f"{name} has the eigenvalue {lowest:.3g}. Make it positive semidefinite.")


def _matrix(name: str, value: Any) -> np.ndarray:
    try:
        matrix = np.array(value)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Make them equal.") from None
    if matrix.dtype.kind not in "fiu":
        raise InputError(f"{name} holds something other than real numbers. Give numbers only.")
    if matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(
            f"{name} has shape {matrix.shape}. Give a matrix as a list of rows, "
            "such as [[0], [1]] for one column."
        )
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(f"{name}[{row}, {column}] is {matrix[row, column]}. Make it finite.")
    return matrix.astype(np.float64)


def _symmetric(name: str, matrix: np.ndarray) -> np.ndarray:
    if np.abs(matrix - matrix.T).max() > _ROUNDING * np.abs(matrix).max():
        raise InputError(
            f"{name} is not symmetric. Use ({name} + {name}ᵀ)/2, which costs the same."
        )
    return (matrix + matrix.T) / 2
