"""The evidence from the final particles alone, whatever way led to them.

The product of a sampler's normalising constants comes out too low when a rare mode takes over
within a stage, and all islands then err alike. This second estimate is the bridge sampling of Meng
and Wong, "Simulating ratios of normalizing constants via a simple identity", between the particles
and fresh draws from a distribution fitted to them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.sampling.cloud import Cloud, checking_size
from dtwin_pde.core.sampling.proposals import Proposal
from dtwin_pde.core.sampling.target import Target
from dtwin_pde.core.sampling.weights import normalized, systematic

_GOOD_ENOUGH = 0.05  # an error at which a more flexible fit is not worth its cost
_ITERATIONS = 200
_LEAST_OVERLAP = 5  # points; fewer cannot even tell their own error


class Evidence(NamedTuple):
    logarithm: float
    variance: float


def measure_evidence(
    cloud: Cloud, target: Target, history: Record, random: np.random.Generator
) -> Evidence:
    """One half of the particles shapes the fit, and the other half is compared with it."""
    half, count = len(cloud) // 2, checking_size(len(cloud))
    if not all(np.isfinite(part).any() for part in np.split(cloud.log_weights, [half])):
        return Evidence(cloud.log_evidence, np.inf)
    shaping, weights = (normalized(part)[0] for part in np.split(cloud.log_weights, [half]))
    fitted, alive = cloud.positions[systematic(shaping, half, 0.5)], half + np.flatnonzero(weights)
    held_out = cloud.positions[half + systematic(weights, half, 0.5)]

    def estimate(flexible: bool) -> Evidence:
        proposal = Proposal.fit(target, fitted, held_out, flexible=flexible)

        def log_ratios(positions: Array, log_likelihood: Array) -> Array:
            log_prior = -(positions**2 + np.log(2 * np.pi)).sum(axis=1) / 2
            return log_likelihood + log_prior - proposal.log_density(positions)

        draws = proposal.draw(count, random)
        drawn = np.full(count, -np.inf)
        drawn[: len(draws)] = log_ratios(draws, target.log_likelihoods(draws, history)[0])
        held = log_ratios(cloud.positions[alive], cloud.log_likelihood[alive])
        return _bridged(held, weights[alive - half], drawn)

    plain = estimate(flexible=False)
    return plain if plain.variance < _GOOD_ENOUGH**2 else estimate(flexible=True)


def _bridged(held: Array, weights: Array, drawn: Array) -> Evidence:
    """Solve for log Z, given log(posterior · Z / fit) at the particles and at the draws."""
    effective, logarithm = 1 / (weights @ weights), float(np.median(held))
    odds = np.log(effective / len(drawn))
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            # The chance that each point would have come from the other sample.
            of_draws, of_particles = expit(drawn - logarithm + odds), expit(logarithm - held - odds)
            change = np.log(of_draws.mean() / (weights @ of_particles)) - odds
            logarithm += change
            if not abs(change) > 1e-10:
                break
        variance = of_draws.var() / of_draws.mean() ** 2 / len(drawn)
        variance += (weights @ of_particles**2 / (weights @ of_particles) ** 2 - 1) / effective
    trusted = np.isfinite(logarithm) and of_draws.sum() > _LEAST_OVERLAP
    return Evidence(float(logarithm), max(float(variance), 0.0) if trusted else np.inf)
