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
        """Follow the clipped Riccati loop. If that blows up, jump to the targets."""
        layout, designer, targets = (
            self.models.layout,
            self.now.regulator.designer,
            self.goal.states,
        )
        aimed = layout.track(start, targets[1:, : layout.states], targets[:-1, layout.last])
        gains = self.linearised(self.track(targets))[1].solved().gains
        objective, states = designer.objective, aimed.copy()
        for k, length in enumerate(designer.model.step * self.stages.lengths):
            inputs = targets[k, layout.last] + gains[k] @ (states[k] - targets[k])
            before, change = states[k, layout.last], length * objective.rates
            inputs = inputs.clip(before - change, before + change)
            states[k + 1] = self._after(k, states[k], inputs.clip(objective.low, objective.high))
            if not np.isfinite(states[k + 1]).all():
                break
        else:
            return self._watched(states, states[1:])
        if not (track := self.track(aimed)).finite:
            raise PlanningError("the model blows up within a sample")
        return track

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
