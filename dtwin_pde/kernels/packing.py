"""The nonlinear terms of a small system as a few flat arrays, which a kernel can read."""

from functools import lru_cache, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.kernels.cash_karp import explicit_step
from dtwin_pde.kernels.elementary import run
from dtwin_pde.kernels.routines import Routine
from dtwin_pde.kernels.written_algebra import correction
from dtwin_pde.systems.nonlinear_terms import NOW, PointTerm, QuadraticTerm
from dtwin_pde.systems.nonlinearity import BoundSum, NonlinearSum
from dtwin_pde.systems.tape import Tape

# The columns of `Layout.terms`. The first two are the addresses of routines. The values come
# before the middle of the results, and their slopes after it.
FIND_VALUES, FIND_SLOPES, FIRST_RESULT, MIDDLE_RESULT, END_RESULT = range(5)
REGISTERS, VARIABLES, FIELDS, POINTS, DATA = range(5, 10)


class Layout(NamedTuple):
    """What all particles share.

    Attributes:
        terms: a row for each `PointTerm`. Its registers begin with its variables, its fields and
            the time.
        results: rows of (expression, variable, register).
        data: point after point, the fields, the reads and the tests.
        tensors: those of the `QuadraticTerm`s, whose weights are in the last registers.
        unknowns, rows: the sizes of q and of the loads.
    """

    terms: Array
    results: Array
    data: Array
    tensors: Array
    unknowns: int
    rows: int


class Packed(NamedTuple):
    """The map  linear · x + acts · terms(reads · x)  of x = (y, u, 1, d), for each particle.

    An empty `reads` or `acts` is the identity. If it is `direct`, one tape is the whole map.
    """

    layout: Layout
    registers: Array
    linear: Array
    reads: Array
    acts: Array
    direct: bool


class _Prepared(NamedTuple):
    """`places` tells where the registers of each tape have gone."""

    layout: Layout
    tapes: list[Tape]
    places: list[Array]


_layouts: WeakKeyDictionary[NonlinearSum, _Prepared] = WeakKeyDictionary()
_explicit_step, _correction = lru_cache(explicit_step), lru_cache(correction)


def packed(linear: Array, added: BoundSum | None) -> Packed:
    none, linear = np.empty((1, 0, 0)), np.array(linear, order="C")
    if added is None:
        return Packed(_NO_TERMS, np.empty((1, 1, 0)), linear, none, none, False)
    source = added.source
    points = [term for term in source.terms if isinstance(term, PointTerm)]
    squares = [term for term in source.terms if isinstance(term, QuadraticTerm)]
    if source not in _layouts:
        shape = (
            squares[0].tensor.shape
            if squares
            else (points[0].tests.shape[1], points[0].reads.shape[1])
        )
        _layouts[source] = _layout(points, squares, shape[1], shape[0])
    (layout, _, places), symbols = _layouts[source], source.symbols(added.parameters)
    registers = np.zeros((len(added.parameters), 1, sum(map(len, places)) + len(squares)))
    for term, own in zip(points, places, strict=True):
        for place, value in zip(own, term.tape.run(symbols), strict=False):
            registers[:, :, place] = value
    for place, square in enumerate(squares, start=-len(squares)):
        registers[:, :, place] = square.weight.evaluate(symbols)
    reads, acts = (none if m is None else np.array(m, order="C") for m in (added.reads, added.acts))
    direct = not (linear.any() or reads.size or acts.size or squares) and _is_whole(points)
    return Packed(layout, registers, linear, reads, acts, direct)


def explicit_steps(
    rates: Packed, source: NonlinearSum | None, *, noisy: bool, discrete: bool
) -> tuple[int, int]:
    """Return the routines for the mean alone and for a whole belief, or 0 where there is none."""
    if source is None or not rates.direct:
        return 0, 0
    (tape,), (places,) = _layouts[source][1:]
    width = rates.linear.shape[2] - len(tape.values)
    step = partial(_explicit_step, tape, tuple(places), width, discrete=discrete)
    return step(spreads=False, noisy=False), step(spreads=True, noisy=noisy)


def sensor_correction(sensing: Packed, source: NonlinearSum | None, size: int) -> int:
    """Return the routine that takes in a row's readings, or 0 if there is none."""
    _, outputs, unknowns = sensing.linear.shape
    if source is None:
        return _correction(size, unknowns - size, outputs, None, ())
    if not sensing.direct:
        return 0
    (tape,), (places,) = _layouts[source][1:]
    return _correction(size, unknowns - size, outputs, tape, tuple(places))


def _routine(tape: Tape, places: Array, *, sloped: bool) -> int:
    routine, code = Routine(1), tape.code[: None if sloped else tape.length]
    found = run(routine, code, lambda register: routine.load(0, places[register]))
    results = {*tape.values, *tape.slopes.values()}
    for target in (each.target for each in code if each.target in results):
        routine.store(0, places[target], found[target])
    return routine.address()


def _is_whole(terms: list[PointTerm]) -> bool:
    if len(terms) > 1 or terms[0].points > 1 or terms[0].fields:
        return False
    return all(np.array_equal(each[0], np.eye(each.shape[2])) for each in terms[0].by_point)


def _layout(
    points: list[PointTerm], squares: list[QuadraticTerm], unknowns: int, rows: int
) -> _Prepared:
    terms, results, data, places = [], list[list[int]](), [np.empty(0)], list[Array]()
    for term in points:
        tape, first = term.tape, sum(map(len, places))
        own = first + _order(tape, [*term.variables, *term.fields, NOW])
        routines = _routine(tape, own, sloped=False), _routine(tape, own, sloped=True)
        spans = len(results), len(results) + len(tape.values)
        results += [[j, 0, own[register]] for j, register in enumerate(tape.values)]
        results += [[j, k, own[register]] for (j, k), register in tape.slopes.items()]
        sizes = len(term.variables), len(term.fields), term.points
        terms.append([*routines, *spans, len(results), first, *sizes, sum(map(len, data))])
        shapes = (each.reshape(term.points, -1) for each in term.by_point)
        data.append(np.column_stack([*term.fields.values(), *shapes]).ravel())
        places.append(own)
    tensors = np.array([term.tensor for term in squares]).reshape(
        len(squares), rows, unknowns, unknowns
    )
    layout = Layout(
        np.array(terms, dtype=np.int64).reshape(-1, DATA + 1),
        # Unsigned indices spare the kernels a test for negative ones.
        np.array(results, dtype=np.uint32).reshape(-1, 3),
        np.concatenate(data),
        tensors,
        unknowns,
        rows,
    )
    return _Prepared(layout, [term.tape for term in points], places)


def _order(tape: Tape, leading: list[str]) -> Array:
    """Return a place for each register, followed by those of any leading names that it lacks."""
    spare = iter(range(tape.size, tape.size + len(leading)))
    first = [tape.named[name] if name in tape.named else next(spare) for name in leading]
    return np.argsort(list(dict.fromkeys([*first, *range(tape.size)])))


_NO_TERMS = _layout([], [], 0, 0).layout
