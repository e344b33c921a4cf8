"""Runs of the full nonlinear plant, under inputs like those that it will meet."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.training.plan import Course, Plan
from dtwin_pde.core.training.tangents import Feedback, Tangent
from dtwin_pde.discretization.integrator import BlowUpError, Integrator
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.system import Matrices
from dtwin_pde.systems.tangent import Point

_BEFORE_BLOW_UP = 0.6  # the share of the time until then that is kept
_WIDEST_SPREAD = 1.5  # times the initial belief's, since a plant may start in its outskirts
_FINER, _FINEST = 1e-3, 1e-12  # a field's steps err by about the root of their tolerance
_LEVELS = 8  # that an input is given in a run
_DITHER = 0.1  # of an input's size
_LEARNING = 0.2  # of a run: the longest that a twin is taken to steer by the prior


class Run(NamedTuple):
    """`course` has the inputs that acted and the outputs without noise.

    Attributes:
        kicks: what noise or nudging added to the state before each step, if anything did.
        complete: whether it reached the end without blowing up.
        unstable: whether a model needs corrections to follow it.
    """

    course: Course
    start: Point
    states: Array
    kicks: Array | None
    complete: bool
    unstable: bool = False


class Pilot(Protocol):
    def inputs(self, row: int, now: Point) -> Array:
        """Return those for this row's step, given the state before it."""

    def kick(self, row: int, outputs: Array) -> Array | None:
        """Return what to add to the state after this row."""


class Steering:
    """Feedback that is at first the one for the prior's median, and some excitation.

    Without any feedback, the inputs jump about their whole range.
    """

    def __init__(
        self,
        plan: Plan,
        tangent: Tangent,
        laws: tuple[Feedback | None, Feedback | None],
        course: Course,
        random: np.random.Generator,
    ) -> None:
        operation, count, rows = plan.operation, len(plan.system.inputs), len(course.steps)
        self._early, self._late = laws[0] or laws[1], laws[1] or laws[0]
        self._limits = low, high = operation.low, operation.high
        sizes = tangent.reference.responses.scales[-1, 0, :count]
        sizes, usual = np.where(sizes > 0, sizes, 1.0), tangent.at.forcing[:count].clip(low, high)
        if self._late:
            size = np.maximum(_DITHER * np.minimum(sizes, high - low), plan.probing)
            low, high = -size, size
        else:
            low = np.where(np.isfinite(low), low, usual - sizes)
            high = np.where(np.isfinite(high), high, usual + sizes)
        self._levels = levels(low, high, rows, random)
        self._spell = random.uniform(0, _LEARNING * rows)

    def inputs(self, row: int, now: Point) -> Array:
        law = self._early if row < self._spell else self._late
        return np.clip(self._levels[row] + (law(now) if law else 0.0), *self._limits)

    def kick(self, row: int, outputs: Array) -> None:
        return None


class Following:
    """A log's inputs. With a `tangent`, its Kalman gains keep the state near the log's readings."""

    def __init__(self, course: Course, inputs: int, tangent: Tangent | None) -> None:
        self._course, self._inputs, self._tangent = course, inputs, tangent
        self._filter = tangent and KalmanFilter(_shaken(tangent.matrices, course.step), "exact")

    def inputs(self, row: int, now: Point) -> Array:
        return self._course.forcing[row, : self._inputs]

    def kick(self, row: int, outputs: Array) -> Array | None:
        if not (self._tangent and self._filter):
            return None
        step, forcing, _, z = (each[row] for each in self._course)
        self._filter.advance(Sample(step, 0 * forcing, np.zeros(self._filter.D.shape[1]), 0 * z))
        gain = self._filter.correction_gain(np.isnan(z))
        return self._tangent.lifting @ (gain @ np.nan_to_num(z - outputs))


def levels(low: Array, high: Array, rows: int, random: np.random.Generator) -> Array:
    """Return rows that jump now and then to other values in this range, or to its ends."""
    shares = random.uniform(-0.1, 1.1, (_LEVELS, len(low))).clip(0, 1)
    jumps = np.sort(random.uniform(0, rows, _LEVELS - 1))
    return (low + (high - low) * shares)[np.searchsorted(jumps, np.arange(rows))]


def _shaken(matrices: Matrices, step: float) -> Matrices:
    """Put in process noise that the sensors just notice in a step, so that the gains last."""
    white = replace(matrices, noise_root=np.eye(matrices.A.shape[1])[None])
    noise, C = discretize(white, step).noise, matrices.C[0]
    assert noise is not None
    seen = np.trace(np.linalg.solve(matrices.R[0], C @ noise[0] @ C.T)) / len(C)
    return replace(matrices, noise_root=np.eye(len(noise[0]))[None] / np.sqrt(seen or np.inf))


def drawn_start(equations: Equations, mean: Point, random: np.random.Generator) -> Point:
    belief = equations.system.initial_covariance
    if belief.zero:
        return mean
    root = belief.factor(equations.parameters) * random.uniform(1, _WIDEST_SPREAD)
    return mean._replace(state=mean.state + root @ random.standard_normal(root.shape[1]))


def exact_integrator(
    equations: Equations, tolerance: float, field: Field | None = None
) -> Integrator:
    """Return one whose own error is not taken for that of a small model with this `tolerance`."""
    return Integrator(equations, max(_FINER * tolerance, _FINEST), field)


def simulate(
    integrator: Integrator,
    start: Point,
    course: Course,
    pilot: Pilot,
    noise: Array | None,
) -> Run:
    """`noise` has a row to add to the state before each step. A run that blows up is cut."""
    equations, forcings, now = integrator.equations, course.forcing.copy(), start
    kicks = np.zeros((len(forcings) + 1, len(start.state)))
    if noise is not None:
        kicks[1:-1] = noise[1:]
    states, outputs, inputs = [], [], len(equations.system.inputs)
    try:
        for row, (step, forcing, time) in enumerate(
            zip(course.steps, forcings, course.times, strict=True)
        ):
            if row:
                forcing[:inputs] = pilot.inputs(row, now)
            state = integrator.jumped(now.state + kicks[row], now.forcing, forcing, time - step)
            now = Point(integrator.advance(state, forcing, step, time - step), forcing)
            if not np.isfinite(reading := equations.outputs(*now)).all():
                break
            states.append(now.state)
            outputs.append(reading)
            if (kick := pilot.kick(row, reading)) is not None:
                kicks[row + 1] += kick
    except BlowUpError:
        pass
    complete = len(states) == len(forcings)
    rows = len(states) if complete else int(_BEFORE_BLOW_UP * len(states))
    z = np.reshape(outputs, (-1, course.z.shape[1]))
    return Run(
        course._replace(forcing=forcings, z=z).first(rows),
        start,
        np.reshape(states, (-1, len(start.state)))[:rows],
        kicks[:rows] if kicks.any() else None,
        complete,
    )
