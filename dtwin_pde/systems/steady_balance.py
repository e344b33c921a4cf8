"""The equations of a steady state, and Newton's correction for them.

A *point* is the state, followed by the inputs if there are set points. Its *residual* is the rates,
followed by the errors of the tracked outputs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.sparse_solvers import Factorize
from dtwin_pde.systems.steady_inverse import Inverse, irregular

_COSTLY_FROM = 2000  # states; beyond, a search must make do with few factorisations
_RANK = 1e-11  # of the terms that cancel
_MET = 1e-7  # likewise
_SLIGHT = 1e-3  # of the largest unknown: below this, a change is not judged by its own size
NOISY = 1e-3  # times the change that the terms of the equations would cause, each by itself
_NOTHING = 1e-16  # of the largest unknown


class NoSteadyStateError(NumericalError):
    """None was found. The message has the likely cause, and a remedy."""


@dataclass(frozen=True)
class Steady:
    """A state and the (u, 1, d) that holds it. For a batch, both have a first axis of particles."""

    state: Array
    forcing: Array


class Map(Protocol):
    """Rates or outputs, as in `Equation`."""

    def __call__(self, state: Array, forcing: Array, time: float = 0.0) -> Array: ...

    def slopes(self, state: Array, forcing: Array, time: float = 0.0) -> tuple[Matrix, Array]: ...


@dataclass(frozen=True)
class Balance:
    """rates = 0, with the tracked outputs at their set points.

    Attributes:
        factorize: None for a small system, whose `mass` is dense.
        alike: whether all states have one unit.
    """

    rates: Map
    outputs: Map
    mass: Matrix
    operation: Operation
    factorize: Factorize | None
    alike: bool
    time: float = 0.0

    @property
    def states(self) -> int:
        return int(self.mass.shape[0])

    @property
    def costly(self) -> bool:
        return self.states >= _COSTLY_FROM

    @property
    def tracked(self) -> list[int]:
        return tracked_by(self.operation)

    @property
    def free(self) -> int:
        """How many inputs are unknowns."""
        return len(self.operation.inputs) if self.tracked else 0

    def point(self, state: Array) -> Array:
        return np.concatenate([state, self.operation.inputs[: self.free]])

    def steady(self, point: Array) -> Steady:
        forcing = self.operation.forcing
        forcing[: self.free] = point[self.states :]
        return Steady(point[: self.states], forcing)

    def residual(self, point: Array) -> Array:
        at = self.steady(point)
        rates = self.rates(at.state, at.forcing, self.time)
        if not self.tracked:
            return rates
        errors = self.outputs(at.state, at.forcing)[self.tracked] - self.operation.setpoint
        return np.concatenate([rates, errors])

    def sizes(self, *points: Array) -> Array:
        """Return for each unknown the size that an error in it is compared with."""
        return sizes_of(np.abs(points).max(axis=0), self.states, alike=self.alike)


class Tangent:
    """The linearised balance at a point. With a `shift`, that of an implicit step of 1 / shift."""

    def __init__(self, balance: Balance, point: Array, shift: float = 0.0) -> None:
        at, tracked, free = balance.steady(point), balance.tracked, balance.free
        self._balance, self._states = balance, balance.states
        J, G = balance.rates.slopes(at.state, at.forcing, balance.time)
        J = J if balance.factorize else dense(J)
        C, H = np.empty((0, len(at.state))), np.empty((0, len(at.forcing)))
        if tracked:
            C, H = (each[tracked] for each in balance.outputs.slopes(at.state, at.forcing))
        self._J, self._G, self._C, self._H = J, G, C, H
        self._inverse = inverse = Inverse(
            J - shift * balance.mass if shift else J, balance.factorize
        )
        self.singular = bool(inverse.left.size)
        if not (free or self.singular):
            return
        # What is left to choose: the inputs, and the place along any null vectors.
        self._moves = np.hstack([-inverse.solve(G[:, :free]), inverse.right])
        added = ((0, 0), (0, inverse.right.shape[1]))
        B, D = np.pad(G[:, :free], added), np.pad(H[:, :free], added)
        gains, terms = C @ self._moves + D, abs(C) @ abs(self._moves) + abs(D)
        if not np.isfinite(terms).all():
            raise NumericalError("the derivatives of the model are not finite")
        self._gains = gains = _without_round_off(gains, terms)
        kept = inverse.left.T @ (balance.mass @ self._moves)
        choices = np.eye(len(self._moves.T))
        self._choice = _in_order(
            _by_rows(_without_round_off(inverse.left.T @ B, abs(inverse.left.T) @ abs(B))),
            _by_rows(gains) if len(tracked) <= free else (gains, np.ones(len(gains))),
            _by_rows(choices[:free]),
            _by_rows(
                _without_round_off(kept, abs(inverse.left.T) @ abs(balance.mass @ self._moves))
            ),
        )

    def correction(self, residual: Array, surplus: Array | None = None) -> Array:
        """Return the change that removes the residual, and keeps conserved quantities.

        If inputs are to spare, it also removes as much of their `surplus` as it can.
        """
        inverse, free = self._inverse, self._balance.free
        rates, errors = residual[: self._states], residual[self._states :]
        change = -inverse.solve(rates)
        if not (free or self.singular):
            return change
        faults = [
            inverse.left.T @ rates,
            errors + self._C @ change,
            np.zeros(free) if surplus is None else surplus,
            inverse.left.T @ (self._balance.mass @ change) if self.singular else np.empty(0),
        ]
        chosen = -self._choice @ np.concatenate(faults)
        return np.concatenate([change + self._moves @ chosen, chosen[:free]])

    def noise(self, point: Array) -> Array:
        """Return sizes for unknowns that are small only because larger terms cancel."""
        terms = self._terms(abs(point))
        return NOISY * abs(self.correction(terms * irregular(len(terms))))

    def solves(self, residual: Array, sizes: Array) -> bool:
        """Whether a point that needs no correction is a solution, and not only a dead end."""
        met, free = abs(residual) <= _MET * self._terms(sizes), self._balance.free
        if self.singular and not met[: self._states].all():
            return False
        if len(self._balance.tracked) > free:
            return bool(self._gains.any() or met[self._states :].all())
        return bool(met[self._states :].all())

    def _terms(self, sizes: Array) -> Array:
        at = self._balance.steady(sizes)
        pairs = (self._J, self._G), (self._C, self._H)
        return np.concatenate([abs(a) @ at.state + abs(b) @ abs(at.forcing) for a, b in pairs])


def tracked_by(operation: Operation) -> list[int]:
    """Without inputs, set points can change nothing."""
    return list(operation.tracked) if len(operation.inputs) else []


def sizes_of(values: Array, states: int, *, alike: bool) -> Array:
    """Take the absolute values of a point, or of rows of them."""
    sizes = np.maximum(values, _NOTHING * values.max(axis=-1, keepdims=True) + 1e-150)
    if alike:
        sizes[..., :states] = sizes[..., :states].max(axis=-1, keepdims=True)
    return sizes


def stray(deviation: Array, step: Array, sizes: Array) -> Array:
    """Return their ratio. A small unknown may be in a small unit, or be growing from nothing."""
    floored = np.maximum(sizes, _SLIGHT * sizes.max(axis=-1, keepdims=True))
    by_own, by_large = (
        abs(deviation / each).max(axis=-1) / abs(step / each).max(axis=-1)
        for each in (sizes, floored)
    )
    return np.minimum(by_own, by_large)


def _without_round_off(values: Array, terms: Array) -> Array:
    return np.where(abs(values) > _RANK * terms, values, 0.0)


def _by_rows(matrix: Array) -> tuple[Array, Array]:
    largest = abs(matrix).max(axis=1, initial=0.0)
    return matrix, 1 / np.where(largest > 0, largest, 1.0)


def _in_order(*levels: tuple[Array, Array]) -> Array:
    """Return the map from all right-hand sides to the x that meets each level as well as those
    before it allow. A level is a matrix, and the weights of its rows."""
    size = levels[0][0].shape[1]
    solution, open_ = np.zeros((size, 0)), np.eye(size)
    for matrix, weights in levels:
        weighted, inverse = weights[:, None] * matrix, np.zeros(matrix.shape[::-1])
        if matrix.size and open_.size:
            left, values, right = np.linalg.svd(weighted @ open_)
            rank = np.sum(values > _RANK * (abs(weighted) @ abs(open_)).max())
            inverse = open_ @ (right[:rank].T / values[:rank]) @ left[:, :rank].T * weights
            open_ = open_ @ right[rank:].T
        solution = np.hstack([solution - inverse @ matrix @ solution, inverse])
    return solution
