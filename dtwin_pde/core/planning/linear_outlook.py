"""The future of a linear plant whose matrices stay as they are, from tables made at each update.

With the Riccati solution X as terminal cost, inputs  u_k = K y_k + offset + c_k  cost as much as
the Riccati law, plus the sum of c_k' (R + B'XB) c_k. So with no limit active, the plan is that law.

The plan's own variables are u - G y at the knots, where G is the least feedback that stabilises.
So an unstable plant makes no large numbers, and a stable one can hold an input at its limit.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.riccati import DISCOUNT, solve_riccati, spectral_radius
from dtwin_pde.core.control.targets import Feedforward
from dtwin_pde.core.planning.ensemble import Draws
from dtwin_pde.core.planning.extended_state import Extended, extended_state
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.grid import Grid, interpolation
from dtwin_pde.core.planning.linear_responses import Responses
from dtwin_pde.core.planning.linear_spread import LinearSpread, SpreadTables
from dtwin_pde.core.planning.outlook import Course, Situation, Spread
from dtwin_pde.core.planning.preview import Preview
from dtwin_pde.core.planning.reaction import accumulated, reaction
from dtwin_pde.errors import NotStabilizableError


class LinearPredictor:
    def __init__(self, designer: Designer, watch: Watch, gains: Gains, draws: Draws | None) -> None:
        model, control, self._K = designer.model, designer.control, gains.K
        parameters = draws.parameters if draws else gains.estimate[None]
        held = gains.worked_around
        stack = designer.sampled(parameters, designer.scheme, held)
        twin = Sampled(*(matrices[0] for matrices in vars(stack).values()))
        closed = twin.A + twin.B @ gains.K
        self.grid = grid = Grid.of(twin.A, closed, designer)

        acting = gains.K if held is None else np.isnan(held)[:, None] * gains.K
        stage = designer.state_weight(twin.C) + acting.T @ designer.input_weight @ acting
        X = accumulated(closed.T, stage, doublings=24)
        foreseeable = designer.objective.tracked or model.system.disturbances
        self._preview = Preview(designer, gains, twin, X, grid.horizon) if foreseeable else None

        system = Extended.of(model, watch, stack, parameters)
        self._G = _least_feedback(twin, designer.input_weight, gains.K)
        self._unstable = bool(self._G.any())
        self._tables: SpreadTables | None = None
        counted_on = self._G
        if watch.gauges and control.confidence > 0.5:
            future = reaction(
                designer, stack, gains.K, draws, _steady_input(designer, gains, draws)
            )
            self._tables = SpreadTables(
                system, grid, future, model.small.states, bool(watch.coordinates)
            )
            counted_on = future.K
        self._drive_gain = self._G - counted_on
        responses = Responses(system, grid, self._G, model.small.states)
        self._watched, self._inputs = watch.size, watch.inputs
        self._readout = system.readout[0, :, : model.small.states]
        self._from_load, self._from_changes = responses.from_load, responses.from_changes
        curvature = designer.input_weight + twin.B.T @ X @ twin.B
        self._tabulate(responses, curvature, control.horizon or grid.horizon)
        self._shift: tuple[Array, Array] = grid.knots, interpolation(grid.knots + 1, grid.knots)

    def outlook(self, now: Situation, offsets: Array | None, last: Course | None) -> LinearOutlook:
        grid, K, state = self.grid, self._K, extended_state(now)
        offset = now.riccati - K @ state[: K.shape[1]]
        free = (self._free @ state).reshape(len(grid.checks), -1)
        states = (self._free_states @ state).reshape(len(grid.knots), -1)
        preferred = self._free_preferred @ np.concatenate([state, offset])
        wanted, changes, forecast = now.riccati + now.probe, None, 0.0
        if self._preview and (ahead := now.ahead(grid.horizon)):
            added, changes = self._preview.offsets(ahead), np.diff(ahead.known, axis=0)
            moved = self._from_changes(changes)
            watched, forced = np.split(np.vstack([0 * moved[0], moved]), [self._watched], axis=1)
            free, states = free + watched[grid.checks], states + forced[grid.knots]
            preferred += self._projection @ (added + forced[:-1] @ (K - self._G).T).ravel()
            wanted, forecast = wanted + added[0], forced[:-1] @ self._drive_gain.T
        # Sparse knots follow the Riccati law only nearly, but its first input must be exact.
        first = free[1, self._inputs] + self._slopes[1, self._inputs] @ preferred
        start = preferred = preferred + self._to_first @ (wanted - first)

        if last:
            if last.samples is not self._shift[0]:
                self._shift = last.samples, interpolation(grid.knots + 1, last.samples)
            shifted = self._shift[1] @ (last.inputs - last.states @ self._G.T)
            start = self._whitener @ shifted.ravel()
        spread = None
        if self._tables:
            drive = None
            if offsets is not None:
                drive = (self._free_drive @ state).reshape(grid.horizon, -1) + forecast
            present = state, now.regulator.watcher.root, offsets
            spread = LinearSpread(self._tables, present, drive, self._amount_slopes, changes)
        return LinearOutlook(
            grid,
            free,
            self._slopes,
            preferred,
            start,
            spread,
            self._readout,
            self._unstable,
            self,
            states,
        )

    def course(self, outlook: LinearOutlook, variables: Array) -> Course:
        moved = (self._course_slopes @ variables).reshape(len(self.grid.knots), -1)
        inputs = outlook.free[self.grid.steered, self._inputs] + moved[:, : len(self._K)]
        return Course(self.grid.knots, inputs, outlook.states + moved[:, len(self._K) :])

    def pushed(self, load: Array) -> Array:
        return self._from_load @ load

    def _tabulate(self, responses: Responses, curvature: Array, costed: int) -> None:
        """Change to variables in which the cost of the first `costed` samples is a distance."""
        grid, inputs, size = self.grid, len(self._K), responses.size
        root = np.linalg.cholesky(curvature).T * (np.arange(grid.horizon) < costed)[:, None, None]
        corrections = responses.inputs(self._G - self._K)
        weighted = (root @ corrections[:, :, size:]).reshape(grid.horizon * inputs, -1)
        orthogonal, self._whitener = np.linalg.qr(weighted)
        back = linalg.solve_triangular(self._whitener, np.eye(len(self._whitener)))
        projection = root.mT @ orthogonal.reshape(grid.horizon, inputs, -1)
        self._projection = projection.reshape(len(orthogonal), -1).T
        from_state = -self._projection @ corrections[:, :, :size].reshape(-1, size)
        self._free_preferred = np.hstack([from_state, projection.sum(axis=0).T])

        tables = responses.watched, responses.states, responses.inputs(self._drive_gain)
        self._free, self._free_states, self._free_drive = (
            np.ascontiguousarray(table[:, :, :size]).reshape(-1, size) for table in tables
        )
        self._slopes, states, drive = (table[:, :, size:] @ back for table in tables)
        self._to_first = np.linalg.pinv(self._slopes[1, self._inputs])
        planned = np.concatenate([self._slopes[grid.steered, self._inputs], states], axis=1)
        self._course_slopes = planned.reshape(-1, len(back))
        lags = self._tables.from_inputs if self._tables else None
        self._amount_slopes = lags.amounts(drive) if lags else np.empty(0)


@dataclass
class LinearOutlook:
    grid: Grid
    free: Array
    slopes: Array
    preferred: Array
    start: Array
    spread: Spread | None
    readout: Array
    precarious: bool
    predictor: LinearPredictor
    states: Array

    def course(self, variables: Array) -> Course:
        return self.predictor.course(self, variables)

    def pushed(self, load: Array) -> Array:
        return self.predictor.pushed(load)

    def about(self, variables: Array) -> None:
        return None


def _steady_input(designer: Designer, gains: Gains, draws: Draws | None) -> Array | None:
    """Return the input that holds the case's set points, unless the disturbances are unknown."""
    inputs = len(gains.K)
    if draws is None and designer.model.system.disturbances:
        return None
    demands = np.append(draws.forcing[inputs:] if draws else 1.0, designer.objective.setpoint)
    return Feedforward(designer, gains).target_map()[-inputs:] @ demands


def _least_feedback(twin: Sampled, input_weight: Array, otherwise: Array) -> Array:
    A, B = DISCOUNT * twin.A, DISCOUNT * twin.B
    if spectral_radius(A) < 1:
        return np.zeros_like(otherwise)
    with suppress(NotStabilizableError):
        return solve_riccati(A, B, np.zeros_like(A), input_weight)[1]
    return otherwise
