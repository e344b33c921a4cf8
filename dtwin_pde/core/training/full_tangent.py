"""The likelihood that a linearised twin would have without the reduction."""

import copy
from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record
from dtwin_pde.discretization.steady_states import small_steady_state, steady_states
from dtwin_pde.systems.steady import NoSteadyStateError, Steady, before_start
from dtwin_pde.systems.tangent import initial_point


def tangent_log_likelihood(
    model: Model, parameters: Array, record: Record, initial: Belief | None
) -> float:
    """Return it for the full tangent at the steady state next to the twin's, or else NaN."""
    system, small, inputs = model.system, model.nonlinear, len(model.system.inputs)
    assert small is not None
    operation = model.operation or before_start(system)
    own = model.in_small_terms(operation)
    try:
        near = small_steady_state(small.evaluate(small.parameters.median()[None]), own)
        found = steady_states(small.evaluate(parameters[None]), own, near)
        state, forcing = found.state[0], found.forcing[0]
        if not np.isfinite(state).all():
            return np.nan
        start = initial_point(system, parameters)
        full, tangent = model.full_tangent(parameters, Steady(state, forcing), operation, start)
    except NoSteadyStateError:
        return np.nan
    linear = copy.copy(model)
    linear.system = tangent
    linear.workload = replace(model.workload, signal=0.0)
    initial = initial and initial._replace(means=initial.means - state[:, None])
    return linear.full_order_log_likelihood(
        parameters, _about(record, full.forcing, inputs), initial
    )


def _about(record: Record, forcing: Array, inputs: int) -> Record:
    """Return the record in deviations from this (u, 1, d), whose 1 stays."""
    usual = forcing * (np.arange(len(forcing)) != inputs)
    return replace(
        record,
        forcing=record.forcing - np.pad(usual, (0, record.forcing.shape[1] - len(usual))),
        known=record.known - np.roll(usual, -inputs)[: record.known.shape[1]],
        past=record.past - np.append(0.0, usual[:inputs])[: record.past.shape[2]],
    )
