"""A space and its devices as a `Field`, which knows no dolfinx."""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.fem.actuation import Actuation
from dtwin_pde.fem.devices import Column, centre, median_point
from dtwin_pde.fem.dynamics import Dynamics
from dtwin_pde.fem.equation import Equation
from dtwin_pde.fem.functions import as_function, interpolation
from dtwin_pde.fem.points import point_rows
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.spots import SpotFinder, fixed_values
from dtwin_pde.systems.beliefs import Initial
from dtwin_pde.systems.boundary_motion import BoundaryMotion
from dtwin_pde.systems.devices import Actuator, Sensor
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix


def field_of(
    space: Space,
    parameters: Parameters,
    equation: Equation,
    *,
    actuation: Actuation,
    motion: Dynamics,
    boundary_motion: BoundaryMotion,
    sensors: Mapping[str, Array],
) -> Field:
    domain, known = space.domain, 1 + len(equation.disturbances)
    groups = [(name, cells, False) for name, cells in domain.cell_groups.items()]
    for name, facets in domain.facet_groups.items():
        groups.append((f"boundary {name}" if name in domain.cell_groups else name, facets, True))
    lift, driven = split_columns(actuation.lift, known)
    probe = parameters.probes(1)[-1]
    columns = (actuation.loads + driven).at(probe).toarray().T
    actuators = {
        name: _point(space, driver, parameters)
        if isinstance(driver, Actuator) and driver.point is not None
        else centre(space, column)
        for name, driver, column in zip(actuation.names, actuation.drivers, columns, strict=True)
    }
    return Field(
        space.points,
        space.cells,
        space.cell_types,
        domain.dimension,
        space.components,
        space.free,
        actuation.lift if driven.terms else lift,
        space.mass if equation.norm is None else space.mass_of(equation.norm),
        measure=space.volume,
        probe=partial(point_rows, space),
        regions={name: space.measure(members, facets=facets) for name, members, facets in groups},
        region_nodes={
            name: space.nodes(members, facets=facets) for name, members, facets in groups
        },
        coefficients=equation.coefficients,
        sensors=sensors,
        actuators=actuators,
        energy=motion.energy,
        axes=domain.axes,
        parts=space.parts,
        spread=space.restriction(),
        places=space.places,
        component_mass=space.component_mass,
        function=partial(as_function, space),
        interpolation=interpolation(space),
        velocities=motion.velocities,
        boundary_motion=boundary_motion,
        spots=SpotFinder(space),
        fixed=fixed_values(space, actuation.lift),
    )


def sensor_places(
    space: Space, parameters: Parameters, sensors: Sequence[Sensor | Column], outputs: list[Column]
) -> dict[str, Array]:
    columns, places, probe = dict(outputs), {}, parameters.probes(1)[-1]
    for sensor in sensors:
        name = sensor[0] if isinstance(sensor, tuple) else sensor.name
        if isinstance(sensor, Sensor) and sensor.point is not None:
            places[name] = _point(space, sensor, parameters)
        elif isinstance(sensor, Sensor) and sensor.flux:  # it reads values far from its boundary
            on_it = space.facet_values(
                space.domain.facets(sensor.boundary), range(space.components)
            )
            weights = on_it.sum(axis=0) if on_it.nnz else columns[name].at(probe).toarray()
            places[name] = centre(space, weights)
        elif name in columns:  # eigenmodes are numbered, and have no place
            places[name] = centre(space, columns[name].at(probe).toarray())
    return places


def stated_forcing(initial: Initial, inputs: Sequence[str], disturbances: Sequence[str]) -> Array:
    """Return (u, 1, d), with NaN for what `initial.inputs` leaves out. `with_rig` checks it."""
    given = initial.inputs if isinstance(initial.inputs, Mapping) else {}
    values = [given.get(name) for name in (*inputs, *disturbances)]
    numbers = [float(value) if isinstance(value, Real) else np.nan for value in values]
    return np.insert(numbers, len(inputs), 1.0)


def split_columns(matrix: ParametricMatrix, at: int) -> tuple[ParametricMatrix, ParametricMatrix]:
    rows, columns = (sparse.eye_array(size, format="csr") for size in matrix.shape)
    return matrix.transformed(rows, columns[:, :at]), matrix.transformed(rows, columns[:, at:])


def _point(space: Space, device: Actuator | Sensor, parameters: Parameters) -> Array:
    return np.append(median_point(space, device, parameters), [0.0, 0.0])[:3]
