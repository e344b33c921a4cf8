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
from dtwin_pde.fem.density import Density
from dtwin_pde.fem.integrands import in_scalars
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.quadrature_points import QuadraturePoints
from dtwin_pde.fem.quadrature_rules import Rule
from dtwin_pde.systems.coefficients import FieldCoefficient
from dtwin_pde.systems.coordinates import AXES
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.factoring import separate
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import FieldTerm, ParametricMatrix, Term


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
        self._entities, self._facets, self.rule = entities, facets, rule
        self._cells = domain.cells_of(entities) if facets else entities
        size = space.dofmap.index_map.size_local * space.dofmap.bs
        self._shape = (size, size if len(ufl.algorithms.extract_arguments(integrand)) == 2 else 1)

    def coordinates(self) -> dict[str, Array]:
        """Return the coordinates of the quadrature points."""
        mesh = self._domain.mesh
        if self._facets:
            points = self.evaluate(ufl.SpatialCoordinate(mesh)).reshape(-1, mesh.geometry.dim)
        else:
            geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
            shapes = geometry.tabulate(0, self.rule.points)[0, :, :, 0]
            points = (shapes @ self._domain.cell_nodes[self._cells]).reshape(-1, 3)
        return dict(zip(self._domain.axes, points.T, strict=False))

    def evaluate(self, expression: Any) -> Array:
        """Return a UFL expression at the quadrature points, flattened."""
        compiled = compile_expression(expression, self.rule.points)
        return compiled.eval(self._domain.mesh, self.places).ravel()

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
        if pairs is None and self._density:
            values = FieldCoefficient(coefficient, parameters, fields)
            terms.append(FieldTerm(values, *self._density.parts()))
        for amplitude, shape in pairs or []:
            terms.append(scaled(self._assembled(shape.evaluate(fields)), amplitude, parameters))
        return ParametricMatrix.of(self._shape, terms)

    def _assembled(self, values: Any) -> Matrix:
        if not np.isfinite(values).all():
            raise InputError("is not finite everywhere on the mesh")
        if not self._facets:
            coefficient, form = self._cell_form
            coefficient.x.array[coefficient.function_space.dofmap.list[self._cells].ravel()] = (
                values
            )
            return assemble(form)
        # dolfinx has no function with values at the points of a facet.
        if np.ndim(values):
            return self._density.summed(values) if self._density else sparse.csr_array(self._shape)
        measure = self._measure(degree=self.rule.degree)
        return float(values) * assemble(compile_form(self._integrand * measure))

    @cached_property
    def _measure(self) -> Any:
        mesh = self._domain.mesh
        tags = meshes.meshtags(mesh, self._domain.dimension - self._facets, self._entities, 1)
        return ufl.Measure("ds" if self._facets else "dx", mesh, 1, subdomain_data=tags)

    @cached_property
    def places(self) -> Array:
        """The cells, or for each facet its cell and its number there."""
        if not self._facets:
            return self._cells
        self._domain.mesh.topology.create_entity_permutations()
        numbers = self._domain.sides_of(self._entities)
        return np.column_stack([self._cells, numbers]).astype(np.int32)

    @cached_property
    def _cell_form(self) -> tuple[Any, Any]:
        mesh, (points, weights, _) = self._domain.mesh, self.rule
        element = basix.ufl.quadrature_element(mesh.basix_cell(), points=points, weights=weights)
        coefficient = fem.Function(fem.functionspace(mesh, element))
        return coefficient, compile_form(coefficient * self._integrand * self._measure)

    @cached_property
    def _density(self) -> Density | None:
        points = QuadraturePoints(self._space, self.places, self.rule)
        return points.evaluate([in_scalars(self._integrand)])[0][0]
