"""Outputs ahead of time, with the uncertainty of the parameters and of the state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.motion import Motion
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.covariance import square_root

_PATHS_PER_DRAW = 8


@dataclass(frozen=True)
class Forecast:
    """Row j is for time[j], after planned input j has acted. Shapes are (steps, outputs).

    The band from `low` to `high` is for the outputs without measurement noise.
    """

    time: Array
    mean: Array
    low: Array
    high: Array


class Plan(NamedTuple):
    """From time `start` on, one row (u, 1, d) for each step. `past` is as in `Record`."""

    start: float
    drives: Array
    past: Array


def forecast(
    model: Model, draws: tuple[Array, Belief], plan: Plan, level: float, random: np.random.Generator
) -> Forecast:
    """Simulate paths from posterior draws, whose drifting parameters walk on."""
    (parameters, (mean, root)), (start, drives, past) = draws, plan
    shape = (len(parameters), model.small.states, _PATHS_PER_DRAW)
    states, rows = mean + root @ random.standard_normal(shape), []
    known, drift = drives[:, len(model.system.inputs) :], model.system.drift
    times = start + model.step * np.arange(1, len(drives) + 1)
    if signals := model.small.signals:
        model.check_signals(signals.at(drives, times - model.step / 2))
    key: tuple[float, ...] = ()
    matrices = model.small.evaluate(parameters)
    motion = Motion(matrices, model.time.scheme)
    with np.errstate(all="ignore"):
        for drive, then, time in zip(drives, [*known[1:], known[-1]], times, strict=True):
            sample = model.framing.next_sample(model.step, drive, then, np.empty(0), past, time)
            if drift:
                parameters = drift.walked(parameters, model.step, random)
                matrices = model.small.evaluate(parameters)
                motion = Motion(matrices, model.time.scheme)
            if drift or motion.key(sample) != key:
                key, step = motion.key(sample), motion.map(sample)
                noise_root = None if step.noise is None else square_root(step.noise)
                sensors = model.without_sensor_noise(matrices.C)
            states = step.transition @ states + (step.gain @ sample.drive)[:, :, None]
            if noise_root is not None:
                states += noise_root @ random.standard_normal(shape)
            outputs = sensors @ states + (matrices.D @ sample.known)[:, :, None]
            band = np.quantile(outputs, [(1 - level) / 2, (1 + level) / 2], axis=(0, 2))
            rows.append([outputs.mean(axis=(0, 2)), *band])
            past = model.framing.past_after(sample)
    if not np.isfinite(rows).all():
        raise NumericalError("the forecast overflows: the plant is unstable; plan fewer steps")
    return Forecast(times, *np.swapaxes(rows, 0, 1))
