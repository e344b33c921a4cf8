"""From the state of a small model to that of its system, and back."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.elimination import solved
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.discretization.reduction.projection import Projection, whole_projection
from dtwin_pde.systems.sensor_states import with_sensor_states
from dtwin_pde.systems.signal_ranges import over_ranges, with_signals_of
from dtwin_pde.systems.system import System


class Lifting:
    """`projected` is the system after any `projection`, followed by the states of its sensors."""

    def __init__(self, system: System, projection: Projection | None, projected: System) -> None:
        self._system, self._projection, self.projected = system, projection, projected
        self._last: tuple[Array, Array, Array] | None = None

    @classmethod
    def of(cls, system: System, basis: ReducedBasis | None, *, fields: bool = True) -> Lifting:
        """Without `fields`, multipliers are right only as far as the sensors read them."""
        projection, projected = None, system
        if basis:
            wide = over_ranges(system)
            projection = basis.projection(wide, fields=fields)
            projected = with_signals_of(system, basis.apply(wide, projection))
        elif not system.is_ode:
            projection = whole_projection(system)
            projected = projection.apply(system)
        return cls(system, projection, with_sensor_states(projected))

    def knowing(self, parameters: Array) -> Lifting:
        return Lifting(self._system, self._projection, self.projected.at(parameters))

    def matrix(self, parameters: Array) -> Matrix:
        """Algebraic unknowns follow the others in a way that may depend on the parameters."""
        if self._projection is None:
            return sparse.eye_array(self._system.states, self.projected.states)
        if self._system.is_ode:
            return _padded(self._projection.trial, self.projected.states)
        return self._full(self._maps(parameters)[0])

    def lift(self, states: Array, known: Array, parameters: Array) -> Array:
        """Take one small state or columns of them. `known` is (1, d) or (1, d, u)."""
        if self._system.is_ode:
            return self._full(states)
        from_state, from_forcing = self._maps(parameters)
        forcing = np.roll(_padded(known, from_forcing.shape[1]), len(self._system.inputs))
        return self._full(((from_state @ states).T + from_forcing @ forcing).T)

    def restrict(self, state: Array) -> Array:
        small = state if self._projection is None else self._projection.dual.T @ state
        return self.projected.blocks.differential.T @ _padded(small, self.projected.states)

    def _maps(self, parameters: Array) -> tuple[Array, Array]:
        last = self._last  # another thread may replace it
        if last is None or not np.array_equal(last[0], parameters):
            found = solved(self.projected, parameters[None])
            last = self._last = parameters.copy(), found.from_state()[0], found.from_forcing()[0]
        return last[1:]

    def _full(self, unknowns: Array) -> Array:
        if self._projection is None:
            return unknowns[: self._system.states].copy()
        trial = self._projection.trial
        return self._system.blocks.gauged(trial @ unknowns[: trial.shape[1]])


def _padded(array: Array, length: int) -> Array:
    added = length - array.shape[-1]
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, added)]) if added else array
