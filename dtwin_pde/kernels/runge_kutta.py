"""Explicit steps with error control, for a small ODE that is not stiff."""

import math

from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.cash_karp import DECAY, ELAPSED, ERROR, LIMIT, START, STEP
from dtwin_pde.kernels.compiling import inlined
from dtwin_pde.kernels.lanes import Lanes, any_lane, magnitude, smaller, spread, where
from dtwin_pde.kernels.step_control import (
    Gaussian,
    Stretch,
    abandon,
    after_a_jump,
    allowed_error,
    has_ended,
    next_step,
)

_STIFF = 8.0  # a state's own decay over the rest of the step, from which exponential steps pay
_ATTEMPTS, _ATTEMPTS_WITH_JUMPS = 200, 4000


@inlined
def advance_explicitly(
    routine: int,
    registers: Lanes,
    clock: Lanes,
    belief: Gaussian,
    stretch: Stretch,
    elapsed: Lanes,
    until: Lanes,
    least: float,
) -> Lanes:
    """Return how far an `explicit_step` has brought each lane: a stiff one stops early."""
    step, shortest = until - elapsed, spread(least)
    for _ in range(_ATTEMPTS_WITH_JUMPS if least else _ATTEMPTS):
        clock[LIMIT] = limit = allowed_error(step, shortest)
        take_step(routine, registers, clock, belief, stretch, elapsed, step)
        taken = where(clock[ERROR] < limit, 1.0, 0.0)
        elapsed = where(taken > 0.0, where(step < until - elapsed, elapsed + step, until), elapsed)
        if not any_lane(elapsed < until):
            break
        abandon(has_ended(taken, step, stretch.length, shortest), belief.mean)
        stiff = clock[DECAY] * (until - elapsed) > _STIFF
        until = where(magnitude(belief.mean[0]) < math.inf, where(stiff, elapsed, until), elapsed)
        if not any_lane(elapsed < until):
            break
        shortest = after_a_jump(taken, clock[ERROR], shortest, least)
        step = smaller(next_step(clock[ERROR], step, shortest), until - elapsed)
    return elapsed


@inlined
def take_step(
    routine: int,
    registers: Lanes,
    clock: Lanes,
    belief: Gaussian,
    stretch: Stretch,
    elapsed: Lanes,
    step: Lanes,
) -> None:
    clock[START], clock[ELAPSED], clock[STEP] = spread(stretch.start), elapsed, step
    mean, root, intensity = belief
    lanes.call(routine, (registers, clock, stretch.held, stretch.slope, mean, root, intensity))
