"""A scalar PDE given by its coefficients."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import dolfinx.mesh
from dolfinx import fem
from dolfinx.io.gmsh import MeshData

from dtwin_pde.errors import InputError, about, check_choice, check_count
from dtwin_pde.fem.capacity import lumped_capacity
from dtwin_pde.fem.equation import Equation
from dtwin_pde.fem.export import export
from dtwin_pde.fem.geometry import GEOMETRIES
from dtwin_pde.fem.meshes.loading import load_domain
from dtwin_pde.fem.pde_terms import TermBuilder
from dtwin_pde.fem.regions import by_region
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.state_terms import StateTerms
from dtwin_pde.systems.beliefs import Initial, Noise
from dtwin_pde.systems.coordinates import AXES
from dtwin_pde.systems.devices import Actuator, Sensor
from dtwin_pde.systems.parameters import TIME, Parameters, Priors, check_identifier
from dtwin_pde.systems.signal_uses import (
    explaining_inputs,
    explaining_signals,
    misplaced,
    signal_names,
    signals_in,
)
from dtwin_pde.systems.system import System
from dtwin_pde.systems.written import (
    Entry,
    VectorLike,
)

ByRegion = Entry | Mapping[str, Entry]
Tensor = VectorLike | Sequence[Sequence[Entry]]
Tagged: TypeAlias = MeshData | tuple[object, ...]

_WAY = "through its actuator: on a boundary as a flux or, with dirichlet = true, as the value"


def pde_system(
    *,
    parameters: Priors,
    mesh: str | os.PathLike[str] | Mapping[str, object] | dolfinx.mesh.Mesh | Tagged,
    diffusion: Tensor | Mapping[str, Tensor],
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
    geometry: str = "cartesian",
    periodic: Sequence[Sequence[str | int]] = (),
    state: str | None = None,
) -> System:
    """Return the system

    capacity y' = div(diffusion grad y) - advection · grad y - reaction y + source + inputs.

    A coefficient is a number, an expression in the coordinates and the parameters, or a mapping
    from regions to those. In an expression, y is the second coordinate and never the state.
    `advection` has one for each axis. So may `diffusion`, or the rows of a symmetric matrix.
    A boundary group is insulated, or has {"dirichlet": value}, {"neumann": inward flux} or
    {"robin": h, "ambient": value}. Expressions may also use the time t and the named
    `disturbances`, except in `capacity`; a Dirichlet value may only be linear in the disturbances.
    Where `capacity` is 0, the field follows the rest at once.
    With the `geometry` "axisymmetric" or "spherical", x is the radius. `periodic` has pairs of
    boundary groups that a translation takes to each other.

    `state` gives the field a name, such as "T". Coefficients, the source and boundary fluxes may
    then use it, in any way. A `capacity` that does is lumped at the nodes, and needs degree 1.
    """
    if not isinstance(disturbances, list | tuple):
        raise InputError('pde.disturbances must be a list of names, such as ["ambient"]')
    for name in disturbances:
        check_identifier("pde.disturbances", name)
    unknowns = Parameters(parameters, signal_names(disturbances))
    names = [*AXES, *parameters, *disturbances]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"the name {name!r} is taken twice, by coordinates, parameters or disturbances"
        )
    if state is not None:
        check_identifier("pde.state", state)
        if state in (*names, TIME):
            raise InputError(
                f"pde.state: the name {state!r} is taken, by a coordinate, the time, a parameter "
                "or a disturbance"
            )
    check_count("pde.degree", degree, most=2)
    check_choice("pde.geometry", geometry, GEOMETRIES)
    with about("pde.mesh"):
        domain = load_domain(mesh, degree)
        space = Space(domain, fem.functionspace(domain.mesh, ("Lagrange", degree)), None, geometry)
    with about("pde"):
        space.join(periodic)

    in_state = StateTerms(space, unknowns, state, initial.mean)
    build = TermBuilder(space, unknowns, tuple(disturbances), in_state)
    u, v = space.trial, space.test
    with explaining_inputs([each.name for each in actuators if isinstance(each, Actuator)], _WAY):
        with about("pde.capacity"):
            regions = by_region(domain, capacity, complete=True)
            given = [(cells, build.coefficient(value)) for cells, value in regions]
        if used := signals_in(given, unknowns):
            raise misplaced("pde.capacity", used)
        in_state.keeps_all = in_state.used_in(*(expression for _, expression in given))
        if in_state.keeps_all:
            with about("pde.capacity"):
                for cells, expression in given:
                    build.check("pde.capacity", expression, build.centres[cells], "positive")
                mass, lumped = lumped_capacity(space, unknowns, in_state, given)
        else:
            mass, lumped = build.volume("capacity", capacity, u * v, "positive or 0"), None
        if not mass.terms:
            raise InputError("pde.capacity is 0 everywhere, so nothing evolves in time")
        stiffness = build.diffusion(diffusion)
        stiffness += build.volume("reaction", reaction, u * v)
        if advection is not None:
            stiffness += build.advection(advection)
        with about("pde.source"):
            for cells, value in by_region(domain, source, complete=False):
                stiffness += build.source(cells, value)
        with about("pde.boundary"):
            stiffness += build.boundary({} if boundary is None else boundary)
    with about("pde"):
        timed, nonlinear = in_state.finish()
    shown = {
        key: pieces
        for key, pieces in build.pieces.items()
        if key in build.uncertain
        and not signals_in(pieces, unknowns)  # no one picture shows those
        and not in_state.used_in(*(values.expression for _, values in pieces))
    }
    equation = Equation(
        mass,
        stiffness + timed,
        build.loads,
        build.fixed_values,
        build.disturbances,
        coefficients=shown,
        boundary_terms=build.boundary_terms,
        nonlinear=nonlinear,
        rescale=lumped.dividing if lumped else None,
    )
    with explaining_signals(unknowns):
        system = export(
            space,
            unknowns,
            equation,
            actuators=actuators,
            sensors=sensors,
            noise=noise,
            initial=initial,
            notes=build.notes,
        )
    build.check_overridden(actuators)
    if system.signals is None:
        return system
    conditions, cautions = tuple(build.conditions), tuple(build.cautions)
    return replace(
        system, signals=replace(system.signals, conditions=conditions, cautions=cautions)
    )
