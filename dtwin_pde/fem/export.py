"""From matrices over all values of a space to a `System` over the free ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, Notes, about
from dtwin_pde.fem.devices import Column, centre, footprint, has_unknown_point, median_point
from dtwin_pde.fem.dynamics import dynamics
from dtwin_pde.fem.points import point_rows
from dtwin_pde.fem.random_fields import initial_covariance, process_covariance
from dtwin_pde.fem.readings import read_sensors
from dtwin_pde.fem.solvers import PetscSolver
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.beliefs import Initial, Noise
from dtwin_pde.systems.channels import check_channels
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.devices import Actuator, Sensor
from dtwin_pde.systems.entries import read_covariance, scaled
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import Coefficient, ParametricMatrix
from dtwin_pde.systems.rig import with_rig
from dtwin_pde.systems.system import System

_NEGLIGIBLE_SHARE = 0.01


@dataclass
class Equation:
    """mass y' + stiffness y = loads · (1, d), or with damping:  mass y'' + damping y' + ... .

    `boundary_values` maps (1, d) to the values that the space marks as fixed.
    """

    mass: ParametricMatrix
    stiffness: ParametricMatrix
    loads: ParametricMatrix
    boundary_values: ParametricMatrix
    disturbances: tuple[str, ...]
    damping: ParametricMatrix | None = None
    coefficients: Mapping[str, list[tuple[Array, Coefficient]]] = field(default_factory=dict)


def export(
    space: Space,
    parameters: Parameters,
    equation: Equation,
    *,
    actuators: Sequence[Actuator | Column],
    sensors: Sequence[Sensor | Column],
    noise: Noise,
    initial: Initial,
    notes: Notes,
) -> System:
    if not len(space.free):
        raise InputError("Dirichlet conditions fix every value; use a finer mesh")
    driving = [_actuator(space, parameters, actuator) for actuator in actuators]
    inputs = tuple(name for name, _ in driving)
    readings = read_sensors(space, parameters, sensors, inputs, equation.disturbances, notes)
    reading = readings.columns
    outputs = tuple(name for name, _ in reading)
    check_channels([*inputs, *outputs, *equation.disturbances])
    B = ParametricMatrix.from_columns(space.size, [column for _, column in driving])
    C = ParametricMatrix.from_columns(space.size, [column for _, column in reading])

    keep, lifted = space.restriction(), equation.boundary_values
    D = readings.D + C.T @ lifted
    for (name, column), lag in zip(reading, readings.lags, strict=True):
        if np.any(lag != 0):
            _warn_of_unlagged_share(name, column, lifted, parameters, notes)
    loads = equation.loads - equation.stiffness @ lifted
    undriven = ParametricMatrix((space.size, len(inputs)))
    motion = dynamics(
        equation.mass,
        equation.damping,
        equation.stiffness,
        keep,
        ParametricMatrix.from_columns(space.size, [undriven, lifted]),
        len(inputs),
        parameters,
        space.domain.dimension,
    )
    M, A, energy = motion.M, motion.A, motion.energy
    into_state, into_equation = motion.into_state, motion.into_equation

    def placed(columns: ParametricMatrix, rows: Matrix) -> ParametricMatrix:
        return columns.transformed(keep @ rows.T, sparse.eye_array(columns.shape[1], format="csr"))

    def moved(covariance: Covariance, rows: Matrix) -> Covariance:
        return replace(covariance, shapes=rows @ covariance.shapes)

    geometry = replace(
        _field(space, parameters, equation, driving, reading, sensors), energy=energy
    )
    with about("noise.measurement_variance"):
        R = read_covariance(noise.measurement_variance, parameters, len(outputs), definite=True)
    with about("noise.process_variance"):
        process = process_covariance(space, noise.process_variance, parameters)
    with about("initial.variance"):
        spread = initial_covariance(space, initial.variance, initial.correlation_length, parameters)
    if not spread.zero and initial.correlation_length is None:
        _warn_of_rough_start(space, parameters, sensors, notes)
    with about("initial.mean"):
        mean = geometry.state(initial.mean, initial.velocity, parameters, M.shape[0])
    system = System(
        parameters,
        inputs,
        outputs,
        equation.disturbances,
        M=M,
        A=A,
        B=placed(B, into_equation),
        F=placed(loads, into_equation),
        C=placed(C, into_state).T,
        D=D,
        measurement_covariance=R,
        process_covariance=moved(process, into_equation),
        initial_mean=mean,
        initial_covariance=moved(spread, into_state),
        field=geometry,
        notes=tuple(notes.values()),
        factorize=PetscSolver,
        E=readings.E if readings.E.terms else None,
        G_rate=motion.G_rate,
    )
    delay = [0.0 if isinstance(each, tuple) else each.delay for each in actuators]
    return with_rig(system, delay=delay or 0.0, lag=readings.lags, noise=noise, initial=initial)


def _actuator(space: Space, parameters: Parameters, actuator: Actuator | Column) -> Column:
    if isinstance(actuator, tuple):
        name, column = actuator
    else:
        with about(f"actuator {actuator.name!r}"):
            term = scaled(footprint(space, actuator)[:, None], actuator.gain, parameters)
        name, column = actuator.name, ParametricMatrix.of((space.size, 1), [term])
    if not column.at(parameters.probes(1)[-1])[space.free].count_nonzero():
        raise InputError(f"actuator {name!r}: it is empty, or acts only where the field is fixed")
    return name, column


def _warn_of_unlagged_share(
    name: str,
    column: ParametricMatrix,
    lifted: ParametricMatrix,
    parameters: Parameters,
    notes: Notes,
) -> None:
    """A lag acts on the state, and Dirichlet values that follow a disturbance are no part of it."""
    probes = parameters.probes(8)
    changing = abs(lifted.at(probes[-1])[:, 1:]).sum(axis=1) > 0
    if not changing.any():
        return
    weights = [abs(column.at(probe).toarray()[:, 0]) for probe in probes]
    share = max(each[changing].sum() / max(each.sum(), 1e-300) for each in weights)
    if share > _NEGLIGIBLE_SHARE:
        notes.add(
            f"lag of {name}",
            f"Sensor {name} takes up to {share:.0%} of its reading from Dirichlet values that "
            "follow a disturbance, and its lag does not act on that part. Refine the mesh there, "
            "or use a Robin condition with a large coefficient.",
        )


def _warn_of_rough_start(
    space: Space, parameters: Parameters, sensors: Sequence[Sensor | Column], notes: Notes
) -> None:
    for sensor in sensors:
        if isinstance(sensor, Sensor) and has_unknown_point(space, sensor, parameters):
            notes.add(
                "rough start",
                f"The place of sensor {sensor.name} is unknown and the initial nodal values are "
                "independent, so its first reading depends on the mesh, and a reduced model cannot "
                "follow it. Set initial.correlation_length.",
            )


def _field(
    space: Space,
    parameters: Parameters,
    equation: Equation,
    actuators: list[Column],
    sensors: list[Column],
    declared: Sequence[Sensor | Column],
) -> Field:
    domain, probe = space.domain, parameters.probes(1)[-1]
    columns, places = dict(sensors), {}
    for sensor in declared:
        name = sensor[0] if isinstance(sensor, tuple) else sensor.name
        if isinstance(sensor, Sensor) and sensor.point is not None:
            places[name] = np.append(median_point(space, sensor, parameters), [0.0, 0.0])[:3]
        elif name in columns:  # eigenmodes are numbered, and have no place
            places[name] = centre(space, columns[name].at(probe).toarray())
    groups = [(name, cells, False) for name, cells in domain.cell_groups.items()]
    for name, facets in domain.facet_groups.items():
        groups.append((f"boundary {name}" if name in domain.cell_groups else name, facets, True))
    return Field(
        space.points,
        space.cells,
        space.cell_types,
        domain.dimension,
        space.components,
        space.free,
        equation.boundary_values,
        space.mass,
        measure=float(space.mass.sum()) / space.components,
        probe=partial(point_rows, space),
        regions={name: space.measure(members, facets=facets) for name, members, facets in groups},
        region_nodes={
            name: space.nodes(members, facets=facets) for name, members, facets in groups
        },
        coefficients=equation.coefficients,
        sensors=places,
        actuators={name: centre(space, column.at(probe).toarray()) for name, column in actuators},
        axes=domain.axes,
    )
