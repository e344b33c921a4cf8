"""Arithmetic on the weights of particles."""

import numpy as np

from dtwin_pde.arrays import Array


def systematic(weights: Array, count: int, offset: float) -> Array:
    """Return the sorted indices of a systematic resampling; `offset` is in [0, 1)."""
    cumulative = np.cumsum(weights)
    positions = (np.arange(count) + offset) * (cumulative[-1] / count)
    return np.minimum(np.searchsorted(cumulative, positions, side="right"), len(weights) - 1)


def normalized(log_weights: Array) -> tuple[Array, float]:
    """Return weights that sum to 1, and the logarithm of the sum they had."""
    largest = log_weights.max()
    weights = np.exp(log_weights - largest)
    total = weights.sum()
    return weights / total, float(largest + np.log(total))


def effective_size(log_weights: Array) -> float:
    weights, _ = normalized(log_weights)
    return float(1 / (weights @ weights))


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of the rows."""
    centre = weights @ points
    return centre, (weights * (points - centre).T) @ (points - centre)
