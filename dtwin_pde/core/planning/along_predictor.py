"""Predictions for a plant that is nonlinear, or whose matrices follow signals."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.planning.along_outlook import AlongOutlook
from dtwin_pde.core.planning.ensemble import Draws
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.goal import Goals, Rest
from dtwin_pde.core.planning.grid import Grid
from dtwin_pde.core.planning.layout import Layout
from dtwin_pde.core.planning.models import Models
from dtwin_pde.core.planning.outlook import Ahead, Course, Situation
from dtwin_pde.core.planning.programme import PlanningError
from dtwin_pde.core.planning.stages import Stages, staged
from dtwin_pde.core.planning.task import Task
from dtwin_pde.core.planning.track import continued

_PROBES = 4  # states on the way to the target, at which it looks for growth


class _Anchor(NamedTuple):
    """What depends on the law in force alone. `caution` is as in `Task`."""

    key: bytes
    rest: Rest
    horizon: int
    caution: float | None


class AlongPredictor:
    def __init__(self, designer: Designer, watch: Watch, gains: Gains, draws: Draws | None) -> None:
        self._designer, self._layout = designer, Layout(designer, gains.worked_around)
        self._hedged = bool(watch.gauges) and designer.control.confidence > 0.5
        self._models = models = Models(designer, watch, self._layout, gains.estimate, draws)
        self._goals = Goals(designer, self._layout, models.flow, models.readout)
        self._anchor: _Anchor | None = None

    def outlook(self, now: Situation, offsets: Array | None, last: Course | None) -> AlongOutlook:
        layout, anchor, start = self._layout, self._anchored(now), self._state(now)
        grid, rest = self._grid(now, anchor, start), anchor.rest
        stages = self._stages(now, grid.checks, now.ahead(grid.horizon))
        steps = (
            self._models.flow.tangents(stages, start, start) if self._models.flow.linear else None
        )
        offset = now.riccati - rest.K @ start
        goal = self._goals.goal(now.regulator.gains, rest, offset, stages, steps)
        task = Task(
            self._models, self._goals, now, offsets, anchor.caution, grid, stages, goal, steps
        )
        if last and (track := task.track(continued(layout, last, start, grid.checks))).finite:
            with suppress(PlanningError):
                return AlongOutlook(task, track)
        return AlongOutlook(task, task.first_track(start))

    def _state(self, now: Situation) -> Array:
        layout, past = self._layout, now.sample.past[:, 1:]
        state = layout.resting(now.regulator.observer.mean, now.previous)
        older = past.ravel()[: layout.size - layout.last.stop]
        state[layout.last.stop : layout.last.stop + len(older)] = older
        return state

    def _stages(self, now: Situation, checks: Array, ahead: Ahead | None) -> Stages:
        ahead = ahead or Ahead(now.known[None], now.setpoint[None])
        return Stages.of(checks, now.sample.time, self._designer.model.step, ahead)

    def _grid(self, now: Situation, anchor: _Anchor, start: Array) -> Grid:
        layout, designer, tangents = self._layout, self._designer, anchor.rest.A[None]
        if not self._models.flow.linear:  # the way to the target may be less stable than either end
            way = np.linspace(start, anchor.rest.state, _PROBES)
            samples = self._stages(now, np.arange(_PROBES + 1), None)
            tangents = self._models.flow.tangents(samples, way, way).A[:, 0]
        own = tangents[np.isfinite(tangents).all(axis=(1, 2)), : layout.states, : layout.states]
        growth = np.abs(np.linalg.eigvals(own)).max(initial=0.0)
        sizes = layout.states, layout.inputs, designer.memory
        return staged(anchor.horizon, growth, *sizes, bool(designer.control.horizon))

    def _anchored(self, now: Situation) -> _Anchor:
        gains, designer, layout = now.regulator.gains, self._designer, self._layout
        signals = () if gains.signals is None else gains.signals
        key = np.concatenate([gains.K.ravel(), gains.designed_at, signals, now.known]).tobytes()
        if self._anchor is None or self._anchor.key != key:
            sample = self._stages(now, np.arange(2), None)
            rest, own = (
                self._goals.present(gains, sample),
                np.s_[: layout.sampled, : layout.sampled],
            )
            usual = Grid.of(rest.A[own], rest.closed[own], designer)
            caution = self._models.caution(rest, sample) if self._hedged else None
            self._anchor = _Anchor(key, rest, usual.horizon, caution)
        return self._anchor
