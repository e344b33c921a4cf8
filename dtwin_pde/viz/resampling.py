"""A Lagrange field, read at the nodes of another mesh, and its slopes at its own.

VTK's own probe is not used: it settles for a neighbouring cell, and so misreads the field.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import sparse
from scipy.spatial import KDTree

from dtwin_pde.arrays import Array, Matrix

_VTK_BOXES = (9, 12, 70, 72)  # quadrilaterals and hexahedra; the other cells are simplices
_BOX_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
_MARGIN = 0.25  # of a cell: two meshes of one curved shape do not have the same boundary
_NEWTON_STEPS = 6
_POINTS_AT_ONCE = 4096


def resampling(mesh: dict[str, Any], points: Array) -> Matrix:
    """Return the matrix that takes values at the mesh's nodes to values at the points.

    It is exact in cells with straight edges. A point far outside takes the nearest node's value.
    """
    cells, shape = _cells_of(mesh)
    nodes = mesh["points"][cells]
    columns = np.zeros((len(points), cells.shape[1]), dtype=int)
    weights = np.zeros(columns.shape)
    columns[:, 0], weights[:, 0] = KDTree(mesh["points"]).query(points)[1], 1
    for near, candidates in _candidates(nodes, points):
        place, miss = shape.locate(nodes[candidates], points[near, None])
        order = np.lexsort((miss[:, 0], near))
        best = order[np.unique(near[order], return_index=True)[1]]
        best = best[miss[best, 0] <= _MARGIN]
        columns[near[best]] = cells[candidates[best]]
        weights[near[best]] = shape.weights(nodes[candidates[best]], place[best])
    rows = np.arange(len(points)).repeat(cells.shape[1])
    size = len(points), len(mesh["points"])
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), size)


def differentiation(mesh: dict[str, Any]) -> tuple[list[Matrix], Array]:
    """Return the derivative along each axis, and each node's share of the domain.

    The mesh fills its first axes. A node takes the mean over its cells, weighted by their sizes.
    """
    (cells, shape), count = _cells_of(mesh), len(mesh["points"])
    slopes, sizes = shape.slopes(mesh["points"][cells])
    shares = np.bincount(cells.ravel(), sizes.ravel(), count)
    weighted = slopes * (sizes / shares[cells])[:, :, None, None]
    places = tuple(each.ravel() for each in np.broadcast_arrays(cells[:, :, None], cells[:, None]))
    along = [each.ravel() for each in np.moveaxis(weighted, 2, 0)]
    return [
        sparse.csr_array((each, places), (count, count)) for each in along
    ], shares / sizes.sum()


def _cells_of(mesh: dict[str, Any]) -> tuple[Array, "_Shape"]:
    cells = mesh["cells"].reshape(len(mesh["cell_types"]), -1)[:, 1:]
    return cells, _Shape(mesh["dimension"], mesh["cell_types"][0] in _VTK_BOXES, cells.shape[1])


def _candidates(nodes: Array, points: Array) -> list[tuple[Array, Array]]:
    """Return batches of (point, cell that may hold it); a point's cells are all in one batch."""
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    centres, sides = (low + high) / 2, high - low
    reach = sides / 2 + _MARGIN * np.maximum(sides, 0.1 * sides.max(axis=1, keepdims=True))
    found = KDTree(points).query_ball_point(centres, reach.max(axis=1), p=np.inf)
    near = np.concatenate(found).astype(int)
    cells = np.arange(len(nodes)).repeat([len(each) for each in found])
    within = np.flatnonzero(np.all(abs(points[near] - centres[cells]) <= reach[cells], axis=1))
    order = within[np.argsort(near[within])]
    cuts = np.searchsorted(near[order], np.arange(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE))
    return [(near[batch], cells[batch]) for batch in np.split(order, cuts) if len(batch)]


class _Shape:
    """The reference cell and its polynomials. VTK lists a cell's corners before its other nodes."""

    def __init__(self, dimension: int, box: bool, nodes: int) -> None:
        self._dimension, self._box = dimension, box
        degree = next(k for k in range(1, nodes) if len(self._exponents(k)) == nodes)
        self._field, self._map = self._exponents(degree), self._exponents(1)
        simplex = np.eye(dimension + 1, dimension, -1)
        corners = _BOX_CORNERS[: 2**dimension, :dimension] if box else simplex
        self._from_corners = np.linalg.inv(_monomials(corners, self._map))

    def locate(self, nodes: Array, points: Array) -> tuple[Array, Array]:
        """Return the reference places of points (cells, K, 3), and their misses in cell sizes."""
        origin, size = nodes[:, :1], np.ptp(nodes, axis=1).max(axis=1)[:, None, None]
        terms = self._from_corners @ ((nodes[:, : len(self._map)] - origin) / size)
        target = (points - origin) / size
        place = np.full((*points.shape[:2], self._dimension), 0.5)
        for _ in range(_NEWTON_STEPS if self._box else 1):
            tangents = _monomial_slopes(place, self._map) @ terms[:, None]
            gap = target - _monomials(place, self._map) @ terms
            metric = tangents @ tangents.swapaxes(2, 3)
            # Outside a distorted cell, its map may fold.
            metric[~(np.linalg.det(metric) > 0)] = np.eye(self._dimension)
            change = np.linalg.solve(metric, tangents @ gap[..., None])[..., 0]
            place = np.clip(place + change, -1, 2)
            if np.all(abs(change) < 1e-9):
                break
        gap = target - _monomials(place, self._map) @ terms
        top = place.max(axis=2) if self._box else place.sum(axis=2)
        outside = np.maximum(-place.min(axis=2), top - 1).clip(0)
        return place, outside + np.linalg.norm(gap, axis=2)

    def weights(self, nodes: Array, places: Array) -> Array:
        """Return each cell's basis functions at one place in it, shape (cells, nodes)."""
        at_nodes = _monomials(self.locate(nodes, nodes)[0] - 0.5, self._field)
        wanted = _monomials(places - 0.5, self._field)
        return np.linalg.solve(at_nodes.swapaxes(1, 2), wanted.swapaxes(1, 2))[..., 0]

    def slopes(self, nodes: Array) -> tuple[Array, Array]:
        """Return those of its basis, shape (cells, nodes, axes, functions), and |det J|."""
        places = self.locate(nodes, nodes)[0] - 0.5
        basis = np.linalg.inv(_monomials(places, self._field))
        slopes = _monomial_slopes(places, self._field) @ basis[:, None]
        tangents = slopes @ nodes[:, None, :, : self._dimension]
        return np.linalg.pinv(tangents) @ slopes, abs(np.linalg.det(tangents))

    def _exponents(self, degree: int) -> Array:
        powers = np.array(list(product(range(degree + 1), repeat=self._dimension)))
        return powers if self._box else powers[powers.sum(axis=1) <= degree]


def _monomial_slopes(places: Array, exponents: Array) -> Array:
    lowered = (exponents - np.eye(exponents.shape[1], dtype=int)[:, None]).clip(0)
    return np.stack([_monomials(places, each) for each in lowered], axis=2) * exponents.T


def _monomials(places: Array, exponents: Array) -> Array:
    values = np.ones((*places.shape[:-1], len(exponents)))
    for axis, powers in enumerate(exponents.T):
        values *= polyvander(places[..., axis], powers.max())[..., powers]
    return values
