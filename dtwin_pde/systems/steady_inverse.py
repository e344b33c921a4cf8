"""Solving with the Jacobian of the rates, which may be dense or sparse, and singular."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np
from scipy import linalg, sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.sparse_solvers import Factorize, equilibrated, null_vectors

SINGULAR = 1e12  # the size of an inverse, beside entries of size 1
_MOST_NULL = 8  # vectors of a sparse matrix: rigid motions, and a few conserved quantities
_TRACE = 1e-11  # of a null vector's largest entry: round-off
_TINY = 1e-290  # its reciprocal is still finite

Solve = Callable[[Array], Array]


class Inverse:
    """J x = b has the solutions solve(b) + right · c, provided that left' b = 0.

    Without `factorize`, J is dense. Integrators and conserved quantities make it singular.
    """

    def __init__(self, matrix: Matrix, factorize: Factorize | None) -> None:
        if not np.isfinite(matrix.data if factorize else matrix).all():
            raise NumericalError("the derivatives of the rates are not finite")
        self._factorize, size = factorize, matrix.shape[0]
        self._rows, scaled, self._columns = (equilibrated if factorize else balanced)(matrix)
        left = right = np.empty((size, 0))
        solve = self._regular(scaled)
        if solve is None:
            left, right = map(_cleaned, self._null(scaled))
            # One entry more for each null vector changes no solution, and leaves only one.
            places = _largest_rows(left), _largest_rows(right)
            pins = sparse.csr_array((np.ones(left.shape[1]), places), (size, size))
            solve = self._regular(scaled + pins, np.inf)
        if solve is None:
            raise NumericalError("the derivatives of the rates are singular")
        self._solve = solve
        self.left, self.right = self._rows[:, None] * left, self._columns[:, None] * right

    def solve(self, loads: Array) -> Array:
        if not loads.size:
            return loads
        return (self._columns * self._solve((self._rows * loads.T).T).T).T

    def _regular(self, scaled: Matrix, most: float = SINGULAR) -> Solve | None:
        with suppress(NumericalError, np.linalg.LinAlgError):
            solve: Solve = (
                self._factorize(scaled).solve
                if self._factorize
                else partial(np.matmul, np.linalg.inv(scaled))
            )
            if abs(solve(irregular(scaled.shape[0]))).max() < most:
                return solve
        return None

    def _null(self, scaled: Matrix) -> tuple[Array, Array]:
        if self._factorize:
            return null_vectors(scaled, self._factorize, _MOST_NULL)
        left, sizes, right = np.linalg.svd(scaled)
        null = sizes < 10 / SINGULAR
        return left[:, null], right[null].T


def balanced(matrices: Array) -> tuple[Array, Array, Array]:
    """Like `equilibrated`, for a dense matrix or a stack of them."""

    def scales(entries: Array, axis: int) -> Array:
        largest = abs(entries).max(axis, keepdims=True)
        return 1 / np.where(largest > _TINY, largest, 1.0)

    rows = scales(matrices, -1)
    columns = scales(scaled := rows * matrices, -2)
    return rows[..., 0], scaled * columns, columns[..., 0, :]


@lru_cache(maxsize=8)
def irregular(size: int) -> Array:
    """Return fixed numbers of size about 1, in which no pattern of a model will cancel."""
    random = np.random.default_rng(0)
    return random.uniform(0.5, 1.5, size) * random.choice([-1.0, 1.0], size)


def _cleaned(columns: Array) -> Array:
    return np.where(abs(columns) > _TRACE * abs(columns).max(axis=0, initial=0.0), columns, 0.0)


def _largest_rows(columns: Array) -> Array:
    if not columns.size:
        return np.empty(0, int)
    return linalg.qr(columns.T, mode="r", pivoting=True)[1][: columns.shape[1]]
