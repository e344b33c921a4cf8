"""Route 4: a Gaussian filter of a nonlinear model for each particle."""

import math
from itertools import pairwise
from typing import ClassVar

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief, Readings
from dtwin_pde.core.filters.lane_extended import Rows, filter_rows
from dtwin_pde.core.filters.lane_motion import Course
from dtwin_pde.core.filters.lane_sensing import Sensed, Sensing
from dtwin_pde.core.filters.record import RESTART, Record, Sample
from dtwin_pde.discretization.stepping import contiguous
from dtwin_pde.kernels.packing import explicit_steps, packed, sensor_correction
from dtwin_pde.kernels.step_control import Accuracy
from dtwin_pde.systems.linearisation import forcing_of, linear_outputs, linear_rates
from dtwin_pde.systems.system import Matrices, System

_FLOOR = 1e-8  # of the largest state, for those that may have other units


class NonlinearFilters:
    """One filter for each of `count` particles. One whose state blows up has no likelihood.

    Attributes:
        sensed: what the sensors were expected to read at the last row.
        unfinished: marks the particles that have none because a step took too many parts.
    """

    description: ClassVar[str] = "4: a Gaussian filter of the nonlinear model, across particles"
    symmetric: ClassVar[bool] = False

    @staticmethod
    def suits(system: System) -> bool:
        return system.nonlinear is not None

    def __init__(self, matrices: Matrices, count: int, scheme: str) -> None:
        nonlinear, noise, states = matrices.nonlinear, matrices.noise_root, matrices.A.shape[1]
        assert nonlinear is not None
        source, none = nonlinear.source, np.empty((1, 0, 0))
        tolerance = float(source.tolerance)
        self._matrices, self._sigma_points = matrices, source.sigma_points
        rates = packed(linear_rates(matrices), nonlinear.loads)
        self._course = Course(
            rates,
            explicit_steps(
                rates, source.loads, noisy=noise is not None, discrete=bool(matrices.period)
            ),
            none if noise is None else contiguous(noise @ noise.mT),
            none if matrices.delays is None else contiguous(matrices.delays),
            float(matrices.period or 0.0),
            bool(source.loads and source.loads.timed),
            Accuracy(
                tolerance,
                1.0 if source.alike else _FLOOR,
                math.sqrt(tolerance) if source.alike else 0.0,
                math.sqrt(tolerance) if source.jumps(states) else 0.0,
            ),
        )
        sensors = packed(linear_outputs(matrices), nonlinear.readings)
        sampled = source.sigma_points and source.readings is not None
        written = 0 if sampled else sensor_correction(sensors, source.readings, states)
        self._sensing = Sensing(sensors, contiguous(matrices.R), sampled, written)
        self.mean = np.broadcast_to(matrices.mean, (count, states, 1)).copy()
        self.root = np.broadcast_to(matrices.root, (count, states, states)).copy()
        outputs = matrices.R.shape[1]
        self.sensed = Sensed(*(np.empty((count, outputs, k)) for k in (1, states, outputs, states)))
        self.unfinished = np.zeros(count)

    def absorb(self, record: Record) -> Array:
        total = np.zeros(len(self.mean))
        cuts = np.union1d([0, len(record)], np.flatnonzero(record.resets))
        for first, end in pairwise(cuts.tolist()):
            rows = record[first:end]
            if rows.resets[0]:
                self.mean, self.root = after_reset(
                    self._matrices, self.mean, self.root, rows.resets[0]
                )
            felt = forcing_of(self._matrices, rows.known)
            self._take(total, rows.steps, rows.times, rows.forcing, rows.past, felt, rows.z)
        return total

    def predict(self, sample: Sample) -> None:
        """Take a sample's step without its readings, and fill `sensed`."""
        felt = forcing_of(self._matrices, sample.known)
        unread = np.full(self._matrices.R.shape[1], np.nan)
        row = sample.step, sample.time, sample.forcing, sample.past, felt, unread
        self._take(np.zeros(len(self.mean)), *(np.array([each], dtype=float) for each in row))

    def readings(self, known: Array) -> Readings:
        self.predict(Sample(0.0, np.empty(0), known, np.empty(0)))
        expected, seen, noise, _ = self.sensed
        return Readings(expected[:, :, 0].copy(), seen @ seen.mT + noise)

    def _take(self, total: Array, *columns: Array) -> None:
        model = self._course, self._sensing, self._sigma_points
        rows = Rows(*map(contiguous, columns))
        with np.errstate(all="ignore"):
            filter_rows(*model, rows, self.mean, self.root, self.sensed, total, self.unfinished)


def after_reset(matrices: Matrices, mean: Array, root: Array, reset: float) -> Belief:
    """A twin that starts again takes its initial belief: a vague one would mislead a tangent."""
    initial, belief = Belief(matrices.mean, matrices.root), Belief(mean, root)
    if reset < 0:
        return belief.after_reset(RESTART, initial).after_reset(-reset, initial)
    return belief.after_reset(reset, initial)
