"""One round of planning for a plant that is nonlinear, or whose matrices follow signals.

The model is linearised along the last plan. A Riccati recursion over those tangents gives gains
K_k, the Gauss-Newton step, and a curvature L_k L_k' for each stage. The inputs then change by

    K_k δx_k + step_k + L_k'⁻¹ ξ_k,

which costs |ξ|² more than the least. Rounds of this go on until the tangents hold along the plan.
"""

from __future__ import annotations

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.along_spread import Strays
from dtwin_pde.core.planning.headroom import Headroom
from dtwin_pde.core.planning.outlook import Course, Spread
from dtwin_pde.core.planning.programme import PlanningError
from dtwin_pde.core.planning.sweeps import Quadratic, Sweep, forward, matvec
from dtwin_pde.core.planning.task import Task
from dtwin_pde.core.planning.track import Track
from dtwin_pde.core.planning.trust import Stride, Trust

_ROUNDS = 10  # the next sample goes on from where they end
_UNSETTLED = 0.1  # the share of its last step that a plan could trust


class AlongOutlook:
    """`earlier` is the stride that led to this track."""

    precarious = False  # its `Headroom` sees to that

    def __init__(
        self, task: Task, track: Track, rounds: int = 1, earlier: Stride | None = None
    ) -> None:
        self._task, self._track, self._rounds, self._earlier = task, track, rounds, earlier
        self._layout = layout = task.models.layout
        self.grid, self._share = task.grid, 1.0
        steps, problem = task.linearised(track)
        sweep, strays = problem.solved(), None
        self._headroom: Headroom | None = None
        if task.caution:
            gains = (problem.dearer(task.caution).solved() if task.caution > 1 else sweep).gains
            strays = Strays(task, track, steps, (problem.A, problem.B, gains))
            objective = task.now.regulator.designer.objective
            own = problem.A[:, : layout.states, : layout.states]
            inputs = track.states[1:, layout.last], task.goal.states[:-1, layout.last]
            room = Headroom(objective, *inputs, strays.answers, own)
            if room.shortfalls.any():
                sweep = problem.pulled(room.weights(sweep.roots), room.shortfalls).solved()
            self._headroom = room
        self._closed = problem.A + problem.B @ sweep.gains
        self._moves = self._condensed(problem, sweep)
        self.free = track.watched + matvec(track.readouts, self._moves[:, :, 0])
        self.slopes = track.readouts @ self._moves[:, :, 1:]
        self.readout = track.readouts[0, :, : layout.states]
        self.start = -matvec(sweep.roots.mT, sweep.offsets).ravel()
        self.preferred = np.zeros_like(self.start)
        self.preferred[: layout.inputs] = task.now.probe @ sweep.roots[0]
        self.spread: Spread | None = strays.spread(self._moves) if strays else None

    def course(self, variables: Array) -> Course:
        states = self._track.states + self._share * (self._moves @ np.append(1.0, variables))
        inputs = states[1:, self._layout.last]
        inputs = np.vstack([inputs, inputs[-1]])
        return Course(self.grid.checks, inputs, states[:, : self._layout.states])

    def pushed(self, load: Array) -> Array:
        load = np.pad(load, (0, self._layout.size - len(load)))
        moved = forward(self._closed, self._task.stages.lengths[:, None] * load)
        return matvec(self._track.readouts, moved)

    def about(self, variables: Array) -> AlongOutlook | None:
        """Go as far towards that plan as the tangents can be trusted."""
        task, step = self._task, self._moves @ np.append(1.0, variables)
        stride = Trust(task, self._track, self._closed).stride(step, self._earlier)
        inputs = stride.track.states[1:, self._layout.last]
        if stride.holds and not (self._headroom and self._headroom.overlooked(inputs)):
            return None
        if self._rounds < _ROUNDS:
            return AlongOutlook(task, stride.track, self._rounds + 1, stride)
        self._share = stride.share
        if stride.share < _UNSETTLED:
            task.now.regulator.designer.notes.add(
                "unsettled plan",
                f"At time {task.now.sample.time:g}, the plan was far from settled after {_ROUNDS} "
                "rounds, so it may have missed its limits. The model bends sharply along it; a "
                "shorter control.horizon or time.step may help.",
            )
        return None

    def _condensed(self, problem: Quadratic, sweep: Sweep) -> Array:
        """Return the change of x at each check, as a function of (1, ξ)."""
        count, size, inputs = problem.B.shape
        loads, stages = np.zeros((count, size, count, inputs)), np.arange(count)
        loads[stages, :, stages] = problem.B @ np.linalg.inv(sweep.roots).mT
        unforced = problem.gaps + matvec(problem.B, sweep.offsets)
        moves = forward(self._closed, np.dstack([unforced, loads.reshape(count, size, -1)]))
        if not np.isfinite(moves).all():
            raise PlanningError("the prediction is not finite")
        return moves
