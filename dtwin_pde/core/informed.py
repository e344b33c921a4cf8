"""A controller that is told the true parameters at every sample: the yardstick of a study."""

import copy
from dataclasses import replace

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.control.regulator import Regulator
from dtwin_pde.core.control.settings import Control
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.planning.planner import Planner
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.core.sampling.settings import Inference
from dtwin_pde.core.twin import Twin
from dtwin_pde.core.updater import Update

UNLEARNING = Inference(particles=1, max_effort=1, screening=False)


class InformedTwin(Twin):
    """It never learns. Call `tell` before each `step`."""

    def __init__(self, model: Model, control: Control) -> None:
        idle = copy.copy(model)
        idle.time = replace(model.time, update_every=limits.SAMPLES)
        super().__init__(idle, UNLEARNING, control)

    def tell(self, truth: Array) -> None:
        if self.samples and np.array_equal(truth, self.estimate):
            return
        known = Posterior(self.posterior.names, truth[None], np.ones(1), truth, 0.0, self.samples)
        designer, watcher = self._loop.regulator.designer, self._loop.regulator.watcher
        belief = Belief(watcher.mean[None, :, None], watcher.root[None]) if self.samples else None
        gains, planning = designer.design(known), self.updater.learning.planning
        planner = Planner(planning, gains, None) if planning else None
        self._loop.adopt(Update(known, 1.0, Regulator(designer, gains, belief), planner))

    def confirm(self) -> Posterior:
        return self.posterior
