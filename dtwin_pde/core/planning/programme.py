"""The quadratic programme of a plan: the point nearest to a preferred one, between planes."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import daqp
import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.grid import Grid
from dtwin_pde.core.planning.keys import bounds_in, checks_in, keys_of

LATE = "it ran past control.deadline"

_FINE, _COARSE = 1e-8, 1e-5  # of the largest distance from the preferred point to a plane
_ITERATIONS = 10_000
_FAR = 1e30  # DAQP's infinity
_INFEASIBLE, _OUT_OF_TIME = -1, -7
# Giving way costs the inverse square of these, times what it would cost to keep a row by inputs.
_SHARE_GIVE, _LIMIT_GIVE = 3e-2, 1e-3
_NONE = np.empty(0, dtype=int), np.empty(0)


class PlanningError(ArithmeticError):
    """No plan was found; the message says why."""


class Rows(NamedTuple):
    """low ≤ slopes · ξ ≤ high.

    `high` leaves a `margin` to the limit itself, of which the part `spare` is given up first.
    """

    slopes: Array
    low: Array
    high: Array
    keys: Array
    spare: Array
    margin: Array

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


class Solution(NamedTuple):
    """The best plan.

    Attributes:
        active: the keys of the rows that hold it back; negative for those at their `low`.
        spared: the share of `Rows.spare` that it takes.
        breaches: the keys of the rows that it breaks even so, and by how much.
        past_margins: whether it breaks one by more than its margin.
    """

    variables: Array
    active: Array
    spared: float = 0.0
    breaches: tuple[Array, Array] = _NONE
    past_margins: bool = False

    @property
    def gave_way(self) -> bool:
        return bool(len(self.breaches[0]))

    @property
    def robs_one_for_another(self) -> bool:
        """Whether it may have passed one limit itself, to keep some of the margin of another."""
        return self.past_margins and len(np.unique(bounds_in(self.breaches[0]))) > 1


class Programme:
    """Those of one sample. `until` is a reading of `time.perf_counter`.

    If no plan meets all rows, it keeps those of the inputs, and minimises the sum over bounds and
    samples of the squared excess. Margins go before any limit that they would break.
    """

    def __init__(self, preferred: Array, grid: Grid, until: float | None) -> None:
        self._preferred, self._grid, self._until = preferred, grid, until
        self._soft = self._marginless = False

    def solve(self, rows: Rows, active: Array) -> Solution:
        """`active` is a guess, for a warm start."""
        values = rows.slopes @ self._preferred
        rows = rows._replace(low=rows.low - values, high=rows.high - values)
        if not ((rows.low > 0) | ~(rows.high >= 0)).any():
            return Solution(self._preferred, _NONE[0])
        sizes, guess = (
            np.sqrt(np.einsum("ij,ij->i", rows.slopes, rows.slopes)),
            _signs(rows, active),
        )
        if not self._soft and (solution := self._attempt(rows, sizes, guess)):
            return solution
        self._soft = True
        solution = self._attempt(rows, sizes, guess)
        if solution and not self._marginless and solution.robs_one_for_another:
            self._marginless = True
            solution = self._attempt(rows, sizes, _signs(rows, solution.active))
        if solution is None:
            raise PlanningError("its inputs would have to be too large to compute")
        return solution

    def _attempt(self, rows: Rows, sizes: Array, guess: Array) -> Solution | None:
        (count, variables), slopes, low, high = rows.slopes.shape, rows.slopes, rows.low, rows.high
        shared = [rows.spare] if rows.spare.any() else []
        if self._marginless:
            bounds = bounds_in(rows.keys)
            own = [(bounds == bound) * rows.margin for bound in np.unique(bounds)]
            shared = [column for column in own if column.any()]
        if self._soft:
            slopes = np.hstack([slopes, self._slacks(rows, sizes)])
        units = np.array([_SHARE_GIVE * sizes[each.argmax()] / each.max() for each in shared])
        if shared:
            slopes = np.hstack([slopes, -units * np.transpose(shared)])
            added, width = len(shared), slopes.shape[1]
            slopes = np.vstack([slopes, np.eye(added, width, width - added)])
            low, high = np.append(low, np.zeros(added)), np.append(high, 1 / units)
            guess = np.append(guess, np.zeros(added))
        if slopes is not rows.slopes:
            sizes = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
        if (found := self._nearest(slopes, low, high, sizes, guess)) is None:
            return None
        step, signs = found[0][:variables], np.sign(found[1][:count]).astype(int)
        spared = float(units[0] * found[0][-1]) if shared and not self._marginless else 0.0
        solution = Solution(self._preferred + step, (signs * rows.keys)[signs != 0], spared)
        if not self._soft:
            return solution
        excesses = rows.slopes @ step - rows.high - spared * rows.spare
        broken = (excesses > 0) & (bounds_in(rows.keys) > 0)
        breaches = rows.keys[broken], excesses[broken]
        return solution._replace(
            breaches=breaches, past_margins=bool((excesses > rows.margin)[broken].any())
        )

    def _nearest(
        self, slopes: Array, low: Array, high: Array, sizes: Array, guess: Array
    ) -> tuple[Array, Array] | None:
        """Return the shortest vector that meets the rows, and their multipliers."""
        scales = 1 / (sizes + 1e-300)
        low, high = low * scales, high * scales
        distance = float(np.maximum(low, -high).max())
        if not np.isfinite(distance):
            raise PlanningError("the prediction is not finite")
        if distance <= 0:
            return np.zeros(slopes.shape[1]), np.zeros(len(slopes))
        ends = np.minimum(high / distance, _FAR), np.maximum(low / distance, -_FAR)
        problem = *_unit_cost(slopes.shape[1]), slopes * scales[:, None], *ends
        # A plan that brakes just in time leaves a single feasible point, which round-off may hide.
        for start, accuracy in ((guess, _FINE), (guess, _COARSE), (np.zeros(len(guess)), _COARSE)):
            settings = {"primal_tol": accuracy, "iter_limit": _ITERATIONS}
            if self._until is not None:
                settings["time_limit"] = max(self._until - time.perf_counter(), 1e-9)
            step, _, outcome, details = daqp.solve(*problem, dual_start=start, **settings)
            if outcome > 0:
                return distance * step, details["lam"]
            if outcome == _OUT_OF_TIME:
                raise PlanningError(LATE)
            if outcome == _INFEASIBLE and accuracy == _COARSE and not self._soft:
                break
        if self._soft and outcome != _INFEASIBLE:
            raise PlanningError(f"DAQP ended with flag {outcome}")
        return None

    def _slacks(self, rows: Rows, sizes: Array) -> Array:
        """Return a column for each check of each bound, which lets its rows give way."""
        soft = np.flatnonzero(bounds_in(rows.keys))
        bounds, checks = bounds_in(rows.keys[soft]), checks_in(rows.keys[soft])
        places = np.unique(keys_of(0, bounds, checks), return_inverse=True)[1]
        greatest = np.zeros(bounds.max(initial=0) + 1)
        np.maximum.at(greatest, bounds, sizes[soft])
        columns = np.zeros((len(sizes), places.max(initial=-1) + 1))
        columns[soft, places] = (
            -_LIMIT_GIVE * greatest[bounds] / np.sqrt(self._grid.durations[checks])
        )
        return columns


def _signs(rows: Rows, active: Array) -> Array:
    """Of several rows with one key, the last is the best tangent."""
    signs = np.zeros(len(rows.keys))
    if len(active):
        order = np.argsort(rows.keys, kind="stable")
        places = order[np.searchsorted(rows.keys, np.abs(active), "right", order) - 1]
        found = rows.keys[places] == np.abs(active)
        signs[places[found]] = np.sign(active[found])
    return signs


@cache
def _unit_cost(variables: int) -> tuple[Array, Array]:
    return np.eye(variables), np.zeros(variables)
