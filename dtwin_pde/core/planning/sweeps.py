"""Passes over the stages of a plan, backwards for its gains and forwards for its states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.programme import PlanningError
from dtwin_pde.systems.system import where_possible


class Sweep(NamedTuple):
    """The best inputs are  gains · x + offsets.  To add v to one costs |roots' v|²."""

    gains: Array
    offsets: Array
    roots: Array


class Quadratic(NamedTuple):
    """x⁺ = A x + B u + gap.  `costs` are quadratic forms in (x, 1, u), and `terminal` in (x, 1)."""

    A: Array
    B: Array
    gaps: Array
    costs: Array
    terminal: Array

    def solved(self) -> Sweep:
        """Run the Riccati recursion."""
        (count, size, inputs), X = self.B.shape, self.terminal
        steps = np.zeros((count, size + 1, size + 1 + inputs))
        steps[:, :size], steps[:, size, size] = np.dstack([self.A, self.gaps, self.B]), 1.0
        laws, curvatures = np.empty((count, inputs, size + 1)), np.empty((count, inputs, inputs))
        closing = np.eye(size + 1 + inputs, size + 1)
        for k in reversed(range(count)):
            whole = self.costs[k] + steps[k].T @ X @ steps[k]
            curvatures[k], pull = whole[-inputs:, -inputs:], -whole[-inputs:, :-inputs]
            laws[k] = pull / curvatures[k] if inputs == 1 else np.linalg.solve(curvatures[k], pull)
            closing[-inputs:] = laws[k]
            X = closing.T @ whole @ closing
            X = (X + X.T) / 2
        roots = where_possible(np.linalg.cholesky, curvatures)
        if not np.isfinite(roots).all():
            raise PlanningError("the model grows too fast along the plan")
        return Sweep(laws[:, :, :size], laws[:, :, size], roots)

    def dearer(self, factor: float) -> Quadratic:
        """Return it with this factor on the input weight. Only its gains have a meaning."""
        costs, inputs = self.costs.copy(), self.B.shape[2]
        costs[:, -inputs:, -inputs:] *= factor
        return self._replace(costs=costs)

    def pulled(self, weights: Array, aims: Array) -> Quadratic:
        """Return it with the further cost  weight · (u - aim)²  for each stage and input."""
        costs, one = self.costs.copy(), self.B.shape[1]
        inputs = np.arange(one + 1, costs.shape[1])
        costs[:, inputs, inputs] += weights
        costs[:, one, inputs] = costs[:, inputs, one] = costs[:, one, inputs] - weights * aims
        return self._replace(costs=costs)


def forward(transitions: Array, loads: Array) -> Array:
    """Return each x of  x⁺ = transition · x + load,  from x = 0. It may have columns."""
    states = np.zeros((len(loads) + 1, *loads.shape[1:]))
    for k, transition in enumerate(transitions):
        states[k + 1] = transition @ states[k] + loads[k]
    return states


def matvec(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
