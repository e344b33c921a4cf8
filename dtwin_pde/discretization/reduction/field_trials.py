"""Experiments on a full system at a few draws from the prior, and projections that follow them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.elimination import solved
from dtwin_pde.discretization.reduction.companions import Projector
from dtwin_pde.discretization.reduction.directions import allowed_directions
from dtwin_pde.discretization.reduction.paired_basis import is_paired, paired, principal_shapes
from dtwin_pde.discretization.reduction.projection import Projection
from dtwin_pde.discretization.reduction.reference import exact_directions
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.systems.constraints import Constraints
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.steady import NoSteadyStateError, before_start, steady_state
from dtwin_pde.systems.system import System
from dtwin_pde.systems.tangent import Point, initial_point, tangent_system

_DRAWS, _COSTLY_DRAWS, _COSTLY_STATES = 12, 4, 8000  # each costs a factorisation
_MIXTURES = 6  # of the initial spread, and of the noise, at each draw
_DEPTH, _MIXTURE_DEPTH = 10, 5  # of the Krylov spaces; a large basis has a deeper one


class Trial(NamedTuple):
    """A linear system at one draw, in deviations from the point `about`.

    The squares of the columns `starts` and `noises` add up to about the variances of the initial
    state and of the random loads.
    """

    system: System
    parameters: Array
    about: Point
    starts: Array
    noises: Array


def trials(system: System, operation: Operation | None) -> Iterator[Trial]:
    """A nonlinear system gives its tangent where it is to be held, or else where it starts."""
    random, near, differential = np.random.default_rng(0), None, system.blocks.differential
    count = _DRAWS if system.states < _COSTLY_STATES else _COSTLY_DRAWS
    for parameters in system.parameters.sample(count, random):
        if system.nonlinear:
            equations, held = Equations(system, parameters), operation or before_start(system)
            try:
                start = initial_point(system, parameters)
            except NoSteadyStateError:
                continue
            about = Point(start.state, held.forcing)
            with suppress(NoSteadyStateError):
                steady = steady_state(equations, held, near)
                near, about = steady.state, Point(steady.state, steady.forcing)
            linear = tangent_system(equations, about, start)
        else:
            linear = system.at(parameters)
            about = Point(np.zeros(system.states), np.zeros(system.G.shape[1]))
        starts, noises = (
            _mixtures(covariance, parameters, system.states, random)
            for covariance in (linear.initial_covariance, linear.process_covariance)
        )
        yield Trial(linear, parameters, about, starts, differential @ (differential.T @ noises))


def enriched(trial: Trial, projection: Projection, workload: Workload) -> Projection:
    """Add rational Krylov spaces of the trial's loads and starts to a basis."""
    system, parameters, structure = trial.system, trial.parameters, projection.structure
    product, differential = system.inner_product, system.blocks.differential
    own = projection.trial @ structure.differential if structure else projection.trial
    own, constraints = differential.T @ own, Constraints(system, parameters)
    pole = 2 / np.sqrt(workload.samples) / workload.step
    solver = system.factorize(pole * constraints.M - constraints.A)

    def momenta(vectors: Array) -> Array:
        return constraints.M @ constraints.completed(vectors)

    def chain(loads: Array, depth: int) -> Array:
        space = own[:, :0]
        while depth and loads.shape[1]:
            block = allowed_directions(system, differential.T @ solver.solve(loads), space, product)
            space, loads, depth = np.hstack([space, block]), momenta(block), depth - 1
        return space

    first = exact_directions(system, parameters)[:, : 1 if system.is_ode else 1 + system.G.shape[1]]
    drives = np.hstack([dense(constraints.G), momenta(first)])
    driven = chain(drives, _DEPTH + 2 * own.shape[1] // drives.shape[1])
    starts = differential.T @ trial.starts
    scattered = chain(np.hstack([momenta(starts), trial.noises]), _MIXTURE_DEPTH)
    basis = own[:, :0]
    for vectors in (own, first, driven, starts, scattered):
        basis = np.hstack([basis, allowed_directions(system, vectors, basis, product)])
    if is_paired(system):
        basis = paired(principal_shapes(basis, product), product)
    return Projector(system, parameters).onto(basis)


class Answers:
    """Those of a projected system: to steps in (u, 1, d), the mean, the starts and the noises."""

    def __init__(self, trial: Trial, small: System, projection: Projection) -> None:
        found, count = solved(small, trial.parameters[None]), projection.trial.shape[1]
        self.A, self._G = (np.linalg.solve(found.M[0], each[0]) for each in (found.A, found.G))
        kept = small.blocks.differential[:count]
        kicks = np.linalg.solve(found.M[0], kept.T @ (projection.test.T @ trial.noises))
        starts = kept.T @ (projection.dual.T @ trial.starts)
        self._first = np.hstack([np.zeros_like(self._G), found.mean[0], starts, kicks])
        self._unknowns = np.hstack([found.from_state()[0], found.from_forcing()[0]])[:count]
        self._shapes = trial.system.blocks.gauged(projection.trial)

    def states(self, times: Array, discount: float) -> Iterator[Array]:
        """Yield full states as columns. From one time to the next, the stride stays or doubles."""
        size, width = self._G.shape
        rates = np.pad(np.hstack([self.A - discount * np.eye(size), self._G]), ((0, width), (0, 0)))
        state = np.vstack([self._first, np.eye(width, self._first.shape[1])])
        stride, transition = times[0], linalg.expm(times[0] * rates)
        for span in np.diff(times, prepend=0.0):
            if span > 1.5 * stride:
                stride, transition = 2 * stride, transition @ transition
            state = transition @ state
            yield self._shapes @ (self._unknowns @ state)


def _mixtures(
    covariance: Covariance, parameters: Array, states: int, random: np.random.Generator
) -> Array:
    if covariance.zero:
        return np.empty((states, 0))
    root = covariance.factor(parameters)
    if root.shape[1] <= _MIXTURES:
        return dense(root)
    return root @ random.choice([-1.0, 1.0], (root.shape[1], _MIXTURES)) / np.sqrt(_MIXTURES)
