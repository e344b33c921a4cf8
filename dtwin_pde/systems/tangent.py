"""The tangent of a nonlinear system at full order, in deviations from a state and a forcing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.parametric import ParametricMatrix, dense
from dtwin_pde.systems.steady import before_start, initial_state
from dtwin_pde.systems.system import System

_ROUND_OFF = 1e-7  # of a state: what Newton's method may leave between two that are the same


class Point(NamedTuple):
    """A full state, and the (u, 1, d) that it goes with."""

    state: Array
    forcing: Array


def initial_point(system: System, parameters: Array) -> Point:
    """Return the mean of the initial belief. It may not obey the constraints yet."""
    assert system.nonlinear is not None
    forcing = np.zeros(system.G.shape[1])
    if system.nonlinear.starts_steady:
        forcing = before_start(system).forcing
    elif system.initial_forcing:
        forcing = dense(system.initial_forcing.at(parameters))[:, 0]
    return Point(initial_state(system, parameters), forcing)


def difference(state: Array, other: Array) -> Array:
    """Return 0 for round-off, which would otherwise count as a direction."""
    change = state - other
    return change * (np.linalg.norm(change) > _ROUND_OFF * np.linalg.norm(state))


def tangent_system(
    equations: Equations, at: Point, start: Point | None = None, time: float = 0.0
) -> System:
    """Return the linear system of δy under (δu, 1, δd), which reads the outputs themselves."""
    system, fixed = equations.system.at(equations.parameters), ParametricMatrix.fixed
    inputs, start = len(system.inputs), start or at
    varying = np.arange(len(at.forcing)) != inputs
    A, G = equations.rates.slopes(*at, time)
    C, H = equations.outputs.slopes(*at)
    G, H = G * varying, np.where(varying, H, equations.outputs(*at)[:, None])
    rate = system.G_rate and system.G_rate @ fixed(sparse.diags_array(1.0 * varying, format="csr"))
    return replace(
        system,
        A=fixed(A),
        B=fixed(sparse.csr_array(G[:, :inputs])),
        F=fixed(sparse.csr_array(G[:, inputs:])),
        C=fixed(C),
        D=fixed(H[:, inputs:]),
        E=None,
        E_boundary=fixed(H[:, :inputs]) if system.feedthrough else None,
        G_rate=rate,
        initial_mean=fixed(difference(start.state, at.state)[:, None]),
        initial_forcing=rate and fixed(((start.forcing - at.forcing) * varying)[:, None]),
        nonlinear=None,
    )
