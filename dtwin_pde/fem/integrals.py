"""A form with a coefficient that is given point by point, so that one compiled form serves all."""

from collections.abc import Mapping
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
from dtwin_pde.fem.domain import Domain
from dtwin_pde.systems.coefficients import FieldCoefficient
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.factoring import separate
from dtwin_pde.systems.field import AXES
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import FieldTerm, ParametricMatrix, Term


def assemble(form: Any) -> Matrix:
    """Return a compiled bilinear form as a sparse matrix, or a linear one as a column."""
    if form.rank == 1:
        return sparse.csr_array(fem.assemble_vector(form).array[:, None])
    return sparse.csr_array(fem.assemble_matrix(form).to_scipy().tocsr(), copy=True)


class Integral:
    """∫ c · integrand over some cells, or over some facets of the boundary.

    On cells, c has a value at each quadrature point. On facets it is a discontinuous Lagrange
    function. `degree` is the degree of the quadrature.
    """

    def __init__(
        self,
        domain: Domain,
        space: Any,
        integrand: Any,
        entities: Array,
        *,
        facets: bool,
        degree: int,
    ) -> None:
        mesh = domain.mesh
        self._domain, self._space, self._integrand = domain, space, integrand
        self._cells = np.unique(domain.cells_of(entities)) if facets else entities
        tags = meshes.meshtags(mesh, domain.dimension - facets, entities, 1)
        self._measure = ufl.Measure("ds" if facets else "dx", mesh, 1, subdomain_data=tags)
        if facets:
            element = basix.ufl.element("DG", mesh.basix_cell(), space.ufl_element().degree)
            self._points = element.basix_element.points
        else:
            self._points, weights = positive_quadrature(mesh.basix_cell(), degree)
            element = basix.ufl.quadrature_element(
                mesh.basix_cell(), points=self._points, weights=weights
            )
        self._coefficient = fem.Function(fem.functionspace(mesh, element))
        self._slots = self._coefficient.function_space.dofmap.list[self._cells]
        self._form: Any = None

    def coordinates(self) -> dict[str, Array]:
        """Return x, y and z at the coefficient's points."""
        geometry = self._domain.mesh.ufl_domain().ufl_coordinate_element().basix_element
        shapes = geometry.tabulate(0, self._points)[0, :, :, 0]
        points = shapes @ self._domain.cell_nodes[self._cells]
        return dict(zip(AXES, points.reshape(-1, 3).T, strict=True))

    def evaluate(self, scalar: Any) -> Array:
        """Return a UFL expression at the coefficient's points."""
        return compile_expression(scalar, self._points).eval(self._domain.mesh, self._cells).ravel()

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
            terms.append(self._field_term(FieldCoefficient(coefficient, parameters, fields)))
        for amplitude, shape in pairs or []:
            terms.append(scaled(self._assembled(shape.evaluate(fields)), amplitude, parameters))
        size = self._space.dofmap.index_map.size_local * self._space.dofmap.bs
        return ParametricMatrix.of((size, size if self._rank == 2 else 1), terms)

    @property
    def _rank(self) -> int:
        return len(ufl.algorithms.extract_arguments(self._integrand))

    def _assembled(self, values: Any) -> Matrix:
        self._form = self._form or compile_form(self._coefficient * self._integrand * self._measure)
        if not np.isfinite(values).all():
            raise InputError("is not finite everywhere on the mesh")
        self._coefficient.x.array[self._slots.ravel()] = values
        return assemble(self._form)

    def _field_term(self, coefficient: FieldCoefficient) -> FieldTerm:
        """Assemble on a space whose cells share no unknowns, to get each cell's own matrix."""
        own, block = self._space.ufl_element(), self._space.dofmap.bs
        element = basix.ufl.element(
            "DG", own.cell_type, own.degree, shape=self._space.value_shape or None
        )
        broken = fem.functionspace(self._domain.mesh, element)
        arguments = ufl.algorithms.extract_arguments(self._integrand)
        integrand = ufl.replace(
            self._integrand, {a: ufl.Argument(broken, a.number()) for a in arguments}
        )
        form = compile_form(self._coefficient * integrand * self._measure)

        rows = _unrolled(broken.dofmap.list[self._cells], block)
        columns = rows if self._rank == 2 else np.zeros((len(rows), 1), dtype=int)
        entries = rows.repeat(columns.shape[1]), np.tile(columns, rows.shape[1]).ravel()
        local = np.empty((*self._slots.shape, rows.shape[1], columns.shape[1]))
        for point, slots in enumerate(self._slots.T):
            self._coefficient.x.array[:] = 0.0
            self._coefficient.x.array[slots] = 1.0
            local[:, point] = assemble(form)[entries].reshape(local[:, point].shape)
        size = self._space.dofmap.index_map.size_local * block
        gather = sparse.eye_array(size, format="csr")[
            _unrolled(self._space.dofmap.list[self._cells], block).ravel()
        ]
        right = gather if self._rank == 2 else sparse.csr_array(np.ones((len(rows), 1)))
        return FieldTerm(coefficient, local, gather, right)


def positive_quadrature(cell: Any, degree: int) -> tuple[Array, Array]:
    """Return a rule without negative weights, which would spoil the definiteness of each term."""
    points, weights = basix.make_quadrature(cell, degree)
    if weights.min() > 0:
        return points, weights
    return basix.make_quadrature(cell, degree, basix.QuadratureType.xiao_gimbutas)


def _unrolled(nodes: Array, block: int) -> Array:
    return (block * nodes[:, :, None] + np.arange(block)).reshape(len(nodes), -1)
