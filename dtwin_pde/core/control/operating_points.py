"""The steady states of a nonlinear model that the feedback holds, and the tangents there."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.filters.model import Model
from dtwin_pde.discretization.steady_states import small_steady_state, steady_states
from dtwin_pde.systems.linearisation import linearised
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.steady import NoSteadyStateError, Steady
from dtwin_pde.systems.system import Matrices, System


class OperatingPoints:
    """`demands` are the disturbances followed by the set points; by default, those of the case.

    Every search starts from the steady state at the prior's median. So it keeps to that branch
    where it can, and does not depend on what was asked before.
    """

    def __init__(self, model: Model, objective: Objective) -> None:
        assert model.nonlinear is not None
        self._model, self._small = model, model.nonlinear
        given = model.operation.disturbances if model.operation else None
        disturbances = np.zeros(len(model.system.disturbances)) if given is None else given
        self._usual = model.in_small_terms(objective.operation(disturbances))
        self._last: tuple[bytes, Steady, Matrices] | None = None

    def at(self, parameters: Array, demands: Array | None) -> tuple[Steady, Matrices]:
        """Return the steady state and the tangent for one parameter vector, or raise the cause."""
        key = np.append(parameters, () if demands is None else demands).tobytes()
        last = self._last  # another thread may replace it
        if last is None or last[0] != key:
            matrices = self._small.evaluate(parameters[None])
            steady = small_steady_state(matrices, self._operation(demands), self._anchor)
            last = key, steady, linearised(matrices, steady.state[None], steady.forcing)
            self._last = last
        return last[1:]

    def tangents(self, parameters: Array, demands: Array | None) -> Matrices:
        """Return those for shape (N, p). They are NaN where there is no steady state."""
        near = None
        for row in parameters[:: max(len(parameters) // 2, 1)]:
            with suppress(NoSteadyStateError):
                near, tangent = self.at(row, demands)
                if len(parameters) == 1:
                    return tangent
                break
        matrices, operation = self._small.evaluate(parameters), self._operation(demands)
        if near is None:
            nowhere = np.full((len(parameters), self._small.states), np.nan)
            steady = Steady(nowhere, operation.forcing)
        else:
            steady = steady_states(matrices, operation, near)
        tangent = linearised(matrices, steady.state, steady.forcing)
        return replace(tangent, A=tangent.A + 0 * steady.state[:, :1, None])

    def full_tangent(self, parameters: Array) -> System:
        """Return the tangent at full order, at the steady state next to the small model's."""
        near, operation = self.at(parameters, None)[0], replace(self._usual, guess=None)
        return self._model.full_tangent(parameters, near, operation)[1]

    def _operation(self, demands: Array | None) -> Operation:
        if demands is None:
            return self._usual
        disturbances, setpoint = np.split(demands, [len(self._usual.disturbances)])
        return replace(self._usual, disturbances=disturbances, setpoint=setpoint)

    @cached_property
    def _anchor(self) -> Array | None:
        matrices = self._small.evaluate(self._small.parameters.median()[None])
        with suppress(NoSteadyStateError):
            return small_steady_state(matrices, self._usual).state
        return None
