"""The terms of a scalar PDE, assembled from its coefficients and boundary conditions."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about, unknown
from dtwin_pde.fem.equation import BoundaryTerms
from dtwin_pde.fem.geometry import on_axis
from dtwin_pde.fem.integrals import Integral
from dtwin_pde.fem.peclet import Peclet
from dtwin_pde.fem.regions import by_region
from dtwin_pde.fem.requirements import Condition, Requirement, named
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.state_terms import StateTerms, Summand, explaining_state
from dtwin_pde.fem.tensors import as_rows, check_definite, is_tensor
from dtwin_pde.systems.coordinates import AXES, mistaken_for_state, parse_in_space
from dtwin_pde.systems.devices import Actuator
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.factoring import (
    ONE,
    ZERO,
    linear_parts,
    linear_where_possible,
    product,
    separate,
)
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.signal_uses import (
    signals_in,
)

_CONDITIONS = ("dirichlet", "neumann", "robin", "ambient")


@dataclass(frozen=True)
class _Inflow:
    """neumann + transfer · (ambient - y) flows in through the facets."""

    facets: Array
    neumann: Expression
    transfer: Expression
    ambient: Expression


class TermBuilder:
    def __init__(
        self, space: Space, parameters: Parameters, disturbances: tuple[str, ...], state: StateTerms
    ) -> None:
        self.space, self.parameters, self.disturbances = space, parameters, disturbances
        self.state = state
        self.loads = self.fixed_values = ParametricMatrix((space.size, 1 + len(disturbances)))
        self.pieces: dict[str, list[tuple[Array, Any]]] = {}
        self.uncertain: set[str] = set()
        self.conditions: list[Condition] = []
        self.cautions: list[Peclet] = []
        self.notes = space.domain.notes
        self._inflows: dict[str, _Inflow] = {}
        self._scaling: set[str] = set()
        self.centres = space.domain.cell_nodes.mean(axis=1)

    def coefficient(self, given: Any) -> Expression:
        expression = self._parsed(given, (*self.parameters.symbols, *self.parameters.signals))
        self._scaling |= signals_in(expression, self.parameters)
        return expression

    def data(self, given: Any) -> Expression:
        return self._parsed(given, self._data_names)

    def volume(
        self, key: str, given: Any, integrand: Any, needed: str = "finite"
    ) -> ParametricMatrix:
        total = ParametricMatrix((self.space.size, self.space.size))
        with about(f"pde.{key}"):
            for cells, value in by_region(self.space.domain, given, complete=needed != "finite"):
                expression = self.coefficient(value)
                self.check(f"pde.{key}", expression, self.centres[cells], needed)
                total += self._piece(key, expression, integrand, cells)
        return total

    def diffusion(self, given: Any) -> ParametricMatrix:
        u, v, domain = self.space.trial, self.space.test, self.space.domain
        if not is_tensor(given):
            isotropic = ufl.inner(ufl.grad(u), ufl.grad(v))
            return self.volume("diffusion", given, isotropic, "positive")
        total, size = ParametricMatrix((self.space.size, self.space.size)), len(domain.axes)
        with about("pde.diffusion"):
            for cells, rows in by_region(domain, as_rows(given, size), complete=True):
                tensor = [[self.coefficient(entry) for entry in row] for row in rows]
                check = partial(check_definite, tensor, self.parameters, self.centres[cells])
                if self.state.used_in(*itertools.chain(*tensor)):
                    self.state.check_definite(tensor, self.centres[cells])
                elif signals_in(tensor, self.parameters):
                    self.conditions.append(named("pde.diffusion", check))
                else:
                    check()
                for i, j in itertools.combinations_with_replacement(range(size), 2):
                    integrand = u.dx(i) * v.dx(j) + (u.dx(j) * v.dx(i) if i != j else 0)
                    key = f"diffusion {AXES[i]}{AXES[j]}"
                    total += self._piece(key, tensor[i][j], integrand, cells)
        return total

    def advection(self, given: Any) -> ParametricMatrix:
        space, dimension = self.space, self.space.domain.mesh.geometry.dim

        def component(value: Any, axis: int) -> Any:
            entries = value if isinstance(value, list | tuple) else [value]
            if len(entries) != dimension:
                raise InputError(f"pde.advection needs a list of {dimension} velocity component(s)")
            return entries[axis]

        total, keys = ParametricMatrix((space.size, space.size)), []
        for axis in range(dimension):
            keys.append(f"advection {AXES[axis]}")
            if isinstance(given, Mapping):
                along = {region: component(value, axis) for region, value in given.items()}
            else:
                along = component(given, axis)
            total += self.volume(keys[-1], along, space.trial.dx(axis) * space.test)

        against = ["diffusion"]
        if "diffusion" not in self.pieces:
            against = [f"diffusion {axis}{axis}" for axis in space.domain.axes]
        speeds, spreads = ([self.pieces[key] for key in each] for each in (keys, against))
        sizes = np.ptp(space.domain.cell_nodes, axis=1)[:, :dimension]
        degree = space.functions.ufl_element().degree
        peclet = Peclet(speeds, spreads, sizes / degree, self.parameters)
        if signals_in([speeds, spreads], self.parameters):
            self.cautions.append(peclet)
        elif warning := peclet(None):
            self.notes.add("advection", warning)
        return total

    def source(self, cells: Array, given: Any) -> ParametricMatrix:
        """Add it to the loads, and return the stiffness of its part that is linear in the state."""
        free, stiffness = self.state.load(self.data(given), cells, facets=False)
        self.loads += self.load(self.space.integral(self.space.test, cells), free)
        return stiffness

    def load(
        self, integral: Integral, expression: Expression, factor: Expression = ONE
    ) -> ParametricMatrix:
        """A disturbance becomes a column where it can, and else stays in the coefficient."""
        names = sorted(self.disturbances, key=self._scaling.__contains__)
        total = ParametricMatrix(self.loads.shape)
        for name, part in linear_where_possible(expression, names).items():
            if (load := product(factor, part)) != ZERO:
                total += integral.matrix(load, self.parameters) @ self._column(name)
        return total

    def boundary(self, conditions: Any) -> ParametricMatrix:
        space = self.space
        total, taken = ParametricMatrix((space.size, space.size)), dict[str, Array]()
        if not isinstance(conditions, Mapping):
            raise InputError("give a table with a condition for each group")
        for group, condition in conditions.items():
            with about(group):
                _check_condition(condition)
                facets = space.domain.facets(group, inner_allowed="dirichlet" in condition)
                for other in (name for name, used in taken.items() if np.isin(facets, used).any()):
                    raise InputError(
                        f"it shares facets with {other!r}; give each facet one condition"
                    )
                if np.isin(facets, space.joins.facets).any():
                    raise InputError("it has facets of a periodic side, which takes no condition")
                taken[group] = facets
                _check_off_axis(on_axis(space.domain, space.geometry, facets), condition)
                nodes = space.nodes(facets, facets=True)
                if "dirichlet" in condition:
                    self._fix(nodes[~space.fixed[nodes]], condition["dirichlet"])
                    continue
                neumann, ambient = (
                    self.data(condition.get(k, 0.0)) for k in ("neumann", "ambient")
                )
                transfer = self.coefficient(condition.get("robin", 0.0))
                self.check(f"pde.boundary: {group}", transfer, space.points[nodes], "non-negative")
                self._inflows[group] = _Inflow(facets, neumann, transfer, ambient)
                terms = self._terms(self._inflows[group])
                total += terms.stiffness
                self.loads += terms.loads
        return total

    def boundary_terms(self, facets: Array) -> BoundaryTerms:
        stiffness = ParametricMatrix((self.space.size, self.space.size))
        loads = ParametricMatrix(self.loads.shape)
        for inflow in self._inflows.values():
            if len(shared := inflow.facets[np.isin(inflow.facets, facets)]):
                terms = self._terms(replace(inflow, facets=shared))
                stiffness += terms.stiffness
                loads += terms.loads
        return BoundaryTerms(stiffness, loads)

    def check_overridden(self, actuators: Sequence[Actuator]) -> None:
        """Refuse a condition on a flux that could do nothing, since an input holds the value."""
        for actuator in (each for each in actuators if each.prescribes):
            held = self.space.domain.facets(actuator.boundary, inner_allowed=True)
            for group, inflow in self._inflows.items():
                acts = {inflow.neumann, inflow.transfer} != {ZERO}
                if acts and np.isin(inflow.facets, held).all():
                    raise InputError(
                        f"pde.boundary: {group}: the actuator {actuator.name!r} sets the value "
                        "there, so a flux cannot be given too. To command an ambient value, leave "
                        "out dirichlet, and give the actuator the transfer coefficient as its gain."
                    )

    def _terms(self, inflow: _Inflow) -> BoundaryTerms:
        space = self.space
        flux = space.integral(space.test, inflow.facets, facets=True)
        if self.state.used_in(inflow.neumann, inflow.transfer, inflow.ambient):
            whole = self.state.inflow(inflow.neumann, inflow.transfer, inflow.ambient)
            free, stiffness = self.state.load(whole, inflow.facets, facets=True)
            return BoundaryTerms(stiffness, self.load(flux, free))
        loads, stiffness = self.load(flux, inflow.neumann), ParametricMatrix((space.size,) * 2)
        if inflow.transfer != ZERO:
            exchange = Summand(inflow.transfer, space.trial * space.test, inflow.facets, True)
            stiffness = self.state.matrix(exchange)
            if inflow.ambient != ZERO:
                loads += self.load(flux, inflow.ambient, inflow.transfer)
        return BoundaryTerms(stiffness, loads)

    def _piece(
        self, key: str, expression: Expression, integrand: Any, cells: Array
    ) -> ParametricMatrix:
        """Integrate a coefficient over some cells, and keep it for the pictures."""
        values = self.state.at_points(expression, self.centres[cells])
        self.pieces.setdefault(key, []).append((cells, values))
        if not expression.names.isdisjoint(self.parameters.names):
            self.uncertain.add(key)
        return self.state.matrix(Summand(expression, integrand, cells, False))

    @property
    def _data_names(self) -> tuple[str, ...]:
        parameters = self.parameters
        return tuple(dict.fromkeys([*parameters.symbols, *self.disturbances, *parameters.signals]))

    def _parsed(self, given: Any, names: tuple[str, ...]) -> Expression:
        names = (*names, *self.state.names)
        with explaining_state(self.state.names):
            expression = parse_in_space(given, self.space.domain.axes, names)
        if warning := mistaken_for_state(given, names):
            self.notes.add(warning, warning)
        return self.state.folded(expression)

    def _fix(self, nodes: Array, given: Any) -> None:
        names = (*self._data_names, *self.state.names)
        expression = parse_in_space(given, self.space.domain.axes, names)
        if self.state.used_in(expression):
            raise InputError("a Dirichlet value cannot use the state; give a flux as neumann")
        if timed := signals_in(expression, self.parameters).difference(self.disturbances):
            raise InputError(
                f"a Dirichlet value cannot depend on {min(timed)}, since its rate of change acts "
                "too; name a disturbance that has this value, and use that here"
            )
        self.space.fixed[nodes] = True
        coordinates = dict(zip(AXES, self.space.points[nodes].T, strict=True))
        for name, part in linear_parts(expression, self.disturbances).items():
            self.check("pde.boundary", part, self.space.points[nodes], "finite")
            pairs = separate(part, AXES)
            if pairs is None:
                raise InputError("write the value as a sum of (parameters) * (function of x, y, z)")
            for amplitude, shape in pairs:
                values = np.zeros((self.space.size, 1))
                values[nodes, 0] = shape.evaluate(coordinates)
                term = scaled(sparse.csr_array(values), amplitude, self.parameters)
                self.fixed_values += ParametricMatrix.of(values.shape, [term]) @ self._column(name)

    def _column(self, name: str | None) -> ParametricMatrix:
        """Return the row that puts a column in the place of a disturbance, or of the constant."""
        index = 0 if name is None else 1 + self.disturbances.index(name)
        return ParametricMatrix.fixed(
            sparse.eye_array(1, self.loads.shape[1], k=index, format="csr")
        )

    def check(self, key: str, expression: Expression, points: Array, needed: str) -> None:
        """With signals, that must wait until their values are known."""
        if not len(points):
            return
        dimension = self.space.domain.dimension
        requirement = Requirement(expression, self.parameters, points, dimension, needed)
        if self.state.used_in(expression):
            self.state.check(requirement)
        elif signals_in(expression, self.parameters):
            self.conditions.append(named(key, requirement.check_under))
        else:
            requirement.check()


def _check_off_axis(axial: Array, condition: Mapping[str, Any]) -> None:
    """A flux through no area does nothing, and a value held there fades as the mesh is refined."""
    acts = any(value != 0 for value in condition.values())
    if axial.any() if "dirichlet" in condition else axial.all() and acts:
        raise InputError(
            "it lies at radius 0, which is inside the body and takes no condition; leave "
            "that part out, or start the mesh at the radius of the wire or the borehole"
        )


def _check_condition(condition: Any) -> None:
    if condition == "periodic" or (isinstance(condition, Mapping) and "periodic" in condition):
        raise InputError('join two sides in [pde] itself, as in periodic = [["left", "right"]]')
    if not isinstance(condition, Mapping):
        raise InputError("give a table such as { dirichlet = 0 }")
    for key in condition.keys() - _CONDITIONS:
        raise unknown("key", key, _CONDITIONS)
    if "dirichlet" in condition and len(condition) > 1:
        raise InputError("dirichlet cannot be combined with another condition")
    if "ambient" in condition and "robin" not in condition:
        raise InputError("ambient needs robin, the transfer coefficient")
