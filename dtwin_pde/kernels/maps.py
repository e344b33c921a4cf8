"""A `Packed` map and its exact derivative by the state, for eight particles at a time."""

from typing import NamedTuple

from dtwin_pde.arrays import Array
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import allocator, helper, inlined
from dtwin_pde.kernels.exponential import combine
from dtwin_pde.kernels.lane_algebra import apply, copy, fill, multiply
from dtwin_pde.kernels.lanes import Lanes, spread
from dtwin_pde.kernels.packing import (
    DATA,
    END_RESULT,
    FIELDS,
    FIND_SLOPES,
    FIND_VALUES,
    FIRST_RESULT,
    MIDDLE_RESULT,
    POINTS,
    REGISTERS,
    VARIABLES,
    Layout,
    Packed,
)

_GATHERED = 24  # slopes at points, which then make one matrix product


class Map(NamedTuple):
    """The lanes of a `Packed` map, and its work space."""

    layout: Layout
    direct: bool
    registers: Lanes
    linear: Lanes
    reads: Lanes
    acts: Lanes
    q: Lanes
    loads: Lanes
    by_q: Lanes
    by_state: Lanes
    state_reads: Lanes
    local: Lanes
    tests: Lanes
    product: Lanes


@allocator
def new_map(packed: Packed, states: int) -> Map:
    layout, most = packed.layout, _GATHERED
    for term in layout.terms:
        most = max(most, term[MIDDLE_RESULT] - term[FIRST_RESULT])
    return Map(
        layout,
        packed.direct,
        lanes.matrix(1, packed.registers.shape[2]),
        lanes.matrix(packed.linear.shape[1], packed.linear.shape[2]),
        lanes.matrix(packed.reads.shape[1], packed.reads.shape[2]),
        lanes.matrix(packed.acts.shape[1], packed.acts.shape[2]),
        lanes.vector(layout.unknowns),
        lanes.vector(layout.rows),
        lanes.matrix(layout.rows, layout.unknowns),
        lanes.matrix(layout.rows, states),
        lanes.matrix(packed.reads.shape[1], states),
        lanes.matrix(most, layout.unknowns),
        lanes.matrix(layout.rows, most),
        lanes.matrix(layout.rows, layout.unknowns),
    )


@helper
def load_map(packed: Packed, first: int, map_: Map) -> None:
    lanes.load(packed.registers, first, map_.registers)
    lanes.load(packed.linear, first, map_.linear)
    lanes.load(packed.reads, first, map_.reads)
    lanes.load(packed.acts, first, map_.acts)
    copy(map_.reads[:, : map_.state_reads.shape[1]], map_.state_reads)


@helper
def evaluate(map_: Map, x: Lanes, time: Lanes, out: Lanes, slopes: Lanes, sloped: bool) -> None:
    """Fill `out` and, if `sloped`, its derivative by the state, for x = (y, u, 1, d)."""
    if map_.direct:
        _direct(map_.layout, map_.registers[0], x, time, out, slopes, sloped)
        return
    layout, q, loads, by_q = map_.layout, map_.q, map_.loads, map_.by_q
    if len(map_.reads):
        apply(map_.reads, x, q)
    else:
        for i in range(len(q)):
            q[i] = x[i]
    for i in range(len(loads)):
        loads[i] = spread(0.0)
    if sloped:
        fill(by_q, 0.0)
    for term in layout.terms:
        _add_points(layout, term, map_, time, sloped)
    for k in range(len(layout.tensors)):
        weight = map_.registers[0, k - len(layout.tensors)]
        _add_square(layout.tensors[k], weight, q, loads, by_q, sloped)

    apply(map_.linear, x, out)
    for i in range(len(out)):
        if len(map_.acts):
            for j in range(len(loads)):
                out[i] += map_.acts[i, j] * loads[j]
        elif len(loads):
            out[i] += loads[i]
    if not sloped:
        return
    if len(map_.reads):
        multiply(by_q, map_.state_reads, map_.by_state)
    else:
        copy(by_q[:, : slopes.shape[1]], map_.by_state)
    if len(map_.acts):
        multiply(map_.acts, map_.by_state, slopes)
    else:
        fill(slopes, 0.0)
        copy(map_.by_state, slopes)
    for i in range(slopes.shape[0]):
        for j in range(slopes.shape[1]):
            slopes[i, j] += map_.linear[i, j]


@inlined
def _direct(
    layout: Layout, registers: Lanes, x: Lanes, time: Lanes, out: Lanes, slopes: Lanes, sloped: bool
) -> None:
    for i in range(len(x)):
        registers[i] = x[i]
    registers[len(x)] = time
    lanes.call(layout.terms[0, FIND_SLOPES if sloped else FIND_VALUES], (registers,))
    for i in range(len(out)):
        out[i] = registers[layout.results[i, 2]]
    if sloped:
        fill(slopes, 0.0)
        for i, j, register in layout.results[len(out) :]:
            if j < slopes.shape[1]:
                slopes[i, j] = registers[register]


@inlined
def _add_points(layout: Layout, term: Array, map_: Map, time: Lanes, sloped: bool) -> None:
    registers, q, loads, local = map_.registers[0], map_.q, map_.loads, map_.local
    first, variables, fields = term[REGISTERS], term[VARIABLES], term[FIELDS]
    values = layout.results[term[FIRST_RESULT] : term[MIDDLE_RESULT]]
    slopes = layout.results[term[MIDDLE_RESULT] : term[END_RESULT]]
    registers[first + variables + fields] = time
    stride, used = fields + variables * len(q) + len(values) * len(loads), 0
    for point in range(term[POINTS]):
        data = layout.data[term[DATA] + point * stride :]
        reads, tests = data[fields:], data[fields + variables * len(q) :]
        for k in range(fields):
            registers[first + variables + k] = spread(data[k])
        for k in range(variables):
            registers[first + k] = _dot(reads[k * len(q) :], q)
        lanes.call(term[FIND_SLOPES if sloped else FIND_VALUES], (registers,))
        for j in range(len(values)):
            _add_multiple(registers[values[j, 2]], tests[j * len(loads) :], loads)
        if not sloped:
            continue
        fill(local[used : used + len(values)], 0.0)
        for j, k, register in slopes:
            _add_multiple(registers[register], reads[k * len(q) :], local[used + j])
        for j in range(len(values)):
            for i in range(len(loads)):
                map_.tests[i, used + j] = spread(tests[j * len(loads) + i])
        used += len(values)
        if used + len(values) > len(local) or point == term[POINTS] - 1:
            multiply(map_.tests[:, :used], local[:used], map_.product)
            combine(1.0, map_.by_q, 1.0, map_.product)
            used = 0


@helper
def _add_square(
    tensor: Array, weight: Lanes, q: Lanes, loads: Lanes, by_q: Lanes, sloped: bool
) -> None:
    last = len(q) - 1
    for i in range(len(loads)):
        total = spread(0.0)
        for j in range(0, len(q), 4):
            # Four sums at a time keep the processor busy; past the end they repeat the last one.
            first, second = tensor[i, j], tensor[i, min(j + 1, last)]
            third, fourth = tensor[i, min(j + 2, last)], tensor[i, min(j + 3, last)]
            a = b = c = d = spread(0.0)
            for k in range(len(q)):
                a, b = a + first[k] * q[k], b + second[k] * q[k]
                c, d = c + third[k] * q[k], d + fourth[k] * q[k]
            sums = a, b, c, d
            for k in range(j, min(j + 4, len(q))):
                total += sums[k - j] * q[k]
                if sloped:
                    by_q[i, k] += 2.0 * weight * sums[k - j]
        loads[i] += weight * total


@inlined
def _dot(row: Array, vector: Lanes) -> Lanes:
    even = odd = spread(0.0)
    for k in range(1, len(vector), 2):
        even, odd = even + row[k - 1] * vector[k - 1], odd + row[k] * vector[k]
    last = len(vector) - 1
    return even + odd if last % 2 else even + odd + row[last] * vector[last]


@inlined
def _add_multiple(factor: Lanes, row: Lanes, out: Lanes) -> None:
    for k in range(len(out)):
        out[k] += factor * row[k]
