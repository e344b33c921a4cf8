"""The map that takes a system through the step of one sample."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.discretization.delays import discretize_delayed
from dtwin_pde.discretization.stepping import Step
from dtwin_pde.discretization.varying import discretize_varying
from dtwin_pde.systems.system import Matrices, System

_MOST_ROWS = 100


def motion_key(matrices: Matrices, sample: Sample) -> tuple[float, ...]:
    """Return all that the map depends on: the lengths of steps, and the course of any signals."""
    signals = matrices.signals
    if signals is None:
        return sample.lengths
    return (*sample.lengths, *signals.course(sample.forcing, sample.time - sample.step).tolist())


def signal_rows(system: System, record: Record) -> Array:
    """Return the values of the signals during the steps, with several rows for a long one."""
    signals, steps = system.signals, record.steps
    assert signals is not None
    if not steps.any():
        return signals.at(record.known[:, 1 : 1 + len(system.disturbances)], record.times)
    starts, rates = np.split(signals.course(record.forcing, record.times - steps), 2, axis=1)
    counts = np.minimum(np.ceil(steps / np.median(steps[steps > 0]) - 0.5), _MOST_ROWS)
    counts = np.maximum(counts, steps > 0).astype(int)
    rows = np.repeat(np.arange(len(steps)), counts)
    places = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    offsets = (places + (0.0 if system.period else 0.5)) * steps[rows] / counts[rows]
    return starts[rows] + offsets[:, None] * rates[rows]


def motion(matrices: Matrices, sample: Sample, scheme: str) -> Step:
    lengths, ramps = sample.lengths, len(sample.forcing) > matrices.G.shape[2]
    if matrices.signals is None:
        return discretize_delayed(matrices, lengths[0], lengths[1:], scheme, ramps=ramps)
    course = np.array([motion_key(matrices, sample)[len(lengths) :]])
    step = discretize_varying(matrices, lengths, course, scheme, ramps=ramps)
    return Step(step.transition[0], step.gain[0], None if step.noise is None else step.noise[0])
