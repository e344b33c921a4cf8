"""A scalar PDE given by its coefficients."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes, about, check_count, unknown
from dtwin_pde.fem.export import Equation, export
from dtwin_pde.fem.integrals import Integral
from dtwin_pde.fem.meshes.loading import load_domain
from dtwin_pde.fem.regions import by_region
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.beliefs import Initial, Noise
from dtwin_pde.systems.coefficients import FieldCoefficient
from dtwin_pde.systems.coordinates import AXES, mistaken_for_state, parse_in_space
from dtwin_pde.systems.devices import Actuator, Sensor
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.expressions import Expression, number
from dtwin_pde.systems.factoring import linear_parts, product, separate
from dtwin_pde.systems.parameters import Parameters, Priors, check_identifier
from dtwin_pde.systems.parametric import Coefficient, ParametricMatrix
from dtwin_pde.systems.system import System
from dtwin_pde.systems.written import (
    Entry,
    VectorLike,
)

ByRegion = Entry | Mapping[str, Entry]

_CONDITIONS = ("dirichlet", "neumann", "robin", "ambient")
_CHECKED_POINTS = 20_000


def pde_system(
    *,
    parameters: Priors,
    mesh: str | os.PathLike[str] | Mapping[str, object] | dolfinx.mesh.Mesh,
    diffusion: ByRegion,
    sensors: Sequence[Sensor],
    noise: Noise,
    initial: Initial,
    actuators: Sequence[Actuator] = (),
    capacity: ByRegion = 1.0,
    advection: VectorLike | Mapping[str, VectorLike] | None = None,
    reaction: ByRegion = 0.0,
    source: ByRegion = 0.0,
    boundary: Mapping[str, Mapping[str, Entry]] | None = None,
    disturbances: Sequence[str] = (),
    degree: int = 1,
) -> System:
    """Return the system

    capacity y' = div(diffusion grad y) - advection · grad y - reaction y + source + inputs.

    A coefficient is a number, an expression in the coordinates and the parameters, or a mapping
    from regions to those. In an expression, y is the second coordinate and never the state.
    `advection` has one for each axis. A boundary group is insulated, or has
    {"dirichlet": value}, {"neumann": inward flux} or {"robin": h, "ambient": value}. Sources and
    boundary data may be linear in the named `disturbances`.
    """
    unknowns = Parameters(parameters)
    if not isinstance(disturbances, list | tuple):
        raise InputError('pde.disturbances must be a list of names, such as ["ambient"]')
    for name in disturbances:
        check_identifier("pde.disturbances", name)
    names = [*AXES, *parameters, *disturbances]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"the name {name!r} is taken twice, by coordinates, parameters or disturbances"
        )
    check_count("pde.degree", degree, most=2)
    with about("pde.mesh"):
        domain = load_domain(mesh)
        space = Space(domain, fem.functionspace(domain.mesh, ("Lagrange", degree)))

    build = _Builder(space, unknowns, tuple(disturbances))
    u, v = space.trial, space.test
    mass = build.volume("capacity", capacity, u * v, positive=True)
    stiffness = build.volume(
        "diffusion", diffusion, ufl.inner(ufl.grad(u), ufl.grad(v)), positive=True
    )
    stiffness += build.volume("reaction", reaction, u * v)
    if advection is not None:
        stiffness += build.advection(advection)
    with about("pde.source"):
        for cells, value in by_region(domain, source, complete=False):
            build.add_load(space.integral(v, cells), build.data(value))
    with about("pde.boundary"):
        stiffness += build.boundary({} if boundary is None else boundary)
    shown = {key: pieces for key, pieces in build.pieces.items() if key in build.uncertain}
    equation = Equation(
        mass, stiffness, build.loads, build.fixed_values, build.disturbances, None, shown
    )
    return export(
        space,
        unknowns,
        equation,
        actuators=actuators,
        sensors=sensors,
        noise=noise,
        initial=initial,
        notes=build.notes,
    )


class _Builder:
    def __init__(self, space: Space, parameters: Parameters, disturbances: tuple[str, ...]) -> None:
        self.space, self.parameters, self.disturbances = space, parameters, disturbances
        self.loads = self.fixed_values = ParametricMatrix((space.size, 1 + len(disturbances)))
        self.pieces: dict[str, list[tuple[Array, Coefficient]]] = {}
        self.uncertain: set[str] = set()
        self.notes = Notes()
        self._centres = space.domain.cell_nodes.mean(axis=1)

    def coefficient(self, given: Any) -> Expression:
        return self._parsed(given, self.parameters.symbols)

    def data(self, given: Any) -> Expression:
        return self._parsed(given, (*self.parameters.symbols, *self.disturbances))

    def volume(
        self, key: str, given: Any, integrand: Any, *, positive: bool = False
    ) -> ParametricMatrix:
        total = ParametricMatrix((self.space.size, self.space.size))
        with about(f"pde.{key}"):
            for cells, value in by_region(self.space.domain, given, complete=positive):
                expression = self.coefficient(value)
                self._check(expression, self._centres[cells], "positive" if positive else "finite")
                self.pieces.setdefault(key, []).append(
                    (cells, self._at(expression, self._centres[cells]))
                )
                if not expression.names.isdisjoint(self.parameters.names):
                    self.uncertain.add(key)
                if expression != number(0.0):
                    total += self.space.integral(integrand, cells).matrix(
                        expression, self.parameters
                    )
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

        sizes = (
            np.ptp(space.domain.cell_nodes, axis=1)[:, :dimension]
            / space.functions.ufl_element().degree
        )
        worst = 0.0
        for values in self.parameters.sample(16, np.random.default_rng(0)):
            crossing = np.linalg.norm(
                [self._on_cells(key, values) for key in keys] * sizes.T, axis=0
            )
            worst = max(worst, (crossing / (2 * self._on_cells("diffusion", values))).max())
        if worst > 1:
            self.notes.add(
                "advection",
                f"Advection is under-resolved: the cell Péclet number reaches {worst:.2g} in the "
                "prior, so the field may oscillate. Refine the mesh until it is below 1.",
            )
        return total

    def add_load(self, integral: Integral, expression: Expression) -> None:
        for name, part in linear_parts(expression, self.disturbances).items():
            if part != number(0.0):
                self.loads += integral.matrix(part, self.parameters) @ self._column(name)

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
                taken[group] = facets
                nodes = space.nodes(facets, facets=True)
                if "dirichlet" in condition:
                    self._fix(nodes[~space.fixed[nodes]], condition["dirichlet"])
                    continue
                flux = space.integral(space.test, facets, facets=True)
                self.add_load(flux, self.data(condition.get("neumann", 0.0)))
                if "robin" in condition:
                    transfer = self.coefficient(condition["robin"])
                    self._check(transfer, space.points[nodes], "non-negative")
                    exchange = space.integral(space.trial * space.test, facets, facets=True)
                    total += exchange.matrix(transfer, self.parameters)
                    if "ambient" in condition:
                        self.add_load(flux, product(transfer, self.data(condition["ambient"])))
        return total

    def _parsed(self, given: Any, names: tuple[str, ...]) -> Expression:
        expression = parse_in_space(given, self.space.domain.axes, names)
        if warning := mistaken_for_state(given, names):
            self.notes.add(warning, warning)
        return expression

    def _fix(self, nodes: Array, given: Any) -> None:
        names = (*self.parameters.symbols, *self.disturbances)
        expression = parse_in_space(given, self.space.domain.axes, names)
        self.space.fixed[nodes] = True
        coordinates = dict(zip(AXES, self.space.points[nodes].T, strict=True))
        for name, part in linear_parts(expression, self.disturbances).items():
            self._check(part, self.space.points[nodes], "finite")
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

    def _at(self, expression: Expression, points: Array) -> FieldCoefficient:
        return FieldCoefficient(expression, self.parameters, dict(zip(AXES, points.T, strict=True)))

    def _on_cells(self, key: str, parameters: Array) -> Array:
        values = np.zeros(len(self._centres))
        for cells, coefficient in self.pieces[key]:
            values[cells] = coefficient(parameters[None])[0]
        return values

    def _check(self, expression: Expression, points: Array, needed: str) -> None:
        if not len(points):
            return
        spatial = not expression.names.isdisjoint(AXES)
        points = points[:: 1 + len(points) // _CHECKED_POINTS] if spatial else points[:1]
        probes = self.parameters.probes()
        values = self._at(expression, points)(probes)
        least = {"positive": 1e-300, "non-negative": 0.0, "finite": -np.inf}[needed]
        for probe, point in np.argwhere(~(np.isfinite(values) & (values >= least)))[:1]:
            where = (
                f" at {points[point, : self.space.domain.dimension].tolist()}" if spatial else ""
            )
            if not expression.names.isdisjoint(self.parameters.names):
                where += (
                    f" for {self.parameters.describe(probes[probe])}, which the prior allows; "
                    "narrow the prior, or use a lognormal or loguniform one"
                )
            raise InputError(f"must be {needed}, but is {values[probe, point]:.3g}{where}")


def _check_condition(condition: Any) -> None:
    if not isinstance(condition, Mapping):
        raise InputError("give a table such as { dirichlet = 0 }")
    for key in condition.keys() - _CONDITIONS:
        raise unknown("key", key, _CONDITIONS)
    if "dirichlet" in condition and len(condition) > 1:
        raise InputError("dirichlet cannot be combined with another condition")
    if "ambient" in condition and "robin" not in condition:
        raise InputError("ambient needs robin, the transfer coefficient")
