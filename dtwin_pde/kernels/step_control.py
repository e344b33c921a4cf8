"""What the integrators over `Lanes` share. Each lane has its own clock and its own step size."""

import math
from typing import NamedTuple

from dtwin_pde.kernels.compiling import helper, inlined
from dtwin_pde.kernels.lane_algebra import add_noise, copy, row_dot
from dtwin_pde.kernels.lanes import Lanes, larger, magnitude, smaller, spread, sqrt, where

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.15, 5.0
_VANISHED = 1e-13  # of the whole step: so short a part means that the solution ends
_CHATTER_GROWTH, _MOST_CHATTER = 1.2, 16.0
ROUND_OFF = 1e-14


class Accuracy(NamedTuple):
    """A step's error in a state is below `tolerance` · (its size + `floor` · the largest).

    That of a field may also be `share` times the step's largest change. A part that is `shortest`
    times the whole step passes in any case: it crosses a jump.
    """

    tolerance: float
    floor: float
    share: float
    shortest: float


class Stretch(NamedTuple):
    """From `start`, the forcing is held + slope · elapsed. `length` is the whole step's."""

    start: float
    length: float
    held: Lanes
    slope: Lanes
    ramps: bool


class Gaussian(NamedTuple):
    """N(mean, root root') under noise of this `intensity`, which is empty if there is none."""

    mean: Lanes
    root: Lanes
    intensity: Lanes


@inlined
def set_forcing(stretch: Stretch, elapsed: Lanes, x: Lanes, first: int) -> None:
    for j in range(len(stretch.held)):
        x[first + j] = stretch.held[j] + stretch.slope[j] * elapsed


@inlined
def largest_size(vector: Lanes) -> Lanes:
    size = spread(0.0)
    for value in vector:
        size = larger(size, magnitude(value))
    return size


@inlined
def allowed_error(step: Lanes, shortest: Lanes) -> Lanes:
    """Return what a step's squared error must be below. A lane that has finished takes none."""
    return where(step > shortest, 1.0, where(step > 0.0, math.inf, 0.0))


@inlined
def after_a_jump(taken: Lanes, error: Lanes, shortest: Lanes, least: float) -> Lanes:
    """Lengthen the `shortest` step where it was needed: at a switch that chatters, all are."""
    longer = smaller(_CHATTER_GROWTH * shortest, spread(_MOST_CHATTER * least))
    return where((taken > 0.0) & (error > 1.0), longer, shortest)


@inlined
def next_step(error: Lanes, step: Lanes, shortest: Lanes) -> Lanes:
    factor = larger(spread(_LEAST_FACTOR), _SAFETY / sqrt(sqrt(sqrt(error))))
    return larger(step * smaller(factor, spread(_MOST_FACTOR)), shortest)


@inlined
def has_ended(taken: Lanes, step: Lanes, length: float, shortest: Lanes) -> Lanes:
    """Return 1 for the lanes that have failed with a step that cannot be shorter."""
    return where(
        (taken < 0.5) & (step > 0.0),
        where(step > larger(shortest, spread(_VANISHED * length)), 0.0, 1.0),
        0.0,
    )


@helper
def abandon(lost: Lanes, mean: Lanes) -> None:
    for i in range(len(mean)):
        mean[i] = where(lost > 0.0, math.nan, mean[i])


@inlined
def adopt_root(taken: Lanes, moved: Lanes, noise: Lanes, work: Lanes, root: Lanes) -> None:
    """Where a step is `taken`, make root root' = moved moved' + noise. Both are overwritten."""
    if len(noise):
        rough_root(noise)
        add_noise(moved, noise, work)
    else:
        copy(moved, work)
    for i in range(len(root)):
        for j in range(len(root)):
            root[i, j] = where(taken > 0.0, work[i, j], root[i, j])


@inlined
def rough_root(a: Lanes) -> None:
    """Like `cholesky`, for a matrix that the error of a step may have left slightly indefinite."""
    for j in range(len(a)):
        pivot = a[j, j] - row_dot(a, j, a, j, j)
        usable = pivot > ROUND_OFF * magnitude(a[j, j])
        a[j, j] = where(usable, sqrt(pivot), 0.0)
        if j + 1 < len(a):
            inverse = where(usable, 1.0 / a[j, j], 0.0)
            for i in range(j + 1, len(a)):
                entry = (a[i, j] - row_dot(a, i, a, j, j)) * inverse
                a[i, j] = where(entry * entry > 2.0 * magnitude(a[i, i]), 0.0, entry)
                a[j, i] = spread(0.0)
