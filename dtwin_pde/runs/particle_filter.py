"""The likelihood of a small nonlinear system by particle filters, to judge the Gaussian one by.

Nothing is assumed of the state's law. Only the noise of a single step is taken as Gaussian.
Guided particles look ahead to all later readings, as in a twisted particle filter. That leaves no
noise at all for a linear system, and also serves without process noise. Plain particles look only
at the next reading, so they can find a mode that the guide has missed.
"""

import numpy as np
from scipy.special import logsumexp

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.sampling.weights import systematic
from dtwin_pde.runs.lookahead import Guide, Swarm
from dtwin_pde.systems.system import System, where_possible

_WILD = 30.0  # standard deviations of the noise; only a misled guide sends a particle so far


def particle_log_likelihoods(
    system: System,
    draws: Array,
    samples: list[Sample],
    initial: Belief | None,
    guides: list[Guide],
    shape: tuple[int, int],
    random: np.random.Generator,
) -> Array:
    """Return shape (draws, repeats), for `shape` = (repeats, particles of each)."""
    repeats, count = shape
    swarm = Swarm(system, draws, repeats * count, initial)
    states = np.zeros((len(draws), repeats * count, system.states, 1))
    weights, total = np.zeros(states.shape[:2]), np.zeros(len(draws) * repeats)
    last = guides[0].centre
    for sample, guide in zip(samples, guides, strict=True):
        states, roots = swarm.moved(
            np.where(np.isfinite(weights)[..., None, None], states, last), sample
        )
        last = guide.centre
        lost = ~(
            np.isfinite(weights)
            & np.isfinite(states).all(axis=(2, 3))
            & np.isfinite(roots).all(axis=(2, 3))
        )
        weights += np.where(lost, -np.inf, guide.log(states))
        states, roots[lost] = np.where(lost[..., None, None], guide.centre, states), 0.0
        if roots.any():
            precision, pull = (_flat(each) for each in guide.on_draws(states, roots))
            factor = where_possible(np.linalg.cholesky, precision)
            spread = where_possible(np.linalg.inv, factor).mT
            centre = spread.mT @ pull
            gained = (centre**2).sum(axis=(1, 2)) / 2 - np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
            grouped = _or_none(weights.ravel() + gained).reshape(-1, count)
            kept = _resampled(grouped, total, random)
            draw = spread[kept] @ (centre[kept] + random.standard_normal(centre.shape))
            states = (_flat(states)[kept] + _flat(roots)[kept] @ draw).reshape(states.shape)
            wild = (abs(draw) > _WILD).any(axis=(1, 2)).reshape(weights.shape)
            weights = np.where(wild, -np.inf, grouped.reshape(weights.shape))
        errors, _, peak = swarm.misfits(states, sample)
        weights = _or_none(weights + peak - (errors**2).sum(axis=(2, 3)) / 2 - guide.log(states))
    total += logsumexp(weights.reshape(-1, count), axis=1) - np.log(count)
    return total.reshape(len(draws), repeats)


def _resampled(weights: Array, total: Array, random: np.random.Generator) -> Array:
    """Return the particles that go on. Rows with uneven log-weights pass their mean to `total`."""
    count, peaks = weights.shape[1], weights.max(axis=1)
    shares, kept = np.exp(weights - peaks[:, None]), np.arange(weights.size).reshape(weights.shape)
    sums = shares.sum(axis=1)
    for row in np.flatnonzero(sums**2 < count / 2 * (shares**2).sum(axis=1)):
        kept[row] = kept[row, systematic(shares[row], count, random.random())]
        total[row] += peaks[row] + np.log(sums[row] / count)
        weights[row] = 0.0
    return kept.ravel()


def _flat(array: Array) -> Array:
    return array.reshape(-1, *array.shape[2:])


def _or_none(weights: Array) -> Array:
    return np.where(np.isfinite(weights), weights, -np.inf)
