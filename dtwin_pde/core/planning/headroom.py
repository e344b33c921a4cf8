"""Room for feedback, in the stages of a plan where the plant is unstable.

The cheapest way across such a stretch is often to hold an input at its limit, on the brink of
running away. Margins count on feedback there, so later inputs pay for coming near their limits.
"""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective

_ANSWERS = 10.0  # root mean squares of the feedback; the penalty is soft, so it starts far out
_STIFFNESS = 10.0  # over the curvature of the cost; less leaves no room, and more settles slowly
_GROWING = 1 + 1e-6


class Headroom:
    """The arrays have a row for each stage. A is the transition without feedback.

    The penalty reaches at most halfway from a limit to the target's input, so it costs no offset.

    Attributes:
        shortfalls: what would take the `inputs` out of its reach.
    """

    def __init__(
        self, objective: Objective, inputs: Array, targets: Array, answers: Array, A: Array
    ) -> None:
        self._objective, self._A = objective, A
        self._below, self._above = (
            np.clip(distance / 2, 0.0, _ANSWERS * answers)
            for distance in (targets - objective.low, objective.high - targets)
        )
        self.shortfalls = self._lacking(inputs, 1.0)

    def weights(self, roots: Array) -> Array:
        """Return those of the penalty, for the `roots` of a `Sweep`."""
        return _STIFFNESS * (roots**2).sum(axis=2) * (self.shortfalls != 0)

    def overlooked(self, inputs: Array) -> bool:
        """Whether these inputs lack half of their room in a stage that had no penalty."""
        return bool(self._lacking(inputs, 0.5)[self.shortfalls == 0].any())

    def _lacking(self, inputs: Array, share: float) -> Array:
        low, high = self._objective.low, self._objective.high
        lacking = inputs.clip(low + share * self._below, high - share * self._above) - inputs
        lacking *= np.where(lacking > 0, self._below, self._above) > 0
        lacking[0] = 0.0  # the first input is itself the feedback
        near = np.flatnonzero(lacking.any(axis=1))
        lacking[near[np.abs(np.linalg.eigvals(self._A[near])).max(axis=1) < _GROWING]] = 0.0
        return lacking
