"""The future of a plant that is nonlinear, or whose matrices follow signals.

The model is linearised along the last plan. A Riccati recursion over those tangents gives gains
K_k, the Gauss-Newton step, and a curvature L_k L_k' for each stage. The inputs then change by

    K_k δx_k + step_k + L_k'⁻¹ ξ_k,

which costs |ξ|² more than the least. Rounds of this go on until the tangents hold along the plan.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.planning.along_spread import Hedge
from dtwin_pde.core.planning.ensemble import Draws
from dtwin_pde.core.planning.flow import Flow, Layout, Tangents
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.goal import Goal, Goals, Rest
from dtwin_pde.core.planning.grid import SMALL, Grid
from dtwin_pde.core.planning.outlook import Ahead, Course, Situation, Spread
from dtwin_pde.core.planning.programme import PlanningError
from dtwin_pde.core.planning.readout import Readout
from dtwin_pde.core.planning.stages import Stages, staged
from dtwin_pde.core.planning.sweeps import backward, forward, matvec
from dtwin_pde.core.planning.track import Track, continued

_ROUNDS, _TRIALS = 10, 6
_NEAR, _FAR = 1e-3, 2e-2  # the share of a state's range by which tangents may err, now and last
_OF_DOUBT, _OF_TOLERANCE = 0.1, 10.0  # and of its standard deviation, and of `time.tolerance`
_TRUSTED, _SLIGHT = 0.5, 0.02  # errors that allow a step, as a share of it or of the range


class _Anchor(NamedTuple):
    """What depends on the law in force alone. `caution` is as in `Hedge`."""

    key: bytes
    rest: Rest
    grid: Grid
    caution: float


class AlongPredictor:
    def __init__(self, designer: Designer, watch: Watch, gains: Gains, draws: Draws | None) -> None:
        model, self.designer = designer.model, designer
        self.layout = layout = Layout(designer, gains.held)
        self.hedge: Hedge | None = None
        if watch.gauges and designer.control.confidence > 0.5:
            self.hedge = Hedge(designer, watch, layout, gains.estimate, draws)
        estimate = gains.estimate[None]
        self.flow = Flow(designer, layout, estimate, self.hedge and self.hedge.noise_root)
        self.readout = Readout(model, watch, layout, self.flow.matrices, estimate)
        self.goals = Goals(designer, layout, self.flow, self.readout)
        self.outputs = slice(watch.field.start)
        self._anchor: _Anchor | None = None

    def outlook(self, now: Situation, offsets: Array | None, last: Course | None) -> AlongOutlook:
        layout, anchor, start = self.layout, self._anchored(now), self._state(now)
        grid, rest = anchor.grid, anchor.rest
        stages = self._stages(now, grid.checks, now.ahead(grid.horizon))
        steps = self.flow.tangents(stages, start, start) if self.flow.linear else None
        offset = now.riccati - rest.K @ start
        goal = self.goals.goal(now.regulator.gains, rest, offset, stages, steps)
        task = Task(self, now, offsets, anchor, stages, goal, steps)
        track = task.track(continued(layout, last, start, grid.checks)) if last else None
        return AlongOutlook(task, track if track and track.finite else task.first_track(start))

    def _state(self, now: Situation) -> Array:
        layout, past = self.layout, now.sample.past[:, 1:]
        state = layout.resting(now.regulator.observer.mean, now.previous)
        older = past.ravel()[: layout.size - layout.last.stop]
        state[layout.last.stop : layout.last.stop + len(older)] = older
        return state

    def _stages(self, now: Situation, checks: Array, ahead: Ahead | None) -> Stages:
        ahead = ahead or Ahead(now.known[None], now.setpoint[None])
        return Stages.of(checks, now.sample.time, self.designer.model.step, ahead)

    def _anchored(self, now: Situation) -> _Anchor:
        gains, designer, layout = now.regulator.gains, self.designer, self.layout
        signals = () if gains.signals is None else gains.signals
        key = np.concatenate([gains.K.ravel(), gains.designed_at, signals, now.known]).tobytes()
        if self._anchor is None or self._anchor.key != key:
            sample, stated = self._stages(now, np.arange(2), None), designer.control.horizon
            rest, own = self.goals.present(gains, sample), np.s_[: layout.sampled, : layout.sampled]
            usual = Grid.of(rest.A[own], rest.closed[own], layout.inputs, designer.memory, stated)
            small = layout.states <= SMALL
            grid = staged(
                usual.horizon, layout.inputs, designer.memory, small=small, stated=bool(stated)
            )
            caution = self.hedge.caution(rest, sample) if self.hedge else 1.0
            self._anchor = _Anchor(key, rest, grid, caution)
        return self._anchor


@dataclass(frozen=True)
class Task:
    """What the rounds of one sample share. `steps` are the maps of a linear model."""

    predictor: AlongPredictor
    now: Situation
    offsets: Array | None
    anchor: _Anchor
    stages: Stages
    goal: Goal
    steps: Tangents | None

    def track(self, states: Array) -> Track:
        inputs, ends = states[1:, self.predictor.layout.last], np.full_like(states[1:], np.nan)
        for k in range(len(ends)):
            ends[k] = self._after(k, states[k], inputs[k])
            if not np.isfinite(ends[k, 0]):
                break
        return self._watched(states, ends)

    def first_track(self, start: Array) -> Track:
        """Follow the clipped Riccati loop. If that blows up, jump to the targets."""
        layout, objective = self.predictor.layout, self.predictor.designer.objective
        targets = self.goal.states
        aimed = layout.track(start, targets[1:, : layout.states], targets[:-1, layout.last])
        resting = self._watched(targets, targets[1:])
        sweep = backward(*self.linearised(resting)[1:])
        states, changes = aimed.copy(), objective.rates * self.predictor.designer.model.step
        for k, length in enumerate(self.stages.lengths):
            inputs = targets[k, layout.last] + sweep.gains[k] @ (states[k] - targets[k])
            before = states[k, layout.last]
            inputs = inputs.clip(before - length * changes, before + length * changes)
            states[k + 1] = self._after(k, states[k], inputs.clip(objective.low, objective.high))
            if not np.isfinite(states[k + 1]).all():
                break
        else:
            return self._watched(states, states[1:])
        if not (track := self.track(aimed)).finite:
            raise PlanningError("the model blows up within a sample")
        return track

    def linearised(self, track: Track) -> tuple[Tangents, Array, Array, Array, Array, Array]:
        """Return the tangents along a track, followed by the arguments of `backward`."""
        predictor, outputs = self.predictor, self.predictor.outputs
        steps = self.steps or predictor.flow.tangents(self.stages, track.states, track.ends)
        seen = track.watched[:, outputs], track.readouts[:, outputs]
        costs = predictor.goals.costs(self.goal, self.stages.lengths, track.states, *seen)
        return steps, steps.A[:, 0], steps.B[:, 0], track.gaps, *costs

    def _after(self, k: int, state: Array, inputs: Array) -> Array:
        if steps := self.steps:
            return steps.A[k, 0] @ state + steps.B[k, 0] @ inputs + steps.offset[k, 0]
        return self.predictor.flow.after(self.stages, k, state[None], inputs)[0]

    def _watched(self, states: Array, ends: Array) -> Track:
        watched, readouts = self.predictor.readout.along(self.stages, states[:, None])
        return Track(states, ends, watched[:, 0], readouts[:, 0])


class AlongOutlook:
    """One round. `earlier` is the step that the last one proposed, and the share that it took."""

    def __init__(
        self, task: Task, track: Track, rounds: int = 1, earlier: tuple[Array, float] | None = None
    ) -> None:
        self._task, self._track, self._rounds, self._earlier = task, track, rounds, earlier
        self._layout = layout = task.predictor.layout
        self.grid, self._share = task.anchor.grid, 1.0
        steps, A, B, gaps, costs, terminal = task.linearised(track)
        sweep, count = backward(A, B, gaps, costs, terminal), len(A)
        self._closed = A + B @ sweep.gains
        loads = np.zeros((count, layout.size, count, layout.inputs))
        loads[np.arange(count), :, np.arange(count)] = B @ np.linalg.inv(sweep.roots).mT
        unforced = gaps + matvec(B, sweep.offsets)
        # The change of x at each check, as a function of (1, ξ).
        self._moves = forward(
            self._closed, np.dstack([unforced, loads.reshape(count, layout.size, -1)])
        )
        if not np.isfinite(self._moves).all():
            raise PlanningError("the prediction is not finite")
        self.free = track.watched + matvec(track.readouts, self._moves[:, :, 0])
        self.slopes = track.readouts @ self._moves[:, :, 1:]
        self.readout = track.readouts[0, :, : layout.states]
        self.start = -matvec(sweep.roots.mT, sweep.offsets).ravel()
        self.preferred = np.pad(task.now.probe @ sweep.roots[0], (0, (count - 1) * layout.inputs))
        self.spread: Spread | None = None
        if hedge := task.predictor.hedge:
            gains = sweep.gains
            if task.anchor.caution > 1:
                costs[:, -layout.inputs :, -layout.inputs :] *= task.anchor.caution
                gains = backward(A, B, gaps, costs, terminal).gains
            start = task.now.regulator.watcher.root, task.offsets
            self.spread = hedge.spread(task.stages, track, steps, gains, self._moves, start)

    def course(self, variables: Array) -> Course:
        states = self._track.states + self._share * (self._moves @ np.append(1.0, variables))
        inputs = states[1:, self._layout.last]
        inputs = np.vstack([inputs, inputs[-1]])
        return Course(self.grid.checks, inputs, states[:, : self._layout.states])

    def pushed(self, load: Array) -> Array:
        loads = self._task.stages.lengths[:, None] * np.pad(
            load, (0, self._layout.size - len(load))
        )
        return matvec(self._track.readouts, forward(self._closed, loads))

    def about(self, variables: Array) -> AlongOutlook | None:
        """Go as far towards that plan as the tangents can be trusted."""
        task, share = self._task, 1.0
        if task.steps:
            return None
        step = self._moves @ np.append(1.0, variables)
        change = self._compared(step)
        for _ in range(_TRIALS):
            trial = task.track(self._track.states + share * step)
            errors, (ranges, blur) = np.abs(self._errors(trial, step, share)), self._scales(trial)
            allowed = _NEAR + _FAR * self.grid.checks[:, None] / self.grid.horizon
            if share == 1 and trial.finite and (errors <= allowed * ranges + blur).all():
                return None
            error, size = ((each / (ranges + blur)).max() for each in (errors, np.abs(change)))
            trusted = max(_TRUSTED * share * size, _SLIGHT) / error if trial.finite else 0.0
            steadying = self._steadying(change, ranges + blur)
            if trusted >= 1 and not share > steadying:
                break
            share = min(share * np.clip(0.8 * trusted, 0.2, 1.0), steadying)
        else:
            raise PlanningError("the model is too far from linear along any plan that was tried")
        if self._rounds < _ROUNDS:
            return AlongOutlook(task, trial, self._rounds + 1, (change, share))
        self._share = share
        return None

    def _compared(self, step: Array) -> Array:
        """Return what a small change of x does to the states of the model, and to its outputs."""
        seen = self._track.readouts[:, self._task.predictor.outputs]
        return np.hstack([step[:, : self._layout.states], matvec(seen, step)])

    def _errors(self, trial: Track, step: Array, share: float) -> Array:
        """Return how far those would be from their prediction, if the plan were followed."""
        track, outputs = self._track, self._task.predictor.outputs
        errors = self._compared(forward(self._closed, trial.gaps - (1 - share) * track.gaps))
        expected = track.watched + share * matvec(track.readouts, step)
        errors[:, self._layout.states :] += (trial.watched - expected)[:, outputs]
        return errors

    def _scales(self, trial: Track) -> tuple[Array, Array]:
        """Return their ranges over both tracks, and the errors that are too small to matter."""
        task, states = self._task, self._layout.states
        values = np.vstack(
            [
                np.hstack([each.states[:, :states], each.watched[:, task.predictor.outputs]])
                for each in (self._track, trial)
            ]
        )
        nonlinear, root = (
            task.predictor.designer.model.small.nonlinear,
            task.now.regulator.watcher.root,
        )
        assert nonlinear is not None
        doubts = np.linalg.norm(
            np.vstack([root, self.readout[task.predictor.outputs] @ root]), axis=1
        )
        ranges = np.ptp(values, axis=0)
        blur = _OF_DOUBT * doubts + _OF_TOLERANCE * nonlinear.tolerance * np.abs(values).max(axis=0)
        if nonlinear.alike:
            ranges[:states], blur[:states] = ranges[:states].max(), blur[:states].max()
        return ranges, blur + 1e-300

    def _steadying(self, change: Array, scales: Array) -> float:
        """Where steps swing to and fro, return the share that their secant takes to the middle."""
        if self._earlier is None:
            return 1.0
        new, old, share = change / scales, self._earlier[0] / scales, self._earlier[1]
        if not (new * old).sum() < 0:
            return 1.0
        return float(share * np.linalg.norm(old) / np.linalg.norm(old - new))
