"""A small model that is as good as the full one, at one parameter vector.

It is the projection onto a rational Krylov space of the actuators, sensors and initial mean,
grown until its responses stop changing. It needs sparse solves only.
"""

import math
from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.reduction.paired_basis import paired, principal_shapes
from dtwin_pde.discretization.reduction.projection import inner_product, new_directions, project
from dtwin_pde.discretization.reduction.responses import Responses, Workload, respond
from dtwin_pde.errors import InputError
from dtwin_pde.systems.system import System

_WHOLE_SPACE = 150  # states; so few are quicker to keep than to search
_MOST_VECTORS = 1200  # a dense model of more is no longer small
_FIRST_CHECK, _CHECK_STRIDE = 6, 3  # blocks; later checks come after a third more


@dataclass(frozen=True)
class Reference:
    """`small` lives on `basis`; `snapshots` are in its coordinates."""

    small: System
    basis: Array
    responses: Responses
    snapshots: Array


def reference(system: System, parameters: Array, workload: Workload, tolerance: float) -> Reference:
    fixed = system.at(parameters)
    product = inner_product(fixed)

    def on(basis: Array) -> Reference:
        if system.second_order:
            basis = paired(principal_shapes(basis, product), product)
        small = project(fixed, basis, product @ basis)
        matrices = small.evaluate(parameters[None])
        if not matrices.finite:
            where = system.parameters.describe(parameters)
            raise InputError(f"the system is not finite at {where}; narrow the prior")
        return Reference(small, basis, *respond(matrices, workload))

    basis = np.empty((system.states, 0))
    if system.states <= _WHOLE_SPACE:
        return on(new_directions(np.eye(system.states), basis, product))

    mass, sensors = fixed.mass(parameters), fixed.C.at(parameters).T.toarray()
    pole = 2 / (workload.step * math.sqrt(workload.samples))
    solver = system.factorize(pole * mass - fixed.A.at(parameters))
    start = exact_directions(fixed, parameters)
    # The random load finds unstable modes that no actuator reaches and no sensor sees.
    anything = np.random.default_rng(0).normal(size=(system.states, 1))
    drives = np.hstack([fixed.G.at(parameters).toarray(), mass @ start[:, :1], anything])
    # One chain serves both sides of a symmetric system. Otherwise the adjoint has its own.
    chains = [("N", np.hstack([drives, sensors]))]
    if not fixed.symmetric:
        chains = [("N", drives), ("T", sensors)]
    spaces = [basis for _ in chains]
    basis = new_directions(start, basis, product)

    latest: Reference | None = None
    depth, next_check = 0, _FIRST_CHECK
    while basis.shape[1] < _MOST_VECTORS:
        for k, (side, loads) in enumerate(chains):
            if loads.shape[1]:
                block = new_directions(solver.solve(loads, side), spaces[k], product)
                spaces[k] = np.hstack([spaces[k], block])
                chains[k] = side, (mass if side == "N" else mass.T) @ block
        depth += 1
        exhausted = not any(loads.shape[1] for _, loads in chains)
        if depth == next_check or exhausted:
            basis = spaces[0]
            for more in (*spaces[1:], start):
                basis = np.hstack([basis, new_directions(more, basis, product)])
            earlier, latest = latest, on(basis)
            allowed = max(tolerance, latest.responses.round_off)
            if exhausted or (earlier and latest.responses.error(earlier.responses) < allowed):
                return latest
            next_check += max(_CHECK_STRIDE, depth // _CHECK_STRIDE)
    raise InputError(
        f"the outputs depend on more than {_MOST_VECTORS} directions of the state, so the system "
        "cannot be reduced; use fewer sensors, a smoother initial belief "
        "(initial.correlation_length), or a larger reduction.tolerance"
    )


def exact_directions(system: System, parameters: Array) -> Array:
    """Return the initial mean and, if the state is uncertain, what the sensors see of it.

    With these in the basis, the first sample has exactly the law that it has at full order.
    """
    mean = system.initial_mean.at(parameters).toarray()
    certain = system.initial_covariance.zero and system.initial_mean.constant
    if certain and system.process_covariance.zero:
        return mean
    solver = system.factorize(inner_product(system))
    return np.hstack([mean, solver.solve(system.C.at(parameters).T.toarray())])
