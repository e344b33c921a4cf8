"""What a plan along a changing model steers to, and what it costs to be elsewhere."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.riccati import DISCOUNT, solve_riccati
from dtwin_pde.core.planning.flow import Flow, Tangents
from dtwin_pde.core.planning.layout import Layout
from dtwin_pde.core.planning.programme import PlanningError
from dtwin_pde.core.planning.reaction import accumulated
from dtwin_pde.core.planning.readout import Readout
from dtwin_pde.core.planning.stages import Stages
from dtwin_pde.core.planning.sweeps import matvec
from dtwin_pde.errors import NotStabilizableError
from dtwin_pde.limits import HORIZON
from dtwin_pde.systems.steady import NoSteadyStateError

_LEAK = 1e-10  # gives a neutral mode that is out of reach one equilibrium
_RIDGE = 1e-12  # leaves a target as it is where no freedom is left
_DOUBLINGS = 24


class Rest(NamedTuple):
    """The model over one sample, linearised at `state`, with its weight W and a gain for it."""

    state: Array
    A: Array
    B: Array
    offset: Array
    W: Array
    K: Array

    @property
    def closed(self) -> Array:
        return self.A + self.B @ self.K


@dataclass(frozen=True)
class Goal:
    """The targets at the checks. Beyond the last, e = x - target costs e'Xe + 2 slope · e."""

    states: Array
    outputs: Array
    X: Array
    slope: Array


class Goals:
    """For the model at σ̂. Without set points, the cost of a linear model counts from the origin."""

    def __init__(self, designer: Designer, layout: Layout, flow: Flow, readout: Readout) -> None:
        self._designer, self._layout, self._flow, self._readout = designer, layout, flow, readout
        self._unmeasured = np.pad(
            designer.state_weight(np.zeros((len(readout.noise), layout.sampled))),
            (0, layout.size - layout.sampled),
        )
        self._output_weight = designer.objective.output_weight @ np.eye(len(readout.noise))
        self._steady = lru_cache(2 * HORIZON)(self._steady_state)

    def present(self, gains: Gains, sample: Stages) -> Rest:
        """Return the model about the target of the feedback law, with the gain in force."""
        layout, state = self._layout, np.zeros(self._layout.size)
        if self._designer.points:
            found = None if gains.signals is None else self._found(gains, gains.signals)
            if found is None:
                raise PlanningError("the model has no steady state to steer to")
            state = found
        K = np.pad(layout.working[:, None] * gains.K, ((0, 0), (0, layout.size - layout.sampled)))
        return self._rest(state, sample, K)

    def goal(
        self, gains: Gains, present: Rest, offset: Array, stages: Stages, steps: Tangents | None
    ) -> Goal:
        """The law in force is  u = present.K x + offset.  `steps` are those of a linear model."""
        designer, layout = self._designer, self._layout
        demands = np.hstack([stages.known[:, 1:], stages.setpoints])
        signals = designer.model.small.signals
        steady = (demands == demands[0]).all() and not (signals and signals.timed)
        states, last = np.tile(present.state, (len(demands), 1)), present
        if designer.points:
            for k in np.flatnonzero((demands[1:] != demands[:-1]).any(axis=1)) + 1:
                if (found := self._found(gains, demands[k])) is not None:
                    states[k:] = found
        if not steady:
            beyond = stages.beyond(designer.model.step)
            last = self._with_best_gain(self._rest(states[-1], beyond, present.K))
        if not designer.points:
            assert steps is not None
            states = self._equilibria(steps, last, stages)
        weight = last.W + last.K.T @ designer.input_weight @ last.K
        X, slope = accumulated(last.closed.T, weight, _DOUBLINGS), np.zeros(layout.size)
        if designer.points or designer.objective.tracked:
            # The law's own target allows for what the model keeps getting wrong.
            excess = present.closed @ states[0] + present.B @ offset + present.offset - states[0]
            states = states + _settled(present.closed, excess[:, None])[:, 0]
        else:
            pull = last.W @ states[-1] + last.K.T @ designer.input_weight @ states[-1, layout.last]
            slope = _settled(last.closed.T, pull[:, None])[:, 0] - X @ states[-1]
            idle = np.where(layout.working, 0.0, offset)
            states = np.tile(layout.resting(np.zeros(layout.states), idle), (len(states), 1))
        return Goal(states, self._readout.outputs(states, stages.known), X, slope)

    def costs(
        self, goal: Goal, lengths: Array, track: Array, outputs: Array, C: Array
    ) -> tuple[Array, Array]:
        """Return the forms of a `Quadratic`, for changes of a track with these outputs."""
        size, R, errors = self._layout.size, self._designer.input_weight, track - goal.states
        weighted = C.mT @ self._output_weight
        pulls = matvec(weighted, outputs - goal.outputs) + errors @ self._unmeasured
        # The samples within a stage are shared between its two ends.
        shares = np.append(lengths + 1, 0) / 2 + np.append(0, lengths - 1) / 2
        curvatures = shares[:, None, None] * (weighted @ C + self._unmeasured)
        curvatures[-1] += goal.X
        pulls *= shares[:, None]
        pulls[-1] += goal.X @ errors[-1] + goal.slope
        forms = np.zeros((len(track), size + 1 + len(R), size + 1 + len(R)))
        forms[:, :size, :size] = curvatures
        forms[:, size, :size] = forms[:, :size, size] = pulls
        efforts = track[1:, self._layout.last] - goal.states[:-1, self._layout.last]
        forms[:-1, size + 1 :, size + 1 :] = lengths[:, None, None] * R
        forms[:-1, size, size + 1 :] = forms[:-1, size + 1 :, size] = lengths[:, None] * efforts @ R
        return forms[:-1], forms[-1, : size + 1, : size + 1]

    def _found(self, gains: Gains, demands: Array) -> Array | None:
        return self._steady(tuple(gains.designed_at.tolist()), tuple(demands.tolist()))

    def _steady_state(self, at: tuple[float, ...], demands: tuple[float, ...]) -> Array | None:
        assert self._designer.points is not None
        with suppress(NoSteadyStateError):
            steady = self._designer.points.at(np.array(at), np.array(demands))[0]
            return self._layout.resting(steady.state, steady.forcing[: self._layout.inputs])
        return None

    def _rest(self, state: Array, sample: Stages, K: Array) -> Rest:
        if self._designer.points:  # its steady states take terms in t at 0
            read_at = sample.times[0] if self._flow.matrices.period else sample.times.mean()
            sample = replace(sample, times=sample.times - read_at)
        step = self._flow.tangents(sample, state[None], state[None])
        A, B, offset, _ = (each[0, 0] for each in step)
        C = self._readout.output_slopes(state[None], sample.known[0])[0]
        return Rest(state, A, B, offset, C.T @ self._output_weight @ C + self._unmeasured, K)

    def _with_best_gain(self, rest: Rest) -> Rest:
        with suppress(NotStabilizableError):
            weights = rest.W, self._designer.input_weight
            return rest._replace(K=solve_riccati(DISCOUNT * rest.A, DISCOUNT * rest.B, *weights)[1])
        return rest

    def _equilibria(self, steps: Tangents, last: Rest, stages: Stages) -> Array:
        """Return the target that `Feedforward` would give at each check of a linear model."""
        layout, tracked = self._layout, self._designer.objective.tracked
        parts = zip(steps[:3], (last.A, last.B, last.offset), strict=True)
        A, B, offsets = (np.concatenate([early[:, 0], late[None]]) for early, late in parts)
        # Under feedback, the equilibria are  states + moves · v  for any added input v.
        found = _settled(A + B @ last.K, np.dstack([B, offsets]))
        moves, states = found[..., :-1], found[..., -1]
        weight = np.zeros_like(last.W) if tracked else last.W.copy()
        weight[layout.last, layout.last] += self._designer.input_weight
        scale = np.trace(moves.mT @ weight @ moves, axis1=1, axis2=2) + np.trace(weight)
        if tracked:
            gains = self._readout.output_slopes(states, stages.known)[:, tracked] @ moves
            misses = stages.setpoints - self._readout.outputs(states, stages.known)[:, tracked]
            inverses = moves @ np.linalg.pinv(gains)
            states, moves = states + matvec(inverses, misses), moves - inverses @ gains
        ridges = _RIDGE * scale[:, None, None] * np.eye(layout.inputs)
        curvatures = moves.mT @ weight @ moves + ridges
        pulls = moves.mT @ weight @ states[:, :, None]
        return states - (moves @ np.linalg.solve(curvatures, pulls))[:, :, 0]


def _settled(transition: Array, loads: Array) -> Array:
    """Return the equilibrium of  x⁺ = transition · x + load,  for each column of loads."""
    return np.linalg.solve((1 + _LEAK) * np.eye(transition.shape[-1]) - transition, loads)
