"""A system given by its matrices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.errors import InputError, about, check_number
from dtwin_pde.systems.beliefs import Initial, Noise
from dtwin_pde.systems.channels import channel_names, check_channels
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.entries import Shape, read_covariance, read_matrix, read_vector
from dtwin_pde.systems.parameters import Parameters, Priors
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.rates import Rates
from dtwin_pde.systems.rig import with_rig
from dtwin_pde.systems.signal_uses import (
    explaining_inputs,
    explaining_signals,
    signal_names,
    signals_in,
)
from dtwin_pde.systems.system import System
from dtwin_pde.systems.written import (
    Entry,
    MatrixLike,
    VectorLike,
)


def matrix_system(
    *,
    parameters: Priors,
    A: MatrixLike | None = None,
    C: MatrixLike | None = None,
    noise: Noise,
    initial: Initial,
    B: MatrixLike | None = None,
    M: MatrixLike | None = None,
    F: MatrixLike | None = None,
    D: MatrixLike | None = None,
    offset: VectorLike = 0.0,
    bias: VectorLike = 0.0,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    disturbances: Sequence[str] | None = None,
    feedthrough: MatrixLike | None = None,
    delay: VectorLike = 0.0,
    lag: VectorLike = 0.0,
    period: float | None = None,
    states: Sequence[str] | None = None,
    rates: Sequence[Entry] | None = None,
    measurements: Sequence[Entry] | None = None,
) -> System:
    """Return the system

        M y' = A y + B u(t - delay) + F d + offset + noise,
           z = C y + D d + feedthrough u + bias + noise.

    With a `period`, time is discrete, and y' is the state one period later. A sensor with a `lag`
    follows C y with that time constant. M may be singular, up to index 2.

    A matrix is a list of rows of numbers and expressions, a dense or sparse array, or a mapping
    {expression: array} that stands for the sum of the products. Those in A, B, F and `offset`
    may use the time t and the named `disturbances`.

    In place of the matrices, give the names of the `states`, and expressions in them for
    M y' = rates and z = measurements. Those need not be linear, and may use the inputs too.

    >>> from dtwin_pde import Uniform
    >>> oscillator = matrix_system(
    ...     parameters={"damping": Uniform(-1, 1)},
    ...     A=[[0, 1], [-1, "-damping"]], B=[[0], [1]], C=[[1, 0]],
    ...     noise=Noise(0.02), initial=Initial(mean=[1, 0], variance=1),
    ... )
    >>> oscillator.states, oscillator.inputs, oscillator.outputs
    (2, ('u',), ('z',))
    """
    if period is not None:
        check_number("system.period", period, positive=True)
    written, matrices = None, {"A": A, "B": B, "C": C, "D": D, "F": F, "feedthrough": feedthrough}
    _check_one_way(matrices, {"states": states, "rates": rates, "measurements": measurements})
    if rates is not None:
        if np.any(offset != 0) or np.any(bias != 0):
            raise InputError("write system.offset into the rates, and bias into the measurements")
        written = Rates(parameters, states, rates, measurements, inputs, disturbances)
        inputs, disturbances = written.inputs, written.disturbances
        A, B, F, offset = written.linear_rates or written.nothing(len(written.rates))
        sensing = written.linear_measurements or written.nothing(len(written.measurements))
        C, feedthrough, D, bias = sensing
    named = disturbances if isinstance(disturbances, list | tuple) else ()
    space = Parameters(parameters, signal_names(named))
    commanded = inputs if isinstance(inputs, list | tuple) else ("u",)

    def matrix(key: str, given: Any, shape: Shape) -> ParametricMatrix:
        if given is None:
            return ParametricMatrix((shape[0] or 0, shape[1] or 0))
        with about(f"system.{key}"), explaining_inputs(commanded, "through B and feedthrough"):
            return _finite_over_prior(read_matrix(given, space, shape), space)

    def vector(key: str, given: Any, size: int) -> ParametricMatrix:
        with about(key), explaining_inputs(commanded, "through B and feedthrough"):
            return _finite_over_prior(read_vector(given, space, size), space)

    dynamics = matrix("A", A, (None, None))
    size = dynamics.shape[0]
    if dynamics.shape[1] != size or not 0 < size <= limits.STATES:
        raise InputError(
            f"system.A must be square, with 1 to {limits.STATES:,} rows; it is "
            f"{size} by {dynamics.shape[1]}"
        )
    actuators, sensors = matrix("B", B, (size, None)), matrix("C", C, (None, size))
    count = sensors.shape[0]
    if count == 0:
        raise InputError("system.C needs at least one row")
    shifts = matrix("D", D, (count, None))
    loads = matrix("F", F, (size, None if D is None else shifts.shape[1]))
    constant = vector("system.offset", offset, size)
    scaling = signals_in([dynamics, actuators, constant], space)
    if D is None and F is None and any(name in named for name in scaling):
        loads = ParametricMatrix((size, len(named)))
    if D is None:
        shifts = ParametricMatrix((count, loads.shape[1]))
    direct = matrix("feedthrough", feedthrough, (count, actuators.shape[1]))

    with about("system.inputs"):
        inputs = channel_names(inputs, actuators.shape[1], "u")
    with about("system.outputs"):
        outputs = channel_names(outputs, count, "z")
    with about("system.disturbances"):
        disturbances = channel_names(disturbances, loads.shape[1], "d")
    with about("system"):
        check_channels([*inputs, *outputs, *disturbances])
    with about("noise.measurement_variance"):
        measurement = read_covariance(noise.measurement_variance, space, count, definite=True)
    with about("noise.process_variance"):
        process = read_covariance(noise.process_variance, space, size)
    with about("initial.variance"):
        spread = read_covariance(initial.variance, space, size)
    if initial.correlation_length is not None or initial.velocity is not None:
        raise InputError(
            "initial.correlation_length and initial.velocity are for PDEs; remove them"
        )

    system = System(
        space,
        inputs,
        outputs,
        disturbances,
        M=None if M is None else matrix("M", M, (size, size)),
        A=dynamics,
        B=actuators,
        F=ParametricMatrix.from_columns(size, [constant, loads]),
        C=sensors,
        D=ParametricMatrix.from_columns(count, [vector("system.bias", bias, count), shifts]),
        measurement_covariance=measurement,
        process_covariance=Covariance(process),
        initial_mean=vector("initial.mean", initial.mean, size),
        initial_covariance=Covariance(spread),
        E=direct if direct.terms or (written and written.feedthrough) else None,
        nonlinear=written.nonlinearity(space, period) if written else None,
    )
    system = _without_dead_columns(system)
    if period is not None:
        system = _as_differences(system, float(period))
    with explaining_signals(space):
        return with_rig(system, delay=delay, lag=lag, noise=noise, initial=initial)


def _check_one_way(matrices: dict[str, Any], expressions: dict[str, Any]) -> None:
    written = any(given is not None for given in expressions.values())
    needed = expressions if written else {key: matrices[key] for key in ("A", "C")}
    for key in (key for key, given in matrices.items() if written and given is not None):
        raise InputError(
            f"system.{key} does not go with states, rates and measurements; give those three, or "
            "the matrices"
        )
    for key in (key for key, given in needed.items() if given is None):
        raise InputError(f"system.{key} is missing")


def _as_differences(system: System, period: float) -> System:
    """Write M y⁺ = A y + ... as M (y⁺ - y) / period = ..., which Euler's method steps exactly."""
    identity = sparse.eye_array(system.states, format="csr")

    def rate(matrix: ParametricMatrix) -> ParametricMatrix:
        return matrix.transformed(
            identity / period, sparse.eye_array(matrix.shape[1], format="csr")
        )

    if system.nonlinear and system.M:
        raise InputError("with a period, system.rates are the next states, so leave out M")
    present = system.M or ParametricMatrix.fixed(identity)
    return replace(
        system,
        A=system.A if system.nonlinear else rate(system.A - present),
        B=rate(system.B),
        F=rate(system.F),
        process_covariance=Covariance(rate(system.process_covariance.inner)),
        period=period,
    )


def _without_dead_columns(system: System) -> System:
    """Clear the columns of states that stay zero, which changes no solution.

    Finite element codes export Dirichlet nodes as rows of the identity and leave their columns.
    Without those columns M and A are symmetric again.
    """
    if system.M is None or system.M.symmetric or system.nonlinear:
        return system
    if signals_in([system.A, system.G], system.parameters):
        return system  # a row that is zero at one value of a signal need not stay so
    probe, alive = system.parameters.probes()[-1], np.zeros(system.states, dtype=bool)
    covariances = system.initial_covariance.inner, system.process_covariance.inner
    for matrix in (system.G, system.initial_mean, *covariances):
        alive |= abs(matrix.at(probe)).sum(axis=1) > 0
    for matrix in (system.M, system.A):
        entries = abs(matrix.at(probe))
        alive |= (entries - sparse.diags_array(entries.diagonal())).sum(axis=1) > 0
    live, dead = (sparse.diags_array(1.0 * mask, format="csr") for mask in (alive, ~alive))
    M, A = (m.transformed(live, live) + m.transformed(dead, dead) for m in (system.M, system.A))
    return replace(system, M=M, A=A)


def _finite_over_prior(matrix: ParametricMatrix, space: Parameters) -> ParametricMatrix:
    probes = space.probes()
    for term in matrix.terms:
        if signals_in(term, space):
            continue  # it is checked at the values that they take
        finite = np.isfinite(term.weights(probes)).all(axis=1)
        # One singular point, such as 1/k at the centre of the prior, has no probability.
        if not finite[1:].all():
            where = space.describe(probes[1 + np.argmin(finite[1:])])
            raise InputError(f"an entry is not finite at {where}; narrow the prior")
    return matrix
