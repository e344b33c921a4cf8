"""Steady states of a small system: for one particle by every means, and for many by Newton's."""

from dataclasses import replace

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.steady_batch import SteadyBatch, small_balance
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.parametric import ComputedTerm, ParametricMatrix
from dtwin_pde.systems.steady import before_start, search
from dtwin_pde.systems.steady_balance import Steady
from dtwin_pde.systems.system import Matrices, System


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

    `near` is that state at the prior's median.
    """
    assert small.nonlinear is not None
    plain = replace(small, nonlinear=replace(small.nonlinear, starts_steady=False))
    operation, shape = before_start(small), (small.states, 1)
    median = plain.evaluate(small.parameters.median()[None])
    batch = SteadyBatch(operation, Steady(near, operation.forcing), median, small.initial_time or 0)

    def means(parameters: Array) -> Array:
        return batch.of(plain.evaluate(parameters)).state[:, :, None]

    return replace(plain, initial_mean=ParametricMatrix(shape, (ComputedTerm(shape, means),)))
