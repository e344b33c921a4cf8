"""Which Gaussian filter a nonlinear model gets."""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.framing import Framing
from dtwin_pde.core.filters.nonlinear_route import NonlinearFilters
from dtwin_pde.core.filters.settings import Time
from dtwin_pde.errors import InputError
from dtwin_pde.systems.log import Log
from dtwin_pde.systems.system import System

_MOST_SAMPLED = 16  # states; each adds two paths to every step
_TRIAL_SAMPLES = 16
_AGREE = 0.5  # in the log-likelihood of the trial


def tuned(small: System, time: Time, step: float, forcing: Array) -> System:
    """Return the system with its tolerance and its filter. `forcing` is a usual (u, 1, d)."""
    nonlinear = small.nonlinear
    assert nonlinear is not None
    if time.scheme != "exact":
        raise InputError(
            "a nonlinear model is stepped with error control; leave out time.scheme, and set "
            "time.tolerance instead"
        )
    if small.period and small.delays:
        raise InputError("a nonlinear model in discrete time takes no delay; add states for it")
    extended, sampled = (
        replace(small, nonlinear=replace(nonlinear, tolerance=time.tolerance, sigma_points=points))
        for points in (False, True)
    )
    if time.filter != "auto":
        return extended if time.filter == "extended" else sampled
    certain = small.initial_covariance.zero and small.process_covariance.zero
    if certain or nonlinear.alike or small.states > _MOST_SAMPLED:
        return extended
    bent = nonlinear.jumps(small.states) or not _agree(extended, sampled, step, forcing)
    return sampled if bent else extended


def _agree(extended: System, sampled: System, step: float, forcing: Array) -> bool:
    """Try both on the readings that the extended filter expects, at the prior's median."""
    inputs, rows = len(extended.inputs), np.tile(forcing, (_TRIAL_SAMPLES, 1))
    times = (extended.initial_time or 0.0) + step * np.arange(_TRIAL_SAMPLES)
    unread = np.full((_TRIAL_SAMPLES, len(extended.outputs)), np.nan)
    log = Log(times, unread, rows[:, :inputs], rows[:, inputs + 1 :])
    record, median = Framing(extended, step).record([log], "held"), extended.parameters.median()
    free, *rivals = (
        NonlinearFilters(each.evaluate(median[None]), 1, "exact")
        for each in (extended, extended, sampled)
    )
    for row, sample in enumerate(record):
        free.predict(sample)
        record.z[row] = free.sensed.expected[0, :, 0]
    lasting = record[: int(np.isfinite(record.z).all(axis=1).sum())]
    first, second = (each.absorb(lasting)[0] for each in rivals)
    return not abs(first - second) > _AGREE
