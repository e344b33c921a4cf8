"""Basis functions at arbitrary points of the mesh."""

from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.fem.space import Space

_ON_THE_BOUNDARY = 1e-7
_ON_A_CURVE = 0.1


def geometry_element(space: Space) -> Any:
    return space.domain.mesh.ufl_domain().ufl_coordinate_element().basix_element


def basis_rows(space: Space, cells: Array, reference: Array, component: int) -> Matrix:
    """Return one row for each (cell, point in the reference cell), which reads the field there."""
    values = space.functions.ufl_element().basix_element.tabulate(0, reference)[0, :, :, 0]
    columns = space.components * space.functions.dofmap.list[cells] + component
    rows = np.arange(len(cells)).repeat(columns.shape[1])
    return sparse.csr_array((values.ravel(), (rows, columns.ravel())), (len(cells), space.size))


def point_rows(
    space: Space, points: Array, component: int = 0, notes: Notes | None = None
) -> Matrix:
    """Return rows that read the field at points. Tolerances are relative to the cell's size."""
    nodes = space.domain.cell_nodes[:, :, : points.shape[1]]
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    margin = 0.3 * (high - low).max(axis=1, keepdims=True)
    low, high = low - margin, high + margin
    cells, references = [], []
    for point in points:
        near = np.flatnonzero(np.all((low <= point) & (point <= high), axis=1))
        reference, outside = _pull_back(space, nodes[near], point)
        best = np.argmin(outside) if len(near) else 0
        curved = space.domain.faceted and space.domain.dimension > 1
        if not len(near) or not outside[best] <= (_ON_A_CURVE if curved else _ON_THE_BOUNDARY):
            span = np.column_stack([nodes.min(axis=(0, 1)), nodes.max(axis=(0, 1))])
            raise InputError(
                f"the point {point.tolist()} is outside the mesh, or in a hole of it; "
                f"the mesh lies within {span.tolist()}"
            )
        if outside[best] > _ON_THE_BOUNDARY and notes is not None:
            text = f"The point {point.tolist()} is just outside the mesh; its boundary is read."
            notes.add(text, text)
        cells.append(near[best])
        references.append(reference[best])
    return basis_rows(space, np.array(cells), np.array(references), component)


def _pull_back(space: Space, nodes: Array, point: Array) -> tuple[Array, Array]:
    """Return the point's place in each cell, moved into it, and the miss in cell sizes."""
    dimension, element = space.domain.dimension, geometry_element(space)
    reference = np.full((len(nodes), dimension), 0.3)
    if not len(nodes):
        return reference, np.empty(0)
    nodes = (nodes - point) / np.linalg.norm(np.ptp(nodes, axis=1), axis=1)[:, None, None]
    for _ in range(1 if nodes.shape[1] == dimension + 1 else 12):
        mapped = np.einsum("dcn,cnx->cxd", element.tabulate(1, reference)[..., 0], nodes)
        change = np.linalg.pinv(mapped[:, :, 1:]) @ mapped[:, :, :1]
        reference = np.clip(reference - change[:, :, 0], -1, 2)
    reference = reference.clip(0, 1)
    if space.domain.mesh.ufl_cell().is_simplex:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
    reached = np.einsum("cn,cnx->cx", element.tabulate(0, reference)[0, :, :, 0], nodes)
    return reference, np.linalg.norm(reached, axis=1)
