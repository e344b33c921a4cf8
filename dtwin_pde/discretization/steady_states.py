"""Steady states of a small system: for one particle by every means, and for many by Newton's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.steady_batch import SteadyBatch
from dtwin_pde.discretization.steady_maps import particles_of, small_balance
from dtwin_pde.systems.linearisation import small_maps, times
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.parametric import ComputedTerm, ParametricMatrix
from dtwin_pde.systems.steady import before_start, search
from dtwin_pde.systems.steady_balance import Steady, sizes_of, stray
from dtwin_pde.systems.steady_newton import STRAY
from dtwin_pde.systems.system import Matrices, System, where_possible

_PROBES = 4
_SAME = 1e-9
_SOME_STEPS, _MANY_STEPS = 20, 100  # the motion is slow just beyond a fold


def small_steady_state(
    matrices: Matrices, operation: Operation, start: Array | None = None
) -> Steady:
    """Like `steady_state`, for one particle. The guess is a state of the small system."""
    return search(small_balance(matrices, operation), matrices.mean[0, :, 0], start)


def steady_states(matrices: Matrices, operation: Operation, near: Steady) -> Steady:
    """Return for each particle the one that `near` leads to, or NaN."""
    return SteadyBatch(operation, near).of(matrices)


def starting_steady(small: System, near: Array) -> System:
    """Return the system whose initial mean is each particle's steady state under initial.inputs.

    `near` is that state at the prior's median. Where it leads nowhere, the plant is left to settle.
    """
    assert small.nonlinear is not None
    plain = replace(small, nonlinear=replace(small.nonlinear, starts_steady=False))
    operation, shape, time = before_start(small), (small.states, 1), small.initial_time or 0.0
    median = plain.evaluate(small.parameters.median()[None])
    batch = SteadyBatch(operation, Steady(near, operation.forcing), median, time)
    # A guess that changes with σ may choose the branch, or the value of a conserved quantity.
    guesses = small.initial_mean.batch(small.parameters.probes(_PROBES))
    varies = np.ptp(guesses, axis=0).max() > _SAME * abs(guesses).max()

    def found(parameters: Array, start: Callable[[Matrices], Array] | None) -> Array:
        matrices = plain.evaluate(parameters)
        if start is None:
            return batch.of(matrices).state
        own = Steady(start(matrices), operation.forcing)
        return SteadyBatch(operation, own, time=time).of(matrices).state

    def guess(matrices: Matrices) -> Array:
        return matrices.mean[:, :, 0]

    settled = [
        partial(_settled, start=near, forcing=operation.forcing, time=time, count=count)
        for count in (_SOME_STEPS, _MANY_STEPS)
    ]

    def means(parameters: Array) -> Array:
        states = np.full((len(parameters), small.states), np.nan)
        for start in (guess, None, *settled) if varies else (None, *settled):
            if (missing := np.isnan(states[:, 0])).any():
                states[missing] = found(parameters[missing], start)
        return states[:, :, None]

    return replace(plain, initial_mean=ParametricMatrix(shape, (ComputedTerm(shape, means),)))


def _settled(matrices: Matrices, start: Array, forcing: Array, time: float, count: int) -> Array:
    """Like `relaxed`, for all particles at once and without set points."""
    assert matrices.nonlinear is not None
    rates, size, alike = small_maps(matrices)[0], len(start), matrices.nonlinear.source.alike
    rows = np.tile(np.append(start, forcing), (particles_of(matrices), 1))
    with np.errstate(all="ignore"):
        slopes = np.diagonal(rates.jacobians(rows, time), axis1=1, axis2=2)
        shifts = np.median(abs(slopes), axis=1, keepdims=True)
        shifts[~(shifts > 0)] = 1.0
        for _ in range(count):
            implicit = shifts[:, :, None] * np.eye(size) - rates.jacobians(rows, time)[:, :, :size]
            inverses, trials = where_possible(np.linalg.inv, implicit), rows.copy()
            trials[:, :size] += (steps := times(inverses, now := rates.values(rows, time)))
            left = times(inverses, rates.values(trials, time) - shifts * steps)
            sizes = sizes_of(np.maximum(abs(rows), abs(trials))[:, :size], size, alike=alike)
            # A long implicit step would go against the motion, back towards the fold.
            forward = np.sum(steps * now / sizes**2, axis=1) > 0
            good = (forward & (stray(left, steps, sizes) <= STRAY))[:, None]
            rows, shifts = np.where(good, trials, rows), np.where(good, shifts / 3, shifts * 5)
    return rows[:, :size]
