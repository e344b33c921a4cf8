"""The field of a PDE as fixed rows times a few coordinates."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.bounds import Bound
from dtwin_pde.core.filters.model import Model
from dtwin_pde.systems.parametric import dense

_NET = 256


class FieldGauge:
    def __init__(self, bound: Bound, columns: slice, rows: Array) -> None:
        self.bound, self.columns, self._rows = bound, columns, rows
        self.net = np.unique(np.linspace(0, len(rows) - 1, _NET).astype(int))
        self.net_rows = rows[self.net]

    def rows(self, nodes: Array) -> Array:
        return self._rows[nodes]

    def peaks(self, places: Array, directions: Array) -> Array:
        return (directions @ self._rows.T).argmax(axis=1)

    def allowance(self, nodes: Array, acting: Array, elapsed: float) -> Array:
        return np.zeros(len(nodes))


class FieldCoordinates:
    """All values of the field are a fixed matrix times `size` coordinates."""

    def __init__(self, model: Model) -> None:
        system = model.system
        assert system.field is not None
        field, self._width = system.field, model.small.states + system.G.shape[1]
        fixed = dense(field.boundary_values.at(system.completed(system.parameters.median())))
        self._matrix = np.hstack([dense(field.spread @ model.lifting[: len(field.free)]), fixed])
        self.size = self._matrix.shape[1]

    def maps(self, parameters: Array) -> Array:
        """Take (small state, 1, d, u) to the coordinates: shape (N or 1, size, length of that).

        u is the input that has acted until now. `parameters` has shape (N, p), or any signals too.
        """
        return np.eye(self.size, self._width)[None]

    def gauge(self, bound: Bound, columns: slice) -> FieldGauge:
        return FieldGauge(bound, columns, bound.sign * (bound.rows @ self._matrix))
