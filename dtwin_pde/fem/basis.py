"""The basis functions of any element, and its own interpolation, as sparse matrices."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.meshes.domain import Domain

_ROUND_OFF = 1e-13


class Samples(NamedTuple):
    """The interpolant of f has the values Σ_k matrices[k] · f_k(points), over an element's k."""

    points: Array
    cells: Array
    reference: Array
    matrices: list[Matrix]


class Basis:
    """An element that is not mixed, within a space of `size` values.

    Attributes:
        components: its share of the flattened value of the whole space.
        dofs: its values in each cell, shape (cells, functions, copies). A vector or tensor of
            scalar elements has one copy for each independent entry.
        lagrange: whether it is a Lagrange element whose unknowns are values at nodes.
    """

    def __init__(self, domain: Domain, functions: Any, first: int, size: int) -> None:
        written = functions.ufl_element()
        if written.is_quadrature:
            raise InputError(
                "a quadrature element has no values between its points; use a DG element"
            )
        self.domain, self.functions, self.size = domain, functions, size
        self.element = written.basix_element
        self.components = range(first, first + int(np.prod(functions.value_shape)))
        listed = _unrolled(functions.dofmap.list, functions.dofmap.bs)
        self.dofs = listed.reshape(len(listed), self.element.dim, -1)
        self.scalar = not len(self.element.value_shape)
        self.symmetric = self.scalar and self.dofs.shape[2] < len(self.components)
        self._mapped = self.element.map_type != basix.MapType.identity
        self._nodal = self.scalar and self.element.interpolation_is_identity and not self._mapped
        self.lagrange = self._nodal and self.element.family == basix.ElementFamily.P

    @property
    def continuous(self) -> bool:
        smooth = self.element.sobolev_space == basix.SobolevSpace.H1
        return smooth and not self.element.discontinuous

    @cached_property
    def values(self) -> Array:
        return np.unique(self.dofs)

    def dofs_of(self, component: int) -> Array:
        """Return the values of each cell on which a component of the whole space depends."""
        copy = component - self.components.start if self.scalar else 0
        if self.symmetric:  # the lower triangle is stored, row by row
            low, high = sorted(divmod(copy, self.functions.value_shape[0]))
            copy = high * (high + 1) // 2 + low
        return self.dofs[:, :, copy]

    def on_facets(self, facets: Array) -> Array:
        """Return the values that belong to facets or their rims. A DG element has none."""
        found = fem.locate_dofs_topological(self.functions, self.domain.dimension - 1, facets)
        block = self.functions.dofmap.bs
        return (block * found[:, None] + np.arange(block)).ravel()

    def table(self, cells: Array, reference: Array) -> Array:
        """Return each cell's functions at one point in it, shape (cells, functions, entries)."""
        table = self.element.tabulate(0, reference)[0]
        if not self.element.dof_transformations_are_permutations:
            turns, kinds = self._orientations
            table = turns[kinds[cells]] @ table
        if self._mapped:
            jacobians = self.domain.jacobians(cells, reference)
            table = self.element.push_forward(np.ascontiguousarray(table), *jacobians)
        return table

    def rows(self, cells: Array, reference: Array, component: int) -> Matrix:
        """Return one row for each (cell, point in the reference cell), which reads a component."""
        table = self.table(cells, reference)
        values = table[:, :, 0 if self.scalar else component - self.components.start]
        columns = self.dofs_of(component)[cells]
        rows = np.arange(len(cells)).repeat(columns.shape[1])
        return sparse.csr_array((values.ravel(), (rows, columns.ravel())), (len(cells), self.size))

    @cached_property
    def samples(self) -> Samples:
        # As in dolfinx, a value that cells share is taken from the last of them.
        listed = self.dofs[:, :, 0].ravel()
        last = len(listed) - 1 - np.unique(listed[::-1], return_index=True)[1]
        owners, local = np.divmod(last, self.element.dim)
        if self._nodal:
            dofs = columns = np.arange(len(owners))
            cells, reference = owners, self.element.points[local]
            weights = np.ones((len(owners), 1))
        else:
            dofs, columns, cells, reference, weights = self._moments(owners, local)
        matrices = []
        for k, component in enumerate(self.components):
            rows = self.dofs_of(component)[owners, local][dofs]
            entries = weights[:, 0 if self.scalar else k] / self._repeats(k)
            matrices.append(sparse.csr_array((entries, (rows, columns)), (self.size, len(cells))))
        whole = self._nodal and len(self.values) == self.size
        if whole and not len(self.functions.component()):
            points = self.functions.tabulate_dof_coordinates()
        else:
            points = self.domain.places(cells, reference)
        return Samples(points, cells, reference, matrices)

    def _repeats(self, k: int) -> int:
        """How many components share the values of the k-th one."""
        return len(set(divmod(k, self.functions.value_shape[0]))) if self.symmetric else 1

    def _moments(self, owners: Array, local: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return each weight's unknown and point, each point's cell and place, and the weights."""
        element, count = self.element, len(self.element.points)
        if element.dof_transformations_are_permutations:
            functionals = element.interpolation_matrix[local]
        else:
            turns, kinds = self._orientations
            turned = np.linalg.inv(turns).mT @ element.interpolation_matrix
            functionals = turned[kinds[owners], local]
        functionals = functionals.reshape(len(owners), -1, count)
        sizes = np.abs(functionals).max(axis=1)
        dofs, points = np.nonzero(sizes > _ROUND_OFF * sizes.max(axis=1, keepdims=True))
        used, columns = np.unique(owners[dofs] * count + points, return_inverse=True)
        cells, reference = used // count, element.points[used % count]
        weights = functionals[dofs, :, points]
        if self._mapped:
            units = np.tile(np.eye(len(self.components)), (len(cells), 1, 1))
            pulled = element.pull_back(units, *self.domain.jacobians(cells, reference))
            weights = np.einsum("ikr,ir->ik", pulled[columns], weights)
        return dofs, columns, cells, reference, weights

    @cached_property
    def _orientations(self) -> tuple[Array, Array]:
        """Return matrices that make neighbours agree on edges and faces, and each cell's one."""
        topology, count = self.domain.mesh.topology, self.element.dim
        topology.create_entity_permutations()
        codes, kinds = np.unique(topology.get_cell_permutation_info(), return_inverse=True)
        turns = np.tile(np.eye(count).ravel(), (len(codes), 1))
        for turn, code in zip(turns, codes, strict=True):
            self.element.T_apply(turn, count, int(code))
        return turns.reshape(-1, count, count), kinds


def bases_of(domain: Domain, functions: Any, size: int, first: int = 0) -> Iterator[Basis]:
    """Yield the elements of a space, however deeply it is mixed, in the order of its components."""
    if not functions.ufl_element().is_mixed:
        yield Basis(domain, functions, first, size)
        return
    for index in range(functions.num_sub_spaces):
        for basis in bases_of(domain, functions.sub(index), size, first):
            first = basis.components.stop
            yield basis


def _unrolled(nodes: Array, block: int) -> Array:
    return (block * nodes[:, :, None] + np.arange(block)).reshape(len(nodes), -1)
