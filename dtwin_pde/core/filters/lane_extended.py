"""The kernel of route 4: Gaussian filters of a nonlinear model, eight particles at a time.

With sigma points it is the filter of Nørgaard, Poulsen and Ravn, "New developments in state
estimation for nonlinear systems": central differences along the root's columns stand for the
tangent, and their curvature adds to the mean and to the covariance.
"""

import math
from typing import NamedTuple

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters import lane_kalman as kalman
from dtwin_pde.core.filters.lane_motion import Course, Motor, load_motor, move, new_motor
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import helper, inlined, kernel
from dtwin_pde.kernels.exponential import combine
from dtwin_pde.kernels.lane_algebra import (
    add_noise,
    apply,
    copy,
    fill,
    is_certain,
    multiply_inlined,
    row_dot,
)
from dtwin_pde.kernels.lanes import Lanes, any_lane, spread, where
from dtwin_pde.kernels.maps import Map, evaluate, load_map, new_map
from dtwin_pde.kernels.packing import Packed
from dtwin_pde.kernels.step_control import Gaussian

_REACH = math.sqrt(3)  # standard deviations, which gives a Gaussian's fourth moment
_FLUSH_EVERY = 32


class Rows(NamedTuple):
    """Of a `Record`. `felt` is the (u, 1, d) that each row's sensors feel."""

    steps: Array
    times: Array
    forcing: Array
    past: Array
    felt: Array
    z: Array


class Sensed(NamedTuple):
    """What the last row's prediction has: z = expected + seen · ξ + N(0, noise), if y = mean + root ξ."""

    expected: Array
    seen: Array
    noise: Array
    slopes: Array


@kernel
def filter_rows(
    course: Course,
    sensing: Packed,
    Rs: Array,
    sigma_points: bool,
    rows: Rows,
    means: Array,
    roots: Array,
    sensed: Sensed,
    log_likelihood: Array,
    unfinished: Array,
) -> None:
    z, size, outputs = rows.z, means.shape[1], rows.z.shape[1]
    motor, sensors = new_motor(course, size, rows.felt.shape[1]), new_map(sensing, size)
    column, root = lanes.matrix(size, 1), lanes.matrix(size, size)
    mean, x = lanes.vector(size), lanes.vector(size + rows.felt.shape[1])
    R, noise = lanes.matrix(outputs, outputs), lanes.matrix(outputs, outputs)
    factor, whitener = lanes.matrix(outputs, outputs), lanes.matrix(outputs, outputs)
    C, seen = lanes.matrix(outputs, size), lanes.matrix(outputs, size)
    readings, points = lanes.matrix(4, outputs), lanes.matrix(2 * size + 1, size)
    squares, reported = lanes.scratch(2, size, size), lanes.matrix(outputs, 1)
    belief, expected, errors = Gaussian(mean, root, motor.intensity), readings[0], readings[1]
    linear = len(sensors.loads) == 0
    sampled = sigma_points and not linear

    for first in range(0, len(means), lanes.WIDTH):
        load_motor(course, first, motor)
        load_map(sensing, first, sensors)
        lanes.load(Rs, first, R)
        lanes.load(means, first, column)
        lanes.load(roots, first, root)
        for i in range(size):
            mean[i] = column[i, 0]
        copy(R, noise)
        copy(sensors.linear[:, :size], C)
        spreads = len(motor.intensity) > 0 or not is_certain(root)
        deviance = constant = gave_up = spread(0.0)
        determinant, whitened_at = spread(1.0), -1

        for row in range(len(z)):
            if rows.steps[row] > 0:
                step = rows.steps[row], rows.times[row], rows.forcing[row], rows.past[row]
                if sigma_points and spreads:
                    gave_up += _move_points(motor, course, belief, step, points, squares)
                else:
                    gave_up += move(motor, course, belief, spreads, step)
            for i in range(len(x)):
                x[i] = mean[i] if i < size else spread(rows.felt[row, i - size])
            if linear:
                apply(sensors.linear, x, expected)
            else:
                evaluate(sensors, x, spread(rows.times[row]), expected, C, True)
            multiply_inlined(C, root, seen)
            if sampled:
                copy(R, noise)
                _sense_points(sensors, belief, rows.times[row], x, readings, C, seen, noise)
            if row == len(z) - 1:
                for i in range(outputs):
                    reported[i, 0] = expected[i]
                lanes.store(reported, first, sensed.expected)
                lanes.store(seen, first, sensed.seen)
                lanes.store(noise, first, sensed.noise)
                lanes.store(C, first, sensed.slopes)
            if sampled or not kalman.same_sensors(z, row, whitened_at):
                constant = kalman.whitening(noise, z, row, factor, whitener)
                whitened_at = row

            _whiten(whitener, z, row, expected, errors, seen)
            for i in range(outputs):
                if not math.isnan(z[row, i]):
                    variance = _correct(mean, root, seen, errors, i)
                    deviance += errors[i] * errors[i] / variance
                    determinant *= variance
                    if any_lane(determinant > 1e100):
                        deviance += lanes.log(determinant)
                        determinant = spread(1.0)
            deviance += constant
            if row % _FLUSH_EVERY == _FLUSH_EVERY - 1:
                kalman.flush(root)
                for i in range(size):
                    mean[i] = lanes.flushed(mean[i], 1e-120)

        for i in range(size):
            column[i, 0] = mean[i]
        deviance += lanes.log(determinant) + 0.0 * mean[0]  # a lost state has no likelihood
        kalman.add_log_likelihood(deviance, first, log_likelihood)
        for k in range(min(lanes.WIDTH, len(means) - first)):
            unfinished[first + k] += lanes.lane(gave_up, k)
        lanes.store(column, first, means)
        lanes.store(root, first, roots)


@inlined
def _whiten(
    whitener: Lanes, z: Array, row: int, expected: Lanes, errors: Lanes, seen: Lanes
) -> None:
    """The whitener is lower triangular, so the last rows go first."""
    for i in range(len(errors) - 1, -1, -1):
        if math.isnan(z[row, i]):
            continue
        errors[i] = whitener[i, i] * (z[row, i] - expected[i])
        for j in range(seen.shape[1]):
            seen[i, j] *= whitener[i, i]
        for k in range(i):
            if not math.isnan(z[row, k]):
                errors[i] += whitener[i, k] * (z[row, k] - expected[k])
                for j in range(seen.shape[1]):
                    seen[i, j] += whitener[i, k] * seen[k, j]


@inlined
def _correct(mean: Lanes, root: Lanes, seen: Lanes, errors: Lanes, sensor: int) -> Lanes:
    """Apply Potter's update to the state and to the later sensors; return the sensor's variance."""
    size = len(mean)
    variance = 1.0 + row_dot(seen, sensor, seen, sensor, size)
    pull, shrink = errors[sensor] / variance, 1.0 / (variance + lanes.sqrt(variance))
    for i in range(size):
        covariance = row_dot(root, i, seen, sensor, size)
        mean[i] += covariance * pull
        for j in range(size):
            root[i, j] -= (covariance * shrink) * seen[sensor, j]
    for i in range(sensor + 1, len(errors)):
        covariance = row_dot(seen, i, seen, sensor, size)
        errors[i] -= covariance * pull
        for j in range(size):
            seen[i, j] -= (covariance * shrink) * seen[sensor, j]
    return variance


@helper
def _move_points(
    motor: Motor,
    course: Course,
    belief: Gaussian,
    step: tuple[float, float, Array, Array],
    points: Lanes,
    squares: Lanes,
) -> Lanes:
    """The noise is that along the path of the mean."""
    (mean, root, intensity), size = belief, len(belief.mean)
    straight, curved = squares[0], squares[1]
    for i in range(size):
        points[-1, i] = mean[i]
        for j in range(size):
            points[2 * j, i] = mean[i] + _REACH * root[i, j]
            points[2 * j + 1, i] = mean[i] - _REACH * root[i, j]
    fill(root, 0.0)
    for k in range(len(points)):
        noisy = k == 2 * size and len(intensity) > 0
        gave_up = move(motor, course, Gaussian(points[k], root, intensity), noisy, step)
    for i in range(size):
        mean[i] = centre = points[-1, i]
        for j in range(size):
            slope, bend = _differences(centre, points[2 * j, i], points[2 * j + 1, i])
            straight[i, j], curved[i, j] = slope, math.sqrt(2) * bend
            mean[i] += bend
    for added in (straight, curved):
        combine(-1.0, root, 0.0, root)  # its diagonal is negative, and must not be
        add_noise(added, root, root)
    return gave_up


@helper
def _sense_points(
    sensors: Map,
    belief: Gaussian,
    time: float,
    x: Lanes,
    readings: Lanes,
    C: Lanes,
    seen: Lanes,
    noise: Lanes,
) -> None:
    mean, root, _ = belief
    expected, centre, above, below = readings[0], readings[1], readings[2], readings[3]
    copy(readings[:1], readings[1:2])
    for j in range(len(mean)):
        for side in range(2):
            for i in range(len(mean)):
                x[i] = mean[i] + (1 - 2 * side) * _REACH * root[i, j]
            evaluate(sensors, x, spread(time), readings[2 + side], C, False)
        for i in range(len(expected)):
            seen[i, j], above[i] = _differences(centre[i], above[i], below[i])
            expected[i] += above[i]
        for i in range(len(expected)):
            for k in range(len(expected)):
                noise[i, k] += 2.0 * above[i] * above[k]


@inlined
def _differences(centre: Lanes, above: Lanes, below: Lanes) -> tuple[Lanes, Lanes]:
    """Return the slope and half the curvature. A point where the model ends mirrors its partner."""
    up, down = above - centre, below - centre
    has_up, has_down = lanes.magnitude(up) < math.inf, lanes.magnitude(down) < math.inf
    up, down = (
        where(has_up, up, where(has_down, 0.0 - down, 0.0)),
        where(has_down, down, where(has_up, 0.0 - up, 0.0)),
    )
    return (up - down) * (0.5 / _REACH), (up + down) * (0.5 / _REACH**2)
