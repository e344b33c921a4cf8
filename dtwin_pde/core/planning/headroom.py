"""Room for feedback, in the stages of a plan where the plant is unstable.

The cheapest way across such a stretch is often to hold an input at its limit, on the brink of
running away. Margins count on feedback there, so later inputs pay for coming near their limits.
"""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective

_ANSWERS = 5.0  # root mean squares of the feedback, which should fit into the room
_MOST = 0.25  # of an input's range
_STIFFNESS = 300.0  # of the penalty, over the curvature of the cost
_GROWING = 1 + 1e-6


class Headroom:
    """`inputs`, `answers` and the transitions A have a row for each stage."""

    def __init__(self, objective: Objective, inputs: Array, answers: Array, A: Array) -> None:
        self._rooms = np.minimum(_ANSWERS * answers, _MOST * (objective.high - objective.low))
        self._low, self._high = objective.low + self._rooms, objective.high - self._rooms
        self._A = A
        self.shortfalls = self._lacking(inputs, 0.0)

    def weights(self, roots: Array) -> Array:
        """Return those of the penalty, for the `roots` of a `Sweep`."""
        return _STIFFNESS * (roots**2).sum(axis=2) * (self.shortfalls != 0)

    def overlooked(self, inputs: Array) -> bool:
        """Whether these inputs lack much of their room in stages that had no penalty."""
        return bool(self._lacking(inputs, self._rooms / 2)[self.shortfalls == 0].any())

    def _lacking(self, inputs: Array, excused: Array | float) -> Array:
        lacking = inputs.clip(self._low - excused, self._high + excused) - inputs
        lacking[0] = 0.0  # the first input is itself the feedback
        near = np.flatnonzero(lacking.any(axis=1))
        lacking[near[np.abs(np.linalg.eigvals(self._A[near])).max(axis=1) < _GROWING]] = 0.0
        return lacking
