"""Factorisations of full-order matrices, and the null vectors of those that have none."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import NumericalError

_SCALING_SWEEPS = 8
_NUDGE, _NULL = 2e-15, 1e-13  # beside entries of size 1


class Solver(Protocol):
    """A factorised sparse matrix."""

    def solve(self, right: Array, trans: str = "N") -> Array:
        """Solve for a vector or for columns; with trans="T", by the transposed matrix."""


Factorize = Callable[[Matrix], Solver]


def superlu(matrix: Matrix) -> Solver:
    from scipy.sparse.linalg import splu  # slow to import, and small systems never need it

    matrix = sparse.csc_array(matrix)
    try:
        if not abs(matrix.diagonal()).min() > _NULL * abs(matrix).max():  # a saddle point
            return splu(matrix)
        # That ordering fills in far more without this mode. Rows are still pivoted.
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    except RuntimeError as error:
        raise NumericalError(f"a full-order matrix cannot be factorised: {error}") from None


def equilibrated(matrix: Matrix) -> tuple[Array, Matrix, Array]:
    """Return (r, diag(r) · matrix · diag(c), c), in which each row and column reaches about 1."""
    entries = sparse.coo_array(matrix)
    rows, columns = (np.ones(size) for size in matrix.shape)
    for _ in range(_SCALING_SWEEPS):
        sizes = abs(entries.data) * rows[entries.row] * columns[entries.col]
        for scales, owners in ((rows, entries.row), (columns, entries.col)):
            largest = np.zeros(len(scales))
            np.maximum.at(largest, owners, sizes)
            scales /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return rows, sparse.diags_array(rows) @ entries.tocsr() @ sparse.diags_array(columns), columns


class ScaledSolver:
    """For equations and unknowns in unlike units, which would mislead the choice of pivots."""

    def __init__(self, factorize: Factorize, matrix: Matrix) -> None:
        rows, scaled, columns = equilibrated(matrix)
        self._scales, self._solver = (rows, columns), factorize(scaled)

    def solve(self, right: Array, trans: str = "N") -> Array:
        if not right.size:
            return right
        before, after = self._scales[:: 1 if trans == "N" else -1]
        return (after * self._solver.solve((before * right.T).T, trans).T).T


def null_vectors(matrix: Matrix, factorize: Factorize, most: int) -> tuple[Array, Array]:
    """Return up to `most` left and right ones, as columns, by inverse iteration."""
    rows, scaled, columns = equilibrated(matrix)
    random, size = np.random.default_rng(0), len(rows)
    solver = factorize(scaled + sparse.diags_array(_NUDGE * random.uniform(1, 2, size)))
    right = random.normal(size=(size, min(most, size)))
    for _ in range(2):
        left = np.linalg.qr(solver.solve(right, "T"))[0]
        right = np.linalg.qr(solver.solve(left))[0]
    _, residuals, turn = np.linalg.svd(scaled @ right, full_matrices=False)
    left_turn, null = np.linalg.svd(scaled.T @ left, full_matrices=False)[2], residuals < _NULL
    return rows[:, None] * (left @ left_turn[null].T), columns[:, None] * (right @ turn[null].T)
