"""The exact hold for batches of small systems, compiled across particles."""

import math

from dtwin_pde.arrays import Array
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import helper, kernel
from dtwin_pde.kernels.lane_algebra import copy, fill, multiply, transpose
from dtwin_pde.kernels.lanes import Lanes, flushed, larger, magnitude

_NORM_BOUND = 0.125
_TERMS = 9  # the first term left out is below 0.125**10 / 11!, about 2e-17


@kernel
def exact_hold(
    A: Array, G: Array, Q: Array, step: float, transition: Array, gain: Array, noise: Array
) -> None:
    """Fill `transition`, `gain` and `noise` by Taylor series on a short step, then doubling.

    If `gain` is twice as wide as G, its second half is the response to a ramp. An empty Q means
    no noise. Doubling exp(A h) - I, not exp(A h), keeps the digits of slow modes beside stiff ones.
    """
    states, width = G.shape[1:]
    ramps, noisy = gain.shape[2] > width, Q.shape[1] > 0
    scaled, change = lanes.matrix(states, states), lanes.matrix(states, states)
    work, other = lanes.matrix(states, states), lanes.matrix(states, states)
    intensity, spread = lanes.matrix(states, states), lanes.matrix(states, states)
    drive, driven = lanes.matrix(states, width), lanes.matrix(states, width)
    gains, moved = lanes.matrix(states, gain.shape[2]), lanes.matrix(states, gain.shape[2])

    for first in range(0, len(transition), lanes.WIDTH):
        lanes.load(A, first, scaled)
        lanes.load(G, first, drive)
        doublings = _doublings(scaled, step)
        short = step / 2.0**doublings
        combine(short, scaled, 0.0, scaled)

        # Horner's rule for φ2(X) = I/2! + X/3! + ..., then φ1 = I + X φ2, then exp(X) - I = X φ1.
        fill(change, 0.0)
        for order in range(_TERMS + 1, 0, -1):
            multiply(scaled, change, work)
            work, change = change, work
            _add_identity(1.0 / math.gamma(order + 1), change)
            if order == 1 or (order == 2 and ramps):
                multiply(change, drive, driven)
                for i in range(states):
                    for j in range(width):
                        gains[i, (order - 1) * width + j] = short**order * driven[i, j]
        multiply(scaled, change, work)
        work, change = change, work
        if noisy:
            lanes.load(Q, first, intensity)
            short_noise(scaled, intensity, short, spread, work)

        for _ in range(doublings):
            multiply(change, gains, moved)
            if ramps:
                for i in range(states):
                    for j in range(width):
                        moved[i, width + j] += short * gains[i, j]
            combine(2.0, gains, 1.0, moved)
            if noisy:
                double_noise(change, spread, work, other)
            multiply(change, change, work)
            combine(2.0, change, 1.0, work)
            short *= 2.0

        _add_identity(1.0, change)
        lanes.store(change, first, transition)
        lanes.store(gains, first, gain)
        if noisy:
            lanes.store(spread, first, noise)


@helper
def _doublings(A: Lanes, step: float) -> int:
    norm = lanes.spread(0.0)
    for i in range(len(A)):
        row = column = lanes.spread(0.0)
        for j in range(len(A)):
            row, column = row + magnitude(A[i, j]), column + magnitude(A[j, i])
        norm = larger(norm, larger(row, column))
    ratio = min(lanes.largest_lane(norm) * step / _NORM_BOUND, 1e300)
    return math.ceil(math.log2(ratio)) if ratio > 1 else 0


@helper
def combine(scale: Lanes, out: Lanes, weight: float, added: Lanes) -> None:
    """out = scale · out + weight · added."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = flushed(scale * out[i, j] + weight * added[i, j], 1e-150)


@helper
def _add_identity(scale: float, out: Lanes) -> None:
    for i in range(len(out)):
        out[i, i] += scale


@helper
def short_noise(scaled: Lanes, intensity: Lanes, step: Lanes, out: Lanes, work: Lanes) -> None:
    """Sum the series of the integral of exp(A t) Q exp(A t)' by Horner's rule."""
    copy(intensity, out)
    for order in range(_TERMS + 3, 1, -1):
        multiply(scaled, out, work)
        for i in range(len(out)):
            for j in range(len(out)):
                out[i, j] = intensity[i, j] + (work[i, j] + work[j, i]) * (1.0 / order)
    combine(step, out, 0.0, out)


@helper
def double_noise(change: Lanes, noise: Lanes, work: Lanes, other: Lanes) -> None:
    """noise += (I + change) noise (I + change)'."""
    multiply(change, noise, work)
    combine(1.0, work, 1.0, noise)
    transpose(work, other)
    multiply(change, other, work)
    combine(1.0, work, 1.0, other)
    combine(1.0, noise, 1.0, work)
