"""Beliefs from snapshots whose state did not yet jump with moving Dirichlet values.

They are of the free values themselves. Today's are of those less the jump; see `elimination.py`.
"""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.kalman import FilterState
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.loop import LoopState
from dtwin_pde.core.sampling.learner import LearnerState


def less_jumps(
    model: Model, learner: LearnerState, loop: LoopState
) -> tuple[LearnerState, LoopState]:
    def jump(known: Array) -> Array:
        rest = np.zeros(model.small.states)
        return model.restrict(model.lift(rest, known, learner.estimate.values))

    def shifted(state: FilterState) -> FilterState:
        return replace(state, mean=state.mean - now)

    now, regulator = jump(loop.known), loop.regulator
    if anchor := learner.anchor:
        then = jump(learner.history.known[0]) if learner.history else now
        learner = replace(learner, anchor=replace(anchor, state=anchor.state - then))
    if mark := learner.bookmark:
        anchor = replace(mark.anchor, state=mark.anchor.state - now)
        learner = replace(learner, bookmark=replace(mark, anchor=anchor))
    if swarm := learner.swarm:
        learner = replace(learner, swarm=replace(swarm, means=swarm.means - now[:, None]))
    watcher = regulator.watcher and shifted(regulator.watcher)
    regulator = replace(regulator, observer=shifted(regulator.observer), watcher=watcher)
    return learner, replace(loop, regulator=regulator)
