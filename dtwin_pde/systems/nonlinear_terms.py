"""The kinds of term that are not linear in the state.

Each maps unknowns q, shape (N, m), to loads, shape (N, rows). `symbols` has the parameters by name,
as from `Parameters.by_symbol`, and the time under `NOW`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.tape import Tape

NOW = "the time"  # no parameter can have this name

Symbols = Mapping[str, Array | np.float64]


@dataclass(frozen=True, eq=False)
class PointTerm:
    """tests' · f(reads · q): a quadrature sum or, with a single point, the rates of an ODE.

    `reads` has the rows of all points for the first of the `variables`, then those for the second,
    and so on. `tests` is ordered likewise by the `expressions` f, and holds the points' weights.

    Attributes:
        fields: further names in the expressions, with one value for each point.
        known: the parameters that have a number.
    """

    expressions: tuple[Expression, ...]
    variables: tuple[str, ...]
    reads: Matrix
    tests: Matrix
    fields: Mapping[str, Array] = field(default_factory=dict)
    known: Mapping[str, float] = field(default_factory=dict)

    @property
    def points(self) -> int:
        return int(self.tests.shape[0]) // len(self.expressions)

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.expressions, self.variables, {*self.fields, NOW}, self.known)

    def densities(self, q: Array, symbols: Symbols) -> Array:
        """Return f, shape (N, expressions, points)."""
        registers = self._run(q, symbols, self.tape.length)
        values = np.empty((len(q), len(self.expressions), self.points))
        for j, register in enumerate(self.tape.values):
            values[:, j] = registers[register]
        return values

    def loads(self, q: Array, symbols: Symbols) -> Array:
        return (self._spread @ self.densities(q, symbols).reshape(len(q), -1).T).T

    def slopes(self, q: Array, symbols: Symbols) -> Array:
        """Return the derivative, shape (N, rows, m), of a term that is small."""
        registers, points = self._run(q, symbols), self.points
        local = np.zeros((len(q), points, len(self.expressions), len(self.variables)))
        for (j, k), register in self.tape.slopes.items():
            local[:, :, j, k] = registers[register]
        reads, tests = self.by_point
        inner = (local @ reads).reshape(len(q), -1, reads.shape[2])
        return tests.reshape(-1, tests.shape[2]).T @ inner

    def sparse_slope(self, q: Array, symbols: Symbols) -> Matrix:
        """Return the derivative at one q, shape (m,)."""
        registers, points = self._run(q[None], symbols), np.arange(self.points)
        pairs = np.array(list(self.tape.slopes), dtype=int).reshape(-1, 2)
        entries = np.empty((len(pairs), len(points)))
        for row, register in zip(entries, self.tape.slopes.values(), strict=True):
            row[:] = np.ravel(registers[register])
        places = tuple((len(points) * each[:, None] + points).ravel() for each in pairs.T)
        shape = self.tests.shape[0], self.reads.shape[0]
        local = sparse.csr_array((entries.ravel(), places), shape)
        return sparse.csr_array(self._spread @ (local @ self.reads))

    def transformed(self, left: Matrix, right: Matrix) -> PointTerm:
        """Return left' · self(right · q)."""
        return replace(self, tests=_by_rows(self.tests @ left), reads=_by_rows(self.reads @ right))

    def at_points(self, chosen: Array, scales: Array) -> PointTerm:
        """Keep the chosen points, with their weights multiplied by `scales`."""

        def rows(count: int) -> Array:
            return (self.points * np.arange(count)[:, None] + chosen).ravel()

        weights = sparse.diags_array(np.tile(scales, len(self.expressions)), format="csr")
        return replace(
            self,
            reads=self.reads[rows(len(self.variables))],
            tests=weights @ self.tests[rows(len(self.expressions))],
            fields={name: values[chosen] for name, values in self.fields.items()},
        )

    @cached_property
    def by_point(self) -> tuple[Array, Array]:
        """`reads` and `tests` as (points, variables, m) and (points, expressions, rows)."""
        reads, tests = (
            np.ascontiguousarray(dense(m).reshape(-1, self.points, m.shape[1]).swapaxes(0, 1))
            for m in (self.reads, self.tests)
        )
        return reads, tests

    @cached_property
    def _spread(self) -> Matrix:
        return sparse.csr_array(self.tests.T) if sparse.issparse(self.tests) else self.tests.T

    def _run(self, q: Array, symbols: Symbols, length: int | None = None) -> list[Array]:
        values = (self.reads @ q.T).T.reshape(len(q), -1, self.points)
        named = dict(zip(self.variables, values.swapaxes(0, 1), strict=True))
        return self.tape.run({**symbols, **self.fields, **named}, self.tape.code[:length])


@dataclass(frozen=True, eq=False)
class QuadraticTerm:
    """weight(σ) · Σ tensor[:, j, k] q[j] q[k], as convection is after a projection.

    The tensor is symmetric in j and k.
    """

    weight: Expression
    tensor: Array

    def loads(self, q: Array, symbols: Symbols) -> Array:
        return (self.slopes(q, symbols) @ q[:, :, None])[:, :, 0] / 2

    def slopes(self, q: Array, symbols: Symbols) -> Array:
        scaled = 2 * self.weight.evaluate(symbols) * q
        return (scaled @ self.tensor.reshape(-1, q.shape[1]).T).reshape(len(q), -1, q.shape[1])

    def sparse_slope(self, q: Array, symbols: Symbols) -> Matrix:
        return sparse.csr_array(self.slopes(q[None], symbols)[0])

    def transformed(self, left: Matrix, right: Matrix) -> QuadraticTerm:
        columns = dense(right)
        return replace(
            self, tensor=np.tensordot(dense(left).T, columns.T @ self.tensor @ columns, 1)
        )


NonlinearTerm = PointTerm | QuadraticTerm


def _by_rows(matrix: Matrix) -> Matrix:
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
