"""Which unknowns of a system have a rate of change, and which follow from the others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.sparse_solvers import Factorize


class Gauge(NamedTuple):
    """Any multiple of `shape` may be added to a solution. We report the one with weights' y = 0."""

    shape: Array
    weights: Array


class Kernel:
    """The differential unknowns with A_cd y_d = 0, such as flows without divergence.

    They are the same for all parameters. Vectors are columns, and nearness is that of `product`.
    `alike` tells whether they are also the test vectors that no multiplier acts on.
    """

    def __init__(self, product: Matrix, A: Matrix, blocks: Structure, factorize: Factorize) -> None:
        d, c = blocks.differential, blocks.multipliers
        self._product, self._sizes = product, (d.shape[1], c.shape[1])
        saddle = sparse.block_array([[product, d.T @ A @ c], [c.T @ A @ d, None]], format="csr")
        self._solver = factorize(saddle)
        probe = np.random.default_rng(0).normal(size=(d.shape[1], 1))
        right, left = self.nearest(probe), self.nearest(probe, "T")
        self.alike = bool(abs(right - left).max() <= 1e-10 * abs(probe).max())

    def nearest(self, vectors: Array, side: str = "N") -> Array:
        """Project onto it or, on the side "T", onto the test vectors that no multiplier acts on."""
        return self._solve(self._product @ vectors, side)[: self._sizes[0]]

    def particular(self, loads: Array, side: str = "N") -> Array:
        """Return the smallest vectors that A_cd, or on the side "T" A_dc', maps to the loads."""
        padded = np.pad(loads, ((self._sizes[0], 0), (0, 0)))
        return self._solver.solve(padded, side)[: self._sizes[0]]

    def reactions(self, loads: Array) -> Array:
        """Return the multipliers that keep these loads from leading out of it."""
        return self._solve(loads, "N")[self._sizes[0] :]

    def _solve(self, loads: Array, side: str) -> Array:
        return self._solver.solve(np.pad(loads, ((0, self._sizes[1]), (0, 0))), side)


@dataclass(frozen=True, eq=False)
class Structure:
    """Three sets of orthonormal columns, which sort the unknowns and the equations alike:

        [M_dd M_da 0] [y_d']   [A_dd A_da A_dc] [y_d]
        [  0    0  0] [y_a'] = [A_ad A_aa   0 ] [y_a] + loads.
        [  0    0  0] [y_c']   [A_cd   0    0 ] [y_c]

    A_aa is invertible, so `algebraic` unknowns have index 1. `multipliers`, such as a pressure,
    have index 2. In a projected system, A_cd is 0 and the multipliers' rows are differential
    equations that serve only to find them.
    """

    differential: Matrix
    algebraic: Matrix
    multipliers: Matrix
    gauge: Gauge | None = None
    kernel: Kernel | None = None

    @classmethod
    def of_indices(cls, size: int, *sets: Array | range) -> Structure:
        whole = sparse.eye_array(size, format="csc")
        differential, algebraic, multipliers = (
            sparse.csr_array(whole[:, np.asarray(indices, dtype=int)]) for indices in sets
        )
        return cls(differential, algebraic, multipliers)

    def extended(self, added: int) -> Structure:
        """Return that of a system with further differential unknowns at the end."""

        def grown(columns: Matrix, corner: Matrix) -> Matrix:
            return sparse.block_diag([columns, corner], format="csr")

        none = sparse.csr_array((added, 0))
        return Structure(
            grown(self.differential, sparse.eye_array(added)),
            grown(self.algebraic, none),
            grown(self.multipliers, none),
            self.gauge and Gauge(*(np.pad(part, (0, added)) for part in self.gauge)),
        )

    def gauged(self, states: Array) -> Array:
        if self.gauge is None:
            return states
        return states - np.multiply.outer(self.gauge.shape, self.gauge.weights @ states)
