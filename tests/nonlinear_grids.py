"""The posterior of two parameters with uniform priors, by the midpoint rule."""

import numpy as np
import pytest
from scipy.special import logsumexp


def grid_answer(bounds, log_likelihood, cells=60):
    """Return the mean, the standard deviations and the log-evidence."""
    axes = [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high in bounds]
    points = np.array(np.meshgrid(*axes)).reshape(2, -1)
    values = log_likelihood(*points)
    weights = np.exp(values - logsumexp(values))
    mean = points @ weights
    std = np.sqrt((points - mean[:, None]) ** 2 @ weights)
    assert np.all(std > 0.7 * np.ptp(bounds, axis=1) / cells), "the grid is too coarse"
    return mean, std, logsumexp(values) - 2 * np.log(cells)


def assert_matches(result, answer):
    mean, std, evidence = answer
    assert np.all(abs(result.posterior.mean - mean) < 0.15 * std)
    assert result.posterior.std == pytest.approx(std, rel=0.1)
    assert result.summary["log_evidence"] == pytest.approx(evidence, abs=0.3)
