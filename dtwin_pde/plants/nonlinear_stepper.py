"""One step of a nonlinear plant at full order, with its process noise."""

from __future__ import annotations

import copy
import math

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.integrator import Integrator
from dtwin_pde.discretization.integrator_fields import Anchor
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.plants.steppers import Pieces
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.system import Matrices, System

_PARTS_OF_AN_ODE, _PARTS_OF_A_FIELD = 4, 2  # of a step with process noise
_MOST_GROWTH = 1.0  # in the exponent, over a part
_BRIDGED_UP_TO = 200  # states, since it takes a dense exponential


class NonlinearStepper:
    """Like `ConstrainedStepper`, it carries the momentum if the state can jump.

    Process noise is cut into its mean over each part of a step, and the rest. The mean acts as a
    load. The rest is a Brownian bridge, whose effect on a small system is drawn from the tangent.
    So the law of a linear system comes out exactly, however stiff it is.
    """

    draws = 0  # it takes a generator instead

    def __init__(self, system: System, parameters: Array, step: float, field: Field | None) -> None:
        assert system.nonlinear is not None
        self.equations = Equations(system, parameters)
        self.integrator = Integrator(self.equations, system.nonlinear.tolerance, field)
        self.constraints = self.integrator.constraints
        self._part = system.period or step / (_PARTS_OF_A_FIELD if field else _PARTS_OF_AN_ODE)
        noise, evolving = system.process_covariance, system.blocks.differential
        # White noise on an algebraic equation would have no finite effect.
        self._root = None if noise.zero else evolving @ (evolving.T @ noise.factor(parameters))
        self._bridged = system.is_ode and not system.period and system.states <= _BRIDGED_UP_TO
        self._bridges: dict[float, tuple[Anchor, Array]] = {}

    def __copy__(self) -> NonlinearStepper:
        other = object.__new__(NonlinearStepper)
        vars(other).update(vars(self), integrator=copy.copy(self.integrator), _bridges={})
        return other

    def state(self, carried: Array, forcing: Array, time: float) -> Array:
        return (
            self.integrator.with_momentum(carried, forcing, time) if self.constraints else carried
        )

    def advance(
        self, carried: Array, pieces: Pieces, random: np.random.Generator, time: float
    ) -> Array:
        for length, forcing in pieces:
            state = self.state(carried, forcing, time)
            if self._root is None:
                state = self.integrator.stepped(state, forcing, length, time)
            else:
                count = max(math.ceil(length / self._part - 1e-9), 1)
                for start in time + length / count * np.arange(count):
                    state = self._shaken(Anchor(state, forcing, start), length / count, random)
            carried = self.constraints.momentum(state, forcing) if self.constraints else state
            time += length
        return carried

    def _shaken(self, start: Anchor, length: float, random: np.random.Generator) -> Array:
        assert self._root is not None
        load = self._root @ random.standard_normal(self._root.shape[1]) / math.sqrt(length)
        state = self.integrator.stepped(start.state, start.forcing, length, start.time, load)
        if not self._bridged:
            return state
        anchor = self.integrator.memory.anchor or start
        if self._bridges.get(length, (None,))[0] is not anchor:
            self._bridges[length] = anchor, self._bridge(anchor, length)
        return state + self._bridges[length][1] @ random.standard_normal(len(state))

    def _bridge(self, anchor: Anchor, length: float) -> Array:
        """Return a root of the covariance that white noise adds beyond that of its mean."""
        jacobian = self.equations.rates.slopes(anchor.state, anchor.forcing, anchor.time)[0]
        A, root = (
            np.linalg.solve(dense(self.equations.M), np.nan_to_num(dense(each), False, 0, 0, 0))[
                None
            ]
            for each in (jacobian, self._root)
        )
        # Faster growth does not last for the whole part, as just before a blow-up.
        excess = max(np.linalg.eigvals(A).real.max() - _MOST_GROWTH / length, 0.0)
        A = A - excess * np.eye(A.shape[1])
        unused = np.empty((1, 0, 0))
        exact = discretize(Matrices(A, root, unused, unused, unused, root, unused, unused), length)
        assert exact.noise is not None
        if not np.isfinite(exact.noise).all():
            return np.zeros_like(A[0])
        rest = exact.noise[0] - exact.gain[0] @ exact.gain[0].T / length
        sizes = np.sqrt(abs(exact.noise[0].diagonal()))[:, None]
        scales = np.where(sizes > 0, sizes, 1.0)
        values, vectors = np.linalg.eigh(rest / scales / scales.T)
        return sizes * (vectors * np.sqrt(values.clip(0))) @ vectors.T
