"""The tangent of a nonlinear system at full order, in deviations from a state and a forcing."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.control.riccati import solve_riccati
from dtwin_pde.discretization.elimination import solved
from dtwin_pde.discretization.reduction.reference import reference
from dtwin_pde.discretization.reduction.responses import Workload, unbiased_ode
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.errors import NotStabilizableError
from dtwin_pde.systems.covariance import square_root
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.parametric import ParametricMatrix, dense
from dtwin_pde.systems.steady import before_start, initial_state
from dtwin_pde.systems.system import System

_ROUND_OFF = 1e-7  # of a state: what Newton's method may leave between two that are the same
_DISCOUNT = 1 - 1e-5  # so that a neutral mode out of reach is left alone
_PER_STEP = 0.3  # the most that a growing mode may turn or grow while an input is held


class Point(NamedTuple):
    """A full state, and the (u, 1, d) that it goes with."""

    state: Array
    forcing: Array


class Feedback(NamedTuple):
    """u = its value at the `target` + on_state · δy + on_forcing · δw."""

    target: Point
    on_state: Array
    on_forcing: Array

    def __call__(self, now: Point) -> Array:
        state, forcing = (mine - wanted for mine, wanted in zip(now, self.target, strict=True))
        inputs = self.target.forcing[: len(self.on_state)]
        return inputs + self.on_state @ state + self.on_forcing @ forcing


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


def tangent_system(equations: Equations, at: Point, start: Point, time: float = 0.0) -> System:
    """Return the linear system of δy under (δu, 1, δd), which reads the outputs themselves."""
    system, fixed = equations.system.at(equations.parameters), ParametricMatrix.fixed
    inputs = len(system.inputs)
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


class Tangent:
    """A small model that is as good as the `system` of `tangent_system`, and what it can tell."""

    def __init__(
        self, system: System, parameters: Array, at: Point, workload: Workload, tolerance: float
    ) -> None:
        self.system, self.at, self._parameters = system, at, parameters
        self.reference = reference(system, parameters, workload, tolerance)
        self.matrices = unbiased_ode(self.reference.small).evaluate(parameters[None])
        self.unstable = self.reference.responses.grows(workload)

    @cached_property
    def lifting(self) -> Array:
        return self.reference.projection.trial @ self._maps[0]

    @property
    def longest_step(self) -> float:
        """For which an input may be held, if feedback is to stabilise it."""
        rates = np.linalg.eigvals(self.matrices.A[0])
        return _PER_STEP / abs(rates[rates.real > 0]).max() if self.unstable else np.inf

    def noise_root(self, step: float) -> Array:
        """Return a root of the covariance that the process noise adds to the state in one step."""
        noise = discretize(self.matrices, step).noise
        assert noise is not None
        return self.lifting @ np.nan_to_num(square_root(noise[0]))

    def feedback(self, objective: Objective, step: float) -> Feedback | None:
        """Return the Riccati feedback on the whole state, if there is one."""
        inputs, C, lifting = len(self.system.inputs), self.matrices.C[0], self.lifting
        motion = discretize(replace(self.matrices, noise_root=None), step)
        A, B = _DISCOUNT * motion.transition[0], _DISCOUNT * motion.gain[0, :, :inputs]
        Q = C.T @ (objective.output_weight @ C) + lifting.T @ (objective.state_weight @ lifting)
        try:
            K = solve_riccati(A, B, (Q + Q.T) / 2, dense(objective.input_weight))[1]
        except NotStabilizableError:
            return None
        dual, jump = self.reference.projection.dual[:, : len(A)], self._maps[1][: len(A)]
        return Feedback(self.at, K @ dual.T, -K @ jump)

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        found = solved(self.reference.small, self._parameters[None])
        return found.from_state()[0], found.from_forcing()[0]
