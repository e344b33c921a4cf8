"""Weighted particles, and what can be read from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """The distribution of the parameters after `samples` samples.

    Attributes:
        particles: shape (N, p), with columns in the order of `names`.
        weights: shape (N,), summing to 1.
        estimate: σ̂. It is the mean, unless the mean is a poor fit itself, as between two modes
            or beside a curved ridge; then it is the particle of the highest density.
        log_evidence: log p(z | u), with the parameters and the state integrated out.
    """

    names: tuple[str, ...]
    particles: Array
    weights: Array
    estimate: Array
    log_evidence: float
    samples: int

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.particles

    @cached_property
    def std(self) -> Array:
        return np.sqrt(self.weights @ (self.particles - self.mean) ** 2)

    def quantile(self, levels: Any) -> Array:
        """Return shape (p,) for one level, or (levels, p) for several."""
        columns = []
        alive = self.weights > 0
        for values in self.particles[alive].T:
            order = np.argsort(values)
            weights = self.weights[alive][order]
            columns.append(np.interp(levels, np.cumsum(weights) - weights / 2, values[order]))
        return np.array(columns).reshape(len(self.names), *np.shape(levels)).T

    def draws(self, count: int) -> Array:
        """Return `count` equally weighted particles, spread evenly over the first parameter."""
        order = np.argsort(self.particles[:, :1].sum(axis=1), kind="stable")
        return self.particles[order[systematic(self.weights[order], count, 0.5)]]

    def summary(self) -> dict[str, dict[str, float]]:
        columns = zip(self.mean, self.std, *self.quantile([0.05, 0.95]), strict=True)
        return {
            name: dict(zip(("mean", "std", "q05", "q95"), map(float, column), strict=True))
            for name, column in zip(self.names, columns, strict=True)
        }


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
