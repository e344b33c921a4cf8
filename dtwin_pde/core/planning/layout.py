"""The state of a plan whose matrices change along it.

A plan's state x is that of `model.small`, followed by the last inputs, latest first. So a track of
states holds its own inputs, and all that a `Watch` reads is a function of x.
"""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer


class Layout:
    """Where the parts of x are. Failed actuators act with the values `held`, as in `Gains`."""

    def __init__(self, designer: Designer, held: Array | None) -> None:
        self.states, self.inputs = designer.model.small.states, len(designer.input_weight)
        self.remembered = max(designer.memory, 2)  # the last two give the change of the input
        self.size = self.states + self.remembered * self.inputs
        self.last = slice(self.states, self.states + self.inputs)
        self.sampled = self.states + designer.memory * self.inputs
        self._held = np.full(self.inputs, np.nan) if held is None else held
        self.working = np.isnan(self._held)

    def acting(self, inputs: Array | float) -> Array:
        return np.where(self.working, inputs, self._held)

    def history(self, states: Array) -> Array:
        """Return the inputs that they remember, with one more axis."""
        return states[..., self.states :].reshape(*states.shape[:-1], -1, self.inputs)

    def resting(self, states: Array, inputs: Array) -> Array:
        """Return x for states of `model.small`, under inputs that have long been as they are."""
        return np.concatenate([states, np.tile(inputs, self.remembered)], axis=-1)

    def track(self, start: Array, states: Array, inputs: Array) -> Array:
        """Return x at each check, given it at the first, and the later states of `model.small`."""
        timeline = np.vstack([self.history(start)[::-1], inputs])
        rows = np.arange(len(inputs) + 1)[:, None] + np.arange(self.remembered)[::-1]
        own = np.vstack([start[: self.states], states])
        return np.hstack([own, timeline[rows].reshape(len(own), -1)])
