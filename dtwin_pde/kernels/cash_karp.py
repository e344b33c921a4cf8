"""One explicit step of a small ODE, with its tangent and its noise, as a `Routine`.

The pair is that of Cash and Karp, "A variable order Runge-Kutta method for initial value problems
with rapidly varying right-hand sides". With J the Jacobian, it solves y' = f(y), S' = J S for the
root, and W' = J W + W J' + Q for the noise.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from dtwin_pde.kernels.elementary import run
from dtwin_pde.kernels.routines import Number, Routine, Value
from dtwin_pde.systems.nonlinear_terms import NOW
from dtwin_pde.systems.tape import Tape

# Array 0 holds the tape's registers. Array 1 holds these numbers, followed by the forcing, its
# slope, y, S and Q. A step overwrites y and S, and Q by W.
STEP, ELAPSED, START, TOLERANCE, FLOOR, ERROR, DECAY, HEAD = range(8)

_NODES = (0, 1 / 5, 3 / 10, 3 / 5, 1, 7 / 8)
_MIX = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH = (37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771)
_FOURTH = (2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)
_LOOSER = 100.0  # for the covariance, whose errors matter far less than the mean's
_TINY_VARIANCE = 1e-16  # of the largest
_MOST_INSTRUCTIONS = 20_000  # about two seconds of compiling

Table = dict[tuple[str, int, int], Number]
"""The entries of y, of S, and of the lower half of W."""


def explicit_step(
    tape: Tape, places: Sequence[int], width: int, *, spreads: bool, noisy: bool
) -> int:
    """Return the routine's address, or 0 if it would be too long.

    It leaves the squared ERROR, of which 1 is allowed, and the fastest DECAY of a state by itself.
    """
    size, routine = len(tape.values), Routine()
    if len(_NODES) * (len(tape.code) + spreads * size * size) > _MOST_INSTRUCTIONS:
        return 0
    given, first = partial(routine.load, 1), HEAD + 2 * width
    slots = {("y", i, 0): first + i for i in range(size)}
    for i, j in ((i, j) for i in range(size) for j in range(size) if spreads):
        slots["S", i, j] = first + size * (1 + i) + j
        if noisy and j <= i:
            slots["W", i, j] = first + size * (1 + size + i) + j
    start: Table = {key: 0.0 if key[0] == "W" else given(slot) for key, slot in slots.items()}
    intensity = {key: given(slot) for key, slot in slots.items() if key[0] == "W"}
    step, changes = given(STEP), list[Table]()

    for node, mix in zip(_NODES, _MIX, strict=True):
        stage = _stepped(start, step, mix, changes)
        elapsed = given(ELAPSED) + node * step if node else given(ELAPSED)

        def read(register: int, stage: Table = stage, elapsed: Value = elapsed) -> Value:
            if register < size:
                return stage["y", register, 0]  # type: ignore[return-value]
            if register < size + width:
                return (
                    given(HEAD + register - size) + given(HEAD + width + register - size) * elapsed
                )
            if register == tape.named.get(NOW):
                return given(START) + elapsed
            number = tape.numbers.get(register)
            return routine.load(0, places[register]) if number is None else routine.constant(number)

        sloped = spreads or not changes
        found = run(routine, tape.code[: None if sloped else tape.length], read)
        J = {
            (i, k): tape.numbers.get(register) or found.get(register) or read(register)
            for (i, k), register in tape.slopes.items()
            if k < size and sloped
        }
        if not changes:
            decays = (-slope for (i, k), slope in J.items() if i == k)
            routine.store(1, DECAY, _largest(routine, decays))
        rates = [found.get(register) or read(register) for register in tape.values]
        changes.append(_changes(stage, rates, J, intensity))
        if len(routine) > _MOST_INSTRUCTIONS:
            return 0

    end = _stepped(start, step, _FIFTH, changes)
    gaps = [fifth - fourth for fifth, fourth in zip(_FIFTH, _FOURTH, strict=True)]
    errors = _stepped(dict.fromkeys(start, 0.0), step, gaps, changes)
    routine.store(1, ERROR, _error(routine, start, end, errors, size))
    for key, slot in slots.items():
        routine.store(1, slot, end[key])
    return routine.address()


def _products(pairs: Iterable[tuple[Number, Number]], total: Number = 0.0) -> Number:
    return sum((a * b for a, b in pairs if a != 0 and b != 0), start=total)


def _largest(routine: Routine, values: Iterable[Number]) -> Number:
    largest: Number = 0.0
    for value in values:
        largest = routine.choose(value, "ogt", largest, value, largest)
    return largest


def _stepped(start: Table, step: Value, weights: Sequence[float], changes: list[Table]) -> Table:
    spans = [weight * step if weight else 0.0 for weight in weights]
    return {
        key: _products(zip(spans, (each[key] for each in changes), strict=True), value)
        for key, value in start.items()
    }


def _changes(
    stage: Table,
    rates: Sequence[Value],
    J: Mapping[tuple[int, int], Number],
    intensity: Mapping[tuple[str, int, int], Value],
) -> Table:
    rows = [[(k, slope) for (row, k), slope in J.items() if row == i] for i in range(len(rates))]

    def pushed(i: int, j: int, total: Number) -> Number:
        return _products(((slope, stage["W", max(k, j), min(k, j)]) for k, slope in rows[i]), total)

    changes: Table = {}
    for kind, i, j in stage:
        if kind == "y":
            changes[kind, i, j] = rates[i]
        elif kind == "S":
            changes[kind, i, j] = _products((slope, stage[kind, k, j]) for k, slope in rows[i])
        else:
            changes[kind, i, j] = pushed(i, j, pushed(j, i, intensity[kind, i, j]))
    return changes


def _error(routine: Routine, start: Table, end: Table, errors: Table, size: int) -> Number:
    tolerance = routine.load(1, TOLERANCE)
    floor = routine.load(1, FLOOR) * _largest(routine, (abs(start["y", i, 0]) for i in range(size)))
    rows = [[key for key in start if key[:2] == ("S", i)] for i in range(size)]
    variances = [
        _products(
            ((t[key], t[key]) for t in (start, end) for key in row), abs(end.get(("W", i, i), 0.0))
        )
        for i, row in enumerate(rows)
    ]
    least = _TINY_VARIANCE * _largest(routine, variances) + 1e-280
    total: Number = 0.0
    for i, (row, variance) in enumerate(zip(rows, variances, strict=True)):
        scale = _largest(routine, (abs(table["y", i, 0]) for table in (start, end))) + floor
        own = errors["y", i, 0]
        total += own * own / (scale * scale + variance + least)
        if row:
            inverse = 1.0 / (_LOOSER**2 * (variance + least) + tolerance * scale * scale)
            noise = _LOOSER * inverse * errors.get(("W", i, i), 0.0)
            total += inverse * _products((errors[key], errors[key]) for key in row) + noise * noise
    return total * (1.0 / (tolerance * tolerance))
