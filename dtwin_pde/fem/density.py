"""What each quadrature point adds to the matrix among the unknowns of its cell or cells."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.fem.integrands import Entries
from dtwin_pde.systems.parametric import sum_over_cells

_CHUNK = 2**20  # numbers in each working array


class Table(NamedTuple):
    """An entry of all basis functions on one side, shape (entities, points, functions)."""

    side: int
    values: Array


class Density:
    """Σ terms[test, trial] · tables[test] ⊗ tables[trial], at each point.

    `unknowns` numbers the basis functions, shape (entities, sides, functions), out of `size`.
    """

    def __init__(
        self,
        terms: Mapping[Entries, Array],
        tables: Mapping[Any, Table],
        unknowns: Array,
        size: int,
    ) -> None:
        self._terms, self._tables, self._unknowns = terms, tables, unknowns
        self._tests = list(dict.fromkeys(pair.test for pair in terms))
        self._linear = next(iter(terms)).trial is None
        self._shape = next(iter(terms.values())).shape
        identity = sparse.eye_array(size, format="csr")
        self._rows = self._used(self._tests)
        self._left = identity[unknowns[:, self._rows].ravel()]
        if self._linear:
            self._columns = np.ones((1, 1), dtype=bool)
            self._right = sparse.csr_array(np.ones((len(unknowns), 1)))
        else:
            self._columns = self._used({pair.trial for pair in terms})
            self._right = identity[unknowns[:, self._columns].ravel()]

    def parts(self) -> tuple[Array, Matrix, Matrix]:
        """Return each point's own matrix, and the two that gather its unknowns: see `FieldTerm`."""
        local = np.empty((*self._shape, self._rows.sum(), self._columns.sum()))
        for chunk, tests, trials in self._factors():
            local[chunk] = tests.mT @ trials
        return local, self._left, self._right

    def summed(self, values: Array) -> Matrix:
        """Return the matrix for a coefficient with one value for all points, or one for each."""
        count, rows, columns = self._shape[0], self._rows.sum(), self._columns.sum()
        scales = np.broadcast_to(values, count * self._shape[1]).reshape(*self._shape, 1, 1)
        blocks = np.empty((count, 1, rows, columns))
        for chunk, tests, trials in self._factors():
            weighted = (scales[chunk] * tests).reshape(len(tests), -1, rows)
            blocks[chunk, 0] = weighted.mT @ trials.reshape(len(tests), -1, columns)
        return sparse.csr_array(sum_over_cells(np.ones(count), blocks, self._left, self._right))

    def _used(self, entries: Iterable[Any]) -> Array:
        """Mark the basis functions that play a part, unlike those of another sub-space."""
        used = np.zeros(self._unknowns.shape[1:], dtype=bool)
        for entry in entries:
            side, values = self._tables[entry]
            used[side] |= values.any(axis=(0, 1))
        return used

    def _factors(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield some entities, and arrays such that each of their points adds tests' · trials."""
        count, points = self._shape
        step = 1 + _CHUNK // (points * len(self._tests) * self._rows.size)
        for first in range(0, count, step):
            chunk = slice(first, first + step)
            shape = (min(step, count - first), points, len(self._tests))
            tests, trials = (np.zeros(shape + each.shape) for each in (self._rows, self._columns))
            for row, entry in enumerate(self._tests):
                side, table = self._tables[entry]
                tests[:, :, row, side] = table[chunk]
            for pair, values in self._terms.items():
                row, scalars = self._tests.index(pair.test), values[chunk, :, None]
                if self._linear:
                    trials[:, :, row, 0] = scalars
                else:
                    side, table = self._tables[pair.trial]
                    trials[:, :, row, side] += scalars * table[chunk]
            yield chunk, tests[..., self._rows], trials[..., self._columns]
