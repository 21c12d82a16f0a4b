"""The matrices of linear systems x' = Ax + Bu with cost xᵀQx + uᵀRu + 2xᵀNu."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchlbc.errors import InputError

# The relative tolerance of symmetry and definiteness, which allows for matrices made in float32.
_ROUNDING = 1e-6


class System(NamedTuple):
    """The matrices A (n, n), B (n, m), Q (n, n) and R (m, m), and a bound on a start's entries."""

    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    start_bound: float = 1.0


def random_system(
    state_dim: int, action_dim: int, spectral_radius: float, generator: np.random.Generator
) -> System:
    """Draw Gaussian dynamics with the given spectral radius, and give them unit costs."""
    A = generator.standard_normal((state_dim, state_dim))
    A *= spectral_radius / np.abs(np.linalg.eigvals(A)).max()
    B = generator.standard_normal((state_dim, action_dim)) / np.sqrt(action_dim)
    return System(A, B, np.eye(state_dim), np.eye(action_dim))


def double_integrator() -> System:
    """Return a unit mass with state (position, velocity), pushed by a force held for 0.1 s."""
    dt = 0.1
    A = np.array([[1, dt], [0, 1]])
    B = np.array([[dt**2 / 2], [dt]])
    return System(A, B, np.eye(2), np.array([[0.1]]))


def cart_pole() -> System:
    """Return a pole on a cart, linearised about upright, in Euler steps of 0.05 s.

    The state is (position, velocity, angle, angular velocity), and the action a force on the cart.
    """
    dt = 0.05
    gravity = 9.81
    cart_mass = 1.0
    pole_mass = 0.1
    length = 0.5
    drift = np.zeros((4, 4))
    drift[[0, 2], [1, 3]] = 1
    drift[1, 2] = -gravity * pole_mass / cart_mass
    drift[3, 2] = gravity * (cart_mass + pole_mass) / (cart_mass * length)
    push = np.array([[0], [1], [0], [-1 / length]]) / cart_mass
    Q = np.diag([1.0, 1.0, 10.0, 1.0])
    return System(np.eye(4) + dt * drift, dt * push, Q, np.array([[0.1]]), start_bound=0.1)


def checked_system(matrices: Mapping[str, Any]) -> System:
    """Return a user's A, B, Q and R, if they make a regulator with a unique optimum."""
    missing = [name for name in "ABQR" if matrices.get(name) is None]
    if missing:
        raise InputError(f"The system lacks {', '.join(missing)}. Give all of A, B, Q and R.")
    A, B = (_matrix(name, matrices[name]) for name in "AB")
    n = len(A)
    m = B.shape[1]
    _require_shape("A", A, (n, n))
    _require_shape("B", B, (n, m))
    Q = _cost_matrix("Q", matrices["Q"], n)
    R = _cost_matrix("R", matrices["R"], m)
    _require_semidefinite("Q", Q, np.abs(Q).max())
    if (lowest := np.linalg.eigvalsh(R)[0]) <= m * np.finfo(float).eps * np.abs(R).max():
        raise InputError(f"R has the eigenvalue {lowest:.3g}. Make it positive definite.")
    return System(A, B, Q, R)


def checked_cross_term(system: System, value: Any) -> np.ndarray:
    """Return a user's cross term N (n, m), which is zero if they gave none."""
    N = None if value is None else _matrix("N", value)
    if N is None or (N.shape == (1, 1) and not N.any()):  # MATLAB writes 0 for none.
        return np.zeros_like(system.B)
    if N.shape != system.B.shape:
        raise InputError(
            f"N has shape {N.shape}, expected {system.B.shape}. It is the cross term of the cost, "
            "2xᵀNu. Give a number of steps as horizon."
        )
    reduced = system.Q - N @ np.linalg.solve(system.R, N.T)
    _require_semidefinite("With the cross term N, Q − NR⁻¹Nᵀ", reduced, np.abs(system.Q).max())
    return N


def checked_terminal_cost(system: System, value: Any) -> np.ndarray:
    Qf = _cost_matrix("Qf", value, len(system.A))
    _require_semidefinite("Qf", Qf, np.abs(Qf).max())
    return Qf


def _require_shape(name: str, matrix: np.ndarray, shape: tuple[int, int]) -> None:
    if matrix.shape != shape:
        raise InputError(
            f"{name} has shape {matrix.shape}, expected {shape}. For n states and m inputs, make "
            "A, Q and Qf (n, n), B (n, m) and R (m, m)."
        )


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


def _cost_matrix(name: str, value: Any, size: int) -> np.ndarray:
    """Return a square matrix that is symmetric within rounding, made exactly so."""
    matrix = _matrix(name, value)
    _require_shape(name, matrix, (size, size))
    if np.abs(matrix - matrix.T).max() > _ROUNDING * np.abs(matrix).max():
        raise InputError(
            f"{name} is not symmetric. Use ({name} + {name}ᵀ)/2, which costs the same."
        )
    return (matrix + matrix.T) / 2
