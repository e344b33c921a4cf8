"""Passes over the stages of a plan, backwards for its gains and forwards for its states."""

from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array


class Sweep(NamedTuple):
    """The best inputs are  gains · x + offsets.  To add v to one costs |roots' v|²."""

    gains: Array
    offsets: Array
    roots: Array


def matvec(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def backward(A: Array, B: Array, gaps: Array, costs: Array, terminal: Array) -> Sweep:
    """Solve the Riccati recursion for  x⁺ = A x + B u + gap.

    `costs` are quadratic forms in (x, 1, u), and `terminal` is one in (x, 1).
    """
    (count, size, inputs), X = B.shape, terminal
    steps = np.zeros((count, size + 1, size + 1 + inputs))
    steps[:, :size], steps[:, size, size] = np.concatenate([A, gaps[:, :, None], B], axis=2), 1.0
    laws, curvatures = np.empty((count, inputs, size + 1)), np.empty((count, inputs, inputs))
    closing = np.eye(size + 1 + inputs, size + 1)
    for k in reversed(range(count)):
        whole = costs[k] + steps[k].T @ X @ steps[k]
        curvatures[k], pull = whole[-inputs:, -inputs:], whole[-inputs:, :-inputs]
        laws[k] = -pull / curvatures[k] if inputs == 1 else -np.linalg.solve(curvatures[k], pull)
        closing[-inputs:] = laws[k]
        X = closing.T @ whole @ closing
        X = (X + X.T) / 2
    return Sweep(laws[:, :, :size], laws[:, :, size], np.linalg.cholesky(curvatures))


def forward(transitions: Array, loads: Array) -> Array:
    """Return each x of  x⁺ = transition · x + load,  from x = 0. It may have columns."""
    states = np.zeros((len(loads) + 1, *loads.shape[1:]))
    for k, transition in enumerate(transitions):
        states[k + 1] = transition @ states[k] + loads[k]
    return states
