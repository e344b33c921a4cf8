"""Route 1: a square-root Kalman filter with particles in the lanes of vector registers."""

import itertools
import math
from typing import ClassVar

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters import lane_kalman as kalman
from dtwin_pde.core.filters.beliefs import Belief, Readings
from dtwin_pde.core.filters.record import Piece, Record
from dtwin_pde.discretization.delays import discretize_delayed
from dtwin_pde.discretization.stepping import Step, contiguous
from dtwin_pde.discretization.varying import VaryingSteps
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import helper, kernel
from dtwin_pde.kernels.lane_algebra import (
    add_noise,
    cholesky,
    copy,
    is_certain,
    multiply_inlined,
    row_dot,
)
from dtwin_pde.kernels.lanes import Lanes, any_lane, magnitude, spread, sqrt
from dtwin_pde.systems.system import Matrices, System

MOST_STATES = 96  # above this, LAPACK is faster
_CHECK_EVERY = 8
_TABLE_ENTRIES = 2**19  # under signals, so many entries of transitions are made at a time
_FEWEST_STEPS, _MOST_STEPS = 2, 256


class SmallFilters:
    """One filter for each of `count` particles."""

    description: ClassVar[str] = "1: a Kalman filter compiled across particles"
    symmetric: ClassVar[bool] = False

    @staticmethod
    def suits(system: System) -> bool:
        return system.states <= MOST_STATES

    def __init__(self, matrices: Matrices, count: int, scheme: str) -> None:
        self._matrices, self._scheme = matrices, scheme
        self._sensing = tuple(map(contiguous, (matrices.C, matrices.D, matrices.R)))
        states = matrices.A.shape[1]
        self.mean = np.broadcast_to(matrices.mean, (count, states, 1)).copy()
        self.root = np.broadcast_to(matrices.root, (count, states, states)).copy()
        self._steps: tuple[tuple[float, ...], ...] = ()
        self._tables: tuple[Array, ...] = ()
        self._varying_steps = VaryingSteps(matrices, scheme) if matrices.signals else None

    def absorb(self, record: Record) -> Array:
        total, matrices = np.zeros(len(self.mean)), self._matrices
        for piece in self._pieces(record):
            if piece.reset:
                initial = Belief(matrices.mean, matrices.root)
                self.mean, self.root = Belief(self.mean, self.root).after_reset(
                    piece.reset, initial
                )
            if not self._tables or (piece.steps and piece.steps != self._steps):
                count, ramps = (
                    1 + record.past.shape[1],
                    record.forcing.shape[1] > matrices.G.shape[2],
                )
                self._steps = piece.steps or ((1.0,) * count,)
                varying = matrices.signals and piece.steps
                self._tables = self._varying(count, ramps) if varying else self._discretized(ramps)
            _filter(*self._tables, *self._sensing, *piece.rows, self.mean, self.root, total)
        return total

    def readings(self, known: Array) -> Readings:
        matrices = self._matrices
        return Belief(self.mean, self.root).readings(matrices.C, matrices.D, matrices.R, known)

    def _pieces(self, record: Record) -> list[Piece]:
        signals = self._matrices.signals
        if signals is None or not len(record):
            return record.pieces
        most = min(max(_TABLE_ENTRIES // self.root.size, _FEWEST_STEPS), _MOST_STEPS)
        return record.pieces_by(signals.course(record.forcing, record.times - record.steps), most)

    def _varying(self, count: int, ramps: bool) -> tuple[Array, ...]:
        """Like `_discretized`, for steps whose `count` lengths are followed by a course."""
        assert self._varying_steps is not None
        columns: list[list[Array]] = []
        for lengths, group in itertools.groupby(self._steps, lambda key: key[:count]):
            courses = np.array([key[count:] for key in group])
            step = self._varying_steps.maps(lengths, courses, ramps=ramps)
            columns.append(_spread_out(step, len(courses), len(self.mean)))
        return tuple(contiguous(np.concatenate(parts)) for parts in zip(*columns, strict=True))

    def _discretized(self, ramps: bool) -> tuple[Array, ...]:
        """Return transitions, gains and noises, each of shape (steps, particles, rows, columns)."""
        maps = [
            discretize_delayed(self._matrices, step, earlier, self._scheme, ramps=ramps)
            for step, *earlier in self._steps
        ]
        noises = [np.empty((1, 0, 0)) if step.noise is None else step.noise for step in maps]
        tables = [step.transition for step in maps], [step.gain for step in maps], noises
        return tuple(
            contiguous(t[0])[None] if len(t) == 1 else np.array(np.broadcast_arrays(*t))
            for t in tables
        )


def _spread_out(step: Step, rows: int, particles: int) -> list[Array]:
    noise = np.empty((1, 1, 0, 0)) if step.noise is None else step.noise
    tables = step.transition, step.gain, noise
    return [np.broadcast_to(table, (rows, particles, *table.shape[2:])) for table in tables]


@kernel
def _filter(
    transitions: Array,
    gains: Array,
    noises: Array,
    Cs: Array,
    Ds: Array,
    Rs: Array,
    step_index: Array,
    run_ends: Array,
    forcing: Array,
    known: Array,
    z: Array,
    means: Array,
    roots: Array,
    log_likelihood: Array,
) -> None:
    steps, size, outputs = len(transitions), means.shape[1], z.shape[1]
    noisy = noises.shape[2] > 0
    As, Gs = lanes.stack(steps, size, size), lanes.stack(steps, size, forcing.shape[1])
    noise_roots = lanes.stack(steps, size, size)
    C, D = lanes.matrix(outputs, size), lanes.matrix(outputs, known.shape[1])
    R, factor = lanes.matrix(outputs, outputs), lanes.matrix(outputs, outputs)
    whitener, sensors = lanes.matrix(outputs, outputs), lanes.matrix(outputs, size)
    mean, root, work = lanes.matrix(size, 1), lanes.matrix(size, size), lanes.matrix(size, size)
    moved, seen = lanes.vector(size), lanes.matrix(1, size)
    kalman_gains, readings = lanes.matrix(outputs, size), lanes.vector(outputs)
    variances, precisions = lanes.vector(outputs), lanes.vector(outputs)
    earlier = lanes.matrix(size, outputs + 1)

    for first in range(0, len(means), lanes.WIDTH):
        for k in range(steps):
            lanes.load(transitions[k], first, As[k])
            lanes.load(gains[k], first, Gs[k])
            if noisy:
                lanes.load(noises[k], first, noise_roots[k])
                cholesky(noise_roots[k], True)
        lanes.load(Cs, first, C)
        lanes.load(Ds, first, D)
        lanes.load(Rs, first, R)
        lanes.load(means, first, mean)
        lanes.load(roots, first, root)
        deviance = constant = spread(0.0)
        determinant = spread(1.0)
        start, whitened_at = 0, -1

        while start < len(z):
            if not kalman.same_sensors(z, start, whitened_at):
                constant = kalman.whiten(R, C, z, start, factor, whitener, sensors)
                whitened_at = start
            k = max(step_index[start], 0)
            A, G, noise_root = As[k], Gs[k], noise_roots[k]
            advancing, frozen = step_index[start] >= 0, False
            for row in range(start, run_ends[start]):
                if advancing:
                    for i in range(size):
                        total = spread(0.0)
                        for j in range(forcing.shape[1]):
                            total += G[i, j] * forcing[row, j]
                        for j in range(size):
                            total += A[i, j] * mean[j, 0]
                        moved[i] = total
                    for i in range(size):
                        mean[i, 0] = moved[i]
                    if not frozen:
                        multiply_inlined(A, root, work)
                        if noisy:
                            add_noise(work, noise_root, root)
                        else:
                            copy(work, root)

                kalman.white_readings(whitener, D, known, z, row, readings)
                for i in range(outputs):
                    if math.isnan(z[row, i]):
                        continue
                    if not frozen:
                        variances[i] = kalman.observe(root, sensors, i, kalman_gains, seen)
                        precisions[i] = 1.0 / variances[i]
                    innovation = kalman.correct(mean, sensors, i, kalman_gains, readings[i])
                    deviance += innovation * innovation * precisions[i]
                    # One logarithm for many rows: it costs more than the rest of a small filter.
                    determinant *= variances[i]
                    if any_lane(determinant > 1e100):
                        deviance += lanes.log(determinant)
                        determinant = spread(1.0)
                deviance += constant

                if (row - start) % (4 * _CHECK_EVERY) == 4 * _CHECK_EVERY - 1:
                    kalman.flush(root)
                    kalman.flush(mean)
                if not noisy and row == start:
                    frozen = is_certain(root)
                if noisy and not frozen and (row - start) % _CHECK_EVERY < 2:
                    settled = _settled(root, kalman_gains, earlier)
                    frozen = settled and (row - start) % _CHECK_EVERY == 1
            start = run_ends[start]

        kalman.add_log_likelihood(deviance + lanes.log(determinant), first, log_likelihood)
        lanes.store(mean, first, means)
        lanes.store(root, first, roots)


@helper
def _settled(root: Lanes, gains: Lanes, earlier: Lanes) -> bool:
    """Whether the variances and gains are those of the last call, which `earlier` keeps."""
    settled = True
    for i in range(len(root)):
        deviation = sqrt(row_dot(root, i, root, i, len(root)))
        for j in range(len(gains) + 1):
            value = gains[j, i] if j < len(gains) else deviation
            if any_lane(magnitude(value - earlier[i, j]) > 1e-12 * (deviation + magnitude(value))):
                settled = False
            earlier[i, j] = value
    return settled
