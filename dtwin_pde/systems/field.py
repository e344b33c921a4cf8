"""Where the state of a PDE lives, in plain arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.systems.coefficients import FieldCoefficient, ScalarCoefficient
from dtwin_pde.systems.coordinates import AXES, parse_in_space
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import (
    Coefficient,
    FieldTerm,
    ParametricMatrix,
    ScaledTerm,
    Term,
)


@dataclass(frozen=True, eq=False)
class Field:
    """A Lagrange finite element space. Values are ordered by node, then by component.

    Attributes:
        points: the nodes, shape (nodes, 3).
        cells, cell_types: the connectivity, in VTK's layout.
        free: the values that are states; the others are fixed by Dirichlet conditions.
        boundary_values: maps (1, d) to the fixed values, shape (values, 1 + disturbances).
        mass: the L² inner product of all values.
        probe: maps points, shape (K, dimension), and a component to the K rows that read it.
        regions: the measure of each named group of cells or facets.
        region_nodes: the nodes of each such group.
        coefficients: for each uncertain coefficient, (cells, values there) in pieces.
        sensors, actuators: the centre of each, for drawing.
        energy: for a second-order system, maps σ to the matrix of twice the state's energy.
        axes: the names of the coordinates that the mesh has.
    """

    points: Array
    cells: Array
    cell_types: Array
    dimension: int
    components: int
    free: Array
    boundary_values: ParametricMatrix
    mass: Matrix
    measure: float
    probe: Callable[[Array, int], Matrix]
    regions: Mapping[str, float] = field(default_factory=dict)
    region_nodes: Mapping[str, Array] = field(default_factory=dict)
    coefficients: Mapping[str, list[tuple[Array, Coefficient]]] = field(default_factory=dict)
    sensors: Mapping[str, Array] = field(default_factory=dict)
    actuators: Mapping[str, Array] = field(default_factory=dict)
    energy: Callable[[Array], Matrix] | None = None
    axes: tuple[str, ...] = AXES

    def at(self, parameters: Array) -> Field:
        """Return the field with its Dirichlet data evaluated, as `values` and `norm` need."""
        if self.boundary_values.constant:
            return self
        return replace(
            self, boundary_values=ParametricMatrix.fixed(self.boundary_values.at(parameters))
        )

    def values(self, state: Array, known: Array) -> Array:
        """Return all values of the field, or of the displacement."""
        values = self.boundary_values.batch(np.empty(0))[0] @ known
        values[self.free] = state[: len(self.free)]
        return values

    def norm(self, state: Array, known: Array) -> float:
        values = self.values(state, known)
        return float(np.sqrt(values @ (self.mass @ values)))

    @property
    def free_mass(self) -> Matrix:
        return self.mass[self.free][:, self.free]

    def state(
        self, given: Any, velocity: Any, parameters: Parameters, states: int
    ) -> ParametricMatrix:
        """Return a state as a column; one of twice the length ends with the velocity."""
        parts = [self.interpolate(given, parameters)]
        if states > len(self.free):
            parts.append(self.interpolate(0.0 if velocity is None else velocity, parameters))
        elif velocity is not None:
            raise InputError("a velocity is for second-order systems")
        return ParametricMatrix.from_columns(1, [part.T for part in parts]).T

    def interpolate(self, given: Any, parameters: Parameters) -> ParametricMatrix:
        """Return the free values as a column.

        `given` is an expression in x, y, z and the parameters, one for each component, a function
        of the points with shape (3, nodes), or an array of all values.
        """
        shape = (len(self.free), 1)
        if callable(given):
            given = np.asarray(given(self.points.T), dtype=float).T.ravel()
        if isinstance(given, np.ndarray):
            if given.shape != (self.mass.shape[0],) or not np.isfinite(given).all():
                raise InputError(f"give {self.mass.shape[0]} finite values, one for each unknown")
            return ParametricMatrix.fixed(given[self.free, None].astype(float))
        entries = given if isinstance(given, list | tuple) else [given] * self.components
        if len(entries) != self.components:
            raise InputError(f"give {self.components} expression(s) in x, y and z")
        terms = [self._component(entry, k, parameters) for k, entry in enumerate(entries)]
        return ParametricMatrix.of(shape, terms)

    def _component(self, entry: Any, component: int, parameters: Parameters) -> Term:
        expression = parse_in_space(entry, self.axes, parameters.symbols)
        mine = np.flatnonzero(self.free % self.components == component)
        place = sparse.eye_array(len(self.free), format="csr")[mine]
        uncertain = not expression.names.isdisjoint(parameters.names)
        if uncertain and expression.names.isdisjoint(AXES):
            ones = place.T @ np.ones((len(mine), 1))
            return ScaledTerm(ones, ScalarCoefficient(expression, parameters))
        points = self.points[self.free[mine] // self.components]
        values = FieldCoefficient(expression, parameters, dict(zip(AXES, points.T, strict=True)))
        typical = values(parameters.median()[None]).T
        if not np.isfinite(typical).all():
            where = points[np.argmin(np.isfinite(typical))][: self.dimension]
            raise InputError(f"{entry!r} is not finite at {where.tolist()}")
        if not uncertain:
            return ScaledTerm(place.T @ typical)
        ones = sparse.csr_array(np.ones((len(mine), 1)))
        return FieldTerm(values, np.ones((len(mine), 1, 1, 1)), place, ones)
