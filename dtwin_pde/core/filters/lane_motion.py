"""One sample's step of a nonlinear model on `Lanes`: its inputs, and the integrator for it."""

import math
from typing import NamedTuple

from dtwin_pde.arrays import Array
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.cash_karp import CLOCK_SIZE, FLOOR, TOLERANCE
from dtwin_pde.kernels.compiling import allocator, helper, inlined
from dtwin_pde.kernels.exponential import combine
from dtwin_pde.kernels.lane_algebra import copy, multiply
from dtwin_pde.kernels.lanes import Lanes, any_lane, spread, where
from dtwin_pde.kernels.maps import Map, evaluate, load_map, new_map
from dtwin_pde.kernels.packing import Packed
from dtwin_pde.kernels.rosenbrock import Room, advance_stiffly, new_room
from dtwin_pde.kernels.runge_kutta import advance_explicitly, take_step
from dtwin_pde.kernels.step_control import Accuracy, Gaussian, Stretch, adopt_root, set_forcing

_AT_A_SWITCH = 1e-10  # of a step


class Course(NamedTuple):
    """How the particles move. `intensities` and `delays` may be empty, and `period` 0."""

    rates: Packed
    explicit: tuple[int, int]
    intensities: Array
    delays: Array
    period: float
    timed: bool
    accuracy: Accuracy


class Motor(NamedTuple):
    """The lanes of a `Course`, and its work space."""

    rates: Map
    intensity: Lanes
    delays: Lanes
    held: Lanes
    slope: Lanes
    clock: Lanes
    room: Room


@allocator
def new_motor(course: Course, size: int, width: int) -> Motor:
    noisy = course.intensities.shape[1]
    return Motor(
        new_map(course.rates, size),
        lanes.matrix(noisy, noisy),
        lanes.matrix(course.delays.shape[1], 1),
        lanes.vector(width),
        lanes.vector(width),
        lanes.vector(CLOCK_SIZE),
        new_room(size, width),
    )


@helper
def load_motor(course: Course, first: int, motor: Motor) -> None:
    load_map(course.rates, first, motor.rates)
    lanes.load(course.intensities, first, motor.intensity)
    lanes.load(course.delays, first, motor.delays)
    motor.clock[TOLERANCE] = spread(course.accuracy.tolerance)
    motor.clock[FLOOR] = spread(course.accuracy.floor)


@inlined
def move(
    motor: Motor,
    course: Course,
    belief: Gaussian,
    spreads: bool,
    step: tuple[float, float, Array, Array],
) -> Lanes:
    """Take the step (length, end time, forcing, past); return 1 for the lanes that gave up."""
    (length, end, forcing, past), width = step, len(motor.held)
    stretch = Stretch(end - length, length, motor.held, motor.slope, len(forcing) > width)
    for j in range(width):
        motor.held[j] = spread(forcing[j])
        motor.slope[j] = spread(forcing[width + j] if stretch.ramps else 0.0)
    elapsed = gave_up = spread(0.0)
    routine = course.explicit[1] if spreads else course.explicit[0]
    registers, period = motor.rates.registers[0], course.period
    if period:
        for count in range(int(length / period + 0.5)):
            elapsed = spread(count * period)
            if routine:
                take_step(routine, registers, motor.clock, belief, stretch, elapsed, spread(period))
            else:
                _iterate(motor, belief, spreads, stretch, elapsed, period)
        return gave_up
    while any_lane(elapsed < length):
        until = spread(length)
        if len(motor.delays):
            until = _delay_inputs(motor.delays, stretch, forcing, past, elapsed)
        rates, accuracy, room = motor.rates, course.accuracy, motor.room
        if routine:
            elapsed = advance_explicitly(
                routine,
                registers,
                motor.clock,
                belief,
                stretch,
                elapsed,
                until,
                accuracy.shortest * length,
            )
        if any_lane((elapsed < until) & (lanes.magnitude(belief.mean[0]) < math.inf)):
            gave_up += advance_stiffly(
                rates, belief, spreads, stretch, course.timed, elapsed, until, accuracy, room
            )
        elapsed = until
    return gave_up


@helper
def _delay_inputs(
    delays: Lanes, stretch: Stretch, forcing: Array, past: Array, elapsed: Lanes
) -> Lanes:
    """Put in the inputs that act from `elapsed` on, and return when the first of them ends."""
    until, width = spread(stretch.length), len(stretch.held)
    for j in range(len(delays)):
        arrival, later = delays[j, 0], forcing[j]
        slope = spread(forcing[width + j] if stretch.ramps else 0.0)
        held = later - slope * arrival
        for k in range(len(past)):
            waiting = arrival > elapsed + _AT_A_SWITCH * stretch.length
            until = where(waiting, lanes.smaller(until, arrival), until)
            rate = (later - past[k, 1 + j]) / past[k, 0] if stretch.ramps else 0.0
            arrival, later = arrival - past[k, 0], past[k, 1 + j]
            held, slope = where(waiting, later - rate * arrival, held), where(waiting, rate, slope)
        stretch.held[j], stretch.slope[j] = held, slope
    return until


@helper
def _iterate(
    motor: Motor, belief: Gaussian, spreads: bool, stretch: Stretch, elapsed: Lanes, period: float
) -> None:
    """In discrete time, the rates are (y⁺ - y) / period."""
    (mean, root, intensity), room = belief, motor.room
    rate, J, moved = room.vectors[0], room.squares[0], room.squares[1]
    noise = room.squares[2][: len(intensity)]
    for i in range(len(mean)):
        room.x[i] = mean[i]
    set_forcing(stretch, elapsed, room.x, len(mean))
    evaluate(motor.rates, room.x, stretch.start + elapsed, rate, J, spreads)
    for i in range(len(mean)):
        mean[i] += period * rate[i]
    if spreads:
        multiply(J, root, moved)
        combine(period, moved, 1.0, root)
        copy(intensity, noise)
        combine(period, noise, 0.0, noise)
        adopt_root(spread(1.0), moved, noise, J, root)
