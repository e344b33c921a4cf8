"""The inputs and disturbances that go with a given field on a boundary that they move."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix


@dataclass(frozen=True, eq=False)
class BoundaryMotion:
    """The Dirichlet values at `rows` are  lift · (u, 1, d).

    Attributes:
        stated: the entries of (u, 1, d) that are given, and NaN for the others.
        median: the parameters at which the others are fitted.
    """

    rows: Array
    lift: ParametricMatrix
    stated: Array
    median: Array

    @classmethod
    def of(cls, lift: ParametricMatrix, stated: Array, median: Array) -> BoundaryMotion:
        """Keep the rows of a lift over all values that an entry which is not stated moves."""
        rows = np.flatnonzero(abs(lift.at(median)) @ (1.0 * np.isnan(stated)))
        chosen = sparse.eye_array(lift.shape[0], format="csr")[:, rows]
        return cls(rows, lift.rows_by(chosen), stated, median)

    def forcing(self, values: ParametricMatrix, parameters: Parameters) -> ParametricMatrix:
        """Return the least-squares (u, 1, d) for a column of values at `rows`."""
        given = ParametricMatrix.fixed(np.nan_to_num(self.stated)[:, None])
        if not len(self.rows):
            return given
        typical = self.lift.at(self.median)
        lift = self.lift if len(parameters) else ParametricMatrix.fixed(typical)
        shapes = typical.toarray() * np.isnan(self.stated)
        # Scaled, so that an input in small units is not taken for round-off beside another.
        sizes = np.linalg.norm(shapes, axis=0)
        scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        fit = scales[:, None] * np.linalg.pinv(shapes * scales, rcond=1e-10)
        return given + (values - lift @ given).transformed(fit.T, np.eye(1))
