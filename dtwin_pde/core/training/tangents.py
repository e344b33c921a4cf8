"""What training takes from the tangent of a nonlinear system: its feedback and its noise."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.control.riccati import DISCOUNT, solve_riccati
from dtwin_pde.discretization.elimination import solved
from dtwin_pde.discretization.reduction.reference import reference
from dtwin_pde.discretization.reduction.responses import Workload, unbiased_ode
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.errors import NotStabilizableError
from dtwin_pde.systems.covariance import square_root
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.system import System
from dtwin_pde.systems.tangent import Point

_PER_STEP = 0.3  # the most that a growing mode may turn or grow while an input is held


class Feedback(NamedTuple):
    """u = its value at the `target` + on_state · δy + on_forcing · δw."""

    target: Point
    on_state: Array
    on_forcing: Array

    def __call__(self, now: Point) -> Array:
        state, forcing = (mine - wanted for mine, wanted in zip(now, self.target, strict=True))
        inputs = self.target.forcing[: len(self.on_state)]
        return inputs + self.on_state @ state + self.on_forcing @ forcing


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
        A, B = DISCOUNT * motion.transition[0], DISCOUNT * motion.gain[0, :, :inputs]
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
