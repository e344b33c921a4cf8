"""A point sensor whose place depends on the parameters.

It reads Σ φ_i(point(σ)) y_i over the nodes that it may come near, so for each σ it is exactly the
sensor that is fixed at that point. Off the mesh it is NaN, which gives the likelihood 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.fem.meshes.locator import Locator
from dtwin_pde.fem.points import note_if_moved, outside_mesh
from dtwin_pde.fem.prior_range import describe, far_points
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import FieldTerm, ParametricMatrix

# Standard deviations of an unbounded prior: those that must lie on the mesh, so that no draw
# misses it, and those to which the data may still move the point.
_ON_THE_MESH, _FOLLOWED = 5.0, 12.0
_DRAWS = 512
_CHECKED_AT_ONCE = 64  # a search that fails is slow, so the check stops early
_MARGIN = 0.05  # of the range, for extremes that lie between the draws
_NODES_IN_A_TERM = 512  # the reduction would thin a longer sum, and here every node is needed


def uncertain_point(
    space: Space, point: Sequence[Expression], component: int, parameters: Parameters, notes: Notes
) -> ParametricMatrix:
    """Return the sensor as a column over all values."""
    names = _names(point)
    probes = far_points(parameters, names, _ON_THE_MESH, _DRAWS)
    followed = np.vstack([probes, far_points(parameters, names, _FOLLOWED, _DRAWS)])
    _check_on_mesh(space, point, parameters, probes, notes)
    cells = _cells_around(space, places(point, parameters, followed))
    values = np.unique(space.basis(component).dofs_of(component)[cells])
    if len(values) > limits.NODES_OF_A_POINT:
        raise InputError(
            f"the prior lets the point range over {len(values):,} nodes, and the limit is "
            f"{limits.NODES_OF_A_POINT:,}; narrow the prior"
        )
    reader = _Reader(space, point, component, parameters, cells, values)
    identity, terms = sparse.eye_array(space.size, format="csr"), []
    for chosen in np.array_split(np.arange(len(values)), -(-len(values) // _NODES_IN_A_TERM)):
        ones = np.ones((len(chosen), 1))
        weights, nodes = _Weights(reader, chosen), identity[values[chosen]]
        terms.append(FieldTerm(weights, ones[:, :, None, None], nodes, sparse.csr_array(ones)))
    return ParametricMatrix.of((space.size, 1), terms)


def places(point: Sequence[Expression], parameters: Parameters, values: Array) -> Array:
    """Return the point for each parameter vector, shape (N, coordinates)."""
    symbols, shape = parameters.by_symbol(values), (len(values), 1)
    return np.hstack([np.broadcast_to(entry.evaluate(symbols), shape) for entry in point])


class _Reader:
    """Finds the basis functions of `values` at the point, for many parameter vectors at once."""

    def __init__(
        self,
        space: Space,
        point: Sequence[Expression],
        component: int,
        parameters: Parameters,
        cells: Array,
        values: Array,
    ) -> None:
        self._space, self._point, self._component = space, point, component
        self._parameters, self._values = parameters, values
        self._locator = Locator(space.domain, cells)
        self._latest: tuple[Array, Matrix, Array] | None = None

    def read(self, parameters: Array) -> tuple[Matrix, Array]:
        """Return a row for each parameter vector, and whether its point is on the mesh."""
        points, latest = places(self._point, self._parameters, parameters), self._latest
        if latest is None or not np.array_equal(latest[0], points):  # each term asks in turn
            cells, reference, misses = self._locator.locate(points)
            rows = self._space.rows(cells, reference, self._component)[:, self._values]
            latest = self._latest = points, rows, misses <= self._locator.tolerance
        return latest[1:]


@dataclass(frozen=True, eq=False)
class _Weights:
    reader: _Reader
    chosen: Array

    def __call__(self, parameters: Array, /) -> Array:
        rows, found = self.reader.read(parameters)
        return np.where(found[:, None], rows[:, self.chosen].toarray(), np.nan)

    def at_points(self, chosen: Array) -> _Weights:
        return replace(self, chosen=self.chosen[chosen])


def _check_on_mesh(
    space: Space, point: Sequence[Expression], parameters: Parameters, probes: Array, notes: Notes
) -> None:
    locator = Locator(space.domain, space.domain.all_cells)
    points = places(point, parameters, probes)
    misses = np.zeros(len(points))
    for first in range(0, len(points), _CHECKED_AT_ONCE):
        part = slice(first, first + _CHECKED_AT_ONCE)
        misses[part] = locator.locate(points[part])[2]
        for lost in np.flatnonzero(~(misses <= locator.tolerance))[:1]:
            raise InputError(
                f"at {describe(parameters, _names(point), probes[lost])}, which the prior allows, "
                f"{outside_mesh(space, points[lost])}. Narrow the prior; a normal or lognormal one "
                f"must stay on the mesh for {_ON_THE_MESH:g} standard deviations."
            )
    note_if_moved(points[np.argmax(misses)], misses.max(), notes)


def _names(point: Sequence[Expression]) -> frozenset[str]:
    return frozenset().union(*(coordinate.names for coordinate in point))


def _cells_around(space: Space, points: Array) -> Array:
    """Return the cells near the box that holds the points."""
    points = points[np.isfinite(points).all(axis=1)]
    nodes = space.domain.cell_nodes[:, :, : points.shape[1]]
    points = points.clip(nodes.min(axis=(0, 1)), nodes.max(axis=(0, 1)))
    slack = _MARGIN * np.ptp(points, axis=0) + 0.3 * np.ptp(nodes, axis=1).max(axis=1)[:, None]
    near = (nodes.max(axis=1) + slack >= points.min(axis=0)) & (
        nodes.min(axis=1) - slack <= points.max(axis=0)
    )
    return space.domain.all_cells[near.all(axis=1)]
