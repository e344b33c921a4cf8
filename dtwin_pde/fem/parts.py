"""Each sub-space on a Lagrange mesh that can be drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem, plot
from scipy import sparse

from dtwin_pde.errors import InputError
from dtwin_pde.fem.basis import Basis
from dtwin_pde.systems.parts import Part


def part_names(given: Any, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(map(str, range(count)))
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        raise InputError('names: give a list of texts, such as ("velocity", "pressure")')
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"names: give {count} different name(s), one for each sub-space")
    return tuple(names)


def drawn_space(bases: Sequence[Basis]) -> Any:
    """Return a Lagrange space that holds every component of these elements."""
    first = bases[0]
    if is_plain(first):
        return first.functions
    degree = max(1, *(basis.element.embedded_superdegree for basis in bases))
    family = "Lagrange" if all(basis.continuous for basis in bases) else "DG"
    return fem.functionspace(first.domain.mesh, (family, degree))


def is_plain(basis: Basis) -> bool:
    """Whether the element is the whole space, and its values are those at the drawn nodes."""
    alone = not len(basis.functions.component())
    return alone and basis.lagrange and basis.element.degree > 0 and not basis.symmetric


def make_part(name: str, bases: Sequence[Basis], drawn: Any) -> Part:
    components = range(bases[0].components.start, bases[-1].components.stop)
    cells, cell_types, points = plot.vtk_mesh(drawn)
    if is_plain(bases[0]):
        nodal = sparse.eye_array(bases[0].size, format="csr")
    else:
        nodes = Basis(bases[0].domain, drawn, 0, len(points)).samples
        rows = [b.rows(nodes.cells, nodes.reference, k) for b in bases for k in b.components]
        by_node = np.arange(len(points) * len(components)).reshape(len(components), -1).T.ravel()
        nodal = sparse.vstack(rows, format="csr")[by_node]
        nodal.data[np.abs(nodal.data) < 1e-14 * _row_sizes(nodal)] = 0.0
        nodal.eliminate_zeros()
    return Part(name, components, points, cells, cell_types, nodal)


def _row_sizes(matrix: Any) -> Any:
    return abs(matrix).sum(axis=1).repeat(np.diff(matrix.indptr))
