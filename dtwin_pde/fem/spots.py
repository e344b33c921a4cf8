"""The points at which a field is checked against a limit, as rows over all values of its space.

They are the corners of the cells, or of what a box leaves of them: an element of degree 1 has its
extremes there. A higher one may peak between its nodes, so it is read on a finer lattice.
"""

import itertools
import math

import basix
import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, unknown
from dtwin_pde.fem.boxes import clipped
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.meshes.shapes import read_ranges
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.field import Place
from dtwin_pde.systems.parametric import ParametricMatrix, ScaledTerm, dense

_FINER = (8, 4, 2)  # times the nodes, along an edge. Each halving leaves a quarter of the miss.
_FEW_POINTS = 50_000  # the finest lattice is taken that has no more, or else the last
_POINTS_AT_ONCE = 100_000
_ROUND_OFF = 1e-13  # of a row's weights
_ALIKE = 1e-9  # rows or coordinates that differ by less are the same


class SpotFinder:
    """Each twin asks again, so the answers are kept."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._found: dict[tuple[str, int], Matrix] = {}

    def __call__(self, place: Place, component: int) -> Matrix:
        domain = self._space.domain
        if place.box is not None:
            ranges = read_ranges("box", place.box, len(domain.axes))
            place = place._replace(box=ranges.tolist())
        key = repr(place), component
        if key not in self._found:
            self._found[key] = self._rows(_simplices(domain, _resolved(domain, place)), component)
        return self._found[key]

    def _rows(self, simplices: Array, component: int) -> Matrix:
        weights = _lattice(simplices, self._space.basis(component).element.embedded_superdegree)
        stride, parts = max(_POINTS_AT_ONCE // len(weights), 1), []
        for some in np.split(simplices, range(stride, len(simplices), stride)):
            cells = np.rint(some[:, 0, -1]).astype(int).repeat(len(weights))
            reference = (weights @ some[:, :, 3:-1]).reshape(len(cells), -1)
            rows = self._space.rows(cells, reference, component)
            sizes = abs(rows).sum(axis=1).repeat(np.diff(rows.indptr))
            rows.data[np.abs(rows.data) < _ROUND_OFF * sizes] = 0.0
            rows.eliminate_zeros()
            parts.append(_distinct(rows))
        return _distinct(sparse.vstack(parts, format="csr"))


def fixed_values(space: Space, lift: ParametricMatrix) -> Array:
    """Return the Dirichlet values that never change, and NaN for all other values.

    `lift` maps (1, d, u) to them.
    """
    values = np.where(space.held, 0.0, np.nan)
    for term in lift.terms:
        assert isinstance(term, ScaledTerm)
        columns = dense(term.matrix)
        values += columns[:, 0]
        values[columns[:, 0 if term.weight else 1 :].any(axis=1)] = np.nan
    return values


def _resolved(domain: Domain, place: Place) -> Place:
    """Find out whether a `group` is a region or a boundary."""
    if (name := place.group) is None:
        return place
    kinds = {"region": domain.cell_groups, "boundary": domain.facet_groups}
    found = [k for k, groups in kinds.items() if name in groups or (k, name) in domain.aliases]
    if len(found) == 2:
        raise InputError(
            "it is both a region and a boundary; say which in a list, as in "
            f'[{{ boundary = "{name}", limits = [0, 1] }}]'
        )
    if not found:
        error = unknown("region or boundary", name, [*domain.cell_groups, *domain.facet_groups])
        raise InputError(f"{error} For a box, give a list: [{{ box = ..., limits = [0, 1] }}]")
    return Place(region=name) if found == ["region"] else Place(boundary=name)


def _simplices(domain: Domain, place: Place) -> Array:
    """Cut the place up. A vertex holds its position (3), its reference position, and its cell."""
    kind, slack = domain.mesh.basix_cell(), 0.0
    cells = domain.all_cells if place.region is None else domain.cells(place.region)
    dimension, entities = domain.dimension, np.zeros(len(cells), dtype=int)
    if place.boundary is not None:
        facets = domain.facets(place.boundary, inner_allowed=True)
        owners, entities = np.nonzero(np.isin(domain.cell_facets[cells], facets))
        cells, dimension = cells[owners], dimension - 1
        # A facet may lie in a side of the box.
        slack = _ALIKE * np.ptp(domain.mesh.geometry.x, axis=0).max()
    corners = np.array(basix.topology(kind)[dimension])
    pieces = np.arange(dimension + 1)[None]
    if corners.shape[1] > dimension + 1:  # Kuhn's split of a square or cube
        orders = itertools.permutations(2 ** np.arange(dimension))
        pieces = np.array([np.cumsum([0, *order]) for order in orders])
    vertices = corners[entities][:, pieces].reshape(-1, dimension + 1)
    cells = np.broadcast_to(cells.repeat(len(pieces))[:, None], vertices.shape)
    simplices = np.concatenate(
        [domain.cell_nodes[cells, vertices], basix.geometry(kind)[vertices], cells[..., None]], 2
    )
    for axis, (low, high) in enumerate(np.array([] if place.box is None else place.box)):
        simplices = clipped(clipped(simplices, axis, low - slack, 1.0), axis, high + slack, -1.0)
    if not len(simplices):
        raise InputError("it is empty: it covers no part of the mesh")
    return simplices


def _lattice(simplices: Array, degree: int) -> Array:
    """Return the barycentric coordinates of the points in each simplex."""
    dimension, parts = simplices.shape[1] - 1, 1
    if degree > 1:
        nodes = len(simplices) * degree**dimension / math.factorial(dimension)
        affordable = (finer for finer in _FINER if nodes * finer**dimension <= _FEW_POINTS)
        parts = degree * next(affordable, _FINER[-1])
    counts = itertools.product(range(parts + 1), repeat=dimension)
    return np.array([(parts - sum(each), *each) for each in counts if sum(each) <= parts]) / parts


def _distinct(rows: Matrix) -> Matrix:
    """Cells share most of their points. Two random combinations tell the rows apart."""
    marks = rows @ np.random.default_rng(0).normal(size=(rows.shape[1], 2))
    marks = np.rint(marks / (_ALIKE * (np.abs(marks).max() or 1.0)))
    return rows[np.sort(np.unique(marks @ [1, 1j], return_index=True)[1])]
