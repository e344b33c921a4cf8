"""Basis functions at arbitrary points of the mesh."""

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.fem.meshes.locator import ON_THE_BOUNDARY, Locator
from dtwin_pde.fem.space import Space


def point_rows(
    space: Space, points: Array, component: int = 0, notes: Notes | None = None
) -> Matrix:
    """Return rows that read the field at points. Tolerances are relative to the cell's size."""
    locator, cells, references = Locator(space.domain, space.domain.all_cells), [], []
    for point in points:
        cell, reference, miss = locator.nearest(point)
        if not miss <= locator.tolerance:
            raise InputError(outside_mesh(space, point))
        if notes is not None:
            note_if_moved(point, miss, notes)
        cells.append(cell)
        references.append(reference)
    return space.rows(np.array(cells), np.array(references), component)


def note_if_moved(point: Array, miss: float, notes: Notes) -> None:
    if miss > ON_THE_BOUNDARY:
        text = f"The point {point.tolist()} is just outside the mesh; its boundary is read."
        notes.add(text, text)


def outside_mesh(space: Space, point: Array) -> str:
    nodes = space.domain.mesh.geometry.x[:, : len(point)]
    span = np.column_stack([nodes.min(axis=0), nodes.max(axis=0)])
    return (
        f"the point {point.tolist()} is outside the mesh, or in a hole of it; "
        f"the mesh lies within {span.tolist()}"
    )
