"""What a twin has been told of the future, until the time for it has come."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.schedule import held, reached
from dtwin_pde.systems.expressions import Expression, parse


@dataclass(frozen=True)
class Agenda:
    """Both tables are by name. Samples are `step` apart.

    Attributes:
        schedule: the pairs of set points.
        forecast: the pairs of disturbances, or the text of an expression in t.
    """

    schedule: Mapping[str, Array]
    forecast: Mapping[str, Array | str]

    @property
    def empty(self) -> bool:
        return not (self.schedule or self.forecast)

    def revised(self, news: Agenda) -> Agenda:
        """What is given for a name replaces what was known of it."""
        return Agenda({**self.schedule, **news.schedule}, {**self.forecast, **news.forecast})

    def due(self, time: float, step: float) -> dict[str, float]:
        """Return the set points whose time has come."""
        return {
            name: float(pairs[count - 1, 1])
            for name, pairs in self.schedule.items()
            if (count := reached(pairs, time, step))
        }

    def after(self, time: float, step: float) -> Agenda:
        """Return what is still to come."""

        def rest(pairs: Array) -> Array:
            return pairs[reached(pairs, time, step) :]

        schedule = {name: rest(pairs) for name, pairs in self.schedule.items()}
        forecast = {
            name: given if isinstance(given, str) else rest(given)
            for name, given in self.forecast.items()
        }
        return Agenda(
            {name: pairs for name, pairs in schedule.items() if len(pairs)},
            {name: given for name, given in forecast.items() if len(given)},
        )


def foreseen(
    table: Mapping[str, Array | str], names: Sequence[str], now: Array, times: Array, step: float
) -> Array:
    """Return a row for each time, of which the first is `now`. An expression may give NaN."""
    rows = np.tile(now, (len(times), 1))
    for name, given in table.items():
        column = names.index(name)
        if isinstance(given, str):
            rows[1:, column] = _parsed(given).evaluate({"t": times[1:]})
        else:
            rows[1:, column] = held(given, now[column], times[1:], step)
    return rows


def bridged(rows: Array) -> Array:
    """Replace each value that is not finite by the last one above it that is."""
    latest = np.maximum.accumulate(np.isfinite(rows) * np.arange(len(rows))[:, None])
    return np.take_along_axis(rows, latest, axis=0)


@lru_cache(maxsize=1024)
def _parsed(source: str) -> Expression:
    return parse(source, ["t"])
