"""A small model that is as good as the full one at one parameter vector, while signals vary."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.discretization.reduction.projection import Projection
from dtwin_pde.discretization.reduction.reducer import Reducer
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.discretization.reduction.settings import Reduction
from dtwin_pde.errors import InputError
from dtwin_pde.ranks import Ranks
from dtwin_pde.systems.signal_ranges import over_ranges, planned, with_signals_of
from dtwin_pde.systems.system import System

_MORE_STATES = 2  # times reduction.max_states
_WHOLE_WORK = 3e8  # steps times states cubed, up to which the whole system is quicker to run


class SignalReference(NamedTuple):
    """`small` is the `projection` onto `basis`, and still follows the signals."""

    small: System
    basis: Array
    projection: Projection


def signal_reference(
    system: System,
    parameters: Array,
    rows: Array,
    workload: Workload,
    settings: Reduction,
    tolerance: float,
) -> SignalReference:
    """Reduce anew, for these parameters alone and the signals' values in `rows`."""
    assert system.signals is not None
    if system.is_ode and len(rows) * system.states**3 <= _WHOLE_WORK:
        identity = np.eye(system.states)
        return SignalReference(system, identity, Projection(identity, identity, identity))
    system = planned(system, workload.step, system.signals.substeps, {}, rows)
    wide = over_ranges(system, parameters)
    most = min(_MORE_STATES * settings.max_states, limits.DENSE_STATES)
    finer = replace(settings, tolerance=tolerance, max_states=most)
    basis = Reducer(wide, workload, finer, Ranks()).run()
    if basis.error > settings.tolerance:
        raise InputError("no small model follows the system over the values of its signals")
    projection = basis.projection(wide, fields=False)
    small = with_signals_of(system, basis.apply(wide, projection))
    return SignalReference(small, basis.vectors, projection)
