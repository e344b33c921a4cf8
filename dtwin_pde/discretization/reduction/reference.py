"""A small model that is as good as the full one, at one parameter vector.

It is the projection onto a rational Krylov space of the actuators, sensors and initial mean,
grown until its responses stop changing. It needs sparse solves only.
"""

import math
from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.reduction.companions import Projector
from dtwin_pde.discretization.reduction.directions import allowed_directions, new_directions
from dtwin_pde.discretization.reduction.paired_basis import is_paired, paired, principal_shapes
from dtwin_pde.discretization.reduction.projection import Projection
from dtwin_pde.discretization.reduction.responses import (
    Responses,
    Snapshots,
    Workload,
    responses_of,
    unbiased_ode,
)
from dtwin_pde.errors import InputError
from dtwin_pde.systems.constraints import Constraints
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.system import System

_WHOLE_SPACE = 150  # states; so few are quicker to keep than to search
_MOST_VECTORS = 1200  # a dense model of more is no longer small
_SAME_GROWTH = 1e-3
_FAST_POLE = 4.0  # per step, for the thin layers that a jump leaves
_FIRST_CHECK, _CHECK_STRIDE = 6, 3  # blocks; later checks come after a third more


@dataclass(frozen=True)
class Reference:
    """`small` is the `projection` onto `basis`; `snapshots` are in its coordinates."""

    small: System
    basis: Array
    projection: Projection
    responses: Responses
    snapshots: Snapshots


def reference(system: System, parameters: Array, workload: Workload, tolerance: float) -> Reference:
    fixed = system.at(parameters)
    product, differential = fixed.inner_product, fixed.blocks.differential
    constraints, size = Constraints(fixed, parameters), differential.shape[1]
    projector, pairs = Projector(fixed, parameters, fields=False), is_paired(system)

    def on(basis: Array) -> Reference:
        if pairs:
            basis = paired(principal_shapes(basis, product), product)
        projection = projector.onto(basis)
        small = projection.apply(fixed)
        found = responses_of(unbiased_ode(small), parameters, workload)
        if found is None:
            where = system.parameters.describe(parameters)
            raise InputError(f"the system is not finite at {where}; narrow the prior")
        return Reference(small, basis, projection, *found)

    basis = np.empty((size, 0))
    if size <= _WHOLE_SPACE:
        return on(allowed_directions(fixed, np.eye(size), basis, product))

    mass, sensors = constraints.M, fixed.C.at(parameters).T.toarray()
    poles = [2 / math.sqrt(workload.samples)] + ([] if fixed.is_ode else [_FAST_POLE])
    solvers = [system.factorize(pole / workload.step * mass - constraints.A) for pole in poles]
    start = exact_directions(fixed, parameters)
    # The random load finds unstable modes that no actuator reaches and no sensor sees.
    anything = differential @ np.random.default_rng(0).normal(size=(size, 1))
    moving = start[:, : 1 if fixed.is_ode else 1 + fixed.G.shape[1]]
    drives = np.hstack([constraints.G.toarray(), mass @ constraints.completed(moving), anything])
    # One chain serves both sides of a symmetric system. Otherwise the adjoint has its own.
    chains = [("N", np.hstack([drives, sensors]))]
    if fixed.structure or not fixed.symmetric:
        chains = [("N", drives), ("T", sensors)]
    spaces, fresh = [basis for _ in chains], list[Array]()

    latest: Reference | None = None
    depth, next_check = 0, _FIRST_CHECK
    while basis.shape[1] < _MOST_VECTORS:
        for k, (side, loads) in enumerate(chains):
            if loads.shape[1]:
                block = differential.T @ solvers[depth % len(poles)].solve(loads, side)
                if depth:  # from here on, the solves themselves keep the constraints
                    block = new_directions(block, spaces[k], product)
                else:
                    block = allowed_directions(fixed, block, spaces[k], product)
                spaces[k] = np.vstack([spaces[k].T, block.T]).T
                fresh.append(block)
                loads = (
                    mass @ constraints.completed(block)
                    if side == "N"
                    else mass.T @ (differential @ block)
                )
                chains[k] = side, loads
        depth += 1
        exhausted = not any(loads.shape[1] for _, loads in chains)
        if depth == next_check or exhausted:
            more = np.hstack([*fresh, start[:, : 0 if latest else None]])
            basis = np.hstack([basis, allowed_directions(fixed, more, basis, product)])
            fresh = []
            earlier, latest = latest, on(basis)
            if exhausted or (earlier and _agree(earlier, latest, workload, tolerance)):
                return latest
            next_check += max(_CHECK_STRIDE, depth // _CHECK_STRIDE)
    raise InputError(
        f"the outputs depend on more than {_MOST_VECTORS} directions of the state, so the system "
        "cannot be reduced; use fewer sensors, a smoother initial belief "
        "(initial.correlation_length), or a larger reduction.tolerance"
    )


def _agree(earlier: Reference, latest: Reference, workload: Workload, tolerance: float) -> bool:
    """A projection can invent growth. Its discount then hides all errors, but it does not last."""
    before, now = earlier.responses, latest.responses
    duration = workload.step * workload.samples
    steady = abs(now.discount - before.discount) <= _SAME_GROWTH * (now.discount + 10 / duration)
    return steady and now.error(before) < max(tolerance, now.round_off)


def exact_directions(system: System, parameters: Array) -> Array:
    """Return the initial mean, the state's jumps under steps and what the sensors see of it.

    With these in the basis, the first sample has exactly the law that it has at full order. The
    sensors are left out if the state is certain.
    """
    mean, sensors = (
        system.initial_mean.at(parameters).toarray(),
        system.C.at(parameters).T.toarray(),
    )
    certain = system.initial_covariance.zero and system.initial_mean.constant
    certain &= system.process_covariance.zero
    if system.is_ode:
        return (
            mean
            if certain
            else np.hstack([mean, system.factorize(system.inner_product).solve(sensors)])
        )
    constraints, width = Constraints(system, parameters), system.G.shape[1]
    before = system.initial_forcing or ParametricMatrix((width, 1))
    momentum = constraints.momentum(mean, before.at(parameters).toarray())
    found = [constraints.state(momentum, np.zeros((width, 1))), constraints.jumps()]
    if not certain:
        found.append(constraints.readers(sensors))
    return system.blocks.differential.T @ np.hstack(found)
