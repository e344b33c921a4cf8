"""Finding points in a mesh."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import geometry

from dtwin_pde.arrays import Array
from dtwin_pde.fem.meshes.domain import Domain

ON_THE_BOUNDARY = 1e-7
_ON_A_CURVE = 0.1


class Locator:
    """Finds points in some cells of the mesh. `tolerance` is the miss allowed, in cell sizes."""

    def __init__(self, domain: Domain, cells: Array) -> None:
        self._domain, self._cells = domain, cells
        self._nodes = domain.cell_nodes[:, :, : len(domain.axes)]
        low, high = self._nodes[cells].min(axis=1), self._nodes[cells].max(axis=1)
        margin = 0.3 * (high - low).max(axis=1, keepdims=True)
        self._low, self._high = low - margin, high + margin
        curved = domain.faceted and domain.dimension > 1
        self.tolerance = _ON_A_CURVE if curved else ON_THE_BOUNDARY

    def nearest(self, point: Array) -> tuple[int, Array, float]:
        """Return the nearest cell, the point's place in it, and the miss."""
        near = self._cells[np.all((self._low <= point) & (point <= self._high), axis=1)]
        if not len(near):
            return 0, np.zeros(self._domain.dimension), np.inf
        references, misses = _pull_back(self._domain, self._nodes[near], point)
        best = np.argmin(misses)
        return near[best], references[best], misses[best]

    def locate(self, points: Array) -> tuple[Array, Array, Array]:
        """Return for many points what `nearest` does for one."""
        finite = np.isfinite(points).all(axis=1)
        padded = np.zeros((len(points), 3))
        padded[finite, : points.shape[1]] = points[finite]
        padded[~finite] = np.finfo(float).max  # in no box
        boxes = geometry.compute_collisions_points(self._tree, padded)
        owners = np.arange(len(points)).repeat(np.diff(boxes.offsets))
        tried, off = _pull_back(self._domain, self._nodes[boxes.array], points[owners, None])
        hits = np.flatnonzero(off <= ON_THE_BOUNDARY)
        hits = hits[np.argsort(-off[hits])]  # of several cells, the best is written last
        cells, misses = np.zeros(len(points), dtype=int), np.full(len(points), np.inf)
        references = np.zeros((len(points), self._domain.dimension))
        cells[owners[hits]], references[owners[hits]] = boxes.array[hits], tried[hits]
        misses[owners[hits]] = off[hits]
        for k in np.flatnonzero(finite & np.isinf(misses)):  # off the mesh, or near a curved side
            cells[k], references[k], misses[k] = self.nearest(points[k])
        return cells, references, misses

    @cached_property
    def _tree(self) -> Any:
        return geometry.bb_tree(self._domain.mesh, self._domain.dimension, entities=self._cells)


def _pull_back(domain: Domain, nodes: Array, point: Array) -> tuple[Array, Array]:
    """Return the point's place in each cell, moved into it, and the miss in cell sizes."""
    dimension, element = domain.dimension, domain.coordinate_element
    reference = np.full((len(nodes), dimension), 0.3)
    if not len(nodes):
        return reference, np.empty(0)
    nodes = (nodes - point) / np.linalg.norm(np.ptp(nodes, axis=1), axis=1)[:, None, None]
    for _ in range(1 if nodes.shape[1] == dimension + 1 else 12):
        mapped = np.einsum("dcn,cnx->cxd", element.tabulate(1, reference)[..., 0], nodes)
        change = np.linalg.pinv(mapped[:, :, 1:]) @ mapped[:, :, :1]
        reference = np.clip(reference - change[:, :, 0], -1, 2)
    reference = reference.clip(0, 1)
    if domain.mesh.ufl_cell().is_simplex:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
    reached = np.einsum("cn,cnx->cx", element.tabulate(0, reference)[0, :, :, 0], nodes)
    return reference, np.linalg.norm(reached, axis=1)
