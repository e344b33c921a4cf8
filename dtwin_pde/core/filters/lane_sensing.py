"""One row's readings, taken in by the Gaussian filters of a nonlinear model on `Lanes`."""

import math
from typing import NamedTuple

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.sigma_points import sense_points
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import allocator, helper, inlined
from dtwin_pde.kernels.lane_algebra import copy, multiply, row_dot
from dtwin_pde.kernels.lanes import Lanes, spread
from dtwin_pde.kernels.maps import Map, evaluate, load_map, new_map
from dtwin_pde.kernels.packing import Packed
from dtwin_pde.kernels.step_control import Gaussian


class Sensing(NamedTuple):
    """`sampled` asks for sigma points. `written` is the address of a `correction`, or 0."""

    outputs: Packed
    R: Array
    sampled: bool
    written: int


class Sensed(NamedTuple):
    """For y = mean + root ξ, the sensors read  expected + seen ξ + N(0, noise).  `slopes` is C."""

    expected: Array
    seen: Array
    noise: Array
    slopes: Array


class Sensors(NamedTuple):
    """The lanes of a `Sensing`, and its work space. The first of the `readings` are expected."""

    outputs: Map
    R: Lanes
    noise: Lanes
    C: Lanes
    seen: Lanes
    whitened: Lanes
    readings: Lanes
    column: Lanes
    x: Lanes


@allocator
def new_sensors(sensing: Sensing, size: int) -> Sensors:
    _, count, unknowns = sensing.outputs.linear.shape
    return Sensors(
        new_map(sensing.outputs, size),
        lanes.matrix(count, count),
        lanes.matrix(count, count),
        lanes.matrix(count, size),
        lanes.matrix(count, size),
        lanes.matrix(count, size),
        lanes.matrix(4, count),
        lanes.matrix(count, 1),
        lanes.vector(unknowns),
    )


@helper
def load_sensors(sensing: Sensing, first: int, sensors: Sensors) -> None:
    load_map(sensing.outputs, first, sensors.outputs)
    lanes.load(sensing.R, first, sensors.R)
    copy(sensors.R, sensors.noise)


@helper
def sense(sensors: Sensors, belief: Gaussian, felt: Array, time: float, sampled: bool) -> None:
    """`felt` is the (u, 1, d) that the sensors feel."""
    outputs, R, noise, C, seen, _, readings, _, x = sensors
    size = len(belief.mean)
    for i in range(len(x)):
        x[i] = belief.mean[i] if i < size else spread(felt[i - size])
    evaluate(outputs, x, spread(time), readings[0], C, True)
    multiply(C, belief.root, seen)
    if sampled:
        copy(R, noise)
        sense_points(outputs, belief, time, x, readings, C, seen, noise)


@helper
def store_sensed(sensors: Sensors, first: int, sensed: Sensed) -> None:
    for i in range(len(sensors.column)):
        sensors.column[i, 0] = sensors.readings[0, i]
    lanes.store(sensors.column, first, sensed.expected)
    lanes.store(sensors.seen, first, sensed.seen)
    lanes.store(sensors.noise, first, sensed.noise)
    lanes.store(sensors.C, first, sensed.slopes)


@helper
def correct(sensors: Sensors, belief: Gaussian, whitener: Lanes, z: Array, results: Lanes) -> None:
    """After `sense`, do what a `correction` does."""
    errors, total, product = sensors.readings[1], spread(0.0), spread(1.0)
    copy(sensors.seen, sensors.whitened)
    _whiten(whitener, z, sensors.readings[0], errors, sensors.whitened)
    for i in range(len(z)):
        if not math.isnan(z[i]):
            variance = _correct(belief.mean, belief.root, sensors.whitened, errors, i)
            total, product = total + errors[i] * errors[i] / variance, product * variance
            if lanes.any_lane(product > 1e100):
                total, product = total + lanes.log(product), spread(1.0)
    results[0], results[1] = total, product


@inlined
def _whiten(whitener: Lanes, z: Array, expected: Lanes, errors: Lanes, seen: Lanes) -> None:
    """The whitener is lower triangular, so the last rows go first."""
    for i in range(len(errors) - 1, -1, -1):
        if math.isnan(z[i]):
            continue
        errors[i] = whitener[i, i] * (z[i] - expected[i])
        for j in range(seen.shape[1]):
            seen[i, j] *= whitener[i, i]
        for k in range(i):
            if not math.isnan(z[k]):
                errors[i] += whitener[i, k] * (z[k] - expected[k])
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
