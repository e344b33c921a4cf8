"""How the sampler tells that its particles are not the posterior."""

from enum import StrEnum

import numpy as np
from scipy.special import chdtri

from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.sampling.cloud import ISLANDS, Cloud
from dtwin_pde.core.sampling.mixtures import Mixture
from dtwin_pde.core.sampling.modes import find_modes
from dtwin_pde.core.sampling.target import Target
from dtwin_pde.core.sampling.weights import moments, systematic

MEAN_TOLERANCE = 0.2  # posterior standard deviations
EVIDENCE_TOLERANCE = 1.0
PARTICLES_PER_PARAMETER = 10  # with fewer, no proposal can be fitted

SIGNIFICANT = 3.0  # standard errors, from which two estimates differ

_LEAST_EXCESS = 0.5  # of log-evidence; a smaller one is within its tolerance anyway
_FEWEST_STRAYS = 4  # distinct particles, so that one in a far tail proves nothing
_MISSED_MASS = 0.02  # far away, this share moves a mean by most of its tolerance
_FAR_OUT = 2.0  # in log-density, below that of every particle
_NOT_GAUSSIAN = 1.5  # the scatter of the log-density about a Gaussian's
_NUDGE = 1e-13  # of a position: enough to change the last digits of a parameter
_ROUND_OFF = 0.1  # of the log-likelihood, from which it changes the weights


class Fault(StrEnum):
    """Why a posterior cannot be trusted. The values are stored in checkpoints."""

    FEW = "few"
    ROUND_OFF = "round-off"
    MISSED = "missed"
    UNMIXED = "unmixed"
    EVIDENCE = "evidence"
    MEANS = "means"


def fewest_particles(parameters: int) -> int:
    return max(PARTICLES_PER_PARAMETER * (parameters + 1), 2 * ISLANDS)


def relative_mean_error(cloud: Cloud, target: Target) -> float:
    """Return the largest error of a mean, in posterior standard deviations.

    The largest of many noisy estimates overstates the largest error, so that much is taken off.
    """
    values, weights = target.values(cloud.positions), cloud.weights
    spread = np.sqrt(weights @ (values - weights @ values) ** 2)
    if not np.all(spread > 0):
        return np.inf
    luck = np.sqrt(chdtri(ISLANDS - 1, 0.5 / len(spread)) / (ISLANDS - 1))
    return max(float((cloud.mean_errors(values) / spread).max() / luck), cloud.effective**-0.5)


def finds_more(witness: Cloud, cloud: Cloud) -> bool:
    """Whether one pass over the data proves that another has missed part of the posterior.

    A pass that goes wrong loses mass and does not invent any. So even a poor one is a witness, if
    it has more evidence in all, or a real share of it where the other has no particle.
    """
    excess = witness.log_evidence - cloud.log_evidence
    error = np.sqrt(witness.evidence_variance + cloud.evidence_variance)
    if excess > max(SIGNIFICANT * error, _LEAST_EXCESS):
        return True
    fitted, held_out = np.array_split(
        cloud.positions[systematic(cloud.weights, len(cloud), 0.5)], 2
    )
    if Mixture.collapsed(fitted) or excess < np.log(_MISSED_MASS):
        return False
    mixture = Mixture.fit(fitted, held_out)
    beyond = mixture.log_density(witness.positions) < mixture.log_density(held_out).min() - _FAR_OUT
    missed = witness.weights[beyond].sum() * np.exp(excess)
    strays = len(np.unique(witness.positions[beyond, 0]))
    return strays >= _FEWEST_STRAYS and bool(missed > _MISSED_MASS)


def agree(cloud: Cloud, other: Cloud) -> bool:
    """Whether two clouds have the same means and evidence, within their errors."""
    shifts = np.abs(cloud.weights @ cloud.positions - other.weights @ other.positions)
    errors = np.hypot(*(each.mean_errors(each.positions) for each in (cloud, other)))
    return bool(np.all(shifts <= SIGNIFICANT * errors)) and not finds_more(other, cloud)


def is_gaussian(cloud: Cloud) -> bool:
    """Whether the density at the particles is about that of a Gaussian with their moments."""
    weights = cloud.weights
    centre, covariance = moments(cloud.positions, weights)
    chosen = systematic(weights, len(cloud), 0.5)
    positions, offsets = cloud.positions[chosen], cloud.positions[chosen] - centre
    radii = np.einsum("ij,ij->i", offsets @ np.linalg.pinv(covariance), offsets)
    misfits = cloud.log_likelihood[chosen] + (radii - (positions**2).sum(axis=1)) / 2
    apart = len(find_modes(cloud.positions, weights)) > 1
    return not apart and bool(np.std(misfits) < _NOT_GAUSSIAN)


def drowned_in_round_off(cloud: Cloud, target: Target, history: Record) -> bool:
    """Whether the last digits of the parameters, or of the arithmetic, decide the likelihood."""
    best = cloud.positions[np.argmax(cloud.log_likelihood)]
    nudged = best + _NUDGE * np.outer(np.arange(-4, 4), 1 + np.abs(best))
    values = target.log_likelihoods(nudged, history)[0]
    if not np.isfinite(values).all():
        return False
    return bool(max(np.ptp(values), np.spacing(np.abs(values).max())) > _ROUND_OFF)


def describe(fault: Fault, cloud: Cloud, target: Target) -> str:
    """Say what is wrong, and what to change."""
    if fault is Fault.ROUND_OFF:
        return (
            "The intervals are narrower than the round-off error of the likelihood, so they mean "
            "nothing. Look for huge values in the data, and check the noise variance."
        )
    count, size = cloud.positions.shape
    cause = {
        Fault.FEW: f"{count} particles are too few for {size} parameter(s), which need "
        f"{fewest_particles(size)} or more",
        Fault.MISSED: "two passes over the data found different modes",
        Fault.UNMIXED: "its moves did not mix, as on a very thin or curved ridge",
        Fault.EVIDENCE: f"the log-evidence is uncertain by {np.sqrt(cloud.evidence_variance):.1g}",
        Fault.MEANS: f"a mean is uncertain by {relative_mean_error(cloud, target):.1g} of its "
        "standard deviation",
    }[fault]
    keys = "inference.max_moves and " if fault is Fault.UNMIXED else ""
    return (
        f"The sampler has not converged: {cause}. Raise {keys}inference.particles, or "
        "inference.max_effort to let it do that by itself."
    )
