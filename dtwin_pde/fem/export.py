"""From matrices over all values of a space to a `System` over the free ones."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Matrix
from dtwin_pde.errors import InputError, Notes, about
from dtwin_pde.fem.actuation import Driver, read_actuators
from dtwin_pde.fem.devices import Column, has_unknown_point
from dtwin_pde.fem.dynamics import dynamics
from dtwin_pde.fem.eigenvalues import nearest_eigenvalues
from dtwin_pde.fem.equation import Equation
from dtwin_pde.fem.field_arrays import field_of, sensor_places, split_columns, stated_forcing
from dtwin_pde.fem.nonlinear_export import Unknowns
from dtwin_pde.fem.random_fields import initial_covariance, listed_functions, process_covariance
from dtwin_pde.fem.readings import read_sensors
from dtwin_pde.fem.solvers import factorize
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.varying_loads import at_nodes, without_signals
from dtwin_pde.systems.beliefs import Initial, Noise
from dtwin_pde.systems.boundary_motion import BoundaryMotion
from dtwin_pde.systems.channels import check_channels
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.devices import Actuator, Sensor
from dtwin_pde.systems.entries import read_covariance
from dtwin_pde.systems.nonlinearity import Nonlinearity
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.rig import with_rig
from dtwin_pde.systems.system import System

_NEGLIGIBLE_SHARE = 0.01


def export(
    space: Space,
    parameters: Parameters,
    equation: Equation,
    *,
    actuators: Sequence[Driver],
    sensors: Sequence[Sensor | Column],
    noise: Noise,
    initial: Initial,
    notes: Notes,
) -> System:
    for topic, text in space.domain.doubts.items():
        notes.add(f"mesh: {topic}", text)
    actuation = read_actuators(space, parameters, equation, actuators, notes)
    inputs, known = actuation.names, 1 + len(equation.disturbances)
    readings = read_sensors(space, parameters, sensors, equation, actuation, notes)
    reading = readings.columns
    outputs = tuple(name for name, _ in reading)
    check_channels([*inputs, *outputs, *equation.disturbances])
    C = ParametricMatrix.from_columns(space.size, [column for _, column in reading])

    keep, (lifted, driven) = space.restriction(), split_columns(actuation.lift, known)
    D, E_boundary = split_columns(readings.direct, known)
    D, E_boundary = D + C.T @ lifted, E_boundary + C.T @ driven
    for (name, column), lag in zip(reading, readings.lags, strict=True):
        if np.any(lag != 0):
            _warn_of_unlagged_share(name, column, actuation.lift, parameters, notes)
    loads = equation.loads - equation.stiffness @ lifted
    B = actuation.loads - equation.stiffness @ driven
    lift = ParametricMatrix.from_columns(space.size, [driven, lifted])
    motion = dynamics(
        equation.mass,
        equation.damping,
        equation.stiffness,
        keep,
        lift,
        len(inputs),
        parameters,
        space.domain.dimension,
    )
    M, A = motion.M, motion.A
    into_state, into_equation = motion.into_state, motion.into_equation

    def placed(columns: ParametricMatrix, rows: Matrix) -> ParametricMatrix:
        return columns.rows_by(keep @ rows.T)

    unknowns = Unknowns(keep @ into_state.T, lift, parameters, equation.disturbances)
    terms, nonlinear = [each.term for each in equation.nonlinear], None
    if terms:
        G = ParametricMatrix.from_columns(space.size, [B, loads])
        if equation.rescale:
            G, terms = ParametricMatrix(G.shape), [*map(equation.rescale, (*terms, *at_nodes(G)))]
        G, varying = without_signals(G, parameters, equation.disturbances)
        B, loads = split_columns(G, len(inputs))
        added = unknowns.sum_of(terms + varying, keep @ into_equation.T)
        read = unknowns.sum_of(readings.nonlinear, sparse.eye_array(len(outputs), format="csr"))
        nonlinear = Nonlinearity(added, read, alike=True) if added or read else None

    def moved(covariance: Covariance, rows: Matrix) -> Covariance:
        return replace(covariance, shapes=rows @ covariance.shapes)

    stated = stated_forcing(initial, inputs, equation.disturbances)
    geometry = field_of(
        space,
        parameters,
        equation,
        actuation=actuation,
        motion=motion,
        boundary_motion=BoundaryMotion.of(lift, stated, parameters.median()),
        sensors=sensor_places(space, parameters, sensors, reading),
    )
    with about("noise.measurement_variance"):
        R = read_covariance(noise.measurement_variance, parameters, len(outputs), definite=True)
    with about("noise.process_variance"):
        process = process_covariance(space, noise.process_variance, parameters)
    with about("initial.variance"):
        spread = initial_covariance(space, initial.variance, initial.correlation_length, parameters)
    if not (spread.zero or initial.correlation_length or listed_functions(initial.variance)):
        _warn_of_rough_start(space, parameters, sensors, notes)
    with about("initial.mean"):
        mean = geometry.state(initial.mean, initial.velocity, parameters, M.shape[0])
        forcing = geometry.forcing(initial.mean, parameters) if motion.G_rate else None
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
        D=readings.D + D,
        measurement_covariance=R,
        process_covariance=moved(process, into_equation),
        initial_mean=mean,
        initial_covariance=moved(spread, into_state),
        field=geometry,
        notes=tuple(notes.values()),
        factorize=factorize,
        E=readings.E if readings.E.terms else None,
        G_rate=motion.G_rate,
        initial_forcing=forcing,
        E_boundary=E_boundary if inputs and E_boundary.terms else None,
        verify=equation.verify,
        eigensolver=nearest_eigenvalues,
        nonlinear=nonlinear,
    )
    delay = [each.delay if isinstance(each, Actuator) else 0.0 for each in actuators]
    with _explaining_structure(system):
        return with_rig(system, delay=delay or 0.0, lag=readings.lags, noise=noise, initial=initial)


@contextmanager
def _explaining_structure(system: System) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if system.nonlinear and "is singular" in str(error):
            error.args = (
                f"{error} Only the linear terms count here: an unknown without a rate of change "
                "cannot be found from a nonlinear equation, so give it a small mass or capacity.",
            )
        raise


def _warn_of_unlagged_share(
    name: str,
    column: ParametricMatrix,
    lifted: ParametricMatrix,
    parameters: Parameters,
    notes: Notes,
) -> None:
    """A lag acts on the state, and Dirichlet values that move are no part of it."""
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
            "follow a disturbance or an input, and its lag does not act on that part. Refine the "
            "mesh there, or use a Robin condition with a large coefficient.",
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
