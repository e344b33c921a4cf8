"""Integrals over a box that cuts through cells, by clipping the cells to it."""

import itertools

import basix
import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.fem.quadrature_rules import positive_rule
from dtwin_pde.fem.space import Space

_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


def box_load(space: Space, ranges: Array, smooth: float, component: int) -> Array:
    """Return the integral of each basis function times the box's indicator.

    With `smooth`, each side is a cubic ramp of that width, centred on it. The cuts are exact on
    straight-sided cells; on curved or warped ones they follow the vertices.
    """
    half = smooth / 2
    breaks = [np.unique([low - half, low + half, high - half, high + half]) for low, high in ranges]
    degree = space.quadrature_degree + (2 if smooth else 0)
    load = np.zeros(space.size)
    for part in itertools.product(*map(itertools.pairwise, breaks)):
        cells, reference, points, weights = _clipped_quadrature(space, np.array(part), degree)
        if smooth:
            ramps = ((points[:, : len(ranges), None] - ranges) / smooth + 0.5).clip(0, 1)
            steps = ramps**2 * (3 - 2 * ramps)
            weights = weights * (steps[:, :, 0] - steps[:, :, 1]).prod(axis=1)
        if len(cells):
            weights = weights * space.weights_at(cells, reference)
            load += weights @ space.rows(cells, reference, component)
    return load


def _clipped_quadrature(
    space: Space, ranges: Array, degree: int
) -> tuple[Array, Array, Array, Array]:
    """Return for each quadrature point in the box: its cell, reference place, place and weight."""
    dimension, nodes = space.domain.dimension, space.domain.cell_nodes
    spans = nodes[:, :, : len(ranges)]
    touched = (spans.max(axis=1) > ranges[:, 0]) & (spans.min(axis=1) < ranges[:, 1])
    cells = np.flatnonzero(touched.all(axis=1))
    corners = basix.geometry(space.domain.mesh.basix_cell())
    pieces = np.arange(dimension + 1)[None]
    if len(corners) > dimension + 1:  # Kuhn's split of a square or cube
        orders = itertools.permutations(2 ** np.arange(dimension))
        pieces = np.array([np.cumsum([0, *order]) for order in orders])

    # A vertex of a simplex holds its place in the mesh (3), in the reference cell, and its cell.
    shape = (len(cells), *pieces.shape)
    labels = np.broadcast_to(cells[:, None, None, None], (*shape, 1))
    places = [
        nodes[cells][:, pieces],
        np.broadcast_to(corners[pieces], (*shape, dimension)),
        labels,
    ]
    simplices = np.concatenate(places, axis=3).reshape(-1, dimension + 1, dimension + 4)
    for axis, (low, high) in enumerate(ranges):
        simplices = clipped(clipped(simplices, axis, low, 1.0), axis, high, -1.0)
    if not len(simplices):
        return cells[:0], np.empty((0, dimension)), np.empty((0, 3)), np.empty(0)

    rule, rule_weights, _ = positive_rule(_SIMPLICES[dimension - 1], degree)
    edges = simplices[:, 1:, 3:-1] - simplices[:, :1, 3:-1]
    reference = (simplices[:, :1, 3:-1] + rule @ edges).reshape(-1, dimension)
    cells = np.rint(simplices[:, 0, -1]).astype(int).repeat(len(rule))
    mapped = np.einsum(
        "dcn,cnx->cdx", space.domain.coordinate_element.tabulate(1, reference)[..., 0], nodes[cells]
    )
    stretch = np.sqrt(np.abs(np.linalg.det(mapped[:, 1:] @ mapped[:, 1:].mT)))
    return (
        cells,
        reference,
        mapped[:, 0],
        np.outer(np.abs(np.linalg.det(edges)), rule_weights).ravel() * stretch,
    )


def clipped(simplices: Array, axis: int, level: float, side: float) -> Array:
    """Split every edge that crosses the plane, and keep the simplices on one side of it."""
    for a, b in itertools.combinations(range(simplices.shape[1]), 2):
        heights = simplices[:, :, axis] - level
        crossing = np.sign(heights[:, a]) * np.sign(heights[:, b]) < 0
        first, second = simplices[crossing], simplices[crossing]
        share = heights[crossing, a] / (heights[crossing, a] - heights[crossing, b])
        cut = first[:, a] + share[:, None] * (first[:, b] - first[:, a])
        cut[:, axis] = level
        first[:, a] = second[:, b] = cut
        simplices = np.concatenate([simplices[~crossing], first, second])
    return simplices[(side * (simplices[:, :, axis] - level)).max(axis=1) > 0]
