"""The plants and the loads for which `check` tries the limits."""

from collections.abc import Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.sampling.inherited import Inherited
from dtwin_pde.runs.case import Case

DRAWS = 200
RARE = 0.01  # of the draws: fewer are not called a problem
_MOST_NAMED = 4  # limits in one sentence
_OPEN_ENDED_SAMPLES = 1000
_MOST_SAMPLES = 100_000
_MOST_CORNERS = 256


class Level(NamedTuple):
    """What a steady state depends on at one time, which is 0 unless a coefficient uses it."""

    disturbances: Array
    time: float
    setpoint: Array


def median_and_draws(case: Case, count: int) -> Array:
    """Return the median, followed by draws. An `inference.prior` is the prior here too."""
    space, random = case.system.parameters, np.random.default_rng(0)
    if not len(space):
        return np.empty((1 + count, 0))
    if not case.inference.prior:
        return np.vstack([space.median(), space.sample(count, random)])
    inherited = Inherited(case.inference.prior, space)
    latent = inherited.redrawn(space.sample_latent(count, random), random)
    median = space.median()
    median[inherited.columns] = inherited.estimate
    return np.vstack([median, space.from_latent(latent)])


def at_fault(limits: Sequence[str]) -> str:
    """Return the end of a sentence that names the first of them."""
    return f": the limit at fault is {' or '.join(limits[:_MOST_NAMED])}" * bool(limits)


def sample_times(case: Case) -> Array:
    count = min(case.time.samples or _OPEN_ENDED_SAMPLES, _MOST_SAMPLES)
    return (case.time.step or 0.0) * np.arange(count)


def load_course(case: Case, times: Array) -> Array | None:
    """Return the disturbances at these times, or None if the case does not tell their values."""
    system = case.system
    if case.plant and case.plant.disturbances:
        return case.plant.disturbance_values(system, times)
    if system.initial_drive is None and set(system.disturbances) - case.reduction.ranges.keys():
        return None
    return np.tile(case.operation.disturbances, (len(times), 1))


def extreme_levels(case: Case, objective: Objective, most: int) -> list[Level]:
    """Return the first level of the run, and the extremes of the others, if they are known.

    For a linear system with constant coefficients, whatever holds at those holds in between.
    """
    system, times, end = case.system, sample_times(case), case.time.end
    if end is None:
        times = np.concatenate(
            [times, *(pairs[:, 0] for pairs in objective.agenda.schedule.values())]
        )
    elif len(times) == _MOST_SAMPLES:
        times = np.linspace(0, end, _MOST_SAMPLES)
    if (course := load_course(case, times)) is None:
        return []
    timed, count = bool(system.signals and system.signals.timed), len(system.disturbances)
    rows = np.column_stack(
        [course, times * timed, objective.setpoint_at(times, case.time.step or 0)]
    )
    if not (case.plant and case.plant.disturbances):
        rows = np.vstack([rows, *_corners(case, _extremes(rows, rows, most))])
    marks = rows
    if system.signals:  # the extremes of a coefficient need not be those of its signal
        weights = system.signals.weights(system.signals.at(rows[:, :count], rows[:, count]))
        marks = np.hstack([*weights, rows])
    return [Level(r[:count], r[count], r[count + 1 :]) for r in _extremes(rows, marks, most)]


def _extremes(rows: Array, marks: Array, most: int) -> Array:
    """Return the first row, and those where a mark, or else a mixture of them, is extreme."""
    spans = np.ptp(marks, axis=0)
    marks = marks[:, spans > 0] / spans[spans > 0]
    mixed = marks @ np.random.default_rng(0).normal(size=(marks.shape[1], 4 * most))
    scores = np.hstack([marks, mixed])
    places = [0, *np.column_stack([scores.argmax(axis=0), scores.argmin(axis=0)]).ravel()]
    return np.array(list(dict.fromkeys(map(tuple, rows[places])))[:most])


def _corners(case: Case, rows: Array) -> list[Array]:
    """Return the rows at each corner of reduction.ranges."""
    names, ranges = case.system.disturbances, case.reduction.ranges
    ends = [ranges.get(name, [first]) for name, first in zip(names, rows[0], strict=False)]
    corners = islice(product(*ends), _MOST_CORNERS)
    return [np.hstack([np.tile(at, (len(rows), 1)), rows[:, len(names) :]]) for at in corners]
