"""What the rounds of one sample share, and the tracks that they try."""

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.flow import Tangents
from dtwin_pde.core.planning.goal import Goal, Goals
from dtwin_pde.core.planning.grid import Grid
from dtwin_pde.core.planning.models import Models
from dtwin_pde.core.planning.outlook import Situation
from dtwin_pde.core.planning.programme import PlanningError
from dtwin_pde.core.planning.stages import Stages
from dtwin_pde.core.planning.sweeps import Quadratic
from dtwin_pde.core.planning.track import Track


@dataclass(frozen=True)
class Task:
    """Its fields are fixed for the sample.

    Attributes:
        offsets: as in `Ensemble`.
        caution: as in `Models.caution`, or None if limits need no margins.
        steps: the maps of a linear model.
    """

    models: Models
    goals: Goals
    now: Situation
    offsets: Array | None
    caution: float | None
    grid: Grid
    stages: Stages
    goal: Goal
    steps: Tangents | None

    def track(self, states: Array) -> Track:
        inputs, ends = states[1:, self.models.layout.last], np.full_like(states[1:], np.nan)
        for k in range(len(ends)):
            ends[k] = self._after(k, states[k], inputs[k])
            if not np.isfinite(ends[k]).all():
                break
        return self._watched(states, ends)

    def first_track(self, start: Array) -> Track:
        """Follow the clipped Riccati loop while it makes sense, and then jump to the targets."""
        layout, designer = self.models.layout, self.now.regulator.designer
        targets, objective = self.goal.states, designer.objective
        problem = self.linearised(self.track(targets))[1]
        gains, aims = problem.solved().gains, targets[:-1, layout.last]
        states, inputs = np.vstack([start, targets[1:]]), aims.copy()
        for k in range(self.stages.followed(problem.B, gains)):
            before = states[k, layout.last]
            change = designer.model.step * self.stages.lengths[k] * objective.rates
            wanted = aims[k] + gains[k] @ (states[k] - targets[k])
            used = wanted.clip(before - change, before + change).clip(objective.low, objective.high)
            end = self._after(k, states[k], used)
            earlier, later = (e @ self.goal.X @ e for e in (states[k], end) - targets[k])
            if self.stages.lengths[k] > 1 and not later < earlier:
                break
            states[k + 1], inputs[k] = end, used
        for own, used in ((states, inputs), (targets, aims)):
            if (track := self.track(layout.track(start, own[1:, : layout.states], used))).finite:
                return track
        raise PlanningError("the model blows up within a sample")

    def linearised(self, track: Track) -> tuple[Tangents, Quadratic]:
        """Return the halfway tangents along a track, and the problem of improving it."""
        flow, outputs = self.models.flow, slice(len(self.models.R))
        along = self.stages, track.states, track.ends
        steps = self.steps or flow.tangents(*along)
        A, B, *_ = self.steps or flow.refined(*along, steps)
        seen = track.watched[:, outputs], track.readouts[:, outputs]
        costs = self.goals.costs(self.goal, self.stages.lengths, track.states, *seen)
        return steps, Quadratic(A[:, 0], B[:, 0], track.gaps, *costs)

    def _after(self, k: int, state: Array, inputs: Array) -> Array:
        if steps := self.steps:
            return steps.A[k, 0] @ state + steps.B[k, 0] @ inputs + steps.offset[k, 0]
        return self.models.flow.after(self.stages, k, state[None], inputs)[0]

    def _watched(self, states: Array, ends: Array) -> Track:
        watched, readouts = self.models.readout.along(self.stages, states[:, None])
        return Track(states, ends, watched[:, 0], readouts[:, 0])
