"""Metropolis moves that adapt to the particles.

The proposal is a preconditioned Crank-Nicolson step about a Student t fitted to the particles.
At step size 1 it proposes almost independently of the current point, so a posterior that is
roughly Gaussian mixes in a few sweeps in any dimension. Smaller steps make it a random walk.
Each half of the particles moves by a fit to the other half, which keeps the move exact.
"""

import math
from collections.abc import Callable

import numpy as np

from dtwin_pde.arrays import Array

_FREEDOM = 12.0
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

    start, half = positions, len(positions) // 2
    for sweep in range(max_sweeps):
        low, high = positions[:half], positions[half:]
        pairs = [_propose(*halves, step_size, random) for halves in ((low, high), (high, low))]
        proposed, correction = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
        values = evaluate(proposed)
        gain = log_density(proposed, values) - log_density(positions, likelihoods) + correction
        accepted = gain > -random.exponential(size=len(positions))
        positions = np.where(accepted[:, None], proposed, positions)
        likelihoods = np.where(accepted, values, likelihoods)
        rate = accepted.mean()
        step_size *= math.exp(2 * (rate - _ACCEPTANCE)) if rate > 0.01 else 0.25
        step_size = min(max(step_size, 1e-9), 1.0)
        if sweep > 0 and _mixed(start, positions):
            break
    return positions, likelihoods, step_size


def _propose(
    points: Array, others: Array, step_size: float, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return proposals, and the log-ratio of the Student t that they leave invariant."""
    count, size = points.shape
    centre, root = _fit(others)
    white = (points - centre) @ np.linalg.inv(root).T
    radius = _FREEDOM + np.einsum("ij,ij->i", white, white)
    scale = np.sqrt(radius / random.chisquare(_FREEDOM + size, count))
    noise = scale[:, None] * random.standard_normal((count, size))
    white = math.sqrt(1 - step_size**2) * white + step_size * noise
    new_radius = _FREEDOM + np.einsum("ij,ij->i", white, white)
    return centre + white @ root.T, (_FREEDOM + size) / 2 * np.log(new_radius / radius)


def _fit(points: Array) -> tuple[Array, Array]:
    """Return a centre and a root of the covariance; the prior's, if the points have collapsed."""
    count, size = points.shape
    if count > size + 1:
        centre = points.mean(axis=0)
        covariance = (points - centre).T @ (points - centre) / (count - 1)
        variances = np.diagonal(covariance)
        if variances.min() > 1e-28:
            return centre, np.linalg.cholesky(covariance + 1e-10 * np.diag(variances))
    return np.zeros(size), np.eye(size)


def _mixed(start: Array, now: Array) -> bool:
    """Whether every coordinate's correlation with its start has fallen far enough."""
    travelled, variances = ((now - start) ** 2).mean(axis=0), now.var(axis=0)
    grown = variances > 2 * start.var(axis=0)  # still recovering from a collapse
    return bool(np.all(travelled > 2 * _DECORRELATED * variances) and not grown.any())
