"""The damped Newton method of `systems/steady_newton.py`, for many particles at once.

Each particle takes its own steps, so its result does not depend on the others in the batch.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.linearisation import linear_outputs, linear_rates
from dtwin_pde.systems.nonlinearity import BoundSum
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.steady_balance import Balance, Steady, sizes_of, stray, tracked_by
from dtwin_pde.systems.steady_inverse import SINGULAR, balanced
from dtwin_pde.systems.steady_newton import (
    LEAST_DAMPING,
    ROUND_OFF,
    STALLED,
    STRAY,
    TOLERANCE,
    newton,
)
from dtwin_pde.systems.system import Matrices, where_possible

_MOST_TRIALS = 200
_QUICK = 0.4  # up to this ratio of two corrections, more of them cost less than a Jacobian
_AT_REST = 1e-14  # of the terms of an equation
_NOISY = 1e-3  # as in `Tangent.noise`


@dataclass(frozen=True)
class SmallMap:
    """linear · (y, w) + added(y, w, t): the rates or the outputs of a small system."""

    linear: Array
    added: BoundSum | None

    def __call__(self, state: Array, forcing: Array, time: float = 0.0) -> Array:
        return self.values(np.concatenate([state, forcing])[None], time)[0]

    def slopes(self, state: Array, forcing: Array, time: float = 0.0) -> tuple[Array, Array]:
        slopes = self.jacobians(np.concatenate([state, forcing])[None], time)[0]
        return slopes[:, : len(state)], slopes[:, len(state) :]

    def values(self, rows: Array, time: float) -> Array:
        values = times(self.linear, rows)
        return values + self.added.values(rows, time) if self.added else values

    def jacobians(self, rows: Array, time: float) -> Array:
        if self.added:
            return self.linear + self.added.slopes(rows, time)
        return np.broadcast_to(self.linear, (len(rows), *self.linear.shape[1:]))

    def of(self, chosen: Array) -> "SmallMap":
        """Return that of some particles."""

        def some(stack: Array) -> Array:
            return stack if len(stack) in (1, len(chosen)) else stack[chosen]

        if (added := self.added) is None:
            return SmallMap(some(self.linear), None)
        reads, acts = (None if each is None else some(each) for each in (added.reads, added.acts))
        added = replace(added, parameters=some(added.parameters), reads=reads, acts=acts)
        return SmallMap(some(self.linear), added)


def small_maps(matrices: Matrices) -> tuple[SmallMap, SmallMap]:
    """Return the rates and the outputs."""
    assert matrices.nonlinear is not None
    return (
        SmallMap(linear_rates(matrices), matrices.nonlinear.loads),
        SmallMap(linear_outputs(matrices), matrices.nonlinear.readings),
    )


def particles_of(matrices: Matrices) -> int:
    assert matrices.nonlinear is not None
    parts = filter(None, (matrices.nonlinear.loads, matrices.nonlinear.readings))
    stacks = matrices.A, matrices.G, matrices.C, matrices.D, *(part.parameters for part in parts)
    return max(map(len, stacks))


def small_balance(matrices: Matrices, operation: Operation) -> Balance:
    assert matrices.nonlinear is not None
    mass, alike = np.eye(matrices.A.shape[1]), matrices.nonlinear.source.alike
    return Balance(*small_maps(matrices), mass, operation, None, alike)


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
        self._shared = None
        if typical:
            with np.errstate(all="ignore"):
                shared = self._inverses(self._jacobians(small_maps(typical), self._start[None]))
            self._shared = shared if np.isfinite(shared).all() else None

    def of(self, matrices: Matrices) -> Steady:
        count = max(particles_of(matrices), len(np.atleast_2d(self._start)))
        points = np.array(np.broadcast_to(self._start, (count, self._start.shape[-1])))
        with np.errstate(all="ignore"):
            found, singular = self._iterated(matrices, points)
            for index in np.flatnonzero(singular):
                balance = small_balance(matrices.pick(index), self._operation)
                point = newton(replace(balance, time=self._time), points[index])
                if point is not None:
                    found[index] = point
        rows = self._rows(found)
        rows[np.isnan(found).any(axis=1)] = np.nan
        return Steady(rows[:, : self._states], rows[:, self._states :])

    def _iterated(self, matrices: Matrices, points: Array) -> tuple[Array, Array]:
        """Move the points. Return the solutions, and who has stopped at a singular Jacobian."""
        assert matrices.nonlinear is not None
        maps, alike, count = small_maps(matrices), matrices.nonlinear.source.alike, len(points)
        residuals, found = self._residuals(maps, points), np.full_like(points, np.nan)
        inverses = np.zeros((count, points.shape[1], residuals.shape[1]))
        inverses[:] = 0.0 if self._shared is None else self._shared
        steps, seen, damping = -times(inverses, residuals), abs(points), np.ones(count)
        active = np.isfinite(residuals).all(axis=1)
        stale, (fresh, singular) = np.full(count, self._shared is None), np.zeros((2, count), bool)
        for _ in range(_MOST_TRIALS):
            if len(due := np.flatnonzero(active & stale)):
                jacobians = self._jacobians([each.of(due) for each in maps], points[due])
                terms = times(abs(jacobians), abs(points[due]))
                inverses[due] = own = self._inverses(jacobians)
                hard = slice(self._states + len(self._tracked))
                resting = (abs(residuals[due]) <= _AT_REST * terms)[:, hard].all(axis=1)
                lost = ~np.isfinite(own).all(axis=(1, 2))
                found[due[lost & resting]] = points[due[lost & resting]]
                singular[due[lost & ~resting]], active[due[lost]] = True, False
                steps[due] = -times(own, residuals[due])
                seen[due] = np.maximum(seen[due], _NOISY * times(abs(own), terms))
                stale[due], fresh[due] = False, True

            sizes = sizes_of(np.maximum(seen, abs(points + steps)), self._states, alike=alike)
            errors = abs(steps / sizes).max(axis=1)
            close = active & (errors <= TOLERANCE)
            stuck = active & (damping < LEAST_DAMPING)
            stalled = (errors <= STALLED) | (abs(steps).max(axis=1) <= ROUND_OFF)
            done = (close & (fresh | self._square)) | (stuck & stalled)
            found[done] = (points + steps)[done]
            active &= ~(done | stuck)
            stale |= close
            if not active.any():
                break

            if not len(due := np.flatnonzero(active & ~stale)):
                continue
            step, share, size = steps[due], damping[due, None], sizes[due]
            trials = points[due] + share * step
            after = self._residuals([each.of(due) for each in maps], trials)
            following = -times(inverses if len(due) == count else inverses[due], after)
            off = stray(following - (1 - share) * step, share * step, size)
            good = off <= np.where(fresh[due], STRAY, _QUICK)
            quick = (damping[due] == 1) & (off <= _QUICK)
            taken = due[good]
            points[taken], residuals[taken], steps[taken] = (
                trials[good],
                after[good],
                following[good],
            )
            seen[taken] = np.maximum(seen[taken], abs(points[taken]))
            stale[due] = np.where(good, ~quick, ~fresh[due])
            damping[due] = np.minimum(1, damping[due] * np.where(good, 3, 1 - 0.7 * fresh[due]))
            fresh[taken] = False
        return found, singular

    def _rows(self, points: Array) -> Array:
        given = self._operation.forcing[self._free :]
        return np.hstack([points, np.broadcast_to(given, (len(points), len(given)))])

    def _residuals(self, maps: tuple[SmallMap, ...] | list[SmallMap], points: Array) -> Array:
        """The rates, the errors of the outputs and, if inputs are to spare, their change."""
        rows, operation = self._rows(points), self._operation
        parts = [maps[0].values(rows, self._time)]
        if self._tracked:
            parts.append(maps[1].values(rows, 0.0)[:, self._tracked] - operation.setpoint)
        if self._free > len(self._tracked):
            parts.append(points[:, self._states :] - operation.inputs)
        return np.hstack(parts)

    def _jacobians(self, maps: tuple[SmallMap, ...] | list[SmallMap], points: Array) -> Array:
        rows, size = self._rows(points), points.shape[1]
        parts = [maps[0].jacobians(rows, self._time)[:, :, :size]]
        if self._tracked:
            parts.append(maps[1].jacobians(rows, 0.0)[:, self._tracked, :size])
        if self._free > len(self._tracked):
            parts.append(np.tile(np.eye(size)[self._states :], (len(points), 1, 1)))
        return np.concatenate(parts, axis=1)

    def _inverses(self, jacobians: Array) -> Array:
        """Rows beyond those that can be met count by least squares. NaN stands for singular."""
        tracked = len(self._tracked)
        hard = self._states + (tracked if tracked <= self._free else 0)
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


def times(matrices: Array, rows: Array) -> Array:
    if len(matrices) == 1:
        return rows @ matrices[0].T
    return (matrices @ rows[:, :, None])[:, :, 0]


def _regular_inverses(scaled: Array) -> Array:
    inverses = where_possible(np.linalg.inv, scaled)
    inverses[~(abs(inverses).max(axis=(1, 2)) < SINGULAR)] = np.nan
    return inverses
