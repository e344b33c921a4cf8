"""The future of a linear plant whose matrices stay as they are, from tables made at each update.

The inputs are  u_k = K y_k + offset + c_k.  With the Riccati solution X as terminal cost, their
cost is that of the Riccati law plus the sum of c_k' (R + B'XB) c_k. So with no limit active, c is
0, and an unstable plant makes no large numbers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.planning.ensemble import Draws
from dtwin_pde.core.planning.extended_state import Extended, extended_state, widened
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.grid import Grid, interpolation
from dtwin_pde.core.planning.linear_spread import LinearSpread, SpreadTables
from dtwin_pde.core.planning.outlook import Course, Situation, Spread
from dtwin_pde.core.planning.preview import Convolution, Preview
from dtwin_pde.core.planning.reaction import accumulated, reaction


class LinearPredictor:
    def __init__(self, designer: Designer, watch: Watch, gains: Gains, draws: Draws | None) -> None:
        model, self._K = designer.model, gains.K
        parameters = draws.parameters if draws else gains.estimate[None]
        held = gains.held if gains.held is not None and np.isnan(gains.held).any() else None
        stack = designer.sampled(parameters, designer.scheme, held)
        twin = Sampled(*(matrices[0] for matrices in vars(stack).values()))
        closed, inputs = twin.A + twin.B @ gains.K, len(gains.K)
        self.grid = grid = Grid.of(
            twin.A, closed, inputs, designer.memory, designer.control.horizon
        )
        self._watched, self._inputs = watch.size, watch.inputs

        acting = gains.K if held is None else np.isnan(held)[:, None] * gains.K
        stage = designer.state_weight(twin.C) + acting.T @ designer.input_weight @ acting
        X = accumulated(closed.T, stage, doublings=24)
        curvature = np.kron(grid.hats.T @ grid.hats, designer.input_weight + twin.B.T @ X @ twin.B)
        self._whitener = np.linalg.cholesky(curvature).T

        system = Extended.of(model, watch, stack, parameters)
        self._readout = system.readout[0, :, : model.small.states]
        self._tables: SpreadTables | None = None
        counted_on = gains.K
        if watch.gauges and designer.control.confidence > 0.5:
            future = reaction(designer, stack, gains.K, draws)
            self._tables = SpreadTables(system, grid, future, model.small.states)
            counted_on = future.K
        self._tabulate(system, gains.K - counted_on, model.small.states)
        foreseeable = designer.objective.tracked or model.system.disturbances
        self._preview = Preview(designer, gains, twin, X, grid.horizon) if foreseeable else None
        self._shift: tuple[Array, Array] = grid.knots, interpolation(grid.knots + 1, grid.knots)

    def outlook(self, now: Situation, offsets: Array | None, last: Course | None) -> LinearOutlook:
        grid, K, state = self.grid, self._K, extended_state(now)
        offset = now.riccati - K @ state[: K.shape[1]]
        begin = np.concatenate([state, offset])
        free = (self._free @ begin).reshape(len(grid.checks), -1)
        states = (self._free_states @ begin).reshape(len(grid.knots), -1)
        drive = (self._free_drive @ begin).reshape(grid.horizon, -1)
        at_knots, changes = offset, None
        if self._preview and (ahead := now.ahead(grid.horizon)):
            added, changes = self._preview.offsets(ahead), np.diff(ahead.known, axis=0)
            moved = self._driven(np.hstack([added, changes]))
            moved = np.vstack([np.zeros_like(moved[0]), moved])
            free = free + moved[grid.checks, : self._watched]
            states = states + moved[grid.knots, self._watched :]
            drive = drive + added + moved[:-1, self._watched :] @ self._extra_gain.T
            at_knots = offset + added[grid.knots]

        start = preferred = self._whitener[:, : len(K)] @ now.probe
        if last:
            if last.samples is not self._shift[0]:
                self._shift = last.samples, interpolation(grid.knots + 1, last.samples)
            corrections = self._shift[1] @ (last.inputs - last.states @ K.T) - at_knots
            start = self._whitener @ corrections.ravel()
        spread = None
        if self._tables:
            present = state, now.regulator.watcher.root, offsets
            spread = LinearSpread(self._tables, present, drive, self._amount_slopes, changes)
        return LinearOutlook(
            grid, free, self._slopes, preferred, start, spread, self._readout, self, states
        )

    def course(self, outlook: LinearOutlook, variables: Array) -> Course:
        moved = (self._course_slopes @ variables).reshape(len(self.grid.knots), -1)
        inputs = outlook.free[self._after_knots, self._inputs] + moved[:, : len(self._K)]
        return Course(self.grid.knots, inputs, outlook.states + moved[:, len(self._K) :])

    def pushed(self, load: Array) -> Array:
        return self._from_load @ load

    def _tabulate(self, system: Extended, extra_gain: Array, own_states: int) -> None:
        """Simulate the loop at σ̂, for each entry of (e, offset) and of ξ.

        The drive is the input, less the part that the feedback of the spread gives.
        """
        grid, (inputs, states), size = self.grid, self._K.shape, system.A.shape[1]
        B, readout = system.B[0, :, :inputs], system.readout[0]
        closed = system.A[0] + B @ widened(self._K, size)
        corrections = np.kron(grid.hats, np.eye(inputs)) @ np.linalg.inv(self._whitener)
        width = size + inputs
        e, added = np.eye(size, width + len(self._whitener)), np.zeros((inputs, width))
        added[:, size:] = np.eye(inputs)
        kept, drives, impulses, loads = {}, [], [], {}
        wanted, load = {*grid.checks.tolist(), *grid.knots.tolist()}, np.zeros((size, own_states))
        for k in range(grid.horizon + 1):
            if k in wanted:
                kept[k], loads[k] = e, load
            if k < grid.horizon:
                step = np.hstack([added, corrections[k * inputs : (k + 1) * inputs]])
                drives.append(step + extra_gain @ e[:states])
                impulses.append(e[:, :size] @ system.B[0])
                e, load = closed @ e + B @ step, load + e[:, :own_states]

        watched = readout @ np.array([kept[k] for k in grid.checks])
        at_knots, drive = np.array([kept[k][:states] for k in grid.knots]), np.array(drives)
        self._free, self._free_states, self._free_drive = (
            table[:, :, :width].reshape(-1, width) for table in (watched, at_knots, drive)
        )
        self._slopes = watched[:, :, width:].copy()
        self._after_knots = np.searchsorted(grid.checks, grid.knots + 1)
        planned = self._slopes[self._after_knots, self._inputs], at_knots[:, :, width:]
        self._course_slopes = np.concatenate(planned, axis=1).reshape(-1, len(self._whitener))
        self._from_load = readout @ np.array([loads[k] for k in grid.checks])
        self._driven = Convolution(np.vstack([readout, np.eye(states, size)]) @ np.array(impulses))
        self._extra_gain = extra_gain
        lags = self._tables.from_inputs if self._tables else None
        self._amount_slopes = lags.amounts(drive[:, :, width:]) if lags else np.empty(0)


@dataclass
class LinearOutlook:
    grid: Grid
    free: Array
    slopes: Array
    preferred: Array
    start: Array
    spread: Spread | None
    readout: Array
    predictor: LinearPredictor
    states: Array

    def course(self, variables: Array) -> Course:
        return self.predictor.course(self, variables)

    def pushed(self, load: Array) -> Array:
        return self.predictor.pushed(load)

    def about(self, variables: Array) -> None:
        return None
