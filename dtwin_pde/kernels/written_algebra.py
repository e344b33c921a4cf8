"""A square-root filter's algebra, written out for one small size in a `Routine`.

It does what the loops of `lane_algebra.py` do, which at a few states spend their time on counting.
"""

from collections.abc import Iterable, Sequence

from dtwin_pde.kernels.elementary import run
from dtwin_pde.kernels.routines import MOST_INSTRUCTIONS, Number, Routine, Value
from dtwin_pde.kernels.step_control import ROUND_OFF
from dtwin_pde.systems.tape import Tape

# The arrays of a `correction`. The row has the forcing and then z, with 0 where it is missing. The
# results are the sum of the squared errors, and the product of their variances.
SENSORS, ROW, WHITENER, MEAN, ROOT, RESULTS = range(6)

_MOST_OUTPUTS = 8  # so that the product of their variances cannot overflow
_MOST_WORK = 2000  # beyond it, the step costs so much that loops will do

Rows = list[list[Number]]


def products(pairs: Iterable[tuple[Number, Number]], total: Number = 0.0) -> Number:
    return sum((a * b for a, b in pairs if a != 0 and b != 0), start=total)


def dot(first: Sequence[Number], second: Sequence[Number], total: Number = 0.0) -> Number:
    return products(zip(first, second, strict=False), total)


def with_noise(routine: Routine, moved: Rows, noise: Rows) -> Rows:
    """Return a lower triangular root of moved moved' + noise, given the lower half of `noise`."""
    root, moved = _rough_root(routine, noise), [list(row) for row in moved]
    for i, row in enumerate(moved):
        pivot = root[i][i]
        root[i][i] = -(norm := routine.sqrt(dot(row, row, pivot * pivot)))
        head = pivot + norm
        scale = (
            routine.choose(norm, "ogt", 1e-150, 1.0 / (norm * head), 0.0) if moved[i + 1 :] else 0
        )
        for k in range(i + 1, len(moved)):
            share = scale * dot(row, moved[k], head * root[k][i])
            root[k][i] -= share * head
            moved[k] = [entry - share * own for entry, own in zip(moved[k], row, strict=True)]
    return [row + [0.0] * (len(root) - len(row)) for row in root]


def correction(
    size: int, width: int, outputs: int, tape: Tape | None, places: Sequence[int]
) -> int:
    """Return the address of Potter's update for one row, or 0 if it would be too long.

    SENSORS holds the registers of the `tape` or, without one, the matrix of linear sensors.
    """
    if outputs > _MOST_OUTPUTS or outputs * (size + outputs) * (5 * size + width) > _MOST_WORK:
        return 0
    routine = Routine(RESULTS + 1)
    mean: list[Number] = [routine.load(MEAN, i) for i in range(size)]
    root: Rows = [[routine.load(ROOT, i * size + j) for j in range(size)] for i in range(size)]
    point = [*mean, *(routine.load(ROW, j) for j in range(width))]
    expected, C = _sensed(routine, point, size, outputs, tape, places)
    misses = [routine.load(ROW, width + i) - value for i, value in enumerate(expected)]
    for i in range(outputs if tape else 0):  # a sensor that is missing need not be defined
        present = routine.load(WHITENER, i * outputs + i)
        misses[i] = routine.choose(present, "une", 0.0, misses[i], 0.0)
        C[i] = [routine.choose(present, "une", 0.0, slope, 0.0) for slope in C[i]]
    errors, seen = [], []
    for i in range(outputs):
        weights = [routine.load(WHITENER, i * outputs + k) for k in range(i + 1)]
        sensor = [dot(weights, column) for column in zip(*C, strict=True)]
        errors.append(dot(weights, misses))
        seen.append([dot(sensor, column) for column in zip(*root, strict=True)])

    squares: Number = 0.0
    determinant: Number = 1.0
    for i in range(outputs):
        variance = dot(seen[i], seen[i], 1.0)
        pull, shrink = errors[i] / variance, 1.0 / (variance + routine.sqrt(variance))
        squares, determinant = squares + errors[i] * pull, determinant * variance
        for rows, values, sign, first in ((root, mean, 1, 0), (seen, errors, -1, i + 1)):
            for k in range(first, len(rows)):
                covariance = dot(rows[k], seen[i])
                values[k] += covariance * (sign * pull)
                share = covariance * shrink
                rows[k] = [a - share * b for a, b in zip(rows[k], seen[i], strict=True)]
    routine.store_all(MEAN, mean)
    routine.store_all(ROOT, [entry for row in root for entry in row])
    routine.store_all(RESULTS, [squares, determinant])
    return routine.address() if len(routine) <= MOST_INSTRUCTIONS else 0


def _sensed(
    routine: Routine,
    point: list[Number],
    size: int,
    outputs: int,
    tape: Tape | None,
    places: Sequence[int],
) -> tuple[list[Number], Rows]:
    if tape is None:
        rows: Rows = [
            [routine.load(SENSORS, i * len(point) + j) for j in range(len(point))]
            for i in range(outputs)
        ]
        return [dot(row, point) for row in rows], [row[:size] for row in rows]

    def read(register: int) -> Value:
        given = point[register] if register < len(point) else None
        return given if isinstance(given, Value) else routine.load(SENSORS, places[register])

    found = run(routine, tape.code, read)
    slopes = {key: found.get(register) or read(register) for key, register in tape.slopes.items()}
    C: Rows = [[slopes.get((i, k), 0.0) for k in range(size)] for i in range(outputs)]
    return [found.get(register) or read(register) for register in tape.values], C


def _rough_root(routine: Routine, lower: Rows) -> Rows:
    root: Rows = [[] for _ in lower]
    for j, own in enumerate(root):
        pivot, least = lower[j][j] - dot(own, own), ROUND_OFF * routine.size(lower[j][j])
        diagonal = routine.choose(pivot, "ogt", least, routine.sqrt(pivot), 0.0)
        inverse = routine.choose(pivot, "ogt", least, 1.0 / diagonal, 0.0) if root[j + 1 :] else 0
        for i in range(j + 1, len(lower)):
            entry = (lower[i][j] - dot(root[i], own)) * inverse
            root[i].append(
                routine.choose(entry * entry, "ogt", 2 * routine.size(lower[i][i]), 0.0, entry)
            )
        own.append(diagonal)
    return root
