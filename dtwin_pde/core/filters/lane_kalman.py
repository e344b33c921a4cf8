"""Pieces of a square-root Kalman filter on `Lanes`, shared by the compiled routes.

The state is N(mean, root root'). Measurements are whitened first, so each has unit noise.
"""

import math

from dtwin_pde.arrays import Array
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import helper, inlined
from dtwin_pde.kernels.lane_algebra import cholesky, fill, multiply, row_dot, solve_rows
from dtwin_pde.kernels.lanes import Lanes, spread, sqrt

LOG_TWO_PI = math.log(2 * math.pi)


@helper
def whiten(
    R: Lanes, C: Lanes, z: Array, row: int, factor: Lanes, whitener: Lanes, sensors: Lanes
) -> Lanes:
    """For the sensors present in z[row], fill W with W R W' = I and sensors = W C.

    Rows and columns of missing sensors are zero. Returns log det(2π R) of those present.
    """
    total = whitening(R, z, row, factor, whitener)
    multiply(whitener, C, sensors)
    return total


@helper
def whitening(R: Lanes, z: Array, row: int, factor: Lanes, whitener: Lanes) -> Lanes:
    """Like `whiten`, for W alone."""
    count = len(R)
    fill(whitener, 0.0)
    for i in range(count):
        for j in range(count):
            present = not (math.isnan(z[row, i]) or math.isnan(z[row, j]))
            factor[i, j] = R[i, j] if present else spread(1.0 * (i == j))
        whitener[i, i] = spread(0.0 if math.isnan(z[row, i]) else 1.0)
    cholesky(factor, False)
    solve_rows(factor, whitener)
    total = spread(0.0)
    for i in range(count):
        for j in range(i):
            whitener[i, j], whitener[j, i] = whitener[j, i], spread(0.0)
        if not math.isnan(z[row, i]):
            total += LOG_TWO_PI + 2.0 * lanes.log(factor[i, i])
    return total


@inlined
def same_sensors(z: Array, row: int, other: int) -> bool:
    """Whether two rows miss the same sensors. A negative `other` stands for no row."""
    same = other >= 0
    for i in range(z.shape[1]):
        same = same and math.isnan(z[row, i]) == math.isnan(z[other, i])
    return same


@inlined
def white_readings(whitener: Lanes, D: Lanes, known: Array, z: Array, row: int, out: Lanes) -> None:
    """out = W (z - D known)."""
    for i in range(len(out)):
        value = spread(0.0 if math.isnan(z[row, i]) else z[row, i])
        for k in range(known.shape[1]):
            value -= D[i, k] * known[row, k]
        out[i] = value
    for i in range(len(out) - 1, -1, -1):
        value = spread(0.0)
        for k in range(i + 1):
            value += whitener[i, k] * out[k]
        out[i] = value


@inlined
def observe(root: Lanes, sensors: Lanes, sensor: int, gains: Lanes, seen: Lanes) -> Lanes:
    """Apply Potter's update for one sensor to `root`, and fill gains[sensor].

    Returns the variance of the innovation. `seen` is work space of shape (1, n).
    """
    size = len(root)
    variance = spread(1.0)
    for j in range(size):
        total = spread(0.0)
        for i in range(size):
            total += sensors[sensor, i] * root[i, j]
        seen[0, j] = total
        variance += total * total
    inverse, shrink = 1.0 / variance, 1.0 / (variance + sqrt(variance))
    for i in range(size):
        covariance = row_dot(root, i, seen, 0, size)
        gains[sensor, i] = covariance * inverse
        covariance *= shrink
        for j in range(size):
            root[i, j] -= covariance * seen[0, j]
    return variance


@inlined
def correct(mean: Lanes, sensors: Lanes, sensor: int, gains: Lanes, reading: Lanes) -> Lanes:
    """Correct the mean, a column, by one whitened reading; return the innovation."""
    for i in range(len(mean)):
        reading -= sensors[sensor, i] * mean[i, 0]
    for i in range(len(mean)):
        mean[i, 0] += gains[sensor, i] * reading
    return reading


@inlined
def flush(values: Lanes) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            values[i, j] = lanes.flushed(values[i, j], 1e-120)


@helper
def add_log_likelihood(deviance: Lanes, first: int, out: Array) -> None:
    for k in range(min(lanes.WIDTH, len(out) - first)):
        out[first + k] -= 0.5 * lanes.lane(deviance, k)
