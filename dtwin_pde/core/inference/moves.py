"""Metropolis moves that adapt to the particles.

The proposal is a preconditioned Crank-Nicolson step about a Student t fitted to the particles.
At step size 1 it proposes almost independently of the current point, so a posterior that is
roughly Gaussian mixes in a few sweeps in any dimension. Smaller steps make it a random walk.
Where one t fits badly, as on a curved ridge or several modes, a mixture of them takes its place.
Each half of the particles moves by a fit to the other half, which keeps the move exact.
"""

import math
from collections.abc import Callable

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.inference.proposals import Mixture

_MOST_PIECES = 32
_REFIT_EVERY = 3
_ACCEPTANCE = 0.3
_DECORRELATED = 0.7

Evaluate = Callable[[Array], Array]
"""Maps positions, shape (N, p), to the rows (old log-likelihood, its increment)."""


def move(
    positions: Array,
    likelihoods: Array,
    evaluate: Evaluate,
    *,
    temperature: float,
    step_size: float,
    max_sweeps: int,
    random: np.random.Generator,
) -> tuple[Array, Array, float]:
    """Sweep until the particles have forgotten their start; return them, and the new step size.

    The invariant density is N(0, I) · exp(likelihoods[0] + temperature · likelihoods[1]).
    """

    def log_density(points: Array, values: Array) -> Array:
        return values[0] + temperature * values[1] - 0.5 * np.einsum("ij,ij->i", points, points)

    (count, size), start = positions.shape, positions
    halves = slice(None, count // 2), slice(count // 2, None)
    most_pieces, pieces = min(count // (16 * (size + 1)), _MOST_PIECES), 1
    for sweep in range(max_sweeps):
        if pieces == 1 or sweep % _REFIT_EVERY == 1:
            fits = [Mixture.fit(positions[other], pieces) for other in reversed(halves)]
        jumping = np.less(random.uniform(size=count), 0.5 if pieces > 1 else 0.0)
        pairs = [
            fit.propose(positions[half], step_size, jumping[half], random)
            for fit, half in zip(fits, halves, strict=True)
        ]
        proposed, correction = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
        values = evaluate(proposed)
        gain = log_density(proposed, values) - log_density(positions, likelihoods) + correction
        accepted = gain > -random.exponential(size=len(positions))
        positions = np.where(accepted[:, None], proposed, positions)
        likelihoods = np.where(accepted, values, likelihoods)
        rate = accepted[~jumping].mean()
        if sweep == 0 and most_pieces >= 4 and (rate < _ACCEPTANCE or step_size < 1):
            pieces = most_pieces
            continue
        step_size *= math.exp(2 * (rate - _ACCEPTANCE)) if rate > 0.01 else 0.25
        step_size = min(max(step_size, 1e-9), 1.0)
        if sweep > 0 and _mixed(start, positions):
            break
    return positions, likelihoods, step_size


def _mixed(start: Array, now: Array) -> bool:
    """Whether every coordinate's correlation with its start has fallen far enough."""
    travelled, variances = ((now - start) ** 2).mean(axis=0), now.var(axis=0)
    grown = variances > 2 * start.var(axis=0)  # still recovering from a collapse
    return bool(np.all(travelled > 2 * _DECORRELATED * variances) and not grown.any())
