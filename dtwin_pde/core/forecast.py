"""Outputs ahead of time, with the uncertainty of the parameters and of the state."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.motion import Motion
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.paths import Paths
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
    states, known = (
        mean + root @ random.standard_normal(shape),
        drives[:, len(model.system.inputs) :],
    )
    times, samples = start + model.step * np.arange(1, len(drives) + 1), []
    if signals := model.small.signals:
        model.check_signals(signals.at(drives, times - model.step / 2))
    for drive, then, time in zip(drives, [*known[1:], known[-1]], times, strict=True):
        samples.append(model.framing.next_sample(model.step, drive, then, np.empty(0), past, time))
        past = model.framing.past_after(samples[-1])
    simulate, ends = _nonlinear if model.nonlinear else _linear, [(1 - level) / 2, (1 + level) / 2]
    with np.errstate(all="ignore"):
        rows = [
            [outputs.mean(axis=(0, 2)), *np.quantile(outputs, ends, axis=(0, 2))]
            for outputs in simulate(model, parameters, states, samples, random)
        ]
    if not (finite := np.isfinite(rows).all(axis=(1, 2))).all():
        raise NumericalError(
            f"the forecast overflows by time {times[np.argmin(finite)]:g}: the plant is unstable; "
            "plan fewer steps"
        )
    return Forecast(times, *np.swapaxes(rows, 0, 1))


def _linear(
    model: Model,
    parameters: Array,
    states: Array,
    samples: list[Sample],
    random: np.random.Generator,
) -> Iterator[Array]:
    """Yield the outputs, shape (draws, outputs, paths); the states have such a shape too."""
    key: tuple[float, ...] = ()
    matrices, drift = model.small.evaluate(parameters), model.system.drift
    motion = Motion(matrices, model.time.scheme)
    for sample in samples:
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
            states += noise_root @ random.standard_normal(states.shape)
        yield sensors @ states + (matrices.D @ sample.known)[:, :, None]


def _nonlinear(
    model: Model,
    parameters: Array,
    states: Array,
    samples: list[Sample],
    random: np.random.Generator,
) -> Iterator[Array]:
    """Likewise. A plan may lead far from the steady state, so a linearised twin takes this too."""
    assert model.nonlinear is not None
    drift, paths = model.system.drift, None
    parameters = np.repeat(parameters, states.shape[2], axis=0)
    states = states.mT.reshape(len(parameters), -1)
    for sample in samples:
        if drift:
            parameters = drift.walked(parameters, model.step, random)
        if drift or paths is None:
            paths = Paths(model.nonlinear.evaluate(parameters), len(states), random)
        states = paths.after(states, sample)
        yield paths.outputs(model.without_sensor_noise(states), sample.known)[:, :, None]
