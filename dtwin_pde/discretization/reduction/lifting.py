"""From the state of a small model to that of its system, and back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.elimination import solved
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.discretization.reduction.projection import Projection, whole_projection
from dtwin_pde.discretization.reduction.settling import Settler
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.sensor_states import with_sensor_states
from dtwin_pde.systems.signal_ranges import over_ranges, with_signals_of
from dtwin_pde.systems.system import System


class Lifting:
    """`projected` is the system after any `projection`, followed by the states of its sensors."""

    def __init__(
        self, system: System, projection: Projection | None, project: Callable[[System], System]
    ) -> None:
        self._system, self._projection, self._project = system, projection, project
        self._origin: Lifting | None = None
        self._last: tuple[Array, Array, Array] | None = None
        self._settler = Settler(system) if system.nonlinear and system.structure else None

    @classmethod
    def of(cls, system: System, basis: ReducedBasis | None, *, fields: bool = True) -> Lifting:
        """Without `fields`, multipliers are right only as far as the sensors read them."""
        projection = None
        if basis:
            projection = basis.projection(over_ranges(system), fields=fields)
        elif not system.is_ode:
            projection = whole_projection(system)

        def project(whole: System) -> System:
            if basis:
                whole = with_signals_of(whole, basis.apply(over_ranges(whole), projection))
            elif projection:
                whole = projection.apply(whole)
            return with_sensor_states(whole)

        return cls(system, projection, project)

    @cached_property
    def projected(self) -> System:
        return self._project(self._system)

    def knowing(self, parameters: Array) -> Lifting:
        known = Lifting(self._system, self._projection, lambda s: self._project(s).at(parameters))
        known._origin, known._linear = self.origin, self._linear.at(parameters)
        if self._settler:
            known._settler = Settler(self._system.at(parameters))
        return known

    @property
    def origin(self) -> Lifting:
        """The one that does not know the parameters."""
        return self._origin or self

    @property
    def system(self) -> System:
        """The full system of the `origin`."""
        return self._system

    @property
    def projection(self) -> Projection | None:
        return self._projection

    def shapes(self) -> Matrix:
        """Return the full state that each of the `unknowns` stands for."""
        if self._projection is None:
            return sparse.eye_array(self._system.states, format="csr")
        return self._system.blocks.gauged(dense(self._projection.trial))

    def unknowns(self, parameters: Array) -> Array:
        """Map (small state, 1, d, u) to the weights of the `shapes`, for each of N parameters.

        It leaves out what nonlinear terms do to algebraic unknowns.
        """
        system, projection = self._system, self._projection
        count = projection.trial.shape[1] if projection else system.states
        if system.is_ode:
            return np.eye(count, self._linear.states + system.G.shape[1])[None]
        with np.errstate(all="ignore"):
            found = solved(self._linear, parameters)
            parts = found.from_state(), np.roll(found.from_forcing(), -len(system.inputs), axis=2)
        draws = max(map(len, parts))
        return np.concatenate([p[:, :count].repeat(draws // len(p), axis=0) for p in parts], 2)

    def matrix(self, parameters: Array) -> Matrix:
        """Algebraic unknowns follow the others in a way that may depend on the parameters."""
        if self._projection is None:
            return sparse.eye_array(self._system.states, self._linear.states)
        if self._system.is_ode:
            return _padded(self._projection.trial, self._linear.states)
        return self._full(self._maps(parameters)[0])

    def lift(self, states: Array, known: Array, parameters: Array, time: float = 0.0) -> Array:
        """Take one small state or columns of them. `known` is (1, d) or (1, d, u)."""
        if self._system.is_ode:
            return self._full(states)
        from_state, from_forcing = self._maps(parameters)
        forcing = np.roll(_padded(known, from_forcing.shape[1]), len(self._system.inputs))
        full = self._full(((from_state @ states).T + from_forcing @ forcing).T)
        return self._settler.settled(full, forcing, parameters, time) if self._settler else full

    def restrict(self, state: Array) -> Array:
        small = state if self._projection is None else self._projection.dual.T @ state
        return self._linear.blocks.differential.T @ _padded(small, self._linear.states)

    @cached_property
    def _linear(self) -> System:
        """The way back needs no projection of the nonlinear terms, which may take long."""
        system = self._system
        return (
            self._project(replace(system, nonlinear=None)) if system.nonlinear else self.projected
        )

    def _maps(self, parameters: Array) -> tuple[Array, Array]:
        last = self._last  # another thread may replace it
        if last is None or not np.array_equal(last[0], parameters):
            found = solved(self._linear, parameters[None])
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
