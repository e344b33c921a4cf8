"""What a real rig adds to a model: delays, slow and noisy sensors, and an earlier start."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about, check_number, unknown
from dtwin_pde.systems.beliefs import Initial, Noise
from dtwin_pde.systems.drift import Drift
from dtwin_pde.systems.entries import read_vector
from dtwin_pde.systems.initial_inputs import with_initial_inputs
from dtwin_pde.systems.jumps import with_jumps
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.signal_uses import with_signals
from dtwin_pde.systems.singular_mass import with_structure
from dtwin_pde.systems.steady_start import with_steady_start
from dtwin_pde.systems.system import System
from dtwin_pde.systems.written import VectorLike


def with_rig(
    system: System, *, delay: VectorLike, lag: VectorLike, noise: Noise, initial: Initial
) -> System:
    """`delay` has one entry for all inputs or one for each, and `lag` likewise for the outputs."""
    space, outputs = system.parameters, len(system.outputs)
    Drift(space)  # so that a bad one is refused now
    with about("delay"):
        delays = _column(delay, space, len(system.inputs))
        if delays:
            longest_delay(delays, space)
    with about("lag"):
        lags = _column(lag, space, outputs, divisor=True)
        if lags and system.period:
            raise InputError("a discrete-time model has no time constants; add a state instead")
        if lags and system.nonlinear and system.nonlinear.readings:
            raise InputError("the measurements are not linear, so give a slow sensor its own state")
    variances = times = None
    if noise.correlated_variance is not None and noise.correlation_time is not None:
        with about("noise.correlated_variance"):
            variances = _column(noise.correlated_variance, space, outputs)
        with about("noise.correlation_time"):
            times = _column(noise.correlation_time, space, outputs, divisor=True)
            if variances and not (times and set(used_rows(variances)) <= set(used_rows(times))):
                raise InputError("must be above 0 for each output with correlated noise")
    rigged = replace(
        system,
        delays=delays,
        lags=lags,
        correlated_variances=variances,
        correlation_times=times,
        initial_time=initial.time,
        initial_drive=_initial_drive(system, initial),
    )
    if initial.steady:
        # The mean is only a guess, so it need not obey the constraints, nor tell the inputs.
        blank = replace(rigged, initial_mean=ParametricMatrix(rigged.initial_mean.shape))
        checked = with_signals(with_jumps(with_structure(blank)))
        return with_steady_start(replace(checked, initial_mean=rigged.initial_mean))
    return with_signals(with_jumps(with_structure(with_initial_inputs(rigged, initial))))


def longest_delay(delays: ParametricMatrix, space: Parameters) -> float:
    """Return the largest over the prior: a filter must remember the inputs for that long."""
    with np.errstate(all="ignore"):
        signs = np.sign(space.to_latent(space.probes()))
        ends = np.where(signs < 0, *space.bounds.T)
        values = delays.batch(np.vstack([ends, space.probes()]))
    if not (np.isfinite(values).all() and values.min() >= 0):
        raise InputError(
            "it must lie between 0 and a finite bound; give its parameters uniform or loguniform "
            "priors"
        )
    return float(values.max())


def used_rows(column: ParametricMatrix) -> Array:
    """Return the entries that are not zero for all parameters."""
    return np.flatnonzero(sum(np.abs(term.stack()).ravel() for term in column.terms))


def _column(
    given: VectorLike, space: Parameters, size: int, *, divisor: bool = False
) -> ParametricMatrix | None:
    """Return None if all entries are 0. Other entries of a `divisor` must stay above that."""
    column = read_vector(given, space, size)
    if not column.terms:
        return None
    probes = space.probes()
    values = column.batch(probes)[:, used_rows(column), 0]
    allowed = np.isfinite(values) & (values > 0 if divisor else values >= 0)
    if not allowed.all():
        probe = probes[np.argmin(allowed.all(axis=1))]
        where = "" if column.constant else f" at {space.describe(probe)}, which the prior allows"
        raise InputError(f"it is {values[~allowed][0]:.3g}{where}, but must be positive")
    return column


def _initial_drive(system: System, initial: Initial) -> Array | None:
    if initial.inputs is None and initial.time is None:
        return None
    given, names = initial.inputs or {}, (*system.inputs, *system.disturbances)
    with about("initial.inputs"):
        if not isinstance(given, Mapping):
            raise InputError("give a table such as { heater = 50 }")
        for name, value in given.items():
            if name not in names:
                raise unknown("input or disturbance", name, names)
            check_number(name, value)
        if initial.time is not None and (absent := [name for name in names if name not in given]):
            raise InputError(
                f"give the value of {', '.join(absent)} from initial.time to the first sample"
            )
    return np.insert([float(given.get(name, 0)) for name in names], len(system.inputs), 1.0)
