"""A nonlinear system at full order, advanced in time with error control."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.integrator_failures import BlowUpError, Motion, check_bounded
from dtwin_pde.discretization.integrator_fields import FieldSteps, Memory
from dtwin_pde.discretization.integrator_norm import ErrorNorm
from dtwin_pde.discretization.integrator_odes import MapSteps, OdeSteps
from dtwin_pde.systems.constraints import Constraints
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.parametric import dense

__all__ = ["BlowUpError", "Integrator", "Memory"]


class Integrator:
    """It solves  M y' = rates(y, w, t) + G_rate w' + load,  for the forcing w = (u, 1, d).

    For an ODE, `tolerance` bounds each step's relative error in each state. For a field, see
    `ErrorNorm`. Give `field` if the system has lost its own to sensor states.

    Attributes:
        memory: all that one call of `advance` leaves for the next. With it, another integrator
            goes on exactly as this one would. A copy has its own.
    """

    def __init__(self, equations: Equations, tolerance: float, field: Field | None = None) -> None:
        system, parameters = equations.system, equations.parameters
        self.equations, self._field, self.memory = equations, field or system.field, Memory()
        self.constraints = None if system.is_ode else Constraints(system, parameters)
        self._on_slope = dense(system.G_rate.at(parameters)) if system.G_rate else None
        self._steps: MapSteps | OdeSteps | FieldSteps
        if system.period:
            self._steps = MapSteps(equations, system.period)
        elif self._field or self.constraints or (system.nonlinear and system.nonlinear.alike):
            self._steps = FieldSteps(equations, ErrorNorm(system, self._field, tolerance))
        else:
            self._steps = OdeSteps(equations, tolerance)

    def __copy__(self) -> Integrator:
        other = object.__new__(Integrator)
        vars(other).update(vars(self), _steps=copy.copy(self._steps))
        return other

    def advance(
        self,
        state: Array,
        forcing: Array,
        length: float,
        time: float,
        load: Array | None = None,
        slope: Array | None = None,
    ) -> Array:
        """Return the state at time + length. It obeys the constraints, as `state` must.

        The forcing starts at `forcing` and changes at the rate `slope`. Multipliers, such as a
        pressure, are returned as they are without that slope and without the constant `load`.

        Raises:
            BlowUpError: the solution ends before then, or cannot be followed.
        """
        state = self.stepped(state, forcing, length, time, load, slope)
        last = forcing if slope is None else forcing + length * slope
        return self.jumped(state, last, last, time + length)

    def stepped(
        self,
        state: Array,
        forcing: Array,
        length: float,
        time: float,
        load: Array | None = None,
        slope: Array | None = None,
    ) -> Array:
        """Like `advance`, but only the differential unknowns are accurate."""
        if not length:
            return state
        if slope is not None and self._on_slope is not None:
            load = self._on_slope @ slope + (0.0 if load is None else load)
        motion = Motion(self.equations, self._field, forcing, length, time, load, slope)
        with np.errstate(all="ignore"):
            if isinstance(self._steps, FieldSteps):
                state, self.memory = self._steps.advance(motion, state, self.memory)
            elif isinstance(self._steps, OdeSteps):
                state, chattered = self._steps.advance(motion, state)
                if chattered and self.memory.chattered is None:
                    self.memory = replace(self.memory, chattered=time)
            else:
                state = self._steps.advance(motion, state)
            check_bounded(motion, state, length)
        return state

    def jumped(self, state: Array, before: Array, after: Array, time: float) -> Array:
        """Return the state just after the forcing changes. If it does not, a consistent one."""
        if self.constraints is None:
            return state
        return self.with_momentum(self.constraints.momentum(state, before), after, time)

    def with_momentum(self, momentum: Array, forcing: Array, time: float) -> Array:
        """Return the consistent state that has this M y - G_rate w, in a constrained system."""
        assert self.constraints is not None
        rates = self.equations.rates
        with np.errstate(all="ignore"):
            return self.constraints.state(
                momentum, forcing, lambda state: rates.nonlinear_part(state, forcing, time)
            )
