"""Whether a steady state meets the set points and keeps the limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.bounds import Bound
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.studies.least_excess import Optimum, Programme, least_excess
from dtwin_pde.studies.limit_records import Obstacle
from dtwin_pde.studies.steady_response import Response

_ON_THE_LIMIT = 1e-9  # of its size


class Breach(NamedTuple):
    """The value at each broken limit, of the steady state that breaks them the least."""

    values: dict[Bound, float]

    @property
    def excess(self) -> float:
        return sum(abs(value - bound.limit) for bound, value in self.values.items())


class Holding:
    """The programmes for steady responses, each under fixed disturbances and set points."""

    def __init__(self, objective: Objective, inputs: Sequence[str]) -> None:
        self._objective, self._inputs = objective, inputs
        self.bounds = objective.bounds
        self._limits = [
            Bound(name, sign, float(ends[k]))
            for k, name in enumerate(inputs)
            for sign, ends in ((-1, objective.low), (1, objective.high))
            if np.isfinite(ends[k])
        ]

    def obstacles(self, responses: Sequence[Response]) -> list[dict[Obstacle, Breach] | None]:
        """Return what stands in the way of each, or None if it has no steady state at all."""
        objective, found = self._objective, dict[int, dict[Obstacle, Breach]]()
        wanted: dict[int, Array] = {}
        for k, each in enumerate(responses):
            if (target := each.nearest(objective.tracked)) is not None:
                wanted[k] = np.vstack(
                    [each.balance, _less(each.outputs[objective.tracked], target)]
                )
                found[k] = {}
                spare = len(objective.tracked) <= len(self._inputs)
                if spare and not np.array_equal(target, each.setpoint):
                    found[k]["plant"] = Breach({})

        def ask(obstacle: Obstacle, programmes: dict[int, Programme]) -> None:
            limits = self._limits if obstacle == "input limits" else objective.bounds
            optima = least_excess(list(programmes.values()))
            for (k, programme), optimum in zip(programmes.items(), optima, strict=True):
                if optimum and optimum.broken:
                    found[k][obstacle] = self._breach(optimum, programme, limits)

        boxes = {k: self._box(responses[k]) for k in found}
        if self._limits:
            ask(
                "input limits",
                {k: Programme(wanted[k], b[:0], list(b[:, None])) for k, b in boxes.items()},
            )
        if objective.bounds:
            bounds = {k: [_rows(b, responses[k]) for b in objective.bounds] for k in found}
            ask("bounds", {k: Programme(responses[k].balance, boxes[k], bounds[k]) for k in found})
        if objective.bounds and objective.tracked:
            # Each fault is told once: input limits that miss the set points are left out here.
            hard = {k: b[:0] if "input limits" in found[k] else b for k, b in boxes.items()}
            keepable = [k for k in found if found[k].keys().isdisjoint(("bounds", "plant"))]
            ask("conflict", {k: Programme(wanted[k], hard[k], bounds[k]) for k in keepable})
        return [found.get(k) for k in range(len(responses))]

    def nearest(self, response: Response, *, bounded: bool) -> tuple[Array, Array] | None:
        """Return the set points that the input limits allow with the least sum of errors, and
        their inputs. If `bounded`, the limits on outputs and on the field hold there too."""
        objective = self._objective
        tracked, box = response.outputs[objective.tracked], self._box(response)
        errors = [np.array([row, -row]) for row in _less(tracked, response.setpoint)]
        hard = np.vstack([box, *(_rows(bound, response) for bound in objective.bounds if bounded)])
        if not errors:
            return None
        optimum = least_excess([Programme(response.balance, hard, errors, alike=True)])[0]
        return optimum and (tracked @ optimum.point, optimum.point[: len(self._inputs)])

    def _box(self, response: Response) -> Array:
        rows = np.zeros((len(self._limits), response.outputs.shape[1]))
        for row, limit in zip(rows, self._limits, strict=True):
            row[self._inputs.index(limit.subject)] = limit.sign
            row[-1] = -limit.sign * limit.limit
        return rows

    def _breach(self, optimum: Optimum, programme: Programme, limits: Sequence[Bound]) -> Breach:
        values = {
            limits[j]: limits[j].limit + limits[j].sign * (programme.soft[j] @ optimum.point).max()
            for j in optimum.broken
        }
        return Breach(values)


def _rows(bound: Bound, response: Response) -> Array:
    """Return those that must be at most 0."""
    rows = (
        response.outputs[bound.output][None] if bound.rows is None else bound.rows @ response.field
    )
    return bound.sign * _less(rows, bound.limit)


def _less(rows: Array, values: Array | float) -> Array:
    constants = rows[:, -1] - values
    constants[abs(constants) <= _ON_THE_LIMIT * abs(rows[:, -1])] = 0.0
    return np.column_stack([rows[:, :-1], constants])
