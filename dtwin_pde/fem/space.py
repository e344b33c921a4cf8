"""A function space on a domain, with the integrals that every system needs."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, about, check_count
from dtwin_pde.fem.basis import Basis, bases_of
from dtwin_pde.fem.compiler import compile_expression, compile_form
from dtwin_pde.fem.geometry import CARTESIAN, geometry_weight
from dtwin_pde.fem.integrals import Integral
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.parts import drawn_space, make_part, part_names
from dtwin_pde.fem.periodic import Joins, joins
from dtwin_pde.fem.quadrature_rules import positive_rule, reference_cell
from dtwin_pde.systems.factoring import ONE
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix

_WEIGHT_DEGREE = 2  # exact for cylinders and spheres


class Space:
    """`fixed` marks the values that Dirichlet conditions prescribe.

    `weight` is a UFL scalar that multiplies every measure, such as an axisymmetric model's radius.
    A `geometry` brings its own. Components are those of the flattened value, and `points`, `cells`
    and `nodes` are of the first sub-space's picture.
    """

    def __init__(
        self,
        domain: Domain,
        functions: Any,
        weight: Any = None,
        geometry: str = CARTESIAN,
        names: Any = None,
    ) -> None:
        self.domain, self.functions = domain, functions
        self.size = functions.dofmap.index_map.size_local * functions.dofmap.index_map_bs
        check_count("the number of unknowns", self.size, most=limits.STATES)
        self.trial, self.test = ufl.TrialFunction(functions), ufl.TestFunction(functions)
        self.bases = list(bases_of(domain, functions, self.size))
        self.components = self.bases[-1].components.stop
        groups = self._by_subspace()
        drawn = [drawn_space(group) for group in groups]
        self.parts = tuple(map(make_part, part_names(names, len(groups)), groups, drawn))
        self._drawn, first = drawn[0], self.parts[0]
        self.cells, self.cell_types, self.points = first.cells, first.cell_types, first.points
        self.fixed, self.joins = np.zeros(self.size, dtype=bool), Joins.none(self.size)
        curved = domain.cell_nodes.shape[1] > domain.dimension + 1
        self.degree = max(1, *(basis.element.embedded_superdegree for basis in self.bases))
        self.quadrature_degree = 2 * self.degree + (2 if curved else 0)
        self.geometry = geometry
        self.weight = geometry_weight(domain, geometry) if weight is None else weight
        if self.weight is not None:
            self.quadrature_degree += _WEIGHT_DEGREE
        self._component_masses: dict[int, Matrix] = {}

    def join(self, pairs: Any) -> None:
        """Make the field periodic across each pair of boundary groups."""
        with about("periodic"):
            self.joins = joins(self.domain, self.bases, pairs)
            radial = np.abs(self.joins.shifts[:, 0]) > 1e-6 * np.abs(self.joins.shifts).max(axis=1)
            if self.geometry != CARTESIAN and radial.any():
                raise InputError("x is the radius, so the body can repeat only along its axis")
        if len(self.joins.facets):
            self.domain.doubts.pop("periodic", None)

    @property
    def held(self) -> Array:
        """Marks the values that are fixed, or that repeat a fixed one."""
        return np.isin(self.joins.leaders, self.joins.leaders[self.fixed])

    @property
    def free(self) -> Array:
        """The values that are states: they are not held, and repeat no other."""
        return np.flatnonzero(~self.held & (self.joins.leaders == np.arange(self.size)))

    def restriction(self) -> Matrix:
        """Return the matrix that puts the free values among all, and repeats periodic ones."""
        entries = self.joins.signs, (np.arange(self.size), self.joins.leaders)
        return sparse.csr_array(entries, shape=(self.size, self.size))[:, self.free]

    def basis(self, component: int) -> Basis:
        check_count("component", component, least=0, most=self.components - 1)
        return next(basis for basis in self.bases if component in basis.components)

    def rows(self, cells: Array, reference: Array, component: int) -> Matrix:
        """Return one row for each (cell, point in the reference cell), which reads the field."""
        return self.basis(component).rows(cells, reference, component)

    def samples(self, component: int) -> tuple[Array, Matrix]:
        """Return the points at which the interpolation takes a component, and its matrix."""
        basis = self.basis(component)
        return basis.samples.points, basis.samples.matrices[component - basis.components.start]

    def values_of(self, components: Iterable[int]) -> Array:
        """Mark the values on which the components depend."""
        marked = np.zeros(self.size, dtype=bool)
        for component in components:
            marked[self.basis(component).dofs_of(component)] = True
        return marked

    def facet_values(self, facets: Array, components: Iterable[int]) -> Matrix:
        """Return a matrix of the mesh's facets by the values, with ones for those on `facets`."""
        domain = self.domain
        cells, sides = domain.cells_of(facets), domain.sides_of(facets)
        shape = (domain.mesh.topology.index_map(domain.dimension - 1).size_local, self.size)
        total = sparse.csr_array(shape)
        for component in components:
            basis = self.basis(component)
            local = np.array(basis.element.entity_closure_dofs[domain.dimension - 1], dtype=int)
            values = basis.dofs_of(component)[cells[:, None], local[sides]]
            entries = np.ones(values.size), (facets.repeat(values.shape[1]), values.ravel())
            total = total.maximum(sparse.csr_array(entries, shape))
        return total

    @cached_property
    def places(self) -> Array:
        """Each value's node, or the middle of the points that it is interpolated from."""
        sums, totals = np.zeros((self.size, 3)), np.zeros((self.size, 1))
        for component in range(self.components):
            points, matrix = self.samples(component)
            sums += abs(matrix) @ points
            totals += abs(matrix) @ np.ones((len(points), 1))
        return sums / totals

    @cached_property
    def scalar(self) -> Space:
        """A space on the same measure whose first component has basis functions that sum to 1."""
        if self.bases[0].lagrange:
            return self
        functions = fem.functionspace(self.domain.mesh, ("Lagrange", 1))
        return Space(self.domain, functions, self.weight, self.geometry)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    def integral(
        self, integrand: Any, entities: Array | None = None, *, facets: bool = False
    ) -> Integral:
        entities = self.domain.all_cells if entities is None else entities
        # Facets are few, so boundary data can afford a finer rule.
        degree = self.quadrature_degree + (6 if facets else 0)
        rule = positive_rule(reference_cell(self.domain.mesh, facets=facets), degree)
        weighted = integrand if self.weight is None else self.weight * integrand
        return Integral(self.domain, self.functions, weighted, entities, facets=facets, rule=rule)

    def weights_at(self, cells: Array, reference: Array) -> Array:
        """Return the weight of the measure at one point of the reference cell for each cell."""
        if self.weight is None:
            return np.ones(len(cells))
        mesh = self.domain.mesh
        element = basix.ufl.element("DG", mesh.basix_cell(), _WEIGHT_DEGREE).basix_element
        touched, index = np.unique(cells, return_inverse=True)
        nodal = compile_expression(self.weight, element.points).eval(mesh, touched.astype(np.int32))
        return (element.tabulate(0, reference)[0, :, :, 0] * nodal[index]).sum(axis=1)

    def load(self, entities: Array, component: int, *, facets: bool) -> Array:
        """Return the integral of each basis function of one component over cells or facets."""
        return self.assembled(entry(self.test, component), entities, facets=facets).toarray()[:, 0]

    def assembled(
        self, integrand: Any, entities: Array | None = None, *, facets: bool = False
    ) -> Matrix:
        integral = self.integral(integrand, entities, facets=facets)
        matrix: ParametricMatrix = integral.matrix(ONE, Parameters({}))
        return matrix.at(np.empty(0))

    @cached_property
    def mass(self) -> Matrix:
        matrix = self.assembled(ufl.inner(self.trial, self.test))
        if not np.all(matrix.diagonal() > 0):
            cause = "" if self.weight is None else ", or weight is not positive on it"
            raise InputError(f"the mesh has cells of zero size{cause}")
        return matrix

    def mass_of(self, components: Iterable[int]) -> Matrix:
        """Return `mass` among the values of some components."""
        marked = self.values_of(components)
        if marked.all():
            return self.mass
        mask = sparse.diags_array(1.0 * marked, format="csr")
        return mask @ self.mass @ mask

    def component_mass(self, component: int) -> Matrix:
        """Return the L² product of one component, over all values."""
        basis, known = self.basis(component), self._component_masses
        if component not in known and basis.scalar and not basis.symmetric:
            known[component] = self.mass_of([component])
        elif component not in known:
            product = entry(self.trial, component) * entry(self.test, component)
            known[component] = self.assembled(product)
        return known[component]

    @cached_property
    def laplacian(self) -> Matrix:
        return self.assembled(ufl.inner(ufl.grad(self.trial), ufl.grad(self.test)))

    @cached_property
    def volume(self) -> float:
        return float(self.scalar.component_mass(0).sum())

    def measure(self, entities: Array, *, facets: bool) -> float:
        inner = np.setdiff1d(entities, self.domain.exterior) if facets else entities[:0]
        total = (
            self.scalar.load(np.setdiff1d(entities, inner), 0, facets=facets).sum()
            if len(inner) < len(entities)
            else 0.0
        )
        if len(inner):
            tags = meshes.meshtags(self.domain.mesh, self.domain.dimension - 1, inner, 1)
            measure = ufl.Measure("dS", self.domain.mesh, 1, subdomain_data=tags)
            weight = 1 if self.weight is None else ufl.avg(self.weight)
            total += fem.assemble_scalar(compile_form(weight * measure))
        return float(total)

    def nodes(self, entities: Array, *, facets: bool) -> Array:
        drawn, domain = self._drawn, self.domain
        if not facets:
            return np.unique(drawn.dofmap.list[entities])
        if not drawn.ufl_element().discontinuous:
            return fem.locate_dofs_topological(drawn, domain.dimension - 1, entities)
        own = drawn.ufl_element().basix_element
        twin = basix.create_element(
            own.family, own.cell_type, own.degree, basix.LagrangeVariant.gll_warped
        )
        local = np.array(twin.entity_closure_dofs[domain.dimension - 1])[domain.sides_of(entities)]
        return np.unique(drawn.dofmap.list[domain.cells_of(entities)[:, None], local])

    def _by_subspace(self) -> list[list[Basis]]:
        if not self.functions.ufl_element().is_mixed:
            return [self.bases]
        return [
            [basis for basis in self.bases if basis.functions.component()[0] == index]
            for index in range(self.functions.num_sub_spaces)
        ]


def entry(argument: Any, component: int) -> Any:
    """Return a component of the flattened value of a UFL expression."""
    shape = argument.ufl_shape
    return argument[tuple(map(int, np.unravel_index(component, shape)))] if shape else argument
