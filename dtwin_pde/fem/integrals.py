"""A form with a coefficient given at its quadrature points, so one compiled form serves all."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.compiler import compile_expression, compile_form
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.quadrature_rules import Rule
from dtwin_pde.systems.coefficients import FieldCoefficient
from dtwin_pde.systems.coordinates import AXES
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.factoring import separate
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import FieldTerm, ParametricMatrix, Term, sum_over_cells


def assemble(form: Any) -> Matrix:
    """Return a compiled bilinear form as a sparse matrix, or a linear one as a column."""
    if form.rank == 1:
        return sparse.csr_array(fem.assemble_vector(form).array[:, None])
    return sparse.csr_array(fem.assemble_matrix(form).to_scipy().tocsr(), copy=True)


class Integral:
    """∫ c · integrand over some cells, or over some facets of the boundary, by one rule."""

    def __init__(
        self,
        domain: Domain,
        space: Any,
        integrand: Any,
        entities: Array,
        *,
        facets: bool,
        rule: Rule,
    ) -> None:
        self._domain, self._space, self._integrand = domain, space, integrand
        self._entities, self._facets, self._rule = entities, facets, rule
        self._cells = domain.cells_of(entities) if facets else entities
        self._rank = len(ufl.algorithms.extract_arguments(integrand))

    def coordinates(self) -> dict[str, Array]:
        """Return the coordinates of the quadrature points."""
        mesh = self._domain.mesh
        if self._facets:
            points = self.evaluate(ufl.SpatialCoordinate(mesh)).reshape(-1, mesh.geometry.dim)
        else:
            geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
            shapes = geometry.tabulate(0, self._rule.points)[0, :, :, 0]
            points = (shapes @ self._domain.cell_nodes[self._cells]).reshape(-1, 3)
        return dict(zip(self._domain.axes, points.T, strict=False))

    def evaluate(self, expression: Any) -> Array:
        """Return a UFL expression at the quadrature points, flattened."""
        compiled = compile_expression(expression, self._rule.points)
        return compiled.eval(self._domain.mesh, self._places).ravel()

    def matrix(
        self,
        coefficient: Expression,
        parameters: Parameters,
        fields: Mapping[str, Array] | None = None,
    ) -> ParametricMatrix:
        """Integrate an expression in the parameters and `fields`, by default x, y and z."""
        if fields is None:
            fields = {} if coefficient.names.isdisjoint(AXES) else self.coordinates()
        fields = {name: values for name, values in fields.items() if name in coefficient.names}
        pairs = separate(coefficient, fields)
        terms: list[Term] = []
        if pairs is None:
            terms.append(FieldTerm(FieldCoefficient(coefficient, parameters, fields), *self._parts))
        for amplitude, shape in pairs or []:
            terms.append(scaled(self._assembled(shape.evaluate(fields)), amplitude, parameters))
        size = self._space.dofmap.index_map.size_local * self._space.dofmap.bs
        return ParametricMatrix.of((size, size if self._rank == 2 else 1), terms)

    def _assembled(self, values: Any) -> Matrix:
        if not np.isfinite(values).all():
            raise InputError("is not finite everywhere on the mesh")
        if not self._facets:
            coefficient, form = self._cell_form
            coefficient.x.array[coefficient.function_space.dofmap.list[self._cells].ravel()] = (
                values
            )
            return assemble(form)
        if np.ndim(values):  # dolfinx has no function with values at the points of a facet
            return sparse.csr_array(sum_over_cells(values, *self._parts))
        measure = self._measure(degree=self._rule.degree)
        return float(values) * assemble(compile_form(self._integrand * measure))

    @cached_property
    def _measure(self) -> Any:
        mesh = self._domain.mesh
        tags = meshes.meshtags(mesh, self._domain.dimension - self._facets, self._entities, 1)
        return ufl.Measure("ds" if self._facets else "dx", mesh, 1, subdomain_data=tags)

    @cached_property
    def _places(self) -> Array:
        """The cells, or for each facet its cell and its number there."""
        if not self._facets:
            return self._cells
        topology, dimension = self._domain.mesh.topology, self._domain.dimension
        topology.create_connectivity(dimension, dimension - 1)
        topology.create_entity_permutations()
        sides = topology.connectivity(dimension, dimension - 1).array
        sides = sides.reshape(len(self._domain.all_cells), -1)[self._cells]
        numbers = np.argmax(sides == self._entities[:, None], axis=1)
        return np.column_stack([self._cells, numbers]).astype(np.int32)

    @cached_property
    def _cell_form(self) -> tuple[Any, Any]:
        mesh, (points, weights, _) = self._domain.mesh, self._rule
        element = basix.ufl.quadrature_element(mesh.basix_cell(), points=points, weights=weights)
        coefficient = fem.Function(fem.functionspace(mesh, element))
        return coefficient, compile_form(coefficient * self._integrand * self._measure)

    @cached_property
    def _parts(self) -> tuple[Array, Matrix, Matrix]:
        """Return each point's own matrix, and the two that gather its unknowns: see `FieldTerm`."""
        mesh, block = self._domain.mesh, self._space.dofmap.bs
        unknowns = _unrolled(self._space.dofmap.list[self._cells], block)
        size = self._space.dofmap.index_map.size_local * block
        gather = sparse.eye_array(size, format="csr")[unknowns.ravel()]
        density = self._integrand * self._stretch()
        if self._rank == 1:
            local = self.evaluate(density).reshape(len(unknowns), -1, unknowns.shape[1], 1)
            ones = sparse.csr_array(np.ones((len(unknowns), 1)))
            return local * self._rule.weights[:, None, None], gather, ones

        # An expression takes one argument. The other is each cell's own basis function in turn.
        own = self._space.ufl_element().basix_element
        element = basix.ufl.element(
            own.family,
            own.cell_type,
            own.degree,
            own.lagrange_variant,
            discontinuous=True,
            shape=self._space.value_shape or None,
        )
        trial = fem.Function(fem.functionspace(mesh, element))
        density = ufl.replace(density, {ufl.algorithms.extract_arguments(density)[1]: trial})
        compiled = compile_expression(density, self._rule.points)
        slots = _unrolled(trial.function_space.dofmap.list[self._cells], block)
        local = np.empty((len(slots), len(self._rule.weights), slots.shape[1], slots.shape[1]))
        for column, slot in enumerate(slots.T):
            trial.x.array[:] = 0.0
            trial.x.array[slot] = 1.0
            local[..., column] = compiled.eval(mesh, self._places).reshape(local.shape[:3])
        local *= self._rule.weights[:, None, None]
        return local, gather, gather

    def _stretch(self) -> Any:
        """Return the measure of a cell or facet over that of its reference."""
        mesh = self._domain.mesh.ufl_domain()
        if not self._facets:
            return abs(ufl.JacobianDeterminant(mesh))
        return ufl.classes.FacetJacobianDeterminant(mesh) if self._domain.dimension > 1 else 1


def _unrolled(nodes: Array, block: int) -> Array:
    return (block * nodes[:, :, None] + np.arange(block)).reshape(len(nodes), -1)
