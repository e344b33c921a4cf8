"""The system at σ̂ over the horizon, as a linear map of its state and of a plan."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.extended_state import Extended, widened
from dtwin_pde.core.planning.grid import Grid
from dtwin_pde.core.planning.preview import Convolution

_FLUSH_EVERY = 8  # subnormal numbers are slow


class Responses:
    """Under u = G y + v. The last axis of each table is for e, followed by v at the knots.

    Attributes:
        size: the length of e.
        watched, states: at the checks, and y at the knots.
        from_load: the watched quantities under a lasting load on the observer's `own` states.
        from_changes: maps changes of (1, d) to those quantities and y, one sample later.
    """

    def __init__(self, system: Extended, grid: Grid, G: Array, own: int) -> None:
        (inputs, states), self.size = G.shape, system.A.shape[1]
        B, of_known = np.split(system.B[0], [inputs], axis=1)
        closed, readout = system.A[0] + B @ widened(G, self.size), system.readout[0]
        planned = np.kron(grid.hats[:, None], np.eye(inputs))
        self._planned = np.pad(planned, ((0, 0), (0, 0), (self.size, 0)))
        course = np.empty((grid.horizon + 1, self.size, self._planned.shape[2]))
        course[0] = np.eye(*course.shape[1:])
        for k, v in enumerate(self._planned):
            course[k + 1] = closed @ course[k] + B @ v
            if k % _FLUSH_EVERY == 0:
                course[k + 1][np.abs(course[k + 1]) < 1e-100] = 0.0
        self._course = course[:-1, :states]
        self.watched, self.states = readout @ course[grid.checks], course[grid.knots, :states]
        loaded = course[:-1, :, :own].cumsum(axis=0)[grid.checks - 1]
        self.from_load = readout @ loaded * (grid.checks > 0)[:, None, None]
        both = np.vstack([readout, np.eye(states, self.size)])
        self.from_changes = Convolution(both @ (course[:-1, :, : self.size] @ of_known))

    def inputs(self, gain: Array) -> Array:
        """Return gain · y + v at every sample."""
        return gain @ self._course + self._planned
