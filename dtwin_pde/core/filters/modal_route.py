"""Route 2: symmetric systems without process noise, in their eigenvectors.

The dynamics are then diagonal, and the state at the start of a stretch of rows is the only latent
variable. The stretch is a linear regression whose Gram matrix consists of geometric sums, so a
row costs O(n · outputs) and only the end of a stretch costs O(n³). A stretch ends before unstable
modes have grown much. Rows on which the regression would lose digits go through Potter's update.
"""

import math
from typing import ClassVar

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters import lane_kalman as kalman
from dtwin_pde.core.filters.beliefs import Belief, Readings
from dtwin_pde.core.filters.record import Record
from dtwin_pde.discretization.stepping import contiguous, discretize_modes
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import helper, inlined, kernel
from dtwin_pde.kernels.eigenmodes import diagonalize
from dtwin_pde.kernels.lane_algebra import (
    cholesky,
    copy,
    fill,
    multiply,
    row_dot,
    solve_rows,
    transpose,
)
from dtwin_pde.kernels.lanes import Lanes, flushed, spread
from dtwin_pde.systems.system import Matrices, System

_FEWEST_STATES, _MOST_STATES = 7, 600  # outside these, the eigenvectors cost more than they save
_LOG_GROWTH = math.log(30.0)
_MOST_INFORMATION = 1e7  # times the machine epsilon, this bounds the error of a stretch
_GONE = 1e-30  # a mode that has decayed by this factor is dropped


class ModalFilters:
    """One filter for each of `count` particles. `matrices.A` must be symmetric."""

    description: ClassVar[str] = "2: regression in the eigenvectors"
    symmetric: ClassVar[bool] = True

    @staticmethod
    def suits(system: System) -> bool:
        fitting = _FEWEST_STATES <= system.states <= _MOST_STATES
        plain = system.process_covariance.zero and not (
            system.delays or system.period or system.signals
        )
        return fitting and plain and system.symmetric

    def __init__(self, matrices: Matrices, count: int, scheme: str) -> None:
        self._scheme = scheme
        parts = [matrices.G, matrices.C.mT, matrices.mean, matrices.root]
        sets = max(map(len, parts))
        carried = np.concatenate([np.broadcast_to(p, (sets, *p.shape[1:])) for p in parts], axis=2)
        self._rates = np.empty((count, carried.shape[1], 1))
        rotated = np.empty((count, *carried.shape[1:]))
        diagonalize(contiguous(matrices.A), contiguous(carried), self._rates, rotated)
        G, sensors, mean, root = np.split(rotated, np.cumsum([p.shape[2] for p in parts[:-1]]), 2)
        self._fixed = tuple(map(contiguous, (G, sensors.mT, matrices.D, matrices.R)))
        self._initial = Belief(mean, root)
        self._belief = Belief(mean.copy(), root.copy())

    def absorb(self, record: Record) -> Array:
        total = np.zeros(len(self._rates))
        for piece in record.pieces:
            if piece.reset:
                self._belief = self._belief.after_reset(piece.reset, self._initial)
            steps = np.append(piece.steps, 0.0)  # the index -1 finds the zero step
            ramps = record.forcing.shape[1] > self._fixed[0].shape[2]
            tables = discretize_modes(self._rates, steps, self._scheme, ramps=ramps)
            _filter(*map(contiguous, tables), *self._fixed, *piece.rows, *self._belief, total)
        return total

    def readings(self, known: Array) -> Readings:
        _, C, D, R = self._fixed
        return self._belief.readings(C, D, R, known)


@kernel
def _filter(
    transitions: Array,
    holds: Array,
    ramps: Array,
    Gs: Array,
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
    size, outputs, steps = means.shape[1], z.shape[1], transitions.shape[2]
    a, hold, ramp = lanes.matrix(size, steps), lanes.matrix(size, steps), lanes.matrix(size, steps)
    G, C = lanes.matrix(size, Gs.shape[2]), lanes.matrix(outputs, size)
    D, R = lanes.matrix(outputs, known.shape[1]), lanes.matrix(outputs, outputs)
    factor, whitener = lanes.matrix(outputs, outputs), lanes.matrix(outputs, outputs)
    sensors, gains = lanes.matrix(outputs, size), lanes.matrix(outputs, size)
    mean, saved_mean, root = lanes.matrix(size, 1), lanes.matrix(size, 1), lanes.matrix(size, size)
    gram, work, other = lanes.matrix(size, size), lanes.matrix(size, size), lanes.matrix(size, size)
    decay, moment, seen = lanes.matrix(size, 1), lanes.matrix(1, size), lanes.matrix(1, size)
    readings, growth_rates = lanes.vector(outputs), np.zeros(steps)
    short = 2 * size // (3 * outputs)  # up to this many rows, Potter's update is cheaper

    for first in range(0, len(means), lanes.WIDTH):
        for batch, target in ((transitions, a), (holds, hold), (ramps, ramp), (Gs, G), (Cs, C)):
            lanes.load(batch, first, target)
        for batch, target in ((Ds, D), (Rs, R), (means, mean), (roots, root)):
            lanes.load(batch, first, target)
        _prepare_steps(a, growth_rates)
        deviance = constant = spread(0.0)
        row, whitened_at, one_by_one_until, patience = 0, -1, 0, 2

        while row < len(z):
            start, end = row, _stretch_end(row, step_index, growth_rates)
            regressing = row >= one_by_one_until and end - start > short
            if regressing:
                copy(mean, saved_mean)
                fill(decay, 1.0)
                fill(gram, 0.0)
                fill(moment, 0.0)
            elif row < one_by_one_until:
                end = min(end, one_by_one_until)
            misfit = spread(0.0)

            while row < end:
                if not kalman.same_sensors(z, row, whitened_at):
                    constant = kalman.whiten(R, C, z, row, factor, whitener, sensors)
                    whitened_at = row
                k, stop = step_index[row] % steps, min(end, run_ends[row])
                if regressing:
                    _add_to_gram(gram, sensors, decay, a, k, stop - row)
                for now in range(row, stop):
                    _advance(mean, a, hold, ramp, k, G, forcing, now)
                    kalman.white_readings(whitener, D, known, z, now, readings)
                    if regressing:
                        misfit += _add_row(moment, decay, a, k, sensors, mean, readings)
                    else:
                        misfit += _filter_row(root, mean, a, k, sensors, readings, gains, seen)
                    misfit += constant
                row = stop

            if not regressing:
                deviance += misfit
            elif _well_conditioned(gram, root):
                deviance += misfit + _regress(gram, moment, decay, mean, root, work, other, seen)
            else:
                copy(saved_mean, mean)
                row, one_by_one_until, patience = start, start + patience, 2 * patience

        kalman.add_log_likelihood(deviance, first, log_likelihood)
        lanes.store(mean, first, means)
        lanes.store(root, first, roots)


@helper
def _prepare_steps(a: Lanes, growth_rates: Array) -> None:
    for k in range(a.shape[1]):
        largest = spread(1.0)
        for i in range(len(a)):
            a[i, k] = flushed(a[i, k], _GONE)
            largest = lanes.larger(largest, lanes.magnitude(a[i, k]))
        growth_rates[k] = math.log(max(lanes.largest_lane(largest), 1.0))


@helper
def _stretch_end(row: int, step_index: Array, growth_rates: Array) -> int:
    growth = 0.0
    for end in range(row, len(step_index)):
        growth += growth_rates[step_index[end]]
        if growth > _LOG_GROWTH:
            return max(end, row + 1)
    return len(step_index)


@inlined
def _advance(
    mean: Lanes, a: Lanes, hold: Lanes, ramp: Lanes, k: int, G: Lanes, forcing: Array, row: int
) -> None:
    width = G.shape[1]
    for i in range(len(mean)):
        held = sloped = spread(0.0)
        for j in range(width):
            held += G[i, j] * forcing[row, j]
        for j in range(forcing.shape[1] - width):
            sloped += G[i, j] * forcing[row, width + j]
        value = a[i, k] * mean[i, 0] + hold[i, k] * held + ramp[i, k] * sloped
        mean[i, 0] = flushed(value, 1e-120)


@inlined
def _add_row(
    moment: Lanes, decay: Lanes, a: Lanes, k: int, sensors: Lanes, mean: Lanes, residuals: Lanes
) -> Lanes:
    """Turn readings into residuals, add them to the regression, and return their squared norm."""
    square = spread(0.0)
    for j in range(len(residuals)):
        residual = residuals[j]
        for i in range(len(mean)):
            residual -= sensors[j, i] * mean[i, 0]
        residuals[j] = residual
        square += residual * residual
    for i in range(len(mean)):
        decay[i, 0] = flushed(decay[i, 0] * a[i, k], _GONE)
        total = spread(0.0)
        for j in range(len(residuals)):
            total += sensors[j, i] * residuals[j]
        moment[0, i] += decay[i, 0] * total
    return square


@helper
def _filter_row(
    root: Lanes,
    mean: Lanes,
    a: Lanes,
    k: int,
    sensors: Lanes,
    readings: Lanes,
    gains: Lanes,
    seen: Lanes,
) -> Lanes:
    for i in range(len(root)):
        for j in range(len(root)):
            root[i, j] = flushed(a[i, k] * root[i, j], 1e-120)
    deviance = spread(0.0)
    for j in range(len(readings)):
        variance = kalman.observe(root, sensors, j, gains, seen)
        innovation = kalman.correct(mean, sensors, j, gains, readings[j])
        deviance += innovation * innovation / variance + lanes.log(variance)
    return deviance


@helper
def _add_to_gram(gram: Lanes, sensors: Lanes, decay: Lanes, a: Lanes, k: int, rows: int) -> None:
    """Add a run of rows. Summing by halves needs no division, so zero eigenvalues are exact."""
    top_bit = 0
    while rows >> (top_bit + 1):
        top_bit += 1
    for i in range(len(gram)):
        for j in range(i + 1):
            ratio = power = a[i, k] * a[j, k]
            total = spread(1.0)
            for bit in range(top_bit - 1, -1, -1):
                total, power = total + total * power, flushed(power * power, _GONE)
                if (rows >> bit) & 1:
                    total, power = 1.0 + ratio * total, power * ratio
            information = spread(0.0)
            for sensor in range(len(sensors)):
                information += sensors[sensor, i] * sensors[sensor, j]
            gram[i, j] += information * total * ratio * decay[i, 0] * decay[j, 0]
            gram[j, i] = gram[i, j]


@helper
def _well_conditioned(gram: Lanes, root: Lanes) -> bool:
    information = spread(0.0)
    for i in range(len(gram)):
        information += gram[i, i] * row_dot(root, i, root, i, len(root))
    return not lanes.any_lane(information > _MOST_INFORMATION)


@helper
def _regress(
    gram: Lanes,
    moment: Lanes,
    decay: Lanes,
    mean: Lanes,
    root: Lanes,
    work: Lanes,
    other: Lanes,
    explained: Lanes,
) -> Lanes:
    """Condition on the stretch and move the belief to its end; return the change in deviance."""
    size = len(root)
    multiply(gram, root, work)
    transpose(root, other)
    multiply(other, work, gram)
    for i in range(size):
        gram[i, i] += 1.0
    cholesky(gram, False)
    multiply(moment, root, explained)
    solve_rows(gram, explained)
    solve_rows(gram, root)
    change, determinant = spread(0.0), spread(1.0)
    for i in range(size):
        for j in range(size):
            root[i, j] = flushed(decay[i, 0] * root[i, j], 1e-120)
        mean[i, 0] += row_dot(root, i, explained, 0, size)
        change -= explained[0, i] * explained[0, i]
        determinant *= gram[i, i]
        if i % 32 == 31 or i == size - 1:
            change += 2.0 * lanes.log(determinant)
            determinant = spread(1.0)
    return change
