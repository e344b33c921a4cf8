"""How far the plant's field may be from the twin's, point by point."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.model import Model
from dtwin_pde.discretization.reduction.remainder import initial_remainder
from dtwin_pde.systems.covariance import square_root
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.linearisation import linearised
from dtwin_pde.systems.system import System
from dtwin_pde.systems.tangent import Point, tangent_system

_AN_INSTANT = 1e-4  # of a step: even at the start, algebraic unknowns need one to settle


class _Vector(Protocol):
    array: Array


class Function(Protocol):
    """A `dolfinx.fem.Function`, which the core cannot name."""

    x: _Vector


class Moment(NamedTuple):
    """The last sample: its (1, d, u), any signals, the time since the initial belief, its own."""

    acting: Array
    signals: Array
    elapsed: float
    time: float = 0.0


def field_values(model: Model, state: Array, parameters: Array, now: Moment) -> Array:
    """Return all values of the field for a state of `model.small`."""
    assert model.system.field is not None
    values = np.append(parameters, now.signals)
    lifted = model.lift(state, now.acting, values, now.time)
    return model.system.field.at(values).values(lifted, now.acting)


def deviations(
    model: Model,
    estimate: Array,
    centre: Array,
    draws: tuple[Array, Belief],
    now: Moment,
    rows: Matrix,
) -> Array:
    """Return the posterior's root mean square of rows · (values - centre).

    Its parts are the draws' means, their own covariances, and what the basis leaves out of the
    initial state and of the loads. Those last two are estimates, good to a factor of about two.
    """
    system, (parameters, (means, roots)) = model.system, draws
    assert system.field is not None
    means = np.broadcast_to(means[:, :, 0], (len(parameters), means.shape[1]))
    variances = np.zeros(rows.shape[0])
    for draw, mean in zip(parameters, means, strict=True):
        variances += (rows @ (field_values(model, mean, draw, now) - centre)) ** 2 / len(means)

    at = np.append(estimate, now.signals)
    lifting = model.lifting_at(at)
    tangent = _tangent(model, means.mean(axis=0), at, now) if model.basis else system
    columns = [lifting @ square_root((roots @ roots.mT).mean(axis=0))]
    if model.basis and not system.initial_covariance.zero:

        def held(states: Array) -> Array:
            return lifting @ np.column_stack([model.restrict(state) for state in states.T])

        elapsed = max(now.elapsed, _AN_INSTANT * model.step)
        columns.append(system.blocks.gauged(initial_remainder(tangent, at, elapsed, held)))
    if model.basis:
        columns.append(_driven_remainder(model, tangent, means.mean(axis=0), at, now)[:, None])
    reading = rows @ system.field.spread
    for root in columns:
        variances += ((reading @ root[: reading.shape[1]]) ** 2).sum(axis=1)
    return np.sqrt(variances)


def _tangent(model: Model, state: Array, parameters: Array, now: Moment) -> System:
    """Return the full system, or its tangent at this state of the small one."""
    system = model.system
    if system.nonlinear is None:
        return system
    forcing = np.roll(now.acting, len(system.inputs))
    lifted = model.lift(state, now.acting, parameters, now.time)
    return tangent_system(Equations(system, parameters), Point(lifted, forcing), time=now.time)


def _driven_remainder(
    model: Model, tangent: System, state: Array, parameters: Array, now: Moment
) -> Array:
    """Estimate what the loads have put outside the basis, which no sensor need notice.

    The lifted state misses the full equations by a residual. This is the response to that residual
    if it had acted all along, by one backward Euler step that is too short for a mode to grow.
    """
    system, small = model.system, model.small.evaluate(parameters[None])
    forcing, A = np.roll(now.acting, len(system.inputs)), tangent.A.at(parameters)
    if small.nonlinear:
        small = linearised(small, state[None], forcing, now.time)
    rate = model.lifting_at(parameters) @ (small.A[0] @ state + small.G[0] @ forcing)
    lifted = model.lift(state, now.acting, parameters, now.time)
    loads = Equations(system, parameters).rates(lifted, forcing, now.time)
    mass, growth = system.mass(parameters), np.linalg.eigvals(small.A[0]).real.max()
    pole = max(1 / max(now.elapsed, _AN_INSTANT * model.step), 2 * growth)
    return system.blocks.gauged(system.factorize(pole * mass - A).solve(loads - mass @ rate))


def nodal_rows(field: Field) -> Matrix:
    """Map all values to those at the nodes of each part in turn."""
    return sparse.vstack([part.nodal for part in field.parts], format="csr")


def has_point_values(field: Field) -> bool:
    """Whether each unknown is the value of one component at a node."""
    rows = nodal_rows(field)
    return bool(np.all(np.diff(rows.indptr) == 1) and np.allclose(rows.data, 1))
