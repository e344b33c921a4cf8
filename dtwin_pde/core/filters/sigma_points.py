"""A Gaussian taken through a nonlinear model by sigma points, on `Lanes`.

It is the filter of Nørgaard, Poulsen and Ravn, "New developments in state estimation for nonlinear
systems": central differences along the root's columns stand for the tangent, and their curvature
adds to the mean and to the covariance.
"""

import math

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.lane_motion import Course, Motor, move
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import helper, inlined
from dtwin_pde.kernels.exponential import combine
from dtwin_pde.kernels.lane_algebra import add_noise, copy, fill
from dtwin_pde.kernels.lanes import Lanes, spread, where
from dtwin_pde.kernels.maps import Map, evaluate
from dtwin_pde.kernels.step_control import Gaussian

_REACH = math.sqrt(3)  # standard deviations, which gives a Gaussian's fourth moment


@helper
def move_points(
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
def sense_points(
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
