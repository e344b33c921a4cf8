"""A trial course of the model at σ̂.

Each stage is simulated from its own start, so an unstable plant makes no large numbers. The gaps
between the stages close as the plan converges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.layout import Layout
from dtwin_pde.core.planning.outlook import Course


class Track(NamedTuple):
    """x at the checks; where each stage ends from there; and what is watched, with its slopes."""

    states: Array
    ends: Array
    watched: Array
    readouts: Array

    @property
    def gaps(self) -> Array:
        return self.ends - self.states[1:]

    @property
    def finite(self) -> bool:
        return all(np.isfinite(each).all() for each in self)

    def first(self, count: int) -> Track:
        """Return that of so many stages."""
        states, _, watched, readouts = (each[: count + 1] for each in self)
        return Track(states, self.ends[:count], watched, readouts)


def continued(layout: Layout, last: Course, start: Array, checks: Array) -> Array:
    """Return x at the checks, for the plan of a sample ago. It stays as it ended."""
    samples = np.append(last.samples, last.samples[-1] + checks[-1] + 1)
    totals = np.cumsum(np.diff(samples)[:, None] * (last.inputs - last.inputs[0]), axis=0)
    totals = _interpolated(checks + 1, samples, np.vstack([0 * totals[0], totals]))
    inputs = last.inputs[0] + np.diff(totals, axis=0) / np.diff(checks)[:, None]
    return layout.track(start, _interpolated(checks[1:] + 1, last.samples, last.states), inputs)


def _interpolated(wanted: Array, given: Array, rows: Array) -> Array:
    places = np.interp(wanted, given, np.arange(len(given)))
    before = np.minimum(places.astype(int), len(given) - 2)
    return rows[before] + (places - before)[:, None] * (rows[before + 1] - rows[before])
