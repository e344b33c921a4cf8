"""Explicit steps with error control, for a small ODE that is not stiff."""

import math

from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.cash_karp import DECAY, ELAPSED, ERROR, FLOOR, HEAD, START, STEP, TOLERANCE
from dtwin_pde.kernels.compiling import inlined
from dtwin_pde.kernels.lanes import Lanes, any_lane, magnitude, smaller, spread, where
from dtwin_pde.kernels.step_control import (
    Accuracy,
    Gaussian,
    Stretch,
    abandon,
    adopt_root,
    has_ended,
    next_step,
    passes,
)

_STIFF = 8.0  # a state's own decay over the rest of the step, from which exponential steps pay
_ATTEMPTS, _ATTEMPTS_WITH_JUMPS = 200, 4000


@inlined
def advance_explicitly(
    routine: int,
    registers: Lanes,
    belief: Gaussian,
    spreads: bool,
    stretch: Stretch,
    elapsed: Lanes,
    until: Lanes,
    accuracy: Accuracy,
    table: Lanes,
    squares: Lanes,
) -> Lanes:
    """Return how far each lane has come: a stiff one stops early.

    Args:
        routine, table: an `explicit_step`, and its second array.
        spreads: whether to move the root too.
        squares: work space, shape (3, n, n).
    """
    mean, root, intensity = belief
    size, width, shortest = len(mean), len(stretch.held), accuracy.shortest * stretch.length
    step, first = until - elapsed, HEAD + 2 * width
    table[START], table[TOLERANCE] = spread(stretch.start), spread(accuracy.tolerance)
    table[FLOOR] = spread(accuracy.floor)
    for j in range(width):
        table[HEAD + j], table[HEAD + width + j] = stretch.held[j], stretch.slope[j]
    moved, noise = squares[0], squares[1][: len(intensity)]
    for _ in range(_ATTEMPTS_WITH_JUMPS if shortest else _ATTEMPTS):
        step = smaller(step, until - elapsed)
        table[STEP], table[ELAPSED] = step, elapsed
        for i in range(size):
            table[first + i] = mean[i]
        if spreads:
            lanes.copy_flat(root, 0, table, first + size, root.size)
            lanes.copy_flat(intensity, 0, table, first + size + root.size, intensity.size)
        lanes.call(routine, registers, table)
        error = table[ERROR]
        taken = passes(error, step, shortest)
        for i in range(size):
            mean[i] = where(taken > 0.0, table[first + i], mean[i])
        if spreads:
            lanes.copy_flat(table, first + size, moved, 0, root.size)
            lanes.copy_flat(table, first + size + root.size, noise, 0, noise.size)
            adopt_root(taken, moved, noise, squares[2], root)
        elapsed = where(taken > 0.0, where(step < until - elapsed, elapsed + step, until), elapsed)
        if not any_lane(elapsed < until):
            break
        abandon(has_ended(taken, step, stretch.length, shortest), mean)
        stiff = table[DECAY] * (until - elapsed) > _STIFF
        until = where(magnitude(mean[0]) < math.inf, where(stiff, elapsed, until), elapsed)
        if not any_lane(elapsed < until):
            break
        step = next_step(error, step, shortest)
    return elapsed
