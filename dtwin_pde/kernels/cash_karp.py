"""One explicit step of a small ODE, with its tangent and its noise, as a `Routine`.

The pair is that of Cash and Karp, "A variable order Runge-Kutta method for initial value problems
with rapidly varying right-hand sides". With J the Jacobian, it solves y' = f(y), S' = J S for the
root, and W' = J W + W J' + Q for the noise. In discrete time, Euler's step is the model itself.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import product

from dtwin_pde.kernels.elementary import run
from dtwin_pde.kernels.routines import MOST_INSTRUCTIONS, Number, Routine, Value
from dtwin_pde.kernels.written_algebra import products, with_noise
from dtwin_pde.systems.nonlinear_terms import NOW
from dtwin_pde.systems.tape import Tape

REGISTERS, CLOCK, HELD, SLOPE, MEAN, ROOT, INTENSITY = range(7)  # the routine's arrays
# The entries of CLOCK. A step is taken if its squared ERROR is below the LIMIT; 1 is what the
# tolerance allows. DECAY is the fastest rate at which a state decays by itself.
STEP, ELAPSED, START, TOLERANCE, FLOOR, LIMIT, ERROR, DECAY, CLOCK_SIZE = range(9)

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

Key = tuple[str, int, int]
Table = dict[Key, Number]
"""The entries of y, of S, and of the lower half of W."""


def explicit_step(
    tape: Tape, places: Sequence[int], width: int, *, spreads: bool, noisy: bool, discrete: bool
) -> int:
    """Return the routine's address, or 0 if it would be too long."""
    size, routine, stages = len(tape.values), Routine(INTENSITY + 1), 1 if discrete else len(_NODES)
    if stages * (len(tape.code) + spreads * size * size) + noisy * size**3 > MOST_INSTRUCTIONS:
        return 0
    clock, pairs = partial(routine.load, CLOCK), list(product(range(size * spreads), repeat=2))
    start: Table = {("y", i, 0): routine.load(MEAN, i) for i in range(size)}
    start |= {("S", i, j): routine.load(ROOT, i * size + j) for i, j in pairs}
    intensity = {
        ("W", i, j): routine.load(INTENSITY, i * size + j) for i, j in pairs if noisy and j <= i
    }
    start |= dict.fromkeys(intensity, 0.0)
    step, changes = clock(STEP), list[Table]()

    for node, mix in zip(_NODES[:stages], _MIX, strict=False):
        stage = _stepped(start, step, mix, changes)
        elapsed = clock(ELAPSED) + node * step if node else clock(ELAPSED)
        read = partial(_read, routine, tape, places, width, stage, elapsed)
        sloped = spreads or not (changes or discrete)
        found = run(routine, tape.code[: None if sloped else tape.length], read)
        J: dict[tuple[int, int], Number] = {
            (i, k): tape.numbers.get(register) or found.get(register) or read(register)
            for (i, k), register in tape.slopes.items()
            if k < size and sloped
        }
        if not changes:
            decays = (-slope for (i, k), slope in J.items() if i == k)
            routine.store(CLOCK, DECAY, _largest(routine, decays))
        rates = [found.get(register) or read(register) for register in tape.values]
        changes.append(_changes(stage, rates, J, intensity))
        if len(routine) > MOST_INSTRUCTIONS:
            return 0

    end = _stepped(start, step, (1,) if discrete else _FIFTH, changes)
    error = 0.0 if discrete else _error(routine, start, end, step, changes, size)
    if noisy:
        moved = [[end["S", i, j] for j in range(size)] for i in range(size)]
        root = with_noise(
            routine, moved, [[end["W", i, j] for j in range(i + 1)] for i in range(size)]
        )
        end |= {("S", i, j): root[i][j] for i, j in pairs}
    moves = {(MEAN, i): end["y", i, 0] for i in range(size)}
    moves |= {(ROOT, i * size + j): end["S", i, j] for i, j in pairs}
    routine.store(CLOCK, ERROR, error)
    routine.store_where_below(error, 1.0 if discrete else clock(LIMIT), moves)
    return routine.address()


def _read(
    routine: Routine,
    tape: Tape,
    places: Sequence[int],
    width: int,
    stage: Table,
    elapsed: Value,
    register: int,
) -> Value:
    state, j = stage.get(("y", register, 0)), register - len(tape.values)
    if isinstance(state, Value):
        return state
    if j < width:
        return routine.load(HELD, j) + routine.load(SLOPE, j) * elapsed
    if register == tape.named.get(NOW):
        return routine.load(CLOCK, START) + elapsed
    number = tape.numbers.get(register)
    return routine.load(REGISTERS, places[register]) if number is None else routine.constant(number)


def _largest(routine: Routine, values: Iterable[Number]) -> Number:
    largest: Number = 0.0
    for value in values:
        largest = routine.choose(value, "ogt", largest, value, largest)
    return largest


def _stepped(start: Table, step: Value, weights: Sequence[float], changes: list[Table]) -> Table:
    spans = [weight * step if weight else 0.0 for weight in weights]
    return {
        key: products(zip(spans, (each[key] for each in changes), strict=True), value)
        for key, value in start.items()
    }


def _changes(
    stage: Table,
    rates: Sequence[Value],
    J: Mapping[tuple[int, int], Number],
    intensity: Mapping[Key, Value],
) -> Table:
    rows: list[list[tuple[int, Number]]] = [[] for _ in rates]
    for (i, k), slope in J.items():
        rows[i].append((k, slope))

    def pushed(i: int, j: int, total: Number) -> Number:
        return products(((slope, stage["W", max(k, j), min(k, j)]) for k, slope in rows[i]), total)

    changes: Table = {}
    for kind, i, j in stage:
        if kind == "y":
            changes[kind, i, j] = rates[i]
        elif kind == "S":
            changes[kind, i, j] = products((slope, stage[kind, k, j]) for k, slope in rows[i])
        else:
            changes[kind, i, j] = pushed(i, j, pushed(j, i, intensity[kind, i, j]))
    return changes


def _error(
    routine: Routine, start: Table, end: Table, step: Value, changes: list[Table], size: int
) -> Number:
    gaps = [fifth - fourth for fifth, fourth in zip(_FIFTH, _FOURTH, strict=True)]
    errors = _stepped(dict.fromkeys(start, 0.0), step, gaps, changes)
    tolerance, sizes = (
        routine.load(CLOCK, TOLERANCE),
        [routine.size(start["y", i, 0]) for i in range(size)],
    )
    floor = routine.load(CLOCK, FLOOR) * _largest(routine, sizes)
    rows = [[key for key in start if key[:2] == ("S", i)] for i in range(size)]
    variances = [
        products(
            ((t[key], t[key]) for t in (start, end) for key in row),
            routine.size(end.get(("W", i, i), 0.0)),
        )
        for i, row in enumerate(rows)
    ]
    least = _TINY_VARIANCE * _largest(routine, variances) + 1e-280
    total: Number = 0.0
    for i, (row, variance) in enumerate(zip(rows, variances, strict=True)):
        scale, own = (
            _largest(routine, (sizes[i], routine.size(end["y", i, 0]))) + floor,
            errors["y", i, 0],
        )
        total += own * own / (scale * scale + variance + least)
        if row:
            inverse = 1.0 / (_LOOSER**2 * (variance + least) + tolerance * scale * scale)
            noise = products([(_LOOSER * inverse, errors.get(("W", i, i), 0.0))])
            total += products(
                [(inverse, products((errors[k], errors[k]) for k in row)), (noise, noise)]
            )
    return total * (1.0 / (tolerance * tolerance))
