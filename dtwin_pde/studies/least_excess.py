"""Many small linear programmes at once: break some limits as little as possible."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array

_TOLERANCE = 1e-9  # of the solver, for unknowns and rows of size 1
_BROKEN = 1e-7  # likewise
_FAR = 1e4  # times the nearest limit: a huge one only stands for no limit
_FIRST_ROWS = 8  # of a field's many; the others join when they are broken
_MOST_ROUNDS = 40  # stopping early can only hide an excess


class Programme(NamedTuple):
    """Rows act on (v, 1). Find v with `zero` = 0 and `hard` ≤ 0, and the least sum of the amounts
    by which each of `soft` exceeds 0 in its worst row.

    With `alike`, those amounts count in their own units, and otherwise by the change they need.
    """

    zero: Array
    hard: Array
    soft: Sequence[Array]
    alike: bool = False


class Optimum(NamedTuple):
    """`point` is (v, 1), and `broken` has the places of the soft limits that it exceeds."""

    point: Array
    broken: list[int]


def least_excess(programmes: Sequence[Programme]) -> list[Optimum | None]:
    """Return None for those whose hard rows cannot hold."""
    scaled = [_Scaled(each) for each in programmes]
    open_ = scaled
    for _ in range(_MOST_ROUNDS):
        _solve(open_)
        open_ = [each for each in open_ if each.take_broken_rows()]
    return [each.optimum() for each in scaled]


class _Scaled:
    """The solver's tolerances are absolute, and the user's units are any."""

    def __init__(self, programme: Programme) -> None:
        outlines = [abs(rows).max(axis=0) for rows in programme.soft]
        sizes = abs(np.vstack([programme.zero, programme.hard, *outlines]))
        self._units = np.array([*(_unit(column, sizes[:, -1]) for column in sizes.T[:-1]), 1.0])
        sizes = sizes * self._units
        largest = sizes[:, :-1].max(axis=1, initial=0.0)
        largest = np.where(largest > 0, largest, np.where(sizes[:, -1] > 0, sizes[:, -1], 1.0))
        zero, hard, soft = np.split(largest, np.cumsum([len(programme.zero), len(programme.hard)]))
        self.zero = programme.zero * self._units / zero[:, None]
        self._hard = programme.hard * self._units / hard[:, None]
        self._soft = [r * self._units / size for r, size in zip(programme.soft, soft, strict=True)]
        self._taken = [rows[:: -(-len(rows) // _FIRST_ROWS)] for rows in self._soft]
        self.costs = soft / soft.max() if programme.alike else np.ones(len(soft))
        self.solution: Array | None = None

    def upper(self) -> tuple[Array, Array]:
        """Return the rows that are at most 0, and which excess each may subtract."""
        counts = [len(self._hard), *map(len, self._taken)]
        owners = np.repeat(np.eye(len(counts))[:, 1:], counts, axis=0)
        return np.vstack([self._hard, *self._taken]), owners

    def take_broken_rows(self) -> bool:
        if self.solution is None:
            return False
        point, excesses = self._split(self.solution)
        grown = False
        for k, rows in enumerate(self._soft):
            if (values := rows @ point).max() > excesses[k] + _BROKEN:
                self._taken[k], grown = np.vstack([self._taken[k], rows[values.argmax()]]), True
        return grown

    def optimum(self) -> Optimum | None:
        if self.solution is None:
            return None
        point, excesses = self._split(self.solution)
        return Optimum(point * self._units, np.flatnonzero(excesses > _BROKEN).tolist())

    def _split(self, solution: Array) -> tuple[Array, Array]:
        count = len(self._units) - 1
        return np.append(solution[:count], 1.0), solution[count:]


def _unit(coefficients: Array, constants: Array) -> float:
    """Return a typical value at which an unknown makes up for the constant of a row."""
    both = (coefficients > 0) & (constants > 0)
    if not len(values := constants[both] / coefficients[both]):
        return 1.0
    return float(np.exp(np.log(np.minimum(values, _FAR * values.min())).mean()))


def _solve(programmes: Sequence[_Scaled]) -> None:
    """One call for all, since a call costs far more than one of them does."""
    from scipy.optimize import linprog  # slow to import

    if not programmes:
        return
    uppers, zeros, costs, least = [], [], [], []
    for each in programmes:
        (rows, owners), unknowns = each.upper(), each.zero.shape[1] - 1
        uppers.append(np.hstack([rows[:, :-1], -owners, -rows[:, -1:]]))
        unowned = np.zeros((len(each.zero), len(each.costs)))
        zeros.append(np.hstack([each.zero[:, :-1], unowned, -each.zero[:, -1:]]))
        costs.append(np.append(np.zeros(unknowns), each.costs))
        least += [(None, None)] * unknowns + [(0, None)] * len(each.costs)
    options = {"primal_feasibility_tolerance": _TOLERANCE}
    found = linprog(
        np.concatenate(costs), *_joined(uppers), *_joined(zeros), least, options=options
    )
    if found.success:
        parts = np.split(found.x, np.cumsum([len(each) for each in costs]))
        for each, solution in zip(programmes, parts, strict=False):
            each.solution = solution
    elif len(programmes) == 1:
        programmes[0].solution = None
    else:
        _solve(programmes[::2])
        _solve(programmes[1::2])


def _joined(blocks: list[Array]) -> tuple[sparse.coo_array, Array]:
    matrix = sparse.block_diag([sparse.coo_array((0, 0)), *(block[:, :-1] for block in blocks)])
    return matrix, np.concatenate([block[:, -1] for block in blocks])
