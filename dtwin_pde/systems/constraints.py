"""States that obey a system's algebraic equations, at full order and at one parameter vector."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.sparse_solvers import Solver
from dtwin_pde.systems.structure import Structure
from dtwin_pde.systems.system import System


def instant_matrix(M: Matrix, A: Matrix, blocks: Structure) -> Matrix:
    """Return the matrix that finds a state from its momentum, if the index is 2 or less.

    It has the mass and the multipliers in the differential rows, and A in the others.
    """
    evolving, multipliers = (
        sparse.csr_array(b @ b.T) for b in (blocks.differential, blocks.multipliers)
    )
    return evolving @ (M + A @ multipliers) + (sparse.eye_array(M.shape[0]) - evolving) @ A


class Constraints:
    """When the forcing w = (u, 1, d) jumps, the state may too, but not  M y - G_rate w.

    That is its *momentum*. Methods take one state, or columns of them.
    """

    def __init__(self, system: System, parameters: Array) -> None:
        self._factorize, self._blocks = system.factorize, system.blocks
        self.M, self.A = system.mass(parameters), system.A.at(parameters)
        self.G = system.G.at(parameters)
        self._rate = system.G_rate.at(parameters) if system.G_rate else 0 * self.G

    def momentum(self, state: Array, forcing: Array) -> Array:
        return self.M @ state - self._rate @ forcing

    def state(
        self, momentum: Array, forcing: Array, added: Callable[[Array], Array] | None = None
    ) -> Array:
        """Return the one that has this momentum, and obeys all equations under a held forcing.

        `added` maps a state to its nonlinear loads. They never use an unknown that they determine.
        """
        loads, multipliers = self.G @ forcing, self._blocks.multipliers
        state = self._instant.solve(self._evolving(momentum + self._rate @ forcing + loads) - loads)
        if added and self._blocks.differential.shape[1] < len(state):
            nonlinear = added(state)
            state = state + self._blocks.algebraic @ self.followers(nonlinear)
            loads = loads + nonlinear
        if multipliers.shape[1]:
            state = state - multipliers @ (multipliers.T @ state)
            rates = self._instant.solve(self._evolving(self.A @ state + loads))
            state = state - multipliers @ (multipliers.T @ rates)
        return self._blocks.gauged(state)

    def jumps(self) -> Array:
        """Return what a unit step in each of (u, 1, d) does to the state at once."""
        return self.state(np.zeros(self.G.shape), np.eye(self.G.shape[1]))

    def readers(self, sensors: Array) -> Array:
        """Return for each column c the vector r with  c' state(momentum, 0) = r' momentum."""
        multipliers = self._blocks.multipliers
        if multipliers.shape[1]:
            theirs = multipliers @ (multipliers.T @ sensors)
            sensors = sensors - self.A.T @ self._evolving(self._instant.solve(theirs, "T"))
            sensors = sensors - multipliers @ (multipliers.T @ sensors)
        return self._evolving(self._instant.solve(sensors, "T"))

    def followers(self, loads: Matrix) -> Array:
        """Return the algebraic unknowns that balance these loads on their own equations."""
        own = dense(self._blocks.algebraic.T @ loads)
        return -self.algebraic_solver.solve(own) if own.size else own

    def followers_of(self, states: Array) -> Array:
        """Return those that go with states whose own are 0."""
        own = self._algebraic_rows @ states
        return -self.algebraic_solver.solve(own) if own.size else own

    def completed(self, differential: Array) -> Array:
        """Return states with these differential unknowns, and the algebraic ones that M acts on."""
        states = self._blocks.differential @ differential
        if not self.carried:
            return states
        return states + self._blocks.algebraic @ self.followers_of(states)

    @cached_property
    def carried(self) -> bool:
        """Whether the rates of algebraic unknowns appear, as in Biot's equations."""
        return bool(abs(self.M @ self._blocks.algebraic).sum() > 0)

    def _evolving(self, loads: Array) -> Array:
        differential = self._blocks.differential
        return differential @ (differential.T @ loads)

    @cached_property
    def _algebraic_rows(self) -> Matrix:
        return sparse.csr_array(self._blocks.algebraic.T @ self.A)

    @cached_property
    def _instant(self) -> Solver:
        return self._factorize(instant_matrix(self.M, self.A, self._blocks))

    @cached_property
    def algebraic_solver(self) -> Solver:
        algebraic = self._blocks.algebraic
        return self._factorize(sparse.csr_array(algebraic.T @ self.A @ algebraic))
