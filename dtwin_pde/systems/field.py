"""Where the state of a PDE lives, in plain arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.systems.boundary_motion import BoundaryMotion
from dtwin_pde.systems.coordinates import AXES
from dtwin_pde.systems.interpolation import Interpolation
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import Coefficient, ParametricMatrix
from dtwin_pde.systems.parts import Part, find_part, flat_component
from dtwin_pde.systems.written import Box


class Place(NamedTuple):
    """What a region, a boundary and a box have in common. A `group` is either of the first two."""

    region: str | int | None = None
    boundary: str | int | None = None
    box: Box | None = None
    group: str | None = None


@dataclass(frozen=True, eq=False)
class Field:
    """A finite element space, whose unknowns are called values.

    Those of a Lagrange space are ordered by node, then by component.

    Attributes:
        points, cells, cell_types: those of the first of `parts`.
        components: how many the flattened value has.
        free: the values that are states; the others are fixed, or repeat a periodic partner.
        boundary_values: maps (1, d) to the fixed values. If an input is a Dirichlet value, it maps
            (1, d, u).
        mass: the inner product of the norm, over all values.
        probe: maps points, shape (K, dimension), and a component to the K rows that read it.
        regions: the measure of each named group of cells or facets.
        region_nodes: the nodes of each such group.
        coefficients: for each uncertain coefficient, (cells, values there) in pieces.
        sensors, actuators: the centre of each, for drawing.
        energy: for a second-order system, maps σ to the matrix of twice the state's energy.
        axes: the names of the coordinates that the mesh has.
        parts: the sub-spaces.
        spread: puts the free values in their places among all, and repeats periodic ones.
        places: a position for each value, shape (values, 3).
        component_mass: maps a component to its L² inner product, over all values.
        function: maps all values to a dolfinx function on the user's space.
        velocities: the free values whose velocity follows them in the state, by their position.
        boundary_motion: what `forcing` needs.
        spots: maps a place and a component to rows that read it wherever it may be extreme.
        fixed: the values that no state, input, disturbance or parameter moves; NaN for others.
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
    _: KW_ONLY
    parts: tuple[Part, ...]
    spread: Matrix
    places: Array
    component_mass: Callable[[int], Matrix]
    function: Callable[[Array], Any]
    interpolation: Interpolation
    velocities: Array
    boundary_motion: BoundaryMotion
    spots: Callable[[Place, int], Matrix] | None = None
    fixed: Array | None = None

    def part(self, subspace: str | int) -> Part:
        return find_part(self.parts, subspace)

    def component(self, subspace: str | int | None, component: int = 0) -> int:
        """Return the place in the flattened value of a sub-space's component."""
        return flat_component(self.parts, subspace, component)

    def at(self, parameters: Array) -> Field:
        """Return the field with its Dirichlet data evaluated, as `values` and `norm` need."""
        if self.boundary_values.constant:
            return self
        return replace(
            self, boundary_values=ParametricMatrix.fixed(self.boundary_values.at(parameters))
        )

    def values(self, state: Array, known: Array) -> Array:
        """Return all values of the field, or of the displacement. `known` is (1, d[, u])."""
        lift = self.boundary_values.batch(np.empty(0))[0]
        count = min(len(known), lift.shape[1])
        return lift[:, :count] @ known[:count] + self.spread @ state[: len(self.free)]

    def norm(self, state: Array, known: Array) -> float:
        values = self.values(state, known)
        return float(np.sqrt(values @ (self.mass @ values)))

    @property
    def free_mass(self) -> Matrix:
        return sparse.csr_array(self.spread.T @ self.mass @ self.spread).sorted_indices()

    def state(
        self, given: Any, velocity: Any, parameters: Parameters, states: int
    ) -> ParametricMatrix:
        """Return a state as a column; one with more than the free values ends with the velocity."""
        parts = [self.interpolate(given, parameters)]
        if states > len(self.free):
            moving = self.free[self.velocities]
            rate = 0.0 if velocity is None else velocity
            parts.append(self.interpolation.column(rate, parameters, moving))
        elif velocity is not None:
            raise InputError("a velocity is for second-order systems")
        return ParametricMatrix.from_columns(1, [part.T for part in parts]).T

    def interpolate(self, given: Any, parameters: Parameters) -> ParametricMatrix:
        """Return the free values as a column.

        `given` is an expression in x, y, z and the parameters, one for each component, a function
        of the points with shape (3, K), a dolfinx function, a UFL expression, a mapping from
        sub-spaces to any of those, or an array of all values.
        """
        return self.interpolation.column(given, parameters, self.free)

    def forcing(self, given: Any, parameters: Parameters) -> ParametricMatrix:
        """Return the (u, 1, d) whose Dirichlet values come nearest to the field's own, as a column.

        An input or disturbance that moves no boundary is 0, unless `initial.inputs` states it.
        """
        own = self.interpolation.column(given, parameters, self.boundary_motion.rows)
        return self.boundary_motion.forcing(own, parameters)
