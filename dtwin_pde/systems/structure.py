"""Which unknowns of a system have a rate of change, and which follow from the others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix


class Gauge(NamedTuple):
    """Any multiple of `shape` may be added to a solution. We report the one with weights' y = 0."""

    shape: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Structure:
    """Three sets of orthonormal columns, which sort the unknowns and the equations alike:

        [M_dd M_da 0] [y_d']   [A_dd A_da A_dc] [y_d]
        [  0    0  0] [y_a'] = [A_ad A_aa   0 ] [y_a] + loads.
        [  0    0  0] [y_c']   [A_cd   0    0 ] [y_c]

    A_aa is invertible, so `algebraic` unknowns have index 1. `multipliers`, such as a pressure,
    have index 2. With a `gauge`, one unknown is in no set, and its equation holds it at 0.
    """

    differential: Matrix
    algebraic: Matrix
    multipliers: Matrix
    gauge: Gauge | None = None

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
