"""From logs and live samples to the rows that the filters read."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import RESTART, Record, Sample, is_nominal
from dtwin_pde.errors import InputError, about
from dtwin_pde.systems.log import Log
from dtwin_pde.systems.rig import longest_delay
from dtwin_pde.systems.system import System

_JITTER = 0.25  # of a period or step, by which samples may come early or late


class Framing:
    """Knows when a system's inputs act: before the first sample, after a delay, or at once.

    Attributes:
        delay: the longest that the prior allows.
    """

    def __init__(self, system: System, step: float) -> None:
        self._system, self._step = system, step
        self.delay = longest_delay(system.delays, system.parameters) if system.delays else 0.0
        if self.delay > limits.DELAYED_SAMPLES * step:
            raise InputError(
                f"a delay of up to {self.delay:g} spans more than the limit of "
                f"{limits.DELAYED_SAMPLES:,} samples; narrow its prior, or sample less often"
            )
        with about("time.step"):
            self._in_periods(np.array([step]))

    def record(self, logs: Sequence[Log], inputs: str) -> Record:
        """Return the experiments one after another. `inputs` is as in `Time`."""
        depth = max(map(self._depth, logs))
        if depth * (1 + len(self._system.inputs)) * sum(map(len, logs)) > limits.DELAYED_ENTRIES:
            raise InputError("the log is too long for so long a delay; thin its rows")
        records = [self._of_log(log, inputs, depth) for log in logs]
        for record in records[1:]:
            record.resets[0] = RESTART
        return reduce(Record.__add__, records)

    def first_sample(self, time: float, drive: Array, known: Array, z: Array) -> Sample:
        """Return a live twin's first; `drive` is (u, 1, d) until then, unless the case has them."""
        step, stated = self._lead(time), self._system.initial_drive
        drive = drive if stated is None else stated
        past = self._steady_past(drive)
        return Sample(step, drive, self._with_inputs(known, drive), z, past, 0.0, time)

    def usual_step(self, drive: Array) -> Sample:
        """Return a sample without readings, which serves to make the map of `time.step`."""
        return Sample(self._step, drive, np.empty(0), np.empty(0), self._steady_past(drive))

    def _steady_past(self, drive: Array) -> Array:
        """Return the past of a live sample whose inputs have long been those of `drive`."""
        depth = math.ceil(self.delay / self._step / (1 - _JITTER))
        return np.tile([self._step, *self._inputs(drive)] if depth else [0.0], (depth, 1))

    def next_sample(
        self, step: float, drive: Array, known: Array, z: Array, past: Array, time: float = 0.0
    ) -> Sample:
        if self._system.period:
            step = float(self._in_periods(np.array([step]))[0])
        return Sample(step, drive, self._with_inputs(known, drive), z, past, 0.0, time)

    def with_input(self, sample: Sample, column: int, value: float, past: Array) -> Sample:
        """Return a live twin's sample with another value of one input."""
        drive, known = sample.forcing.copy(), sample.known[: 1 + len(self._system.disturbances)]
        drive[column] = value
        return self.with_drive(sample._replace(past=past), drive, known)

    def with_drive(self, sample: Sample, drive: Array, known: Array) -> Sample:
        """Return a live twin's sample with another (u, 1, d) until then, and (1, d) from then."""
        return sample._replace(forcing=drive, known=self._with_inputs(known, drive))

    def past_after(self, sample: Sample) -> Array:
        """Return the past of the sample that follows this one, which is not the first."""
        if not len(sample.past):
            return sample.past
        return np.vstack([[sample.step, *self._inputs(sample.forcing)], sample.past[:-1]])

    def _of_log(self, log: Log, inputs: str, depth: int) -> Record:
        known = np.hstack([np.ones((len(log), 1)), log.d])
        drive, stated = np.hstack([log.u, known]), self._system.initial_drive
        first = np.concatenate([0 * log.u[0], known[0]]) if stated is None else stated
        before = np.vstack([first, drive[:-1]])
        steps = np.diff(log.time, prepend=log.time[:1])
        steps = np.where(is_nominal(steps, self._step, log.time), self._step, steps)
        steps[1:], steps[0] = self._in_periods(steps[1:]), self._lead(log.time[0])
        # What the plant itself does at once still comes after the reading.
        late = inputs == "commanded" or (inputs == "held" and not self._system.E)
        known = self._with_inputs(known, before if late else drive)

        past = np.empty((len(log), 0, 1))
        if depth:
            lengths = np.concatenate([[self._step], steps[1:]])
            timeline = np.column_stack([lengths, self._inputs(before)])
            timeline = np.vstack([np.tile(timeline[0], (depth, 1)), timeline[:-1]])
            past = sliding_window_view(timeline, depth, axis=0)[:, :, ::-1].mT.copy()
        if inputs == "linear":
            slopes = np.vstack([0 * first, np.diff(drive, axis=0) / steps[1:, None]])
            before = np.hstack([before, slopes])
        return Record(steps, before, known, np.array(log.z, order="C"), past, times=log.time)

    def _depth(self, log: Log) -> int:
        """Return how many earlier steps cover the delay at every row."""
        if not self.delay:
            return 0
        time = log.time
        if self._system.period:
            time = np.cumsum([0.0, *self._in_periods(np.diff(time))])
        oldest = np.searchsorted(time, time - self.delay * (1 - 1e-9), side="right") - 1
        return int((np.arange(len(time)) - oldest).max())

    def _lead(self, first_time: float) -> float:
        """Return the time from the initial belief to the first sample."""
        start = self._system.initial_time
        if start is None or start == first_time:
            return 0.0
        if start > first_time:
            raise InputError(
                f"initial.time is {start:g}, after the first sample at {first_time:g}; dates and "
                "very large time stamps count from the first row, so earlier times are negative"
            )
        with about("initial.time"):
            return float(self._in_periods(np.array([first_time - start]))[0])

    def _in_periods(self, steps: Array) -> Array:
        period = self._system.period
        if not period:
            return steps
        counts = np.maximum(np.round(steps / period), 1)
        if (uneven := np.abs(steps / period - counts) > _JITTER).any():
            raise InputError(
                f"a step of {steps[uneven][0]:g} is no multiple of system.period = {period:g}"
            )
        return counts * period

    def _inputs(self, drive: Array) -> Array:
        return drive[..., : len(self._system.inputs)]

    def _with_inputs(self, known: Array, drive: Array) -> Array:
        return (
            np.concatenate([known, self._inputs(drive)], axis=-1)
            if self._system.feedthrough
            else known
        )
