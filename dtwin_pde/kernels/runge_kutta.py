"""Explicit steps for an ODE that is not stiff, with its tangent and its noise.

The pair is that of Cash and Karp, "A variable order Runge-Kutta method for initial value problems
with rapidly varying right-hand sides". With J the Jacobian, it solves y' = f(y), S' = J S for the
root, and W' = J W + W J' + Q for the noise. They are the columns of one table, stored by rows.
"""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.kernels import machine
from dtwin_pde.kernels.lanes import (
    Lanes,
    any_lane,
    inlined,
    larger,
    magnitude,
    smaller,
    spread,
    where,
)
from dtwin_pde.kernels.packing import END_CODE, MIDDLE_CODE, Layout
from dtwin_pde.kernels.step_control import (
    Accuracy,
    Gaussian,
    Stretch,
    abandon,
    adopt_root,
    has_ended,
    largest_size,
    next_step,
    passes,
    set_forcing,
)

STAGES = 6
_NODES = np.array([0, 1 / 5, 3 / 10, 3 / 5, 1, 7 / 8])
_MIX = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0],
        [3 / 10, -9 / 10, 6 / 5, 0, 0],
        [-11 / 54, 5 / 2, -70 / 27, 35 / 27, 0],
        [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096],
    ]
)
_FIFTH = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
_ERROR = _FIFTH - np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])

_STIFF = 8.0  # a state's own decay over the rest of the step, from which exponential steps pay
_ATTEMPTS, _ATTEMPTS_WITH_JUMPS = 200, 4000
_LOOSER = 100.0  # for the covariance, whose errors matter far less than the mean's
_TINY_VARIANCE = 1e-16  # of the largest


@inlined
def advance_explicitly(
    layout: Layout,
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
        spreads: whether to move the root too.
        table, squares: work space, of shapes (STAGES + 2, n (1 + 2 n)) and (3, n, n).
    """
    mean, root, intensity = belief
    size = len(mean)
    noisy = spreads and len(intensity) > 0
    width = 1 + size * (spreads + noisy)
    start, stage, step = table[STAGES], table[STAGES + 1], until - elapsed
    shortest = accuracy.shortest * stretch.length
    set_forcing(stretch, elapsed, registers, size)
    for _ in range(_ATTEMPTS_WITH_JUMPS if shortest else _ATTEMPTS):
        for i in range(size):
            start[i * width] = mean[i]
            for j in range(width - 1):
                start[i * width + 1 + j] = root[i, j] if j < size else spread(0.0)
        for number in range(STAGES):
            for entry in range(size * width):
                change = spread(0.0)
                for earlier in range(number):
                    change += _MIX[number, earlier] * table[earlier, entry]
                stage[entry] = start[entry] + step * change
            moment = elapsed + _NODES[number] * step
            if stretch.ramps:
                set_forcing(stretch, moment, registers, size)
            registers[size + len(stretch.held)] = stretch.start + moment
            _rates(layout, registers, stage, size, width, intensity, number == 0, table[number])
            if number == 0:
                decay = _fastest_decay(layout.results, registers, size)
                until = where(decay * (until - elapsed) > _STIFF, elapsed, until)
                step = smaller(step, until - elapsed)
                if not any_lane(step > 0.0):
                    return elapsed

        error = _finish(table, step, mean, width, accuracy)
        taken = passes(error, step, shortest)
        for i in range(size):
            mean[i] = where(taken > 0.0, stage[i * width], mean[i])
        if spreads:
            moved, noise = squares[0], squares[1][: size if noisy else 0]
            for i in range(size):
                for j in range(size):
                    moved[i, j] = stage[i * width + 1 + j]
                    if noisy:
                        noise[i, j] = stage[i * width + 1 + size + j]
            adopt_root(taken, moved, noise, squares[2], root)
        elapsed = where(taken > 0.0, where(step < until - elapsed, elapsed + step, until), elapsed)
        if not any_lane(elapsed < until):
            break
        lost = has_ended(taken, step, stretch.length, shortest)
        abandon(lost, mean)
        until = where(magnitude(mean[0]) < np.inf, until, elapsed)
        step = next_step(error, step, shortest)
    return elapsed


@inlined
def _rates(
    layout: Layout,
    registers: Lanes,
    stage: Lanes,
    size: int,
    width: int,
    intensity: Lanes,
    sloped: bool,
    out: Lanes,
) -> None:
    results = layout.results
    for i in range(size):
        registers[i] = stage[i * width]
    end = layout.terms[0, END_CODE if sloped or width > 1 else MIDDLE_CODE]
    machine.run(layout.code, 0, end, registers)
    for i in range(size):
        out[i * width] = registers[results[i, 2]]
        for j in range(1, width):
            out[i * width + j] = spread(0.0)
    if width == 1:
        return
    for row in range(size, len(results)):
        i, k, slope = results[row, 0], results[row, 1], registers[results[row, 2]]
        if k < size:
            for j in range(1, width):
                out[i * width + j] += slope * stage[k * width + j]
    for i in range(size if width > 1 + size else 0):
        for j in range(i + 1):
            lower, upper = i * width + 1 + size + j, j * width + 1 + size + i
            out[lower] = out[upper] = out[lower] + out[upper] + intensity[i, j]


@inlined
def _fastest_decay(results: Array, registers: Lanes, size: int) -> Lanes:
    decay = spread(0.0)
    for row in range(size, len(results)):
        if results[row, 0] == results[row, 1]:
            decay = larger(decay, 0.0 - registers[results[row, 2]])
    return decay


@inlined
def _finish(table: Lanes, step: Lanes, mean: Lanes, width: int, accuracy: Accuracy) -> Lanes:
    """Put the new table in the last row; return its squared error, where 1 is what is allowed."""
    size, start, end, errors = len(mean), table[STAGES], table[STAGES + 1], table[1]
    for entry in range(size * width):
        change = error = spread(0.0)
        for number in (0, 2, 3, 4, 5):
            change += _FIFTH[number] * table[number, entry]
            error += _ERROR[number] * table[number, entry]
        end[entry], errors[entry] = start[entry] + step * change, step * error
    floor, total, widest = accuracy.floor * largest_size(mean), spread(0.0), spread(0.0)
    for i in range(size):
        first, variance = i * width, spread(0.0)
        for j in range(first + 1, first + min(width, 1 + size)):
            variance += start[j] * start[j] + end[j] * end[j]
        if width > 1 + size:
            variance += magnitude(end[first + 1 + size + i])
        table[0, i], widest = variance, larger(widest, variance)
    for i in range(size):
        first, variance = i * width, table[0, i] + _TINY_VARIANCE * widest + 1e-280
        scale = larger(magnitude(start[first]), magnitude(end[first])) + floor
        total += errors[first] * errors[first] / (scale * scale + variance)
        if width > 1:
            inverse = 1.0 / (_LOOSER**2 * variance + (accuracy.tolerance * scale) * scale)
            for j in range(first + 1, first + 1 + size):
                total += errors[j] * errors[j] * inverse
            if width > 1 + size:
                noise = errors[first + 1 + size + i] * inverse * _LOOSER
                total += noise * noise
    return total * (1.0 / accuracy.tolerance**2)
