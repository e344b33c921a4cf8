"""The quadratic programme of a plan: the point nearest to a preferred one, between planes."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import NamedTuple

import daqp
import numpy as np

from dtwin_pde.arrays import Array

_ACCURACY = 1e-9  # of the largest distance from the preferred point to a plane
_ITERATIONS = 2_000
_FAR = 1e30  # DAQP's infinity
_INFEASIBLE, _OUT_OF_TIME = -1, -7
_GIVE = 1e-3  # a soft row gives way a million times less than the cost would have it


class PlanningError(ArithmeticError):
    """No plan was found; the message says why."""


class Rows(NamedTuple):
    """low ≤ slopes · ξ ≤ high. `keys` tell the rows apart, from one programme to the next."""

    slopes: Array
    low: Array
    high: Array
    keys: Array

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, chosen: Array) -> Rows:
        return Rows(*(column[chosen] for column in self))


class Solution(NamedTuple):
    """`multipliers` are positive for rows at their `high`, and negative at their `low`."""

    variables: Array
    multipliers: Array


def nearest(preferred: Array, rows: Rows, guess: Array, until: float | None) -> Solution | None:
    """Return None if no point meets the rows.

    `guess` has the signs that the multipliers will probably have, and `until` is a reading of
    `time.perf_counter`.
    """
    sizes = np.sqrt(np.einsum("ij,ij->i", rows.slopes, rows.slopes))
    scales, values = 1 / np.where(sizes > 0, sizes, 1.0), rows.slopes @ preferred
    low, high = (rows.low - values) * scales, (rows.high - values) * scales
    distance = float(np.maximum(low, -high).max(initial=0.0))
    if distance == 0:
        return Solution(preferred, np.zeros(len(sizes)))
    if not np.isfinite(distance):
        raise PlanningError("the prediction is not finite")
    problem = (
        np.eye(len(preferred)),
        np.zeros(len(preferred)),
        rows.slopes * scales[:, None],
        np.minimum(high / distance, _FAR),
        np.maximum(low / distance, -_FAR),
    )
    settings = {"primal_tol": _ACCURACY, "iter_limit": _ITERATIONS}
    for start in (guess, None) if guess.any() else (None,):
        if until is not None:
            settings["time_limit"] = max(until - time.perf_counter(), 1e-9)
        step, _, outcome, details = daqp.solve(*problem, dual_start=start, **settings)
        if outcome > 0:
            return Solution(preferred + distance * step, details["lam"])
        if outcome == _INFEASIBLE:
            return None
        if outcome == _OUT_OF_TIME:
            raise PlanningError("it ran past control.deadline")
    raise PlanningError(f"DAQP ended with flag {outcome}")


def least_breach(
    preferred: Array, hard: Rows, soft: Rows, groups: Array, units: Array, until: float | None
) -> Solution:
    """Meet the `hard` rows, and minimise the sum of squares of each group's largest excess.

    `groups` numbers the soft rows, and `units` has the excess that counts as 1, for each row.
    """
    places = np.unique(groups, return_inverse=True)[1]
    give = np.zeros((len(hard.keys) + len(groups), places.max(initial=-1) + 1))
    give[len(hard.keys) + np.arange(len(groups)), places] = -_GIVE * units
    rows = Rows.joined([hard, soft])
    rows = rows._replace(slopes=np.hstack([rows.slopes, give]))
    found = nearest(np.pad(preferred, (0, give.shape[1])), rows, np.zeros(len(give)), until)
    if found is None:
        raise PlanningError("its inputs would have to be too large to compute")
    return found._replace(variables=found.variables[: len(preferred)])
