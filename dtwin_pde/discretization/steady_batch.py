"""The damped Newton method of `systems/steady_newton.py`, for many particles at once.

Each particle takes its own steps, so its result does not depend on the others in the batch.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.steady_maps import particles_of, small_balance
from dtwin_pde.systems.linearisation import SmallMap, small_maps, times
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.steady_balance import NOISY, Steady, sizes_of, stray, tracked_by
from dtwin_pde.systems.steady_inverse import SINGULAR, balanced
from dtwin_pde.systems.steady_newton import (
    LEAST_DAMPING,
    ROUND_OFF,
    STALLED,
    STRAY,
    TOLERANCE,
    newton,
)
from dtwin_pde.systems.steady_pull import Pull
from dtwin_pde.systems.system import Matrices, where_possible

_MOST_TRIALS = 300
_QUICK = 0.4  # up to this ratio of two corrections, more of them cost less than a Jacobian
_AT_REST = 1e-14  # of the terms of an equation
_FORGOTTEN = 1e-3  # of its start: the least size of an unknown, which may be tending to 0
_FACTOR = 3.0  # by which the damping changes


class _Search:
    """Where each particle is. One that is `stale` needs a Jacobian, and a `fresh` one has its own.

    Attributes:
        excess: the part of a least-squares step that is left out; see `Pull`.
        floors: the least sizes of the unknowns.
        singular: who has stopped at a singular Jacobian.
    """

    def __init__(self, points: Array, residuals: Array, shared: Array | None) -> None:
        count = len(points)
        self.points, self.residuals = points, residuals
        self.found, self.damping = np.full_like(points, np.nan), np.ones(count)
        self.inverses = np.zeros((count, points.shape[1], residuals.shape[1]))
        self.inverses[:] = 0.0 if shared is None else shared
        self.steps = -times(self.inverses, residuals)
        self.excess = np.zeros_like(points)
        self.least = _FORGOTTEN * abs(points)
        self.floors = self.least.copy()
        self.active = np.isfinite(residuals).all(axis=1)
        self.stale = np.full(count, shared is None)
        self.fresh, self.singular = np.zeros((2, count), bool)
        self._before = points.copy(), residuals.copy(), np.zeros(count)

    def finish(self, sizes: Array, *, exact: bool) -> None:
        """With `exact`, the solution does not depend on which Jacobian has led to it."""
        errors = abs(self.steps / sizes).max(axis=1)
        ready = self.active & ~self.stale
        close, stuck = ready & (errors <= TOLERANCE), ready & (self.damping < LEAST_DAMPING)
        stalled = (errors <= STALLED) | (abs(self.steps).max(axis=1) <= ROUND_OFF)
        done = (close & (self.fresh | exact)) | (stuck & stalled)
        self.found[done] = (self.points + self.steps)[done]
        self.active &= ~(done | stuck)
        self.stale |= close

    def judge(self, due: Array, trials: Array, residuals: Array, sizes: Array) -> None:
        """Take the steps after which the correction is as foreseen, and shorten the others."""
        steps, damping, fresh = self.steps[due], self.damping[due], self.fresh[due]
        inverses = self.inverses if len(due) == len(self.points) else self.inverses[due]
        following, shares = -times(inverses, residuals) - self.excess[due], damping[:, None]
        off = stray(following - (1 - shares) * steps, shares * steps, sizes)
        good = off <= np.where(fresh, STRAY, _QUICK)
        taken = due[good]
        for kept, now in zip(
            self._before, (self.points, self.residuals, self.damping), strict=True
        ):
            kept[taken] = now[taken]
        self.points[taken], self.residuals[taken] = trials[good], residuals[good]
        self.steps[taken], self.fresh[taken] = following[good], False
        self.stale[due] = np.where(good, (damping < 1) | (off > _QUICK), ~fresh)
        factors = np.where(good, _FACTOR, np.where(fresh, 1 / _FACTOR, 1.0))
        self.damping[due] = np.minimum(1, damping * factors)

    def retreat(self, lost: Array) -> None:
        """A step to a singular Jacobian may have overshot into a flat stretch."""
        points, residuals, damping = self._before
        back, stopped = lost[damping[lost] > 0], lost[damping[lost] == 0]
        self.singular[stopped], self.active[stopped] = True, False
        self.points[back], self.residuals[back] = points[back], residuals[back]
        self.damping[back], self.stale[back] = damping[back] / _FACTOR, True
        damping[back] = 0.0


class SteadyBatch:
    """Finds steady states from `near`. All start with the Jacobian of any `typical` system."""

    def __init__(
        self, operation: Operation, near: Steady, typical: Matrices | None = None, time: float = 0.0
    ) -> None:
        self._operation, self._time, self._tracked = operation, time, tracked_by(operation)
        self._states = near.state.shape[-1]
        self._free = len(operation.inputs) if self._tracked else 0
        self._square = self._free == len(self._tracked)
        inputs = np.broadcast_to(
            near.forcing[..., : self._free], (*near.state.shape[:-1], self._free)
        )
        self._start = np.hstack([near.state, inputs])
        self._hard = self._states + len(self._tracked) * (len(self._tracked) <= self._free)
        self._shared = None
        if typical:
            with np.errstate(all="ignore"):
                shared = self._inverses(self._jacobians(small_maps(typical), self._start[None]))
            self._shared = shared if np.isfinite(shared).all() else None

    def of(self, matrices: Matrices) -> Steady:
        count = max(particles_of(matrices), len(np.atleast_2d(self._start)))
        points = np.array(np.broadcast_to(self._start, (count, self._start.shape[-1])))
        with np.errstate(all="ignore"):
            search = self._iterated(matrices, points)
            found = search.found
            for index in np.flatnonzero(search.singular).tolist():
                balance = small_balance(matrices.pick(index), self._operation)
                point = newton(replace(balance, time=self._time), points[index])
                if point is not None:
                    found[index] = point
        rows = self._rows(found)
        rows[np.isnan(found).any(axis=1)] = np.nan
        return Steady(rows[:, : self._states], rows[:, self._states :])

    def _iterated(self, matrices: Matrices, points: Array) -> _Search:
        assert matrices.nonlinear is not None
        maps, alike = small_maps(matrices), matrices.nonlinear.source.alike
        search = _Search(points, self._residuals(maps, points), self._shared)
        pull = Pull(len(points), self._free, optional=self._free > len(self._tracked))
        for _ in range(_MOST_TRIALS):
            if len(due := np.flatnonzero(search.active & search.stale)):
                self._refresh(search, pull, due, [each.of(due) for each in maps])
            values = np.maximum(np.maximum(abs(points), abs(points + search.steps)), search.floors)
            sizes = sizes_of(values, self._states, alike=alike)
            search.finish(sizes, exact=self._square)
            if not search.active.any():
                break
            if len(due := np.flatnonzero(search.active & ~search.stale)):
                trials = points[due] + search.damping[due, None] * search.steps[due]
                residuals = self._residuals([each.of(due) for each in maps], trials)
                search.judge(due, trials, residuals, sizes[due])
        return search

    def _refresh(self, search: _Search, pull: Pull, due: Array, maps: Sequence[SmallMap]) -> None:
        points, residuals = search.points[due], search.residuals[due]
        jacobians = self._jacobians(maps, points)
        inverses, terms = self._inverses(jacobians), times(abs(jacobians), abs(points))
        if not self._square:
            asked = -times(inverses[:, :, self._hard :], residuals[:, self._hard :])
            shares = pull.shares(due, points[:, self._states :], asked[:, self._states :])
            search.excess[due] = np.nan_to_num((1 - shares[:, None]) * asked)
        search.inverses[due] = inverses
        search.steps[due] = -times(inverses, residuals) - search.excess[due]
        search.stale[due], search.fresh[due] = False, True
        lost = ~np.isfinite(inverses).all(axis=(1, 2))
        noise = NOISY * times(abs(inverses), terms)
        search.floors[due[~lost]] = np.maximum(noise, search.least[due])[~lost]
        met = abs(residuals) <= _AT_REST * terms
        resting = lost & met[:, : self._states + len(self._tracked)].all(axis=1)
        search.found[due[resting]], search.active[due[resting]] = points[resting], False
        search.retreat(due[lost & ~resting])

    def _rows(self, points: Array) -> Array:
        given = self._operation.forcing[self._free :]
        return np.hstack([points, np.broadcast_to(given, (len(points), len(given)))])

    def _residuals(self, maps: Sequence[SmallMap], points: Array) -> Array:
        """The rates, the errors of the outputs and, if inputs are to spare, their change."""
        rows, operation = self._rows(points), self._operation
        parts = [maps[0].values(rows, self._time)]
        if self._tracked:
            parts.append(maps[1].values(rows, 0.0)[:, self._tracked] - operation.setpoint)
        if self._free > len(self._tracked):
            parts.append(points[:, self._states :] - operation.inputs)
        return np.hstack(parts)

    def _jacobians(self, maps: Sequence[SmallMap], points: Array) -> Array:
        rows, size = self._rows(points), points.shape[1]
        parts = [maps[0].jacobians(rows, self._time)[:, :, :size]]
        if self._tracked:
            parts.append(maps[1].jacobians(rows, 0.0)[:, self._tracked, :size])
        if self._free > len(self._tracked):
            parts.append(np.tile(np.eye(size)[self._states :], (len(points), 1, 1)))
        return np.concatenate(parts, axis=1)

    def _inverses(self, jacobians: Array) -> Array:
        """Rows beyond those that can be met count by least squares. NaN stands for singular."""
        hard = self._hard
        rows, scaled, columns = balanced(jacobians[:, :hard])
        if self._square:
            inverses = _regular_inverses(scaled)
            return columns[:, :, None] * inverses * rows[:, None]
        turn, triangle = np.linalg.qr(scaled.mT, mode="complete")
        turn, soft = columns[:, :, None] * turn, jacobians[:, hard:]
        exact = turn[:, :, :hard] @ _regular_inverses(triangle[:, :hard]).mT * rows[:, None]
        spare = turn[:, :, hard:] / abs(soft @ turn[:, :, hard:]).max(axis=1, keepdims=True)
        basis, triangle = np.linalg.qr(soft @ spare)
        best = spare @ _regular_inverses(triangle) @ basis.mT
        return np.concatenate([exact - best @ (soft @ exact), best], axis=2)


def _regular_inverses(scaled: Array) -> Array:
    inverses = where_possible(np.linalg.inv, scaled)
    inverses[~(abs(inverses).max(axis=(1, 2)) < SINGULAR)] = np.nan
    return inverses
