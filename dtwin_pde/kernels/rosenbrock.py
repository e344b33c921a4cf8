"""Exponential Rosenbrock steps for a stiff system, with its tangent and its noise.

The method is exprb43 of Hochbruck, Ostermann and Schweitzer, "Exponential Rosenbrock-type methods".
It is exact for the tangent at the start of a step, so only the bending of the model limits its
length. The root moves by  E (I + h (J at the middle - J)) E,  where E = exp(h J / 2).
"""

import math
from typing import NamedTuple

from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import allocator, helper
from dtwin_pde.kernels.exponential import combine, double_noise, short_noise
from dtwin_pde.kernels.lane_algebra import apply, copy, multiply, row_dot
from dtwin_pde.kernels.lanes import Lanes, any_lane, larger, magnitude, spread, where
from dtwin_pde.kernels.maps import Map, evaluate
from dtwin_pde.kernels.step_control import (
    Accuracy,
    Gaussian,
    Stretch,
    abandon,
    adopt_root,
    after_a_jump,
    allowed_error,
    has_ended,
    largest_size,
    next_step,
    set_forcing,
)

_NORM_BOUND, _TERMS = 0.25, 9  # the first term left out is 1e-12 of the sum
_MOST_DOUBLINGS = 64
_ATTEMPTS = 10_000
_NUDGE = 1e-6  # of a step, for the rate at which time and ramps change the model
_RECIPROCALS = tuple(1 / math.factorial(k) for k in range(_TERMS + 5))


class Room(NamedTuple):
    """Work space. powers[k] is exp(2ᵏ scaled) - I, and phi[k] is φₖ(h J) times a vector."""

    x: Lanes
    vectors: Lanes
    phi: Lanes
    squares: Lanes
    scaled: Lanes
    powers: Lanes


@allocator
def new_room(size: int, width: int) -> Room:
    return Room(
        lanes.vector(size + width),
        lanes.matrix(8, size),
        lanes.matrix(6, size),
        lanes.scratch(6, size, size),
        lanes.matrix(size, size),
        lanes.scratch(_MOST_DOUBLINGS, size, size),
    )


@helper
def advance_stiffly(
    map_: Map,
    belief: Gaussian,
    spreads: bool,
    stretch: Stretch,
    timed: bool,
    elapsed: Lanes,
    until: Lanes,
    accuracy: Accuracy,
    room: Room,
) -> Lanes:
    """Return 1 for the lanes that have run out of attempts. They, and those that end, are NaN."""
    mean, root, _ = belief
    least, step = accuracy.shortest * stretch.length, until - elapsed
    shortest = spread(least)
    end, errors = room.vectors[6], room.vectors[7]
    for _ in range(_ATTEMPTS):
        until = where(magnitude(mean[0]) < math.inf, until, elapsed)
        step = lanes.smaller(step, until - elapsed)
        if not any_lane(step > 0.0):
            return spread(0.0)
        doublings = _try_step(map_, mean, spreads, stretch, timed, elapsed, step, room)
        floor, error = accuracy.floor * largest_size(mean), spread(0.0)
        change = spread(0.0)
        for i in range(len(mean)):
            change = larger(change, magnitude(end[i] - mean[i]))
        floor += (accuracy.share / accuracy.tolerance) * change
        for i in range(len(mean)):
            scale = larger(magnitude(mean[i]), magnitude(end[i])) + floor
            variance = row_dot(root, i, root, i, len(mean) if spreads else 0) + 1e-280
            error += errors[i] * errors[i] / (scale * scale + variance) + 0.0 * end[i]
        error = error * (1.0 / accuracy.tolerance**2)
        taken = where(error < allowed_error(step, shortest), 1.0, 0.0)
        for i in range(len(mean)):
            mean[i] = where(taken > 0.0, end[i], mean[i])
        if spreads and any_lane(taken > 0.0):
            _move_root(belief, taken, step, doublings, room)
        elapsed = where(taken > 0.0, where(step < until - elapsed, elapsed + step, until), elapsed)
        abandon(has_ended(taken, step, stretch.length, shortest), mean)
        shortest = after_a_jump(taken, error, shortest, least)
        step = next_step(error, step, shortest)
    unfinished = where(elapsed < until, 1.0, 0.0)
    abandon(unfinished, mean)
    return unfinished


@helper
def _try_step(
    map_: Map,
    mean: Lanes,
    spreads: bool,
    stretch: Stretch,
    timed: bool,
    elapsed: Lanes,
    step: Lanes,
    room: Room,
) -> int:
    """Leave the new state and its error in the last two vectors, and Jacobians in `squares`."""
    size, x, phi, vectors = len(mean), room.x, room.phi, room.vectors
    rate, drift, move, linear = vectors[0], vectors[1], vectors[2], vectors[3]
    bend, straight, end, errors = vectors[4], vectors[5], vectors[6], vectors[7]
    J, later = room.squares[0], room.squares[1]
    for i in range(size):
        x[i] = mean[i]
    set_forcing(stretch, elapsed, x, size)
    evaluate(map_, x, stretch.start + elapsed, rate, J, True)
    doublings = _prepare(J, step, room)
    _phi(rate, 1, doublings, room)
    for i in range(size):
        move[i], straight[i], drift[i] = 0.5 * step * phi[5, i], step * phi[1, i], spread(0.0)
    if timed or stretch.ramps:
        set_forcing(stretch, elapsed + _NUDGE * step, x, size)
        evaluate(map_, x, stretch.start + (elapsed + _NUDGE * step), drift, later, False)
        for i in range(size):
            drift[i] = (drift[i] - rate[i]) * (1 / _NUDGE)  # over the whole step
        _phi(drift, 2, doublings, room)
        for i in range(size):
            move[i] += 0.25 * step * phi[5, i]
            straight[i] += step * phi[2, i]

    for i in range(size):
        end[i], errors[i] = mean[i] + straight[i], spread(0.0)
    for share, third, fourth in ((0.5, 16.0, -48.0), (1.0, -2.0, 12.0)):
        for i in range(size):
            x[i] = mean[i] + move[i]
        moment = elapsed + share * step
        set_forcing(stretch, moment, x, size)
        evaluate(map_, x, stretch.start + moment, bend, later, spreads and share < 1)
        apply(J, move, linear)
        for i in range(size):
            bend[i] -= rate[i] + linear[i] + share * drift[i]
        _phi(bend, 4, doublings, room)
        for i in range(size):
            end[i] += step * (third * phi[3, i] + fourth * phi[4, i])
            errors[i] += step * fourth * phi[4, i]
            move[i] = straight[i] + step * phi[1, i]
    return doublings


@helper
def _prepare(J: Lanes, step: Lanes, room: Room) -> int:
    """Fill `scaled` and `powers`, up to exp(step J / 2) - I. Return how many powers there are."""
    size, X, powers, norm = len(J), room.scaled, room.powers, spread(0.0)
    for i in range(size):
        row = column = spread(0.0)
        for j in range(size):
            row, column = row + magnitude(J[i, j]), column + magnitude(J[j, i])
        norm = larger(norm, larger(row, column))
    ratio = norm * step * (1 / _NORM_BOUND)
    reachable = ratio < 2.0**_MOST_DOUBLINGS
    doublings = math.ceil(math.log2(max(lanes.largest_lane(where(reachable, ratio, 0.0)), 2.0)))
    short = where(reachable, step * 0.5**doublings, math.nan)
    for i in range(size):
        for j in range(size):
            X[i, j] = short * J[i, j]
    square, cube, work, total = room.squares[2], room.squares[3], room.squares[4], powers[0]
    multiply(X, X, square)
    multiply(square, X, cube)
    for first in (7, 4, 1):  # Horner's rule in the cube
        a, b, c = _RECIPROCALS[first], _RECIPROCALS[first + 1], _RECIPROCALS[first + 2]
        if first < 7:
            multiply(cube, total, work)
        for i in range(size):
            for j in range(size):
                own = a * X[i, j] + b * square[i, j] + c * cube[i, j]
                total[i, j] = own + work[i, j] if first < 7 else own
    for k in range(1, doublings):
        multiply(powers[k - 1], powers[k - 1], powers[k])
        combine(1.0, powers[k], 2.0, powers[k - 1])
    return doublings


@helper
def _phi(vector: Lanes, order: int, doublings: int, room: Room) -> None:
    """Fill phi[1 : order + 1]. phi[5] gets the last of those for half the step."""
    size, phi, work = len(vector), room.phi, room.phi[0]
    for k in range(order + _TERMS - 1, 0, -1):
        if k < order + _TERMS - 1:
            apply(room.scaled, phi[min(k + 1, order)], work)
        for i in range(size):
            own = _RECIPROCALS[k] * vector[i]
            phi[min(k, order), i] = own + work[i] if k < order + _TERMS - 1 else own
    for level in range(doublings):
        if level == doublings - 1:
            copy(phi[order : order + 1], phi[5:])
        for k in range(order, 0, -1):
            apply(room.powers[level], phi[k], work)
            for i in range(size):
                total = work[i] + phi[k, i]
                for j in range(1, k + 1):
                    total += _RECIPROCALS[k - j] * phi[j, i]
                phi[k, i] = total * (1.0 / (1 << k))


@helper
def _move_root(belief: Gaussian, taken: Lanes, step: Lanes, doublings: int, room: Room) -> None:
    _, root, intensity = belief
    squares, half = room.squares, room.powers[doublings - 1]
    change, moved, work, other = squares[1], squares[2], squares[3], squares[4]
    noise = squares[5][: len(intensity)]
    if len(noise):
        short_noise(room.scaled, intensity, step * 0.5**doublings, noise, work)
        for level in range(doublings):
            double_noise(room.powers[level], noise, work, other)
    combine(1.0, change, -1.0, squares[0])
    multiply(half, root, work)
    combine(1.0, work, 1.0, root)
    multiply(change, work, other)
    combine(step, other, 1.0, work)
    multiply(half, other, moved)
    combine(1.0, moved, 1.0, other)
    adopt_root(taken, moved, noise, work, root)
