"""One exact step of a full-order system under a held input."""

import copy
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.elimination import eliminated, solved
from dtwin_pde.discretization.reduction.projection import whole_projection
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.constraints import Constraints
from dtwin_pde.systems.covariance import square_root
from dtwin_pde.systems.system import System

_MOST_VECTORS = 80
_TOLERANCE = 1e-10


Pieces = Sequence[tuple[float, Array]]
"""The parts of a step: the length of each, and the forcing (u, 1, d) that is held during it."""


class DenseStepper:
    """By the matrix exponential. `draws` is the number of normal draws that a step consumes."""

    def __init__(self, system: System, parameters: Array, step: float) -> None:
        self._matrices = system.evaluate(parameters[None])
        self._maps = {step: discretize(self._matrices, step)}
        noise = self._maps[step].noise
        self._noise_root = np.empty((system.states, 0)) if noise is None else square_root(noise[0])
        self.draws = self._noise_root.shape[1]

    def advance(self, state: Array, pieces: Pieces, noise: Array) -> Array:
        for length, forcing in pieces:
            if length not in self._maps:
                self._maps[length] = discretize(self._matrices, length)
            state = self._maps[length].transition[0] @ state + self._maps[length].gain[0] @ forcing
        return state + self._noise_root @ noise


class KrylovStepper:
    """By a shift-and-invert Krylov space, whose size does not grow with the mesh.

    It needs one sparse factorisation for the whole run. Process noise is held over each step.
    """

    def __init__(self, system: System, parameters: Array, step: float) -> None:
        self._step, self._shift = step, step / 10
        self._M, self._A = system.mass(parameters), system.A.at(parameters)
        differential = system.blocks.differential
        self._G = system.G.at(parameters)
        self._product = differential @ system.inner_product @ differential.T
        self._solver = system.factorize(self._M - self._shift * self._A)
        self._differential = differential
        self._constraints = Constraints(system, parameters) if system.structure else None
        noise = system.process_covariance
        self._noise_root = np.empty((system.states, 0)) if noise.zero else noise.factor(parameters)
        if system.structure:  # white noise on an algebraic equation would have no finite effect
            self._noise_root = differential @ (differential.T @ self._noise_root)
        self.draws = self._noise_root.shape[1]

    def advance(self, state: Array, pieces: Pieces, noise: Array) -> Array:
        for length, forcing in pieces:
            load = self._G @ forcing + self._noise_root @ noise / np.sqrt(self._step)
            state = self._held(state, load, length)
        return state

    def with_loads(self, G: Matrix) -> "KrylovStepper":
        """Return one for another G, on the same factorisation."""
        other = copy.copy(self)
        other._G = G
        return other

    def _held(self, state: Array, load: Array, length: float) -> Array:
        for parts in (1, 4, 16, 64):
            reached: Array | None = state
            for _ in range(parts):
                reached = None if reached is None else self._try(reached, load, length / parts)
            if reached is not None:
                return reached
        raise NumericalError("the simulated plant oscillates too fast for time.step; reduce it")

    def _try(self, state: Array, load: Array, step: float) -> Array | None:
        """With J = M⁻¹A and Z = (I - γJ)⁻¹, the state changes by h φ1(hJ) Z⁻¹ · Z y'."""
        first = self._solver.solve(self._A @ state + load)
        size = self._norm(first)
        if not 0 < size < np.inf:
            return state + first
        vectors = np.empty((_MOST_VECTORS + 1, len(state)))
        hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
        vectors[0], earlier = first / size, np.zeros(_MOST_VECTORS)
        allowed = _TOLERANCE * (self._norm(state) / size + step)
        for k in range(1, _MOST_VECTORS + 1):
            if self._constraints and self._constraints.carried:  # no norm shows their round-off
                vectors[k - 1] = self._constraints.completed(self._differential.T @ vectors[k - 1])
            vector = self._solver.solve(self._M @ vectors[k - 1])
            for _ in range(2):
                overlaps = vectors[:k] @ (self._product @ vector)
                hessenberg[:k, k - 1] += overlaps
                vector = vector - overlaps @ vectors[:k]
            hessenberg[k, k - 1] = remainder = self._norm(vector)
            if k % 3 == 0 or remainder < 1e-13:
                inverse, block = np.linalg.inv(hessenberg[:k, :k]), np.zeros((k + 1, k + 1))
                block[:k, :k], block[:k, k] = (np.eye(k) - inverse) / self._shift, inverse[:, 0]
                change = linalg.expm(step * block)[:k, k]
                if remainder < 1e-13 or np.linalg.norm(change - earlier[:k]) < allowed:
                    return (
                        state + size * (change @ vectors[:k]) if np.isfinite(change).all() else None
                    )
                earlier[:k] = change
            vectors[k] = vector / remainder
        return None

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(vector @ (self._product @ vector)))


class ConstrainedStepper:
    """For a state that jumps with the forcing. It carries the momentum, which does not."""

    def __init__(self, system: System, parameters: Array, step: float, *, dense: bool) -> None:
        self.constraints = Constraints(system, parameters)
        self._inner: DenseStepper | KrylovStepper
        if dense:
            projection = whole_projection(system)
            projected = projection.apply(system)
            self._inner = DenseStepper(eliminated(projected), parameters, step)
            found = solved(projected, parameters[None])
            mass = found.M[0]
            self._small = np.linalg.solve(mass, projection.test[:, : len(mass)].T)
            self._large = self.constraints.M @ (projection.trial @ found.from_state()[0])
        else:
            self._inner = KrylovStepper(system, parameters, step)
        self.draws = self._inner.draws

    def advance(self, momentum: Array, pieces: Pieces, noise: Array) -> Array:
        if isinstance(self._inner, DenseStepper):
            return self._large @ self._inner.advance(self._small @ momentum, pieces, noise)
        for piece in pieces:
            state = self._inner.advance(self.constraints.state(momentum, piece[1]), [piece], noise)
            momentum = self.constraints.momentum(state, piece[1])
        return momentum


Stepper = DenseStepper | KrylovStepper | ConstrainedStepper
