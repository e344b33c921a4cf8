"""Least squares on a curved set of steady states: for inputs to spare, or too many set points."""

import numpy as np

from dtwin_pde.arrays import Array

_LEAST, _MOST = 0.02, 4.0
_SETTLES_FOR = 30  # Jacobians; then any inputs that meet the set points will do


class Pull:
    """Gauss and Newton's step knows no curvature, and may overshoot the least sum of squares for
    ever. The secant through the last two steps tells what share of it to take.

    It has a row for each particle.
    """

    def __init__(self, count: int, inputs: int, *, optional: bool) -> None:
        self._inputs, self._steps = np.full((2, count, inputs), np.nan)
        self._calls, self._optional = np.zeros(count, int), optional

    def shares(self, rows: Array, inputs: Array, steps: Array) -> Array:
        """`steps` is the change of the `inputs` that the sum of squares asks for."""
        moved, change = inputs - self._inputs[rows], steps - self._steps[rows]
        self._inputs[rows], self._steps[rows] = inputs, steps
        self._calls[rows] += 1
        secants = -np.sum(moved * change, axis=1) / np.sum(change**2, axis=1)
        shares = np.where(secants > 0, np.clip(secants, _LEAST, _MOST), 1.0)
        return np.where(self._optional & (self._calls[rows] > _SETTLES_FOR), 0.0, shares)
