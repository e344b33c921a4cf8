"""Matrices that depend on the parameters, as sums of weights times fixed matrices."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix

Weight = Callable[[Array], Array]
"""Maps parameters, shape (N, p), to a number or to shape (N, 1)."""

STACK_ENTRIES = 20_000_000


class Coefficient(Protocol):
    """A function of the parameters at a fixed set of points."""

    def __call__(self, parameters: Array, /) -> Array:
        """Map shape (N, p) to shape (N, points)."""

    def at_points(self, chosen: Array) -> Coefficient: ...


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def is_symmetric(matrix: Matrix) -> bool:
    """Compare entries with their own size, so that a small block is not lost beside a large one."""
    matrix = sparse.csr_array(matrix)
    scale = sparse.diags_array(1 / np.sqrt(np.maximum(abs(matrix).sum(axis=1), 1e-300)))
    return bool(abs(scale @ (matrix - matrix.T) @ scale).max() <= 1e-12)


@dataclass(frozen=True)
class ScaledTerm:
    """weight(σ) · matrix. Without a weight it is constant."""

    matrix: Matrix
    weight: Weight | None = None

    def weights(self, parameters: Array) -> Array:
        value = self.weight(parameters) if self.weight else 1.0
        return np.broadcast_to(value, (len(parameters), 1))

    def at(self, parameters: Array) -> Matrix:
        return float(self.weights(parameters[None])[0, 0]) * self.matrix

    def stack(self) -> Array:
        return dense(self.matrix)[None]

    def transformed(self, left: Matrix, right: Matrix) -> ScaledTerm:
        product = left.T @ (self.matrix @ right)
        if left is right and not sparse.issparse(product) and self.symmetric:
            product = (product + product.T) / 2
        return replace(self, matrix=product)

    @cached_property
    def symmetric(self) -> bool:
        return is_symmetric(self.matrix)


@dataclass(frozen=True)
class FieldTerm:
    """A quadrature sum whose coefficient does not split into factors of σ and of x:

    Σ over cells c and points q of  coefficient(σ)[c, q] · left[c]' local[c, q] right[c].

    `local` has shape (cells, points, k, l). `left` has k rows for each cell, and `right` has l.
    """

    coefficient: Coefficient
    local: Array
    left: Matrix
    right: Matrix

    @property
    def size(self) -> int:
        return self.local.shape[0] * self.local.shape[1]

    def weights(self, parameters: Array) -> Array:
        return self.coefficient(parameters)

    def at(self, parameters: Array) -> Matrix:
        return sum_over_cells(self.coefficient(parameters[None]), self.local, self.left, self.right)

    def stack(self) -> Array:
        cells, _, rows, columns = self.local.shape
        left = dense(self.left).reshape(cells, 1, rows, -1)
        right = dense(self.right).reshape(cells, 1, columns, -1)
        return (left.mT @ self.local @ right).reshape(self.size, left.shape[3], right.shape[3])

    def transformed(self, left: Matrix, right: Matrix) -> FieldTerm:
        return replace(self, left=self.left @ left, right=self.right @ right)

    def at_points(self, chosen: Array, scales: Array) -> FieldTerm:
        """Keep the chosen quadrature points, with their weights multiplied by `scales`."""
        _, points, rows, columns = self.local.shape
        cell, point = np.divmod(chosen, points)
        return FieldTerm(
            self.coefficient.at_points(chosen),
            scales[:, None, None, None] * self.local[cell, point][:, None],
            self.left[(rows * cell[:, None] + np.arange(rows)).ravel()],
            self.right[(columns * cell[:, None] + np.arange(columns)).ravel()],
        )

    @cached_property
    def symmetric(self) -> bool:
        return (
            self.left.shape == self.right.shape
            and abs(self.left - self.right).max() == 0
            and np.abs(self.local - self.local.mT).max() <= 1e-12 * np.abs(self.local).max()
        )


@dataclass(frozen=True, eq=False)
class ComputedTerm:
    """A small matrix that is no short sum of fixed ones, as solving for algebraic unknowns leaves.

    `compute` maps parameters, shape (N, p), to shape (N or 1, *shape). Each entry is a weight.
    """

    shape: tuple[int, int]
    compute: Callable[[Array], Array]
    symmetric: bool = False

    def weights(self, parameters: Array) -> Array:
        entries = np.broadcast_to(self.compute(parameters), (len(parameters), *self.shape))
        return entries.reshape(len(parameters), -1)

    def at(self, parameters: Array) -> Matrix:
        return self.compute(parameters[None])[0]

    def stack(self) -> Array:
        return np.eye(self.shape[0] * self.shape[1]).reshape(-1, *self.shape)

    def transformed(self, left: Matrix, right: Matrix) -> ComputedTerm:
        rows, columns = dense(left).T, dense(right)
        return ComputedTerm(
            (len(rows), columns.shape[1]),
            lambda parameters: rows @ self.compute(parameters) @ columns,
            self.symmetric and left is right,
        )


Term = ScaledTerm | FieldTerm | ComputedTerm


def sum_over_cells(values: Array, local: Array, left: Matrix, right: Matrix) -> Matrix:
    """Return the sum of a `FieldTerm` for these values of its coefficient."""
    cells = len(local)
    blocks = np.einsum("cq,cqkl->ckl", values.reshape(cells, -1), local)
    diagonal = sparse.bsr_array((blocks, np.arange(cells), np.arange(cells + 1)))
    return left.T @ (diagonal.tocsr() @ right)


@dataclass(frozen=True)
class ParametricMatrix:
    """A sum of terms. With none, it is zero."""

    shape: tuple[int, int]
    terms: tuple[Term, ...] = ()

    @classmethod
    def fixed(cls, matrix: Matrix) -> ParametricMatrix:
        return cls.of(matrix.shape, [ScaledTerm(matrix)])

    @classmethod
    def of(cls, shape: tuple[int, int], terms: Iterable[Term]) -> ParametricMatrix:
        """Merge the terms that share a weight, and drop those that are zero."""
        fields: list[Term] = []
        sums: dict[Weight | None, Matrix] = {}
        for term in terms:
            if not isinstance(term, ScaledTerm):
                fields.append(term)
            else:
                earlier = sums.get(term.weight)
                sums[term.weight] = term.matrix if earlier is None else earlier + term.matrix
        scaled = [ScaledTerm(sum_, weight) for weight, sum_ in sums.items() if abs(sum_).sum() != 0]
        return cls(shape, (*scaled, *fields))

    @classmethod
    def from_columns(cls, rows: int, columns: list[ParametricMatrix]) -> ParametricMatrix:
        """Put matrices with `rows` rows side by side."""
        ends = np.cumsum([0, *(column.shape[1] for column in columns)])
        total = cls((rows, int(ends[-1])))
        for column, first in zip(columns, ends, strict=False):
            place = sparse.eye_array(column.shape[1], ends[-1], k=first, format="csr")
            total += column.transformed(sparse.eye_array(rows, format="csr"), place)
        return total

    def __add__(self, other: ParametricMatrix) -> ParametricMatrix:
        return self.of(self.shape, self.terms + other.terms)

    def __sub__(self, other: ParametricMatrix) -> ParametricMatrix:
        return self + -other

    def __neg__(self) -> ParametricMatrix:
        return replace(self, terms=tuple(_negated(term) for term in self.terms))

    @property
    def T(self) -> ParametricMatrix:
        return ParametricMatrix(self.shape[::-1], tuple(_transposed(term) for term in self.terms))

    def rows_by(self, left: Matrix) -> ParametricMatrix:
        """Return left' · self."""
        return self.transformed(left, sparse.eye_array(self.shape[1], format="csr"))

    def transformed(self, left: Matrix, right: Matrix) -> ParametricMatrix:
        """Return left' · self · right."""
        terms = [term.transformed(left, right) for term in self.terms]
        return self.of((left.shape[1], right.shape[1]), terms)

    def __matmul__(self, other: ParametricMatrix) -> ParametricMatrix:
        """Multiply by a matrix whose terms are all scaled ones."""
        same, terms = sparse.eye_array(self.shape[0], format="csr"), []
        for right in other.terms:
            assert isinstance(right, ScaledTerm)
            terms += [
                _weighted(t.transformed(same, right.matrix), right.weight) for t in self.terms
            ]
        return self.of((self.shape[0], other.shape[1]), terms)

    @cached_property
    def constant(self) -> bool:
        return all(isinstance(term, ScaledTerm) and not term.weight for term in self.terms)

    @cached_property
    def symmetric(self) -> bool:
        return all(term.symmetric for term in self.terms)

    @cached_property
    def diagonal(self) -> bool:
        if self._computed or self._stack is None:
            return False
        stack = np.abs(self._stack.reshape(len(self._stack), *self.shape))
        roots = np.sqrt(np.diagonal(stack, axis1=1, axis2=2))
        off_diagonal = stack * (1 - np.eye(self.shape[0]))
        return bool(np.all(off_diagonal <= 1e-12 * roots[:, :, None] * roots[:, None, :]))

    def at(self, parameters: Array) -> Matrix:
        """Return the sparse matrix at one parameter vector, shape (p,)."""
        matrices = (sparse.csr_array(term.at(parameters)) for term in self.terms)
        return sum(matrices, start=sparse.csr_array(self.shape))

    def batch(self, parameters: Array) -> Array:
        """Return shape (N, rows, columns); a constant matrix has a first axis of length 1."""
        if self.constant:
            return self._constant_batch
        if self._computed:
            parts = (term.compute(parameters) for term in self._computed)
            return sum(parts, start=self._summed.batch(parameters))
        if self._stack is None:
            return np.stack([self.at(row).toarray() for row in parameters])
        weights = np.concatenate([term.weights(parameters) for term in self.terms], axis=1)
        with np.errstate(all="ignore"):
            return (weights @ self._stack).reshape(len(parameters), *self.shape)

    @cached_property
    def _computed(self) -> list[ComputedTerm]:
        return [term for term in self.terms if isinstance(term, ComputedTerm)]

    @cached_property
    def _summed(self) -> ParametricMatrix:
        return replace(self, terms=tuple(t for t in self.terms if not isinstance(t, ComputedTerm)))

    @cached_property
    def _constant_batch(self) -> Array:
        return self.at(np.empty(0)).toarray()[None]

    @cached_property
    def _stack(self) -> Array | None:
        """All terms as rows of one dense array, unless that would be too large."""
        count = sum(term.size if isinstance(term, FieldTerm) else 1 for term in self.terms)
        if count * self.shape[0] * self.shape[1] > STACK_ENTRIES:
            return None
        stacks = [np.empty((0, *self.shape)), *(term.stack() for term in self.terms)]
        return np.concatenate(stacks).reshape(count, self.shape[0] * self.shape[1])


@dataclass(frozen=True)
class _Product:
    first: Any
    second: Weight

    def __call__(self, parameters: Array) -> Array:
        return self.first(parameters) * self.second(parameters)

    def at_points(self, chosen: Array) -> _Product:
        return _Product(self.first.at_points(chosen), self.second)


def _weighted(term: Term, weight: Weight | None) -> Term:
    if weight is None:
        return term
    if isinstance(term, ScaledTerm):
        return replace(term, weight=_Product(term.weight, weight) if term.weight else weight)
    assert isinstance(term, FieldTerm)
    return replace(term, coefficient=_Product(term.coefficient, weight))


def _negated(term: Term) -> Term:
    if isinstance(term, ScaledTerm):
        return replace(term, matrix=-term.matrix)
    if isinstance(term, ComputedTerm):
        return replace(term, compute=lambda parameters: -term.compute(parameters))
    return replace(term, local=-term.local)


def _transposed(term: Term) -> Term:
    if isinstance(term, ScaledTerm):
        return replace(term, matrix=term.matrix.T)
    if isinstance(term, ComputedTerm):
        return ComputedTerm(term.shape[::-1], lambda parameters: term.compute(parameters).mT)
    return FieldTerm(term.coefficient, term.local.mT, term.right, term.left)
