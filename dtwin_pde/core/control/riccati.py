"""Discrete Riccati equations, with no solution returned before it has been verified."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, NotStabilizableError
from dtwin_pde.systems.parametric import is_symmetric

DISCOUNT = 1 - 1e-5
"""Scales A and B, so that a neutral mode out of reach is left alone."""

_ACCURACY = 1e-8
_MARGIN = 1e-12


def solve_riccati(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """Return (X, K) such that u = K y minimises the sum of y'Qy + u'Ru for y⁺ = A y + B u.

    X solves A'XA - X - A'XB (R + B'XB)⁻¹ B'XA + Q = 0, and K = -(R + B'XB)⁻¹ B'XA. A solution
    is accepted once A + BK is stable and a Newton step would change X by less than 1e-8 of it.

    Raises:
        NotStabilizableError: no stabilising solution could be verified; the message says why.

    >>> X, K = solve_riccati([[2.0]], [[1.0]], [[0.0]], [[1.0]])
    >>> X.round(9), K.round(9)
    (array([[3.]]), array([[-1.5]]))
    """
    A, B, Q, R = (np.atleast_2d(np.asarray(matrix, dtype=float)) for matrix in (A, B, Q, R))
    states, inputs = B.shape
    if (A.shape, Q.shape, R.shape) != ((states, states), (states, states), (inputs, inputs)):
        raise InputError("A, B, Q and R must have shapes (n, n), (n, m), (n, n) and (m, m)")
    if not all(np.isfinite(matrix).all() for matrix in (A, B, Q, R)):
        raise NotStabilizableError("the matrices are not finite")
    for name, weight in (("Q", Q), ("R", R)):
        if np.abs(weight - weight.T).max() > 1e-10 * np.abs(weight).max() and not is_symmetric(
            weight
        ):
            raise InputError(f"{name} must be symmetric")
    Q, R = (Q + Q.T) / 2, (R + R.T) / 2

    solvers: list[Callable[..., Array]] = [_doubling, linalg.solve_discrete_are]
    for solver in solvers:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return _verified(solver(A, B, Q, R), A, B, Q, R)
        except (np.linalg.LinAlgError, ValueError):
            continue
    raise NotStabilizableError(_cause(A, B, Q))


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def reach(A: Array, B: Array, eigenvalue: complex) -> tuple[float, Array]:
    """Return how well B reaches a mode of A, from 0 to about 1, and the shape it reaches least.

    This is the Popov-Belevitch-Hautus test. With (A', C') it tells how well C sees the mode.
    """
    sizes = np.linalg.norm(B, axis=0)
    shifted = A - eigenvalue * np.eye(len(A))
    scale = float(np.abs(A - np.eye(len(A))).max()) or 1.0
    vectors, values, _ = np.linalg.svd(
        np.hstack([shifted / scale, B[:, sizes > 0] / sizes[sizes > 0]])
    )
    return float(values[-1]), vectors[:, -1]


def _doubling(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The structure-preserving doubling algorithm, which needs no inverse of A."""
    G, X, identity = B @ np.linalg.solve(R, B.T), Q, np.eye(len(A))
    for _ in range(50):
        solved = np.linalg.solve(identity + G @ X, np.hstack([A, G]))
        moved, spread = solved[:, : len(A)], solved[:, len(A) :]
        change = A.T @ X @ moved
        A, G, X = A @ moved, G + A @ spread @ A.T, X + change
        if not np.abs(change).max() > 1e-15 * np.abs(X).max():
            break
    return X


def _verified(X: Array, A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    for _ in range(8):
        X = (X + X.T) / 2
        K = -np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)
        if not spectral_radius(A + B @ K) < 1 - _MARGIN:
            break
        # Extended precision, where the platform has it, keeps round-off out of the residual.
        kind = np.longdouble if len(A) <= 16 else float
        wide_K, wide_X = K.astype(kind), X.astype(kind)
        closed = A + B @ wide_K
        residual = closed.T @ wide_X @ closed - wide_X + Q + wide_K.T @ R @ wide_K
        correction = linalg.solve_discrete_lyapunov((A + B @ K).T, residual.astype(float))
        if np.linalg.norm(correction) <= _ACCURACY * np.linalg.norm(X):
            return X, K
        X = X + correction
    raise np.linalg.LinAlgError


def _cause(A: Array, B: Array, Q: Array) -> str:
    for eigenvalue in np.linalg.eigvals(A):
        mode = f"the mode with eigenvalue {np.real_if_close(eigenvalue):.6g} per step"
        if abs(eigenvalue) > 1 - 1e-7 and reach(A, B, eigenvalue)[0] < 1e-6:
            return f"{mode} does not decay, and the inputs cannot reach it"
        if abs(abs(eigenvalue) - 1) < 1e-7 and reach(A.T, Q, eigenvalue)[0] < 1e-6:
            return f"{mode} neither grows nor decays, and the cost does not see it"
    return "the Riccati equation is too ill-conditioned to solve to eight digits"
