"""The map that takes a system through the step of one sample."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.discretization.delays import discretize_delayed
from dtwin_pde.discretization.stepping import Step
from dtwin_pde.discretization.varying import VaryingSteps
from dtwin_pde.systems.system import Matrices, System

_MOST_ROWS = 100


class Motion:
    """The maps of one stack of matrices."""

    def __init__(self, matrices: Matrices, scheme: str) -> None:
        self._matrices, self._scheme, self._signals = matrices, scheme, matrices.signals
        self._varying = VaryingSteps(matrices, scheme) if self._signals else None

    def key(self, sample: Sample) -> tuple[float, ...]:
        """Return all that a map depends on: the lengths of steps, and the course of any signals."""
        if self._signals is None:
            return sample.lengths
        course = self._signals.course(sample.forcing, sample.time - sample.step)
        return (*sample.lengths, *course.tolist())

    def map(self, sample: Sample) -> Step:
        matrices, lengths = self._matrices, sample.lengths
        ramps = len(sample.forcing) > matrices.G.shape[2]
        if self._varying is None:
            return discretize_delayed(matrices, lengths[0], lengths[1:], self._scheme, ramps=ramps)
        step = self._varying.maps(
            lengths, np.array([self.key(sample)[len(lengths) :]]), ramps=ramps
        )
        return Step(step.transition[0], step.gain[0], None if step.noise is None else step.noise[0])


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
