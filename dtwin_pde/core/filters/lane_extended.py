"""The kernel of route 4: Gaussian filters of a nonlinear model, eight particles at a time."""

import math
from typing import NamedTuple

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters import lane_kalman as kalman
from dtwin_pde.core.filters.lane_motion import Course, Motor, load_motor, move, new_motor
from dtwin_pde.core.filters.lane_sensing import (
    Sensed,
    Sensing,
    Sensors,
    correct,
    load_sensors,
    new_sensors,
    sense,
    store_sensed,
)
from dtwin_pde.core.filters.sigma_points import move_points
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import helper, kernel
from dtwin_pde.kernels.lane_algebra import is_certain
from dtwin_pde.kernels.lanes import Lanes, any_lane, spread
from dtwin_pde.kernels.step_control import Gaussian

_FLUSH_EVERY = 32


class Rows(NamedTuple):
    """Of a `Record`. `felt` is the (u, 1, d) that each row's sensors feel."""

    steps: Array
    times: Array
    forcing: Array
    past: Array
    felt: Array
    z: Array


class _Room(NamedTuple):
    """Work space: for the whitening, for sigma points, and for a `correction`."""

    factor: Lanes
    whitener: Lanes
    points: Lanes
    squares: Lanes
    given: Lanes
    results: Lanes


@kernel
def filter_rows(
    course: Course,
    sensing: Sensing,
    sigma_points: bool,
    rows: Rows,
    means: Array,
    roots: Array,
    sensed: Sensed,
    log_likelihood: Array,
    unfinished: Array,
) -> None:
    """It moves `means` and `roots` on, and leaves the last row's prediction in `sensed`."""
    size, outputs, width = means.shape[1], rows.z.shape[1], rows.felt.shape[1]
    motor, sensors = new_motor(course, size, width), new_sensors(sensing, size)
    column, totals = lanes.matrix(size, 1), lanes.vector(2)
    belief = Gaussian(lanes.vector(size), lanes.matrix(size, size), motor.intensity)
    room = _Room(
        lanes.matrix(outputs, outputs),
        lanes.matrix(outputs, outputs),
        lanes.matrix(2 * size + 1, size),
        lanes.scratch(2, size, size),
        lanes.vector(width + outputs),
        lanes.vector(2),
    )
    for first in range(0, len(means), lanes.WIDTH):
        load_motor(course, first, motor)
        load_sensors(sensing, first, sensors)
        lanes.load(means, first, column)
        lanes.load(roots, first, belief.root)
        for i in range(size):
            belief.mean[i] = column[i, 0]
        _filter_block(course, motor, sensing, sensors, sigma_points, rows, belief, room, totals)
        for i in range(size):
            column[i, 0] = belief.mean[i]
        kalman.add_log_likelihood(totals[0], first, log_likelihood)
        for k in range(min(lanes.WIDTH, len(means) - first)):
            unfinished[first + k] += lanes.lane(totals[1], k)
        lanes.store(column, first, means)
        lanes.store(belief.root, first, roots)
        store_sensed(sensors, first, sensed)


@helper
def _filter_block(
    course: Course,
    motor: Motor,
    sensing: Sensing,
    sensors: Sensors,
    sigma_points: bool,
    rows: Rows,
    belief: Gaussian,
    room: _Room,
    totals: Lanes,
) -> None:
    """Leave the deviance in `totals`, and then how often each lane gave up."""
    (mean, root, intensity), (factor, whitener, points, squares, given, results) = belief, room
    z, width, spreads = rows.z, rows.felt.shape[1], len(intensity) > 0 or not is_certain(root)
    constants = sensors.outputs.registers if sensing.outputs.direct else sensors.outputs.linear
    deviance = constant = gave_up = spread(0.0)
    determinant, whitened_at = spread(1.0), -1
    for row in range(len(z)):
        if rows.steps[row] > 0:
            step = rows.steps[row], rows.times[row], rows.forcing[row], rows.past[row]
            if sigma_points and spreads:
                gave_up += move_points(motor, course, belief, step, points, squares)
            else:
                gave_up += move(motor, course, belief, spreads, step)
        if row == len(z) - 1 or not sensing.written:
            sense(sensors, belief, rows.felt[row], rows.times[row], sensing.sampled)
        if sensing.sampled or not kalman.same_sensors(z, row, whitened_at):
            constant = kalman.whitening(sensors.noise, z, row, factor, whitener)
            whitened_at = row
        if sensing.written:
            for j in range(width):
                given[j] = spread(rows.felt[row, j])
            for i in range(z.shape[1]):
                given[width + i] = spread(0.0 if math.isnan(z[row, i]) else z[row, i])
            lanes.call(sensing.written, (constants, given, whitener, mean, root, results))
        else:
            correct(sensors, belief, whitener, z[row], results)

        deviance, determinant = deviance + results[0] + constant, determinant * results[1]
        if any_lane(determinant > 1e50):  # one logarithm for many rows
            deviance, determinant = deviance + lanes.log(determinant), spread(1.0)
        if row % _FLUSH_EVERY == _FLUSH_EVERY - 1:
            kalman.flush(root)
            for i in range(len(mean)):
                mean[i] = lanes.flushed(mean[i], 1e-120)
    totals[0] = deviance + lanes.log(determinant) + 0.0 * mean[0]  # a lost state has no likelihood
    totals[1] = gave_up
