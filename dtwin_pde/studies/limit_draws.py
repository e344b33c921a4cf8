"""The plants and the loads for which `check` tries the limits."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.sampling.inherited import Inherited
from dtwin_pde.runs.case import Case

DRAWS = 200
RARE = 0.01  # of the draws: fewer are not called a problem
_MOST_NAMED = 4  # limits in one sentence
_OPEN_ENDED_SAMPLES = 1000
_MOST_SAMPLES = 100_000
_MOST_RANGES = 4  # whose corners are all tried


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


def load_levels(case: Case, most: int) -> Array | None:
    """Return rows of the disturbances and the time: the first, and the extremes of the others.

    Where they only add loads to a linear system, whatever holds at the extremes holds in between.
    """
    system, times = case.system, sample_times(case)
    if len(times) == _MOST_SAMPLES and case.time.end:
        times = np.linspace(0, case.time.end, _MOST_SAMPLES)
    if (course := load_course(case, times)) is None:
        return None
    timed = bool(system.signals and system.signals.timed)
    rows = np.column_stack([course, times * timed])
    if not (case.plant and case.plant.disturbances):
        ranges = [
            case.reduction.ranges.get(name, [first])
            for name, first in zip(system.disturbances, course[0], strict=True)
        ]
        if sum(len(ends) > 1 for ends in ranges) <= _MOST_RANGES:
            rows = np.vstack([rows, [[*corner, 0.0] for corner in product(*ranges)]])
    spans = np.ptp(rows, axis=0)
    marks = [rows[:, spans > 0] / spans[spans > 0]]
    if system.signals:  # the extremes of a coefficient need not be those of its signal
        weights = np.hstack(system.signals.weights(system.signals.at(rows[:, :-1], rows[:, -1])))
        marks.insert(0, weights[:, np.ptp(weights, axis=0) > 0])
    mixed = marks[-1] @ np.random.default_rng(0).normal(size=(marks[-1].shape[1], 4 * most))
    scores = np.hstack([*marks, mixed])
    places = [0, *np.column_stack([scores.argmax(axis=0), scores.argmin(axis=0)]).ravel()]
    return np.array(list(dict.fromkeys(map(tuple, rows[places])))[:most])
