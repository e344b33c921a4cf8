"""What the full plant does at one draw from the prior: a tangent, and perhaps a trajectory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.training.plan import Plan
from dtwin_pde.core.training.tangents import Feedback, Tangent
from dtwin_pde.core.training.trajectories import (
    Following,
    Pilot,
    Run,
    Steering,
    drawn_start,
    exact_integrator,
    levels,
    simulate,
)
from dtwin_pde.discretization.integrator import Integrator
from dtwin_pde.discretization.reduction.balancing import two_sides
from dtwin_pde.discretization.reduction.directions import principal_directions
from dtwin_pde.discretization.reduction.responses import Responses
from dtwin_pde.errors import InputError
from dtwin_pde.systems.constraints import Constraints
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.steady import NoSteadyStateError, steady_state
from dtwin_pde.systems.tangent import Point, difference, initial_point, tangent_system

_REFERENCE_SHARE = 1 / 5  # of the tolerance, for the model that stands in for a full tangent
_VISITS = 24  # states of a trajectory that are kept for the quadrature

# Each group of a tangent's snapshots has the weight 1. An error in a steady state lasts for ever.
_STEADY_WEIGHT, _RUN_WEIGHT = 3.0, 3.0


class Visit(NamedTuple):
    at: Point
    time: float


class Rest(NamedTuple):
    """A steady state, and the `responses` of the tangent there, whose own feedthrough is `H`."""

    at: Point
    start: Point
    responses: Responses
    H: Array


class Snapshots(NamedTuple):
    """Scaled directions: of differential unknowns, of two sides to balance, and of followers."""

    states: Array
    reached: Array
    seen: Array
    followers: Array


@dataclass(frozen=True)
class Draw:
    """The `run` has none of its states left but the `visits`."""

    parameters: Array
    rest: Rest | None
    run: Run | None
    visits: tuple[Visit, ...]


class Drawer:
    """It begins with the prior's median, whose steady state and feedback all draws start from."""

    def __init__(self, plan: Plan, *, sides: bool) -> None:
        self._plan, self._sides, system = plan, sides, plan.system
        self._median = system.parameters.median()
        equations = Equations(system, self._median)
        self.start = initial_point(system, self._median)
        steady = self._steady(equations, None, needed=plan.reduction.linearize)
        self._near = steady and steady.state
        self.centre = self._tangent(equations, steady, self.start)
        longest, rows = self.centre.longest_step, plan.budget.rows
        self._courses = [course.thinned(rows, longest) for course in plan.courses]
        self._unstable_logs = False
        if plan.logged and plan.budget.simulated and not self.centre.unstable:
            longest = min((t.longest_step for t in self._along_logs(equations)), default=np.inf)
            self._courses = [course.thinned(rows, longest) for course in plan.courses]
            self._unstable_logs = longest < np.inf
        self._first_law = self._law(self.centre) if steady and plan.budget.simulated else None

    def draw(
        self, parameters: Array, number: int, simulated: bool
    ) -> tuple[Draw, Snapshots] | None:
        """Return None where the plant has no initial state, or none that the twin could use."""
        plan, equations = self._plan, Equations(self._plan.system, parameters)
        try:
            start = initial_point(plan.system, parameters)
        except NoSteadyStateError:
            return None
        if np.array_equal(parameters, self._median):
            tangent, steady = self.centre, None if self._near is None else self.centre.at
        else:
            steady = self._steady(equations, self._near)
            if not (steady or simulated):
                return None
            tangent = self._tangent(equations, steady, start)
        rest, run, visits = None, None, [Visit(tangent.at, 0.0)]
        if steady:
            H = equations.outputs.slopes(*steady)[1].copy()
            H[:, len(plan.system.inputs)] = equations.outputs(*steady)
            rest = Rest(steady, start, tangent.reference.responses, H)
        if plan.system.nonlinear and plan.system.nonlinear.starts_steady:
            visits.append(Visit(start, plan.system.initial_time or 0.0))
        if simulated:
            run = self._run(equations, tangent, start, number, steady=bool(steady))
            rows = np.unique((np.linspace(0, 1, _VISITS) ** 2 * (len(run.states) - 1)).round())
            visits += [
                Visit(Point(run.states[row].copy(), run.course.forcing[row]), run.course.times[row])
                for row in rows.astype(int)[: len(run.states)].tolist()
            ]
        snapshots = self._snapshots(equations, tangent, start, run, visits)
        kept = run._replace(states=np.empty(0)) if run and len(run.states) > 1 else None
        return Draw(parameters, rest, kept, tuple(visits)), snapshots

    def _steady(
        self, equations: Equations, near: Array | None, *, needed: bool = False
    ) -> Point | None:
        if not self._plan.steady:
            return None
        try:
            found = steady_state(equations, self._plan.operation, near)
        except NoSteadyStateError as error:
            if needed:
                raise InputError(f"reduction.linearize: at the prior's median, {error}") from None
            return None
        return Point(found.state, found.forcing)

    def _tangent(
        self, equations: Equations, at: Point | None, start: Point, time: float | None = None
    ) -> Tangent:
        """Without a state to take it at, that is the initial one."""
        plan, course = self._plan, self._plan.courses[0]
        if at is None:
            forcing, time = course.forcing[:2][-1], course.times[0] - course.steps[0]
            state = Integrator(equations, plan.tolerance).jumped(*start, forcing, time)
            at = Point(state, forcing)
        system = tangent_system(equations, at, start, time or 0.0)
        tolerance = _REFERENCE_SHARE * plan.reduction.tolerance
        return Tangent(system, equations.parameters, at, plan.deviations, tolerance)

    def _law(self, tangent: Tangent) -> Feedback | None:
        return tangent.feedback(self._plan.objective, self._courses[0].step)

    def _run(
        self, equations: Equations, tangent: Tangent, mean: Point, number: int, *, steady: bool
    ) -> Run:
        plan, random = self._plan, np.random.default_rng(number)
        course, inputs = self._courses[number % len(self._courses)], len(plan.system.inputs)
        start, noise = drawn_start(equations, mean, random), None
        if plan.ranges and not plan.logged and number % 3 != 2:  # the third has the foretold ones
            course = course._replace(forcing=course.forcing.copy())
            low, high = np.array(list(plan.ranges.values()), dtype=float).T
            course.forcing[1:, list(plan.ranges)] = levels(low, high, len(course.steps) - 1, random)
        if not plan.system.process_covariance.zero:
            root = tangent.noise_root(course.step)
            noise = random.standard_normal((len(course.steps), root.shape[1])) @ root.T

        def under(pilot: Pilot) -> Run:
            return simulate(
                exact_integrator(equations, plan.tolerance), start, course, pilot, noise
            )

        if plan.logged:
            unstable = tangent.unstable or self._unstable_logs
            run = under(Following(course, inputs, tangent if unstable else None))
            if not (run.complete or unstable):
                run, unstable = under(Following(course, inputs, tangent)), True
            return run._replace(unstable=unstable)
        laws = self._first_law, self._law(tangent) if steady else None
        # A stable plant may also be given inputs that no feedback would choose.
        free = number % 2 and steady and not (tangent.unstable or self.centre.unstable)
        run = under(Steering(plan, tangent, (None, None) if free else laws, course, random))
        if laws[1] and not run.complete:
            run = under(Steering(plan, tangent, (None, laws[1]), course, random))
        return run._replace(unstable=tangent.unstable)

    def _along_logs(self, equations: Equations) -> Iterator[Tangent]:
        """Yield tangents at states that the longest log has visited, as far as they can be told."""
        course = max(self._courses, key=lambda each: len(each.steps))
        pilot = Following(course, len(self._plan.system.inputs), self.centre)
        run = simulate(Integrator(equations, self._plan.tolerance), self.start, course, pilot, None)
        for row in sorted(
            {len(run.states) // 2, len(run.states) - 1} & set(range(len(run.states)))
        ):
            at = Point(run.states[row], run.course.forcing[row])
            yield self._tangent(equations, at, at, run.course.times[row])

    def _snapshots(
        self,
        equations: Equations,
        tangent: Tangent,
        start: Point,
        run: Run | None,
        visits: list[Visit],
    ) -> Snapshots:
        system, local = self._plan.system, tangent.reference
        d, product = system.blocks.differential, system.inner_product

        def sized(columns: Array, weight: float) -> Array:
            own = principal_directions(d.T @ columns, product)
            return weight * own / np.sqrt(np.einsum("ij,ij->", own, product @ own) or 1.0)

        pairs = (tangent.at, self.centre.at), (start, self.start)
        lasting = [sized(difference(a.state, b.state)[:, None], _STEADY_WEIGHT) for a, b in pairs]
        if run and len(run.states):
            lasting.append(sized((run.states - tangent.at.state).T, _RUN_WEIGHT))
        groups = local.snapshots[:3] + (() if system.is_ode else local.snapshots.early())
        linear = local.basis @ principal_directions(np.hstack(groups), None)
        reached = seen = linear[:, :0]
        if self._sides:
            reached, seen = (
                np.hstack([local.basis @ principal_directions(side, None), *lasting])
                for side in two_sides(local.snapshots)
            )
        followers = _followers(equations, visits, d @ linear)
        return Snapshots(np.hstack([linear, *lasting]), reached, seen, followers)


def _followers(equations: Equations, visits: list[Visit], changes: Array) -> Array:
    """Return what the nonlinear loads do to algebraic unknowns, there and under these changes."""
    rates, algebraic = equations.rates, equations.system.blocks.algebraic
    if not algebraic.shape[1]:
        return np.empty((0, 0))
    (at, time), constraints = visits[0], Constraints(equations.system, equations.parameters)
    values = np.column_stack([rates.nonlinear_part(*visit.at, visit.time) for visit in visits])
    slopes = dense((rates.slopes(*at, time)[0] - rates.on_state) @ changes)
    answers = [constraints.followers(np.nan_to_num(loads)) for loads in (values, slopes)]
    return np.hstack([each / (np.linalg.norm(each) or 1.0) for each in answers])
