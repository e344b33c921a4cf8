"""Exact sequential Monte Carlo: reweight by new samples, temper, resample, move."""

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.inference.moves import move
from dtwin_pde.core.inference.posterior import effective_size, normalized, systematic
from dtwin_pde.core.inference.record import Record
from dtwin_pde.core.inference.target import Target
from dtwin_pde.core.settings import Inference
from dtwin_pde.errors import NumericalError

_RESAMPLE_BELOW = 0.5
_TEMPER_TO = 0.35
_MOST_STAGES = 300


@dataclass(frozen=True)
class Cloud:
    """The sampler's whole state. `log_weights` are normalised; all ranks hold all of it."""

    positions: Array
    log_weights: Array
    log_likelihood: Array
    log_evidence: float = 0.0
    step_size: float = 1.0


def smc_update(
    cloud: Cloud,
    target: Target,
    old: Record,
    new: Record,
    settings: Inference,
    random: np.random.Generator,
) -> Cloud:
    """Take the posterior given `old` to the posterior given `old` and `new`."""
    positions, log_weights, count = cloud.positions, cloud.log_weights, len(cloud.positions)
    likelihoods = np.array([cloud.log_likelihood, target.increments(positions, old, new)])
    log_evidence, step_size, temperature = cloud.log_evidence, cloud.step_size, 0.0
    check_alive(log_weights + likelihoods[1], len(old) + len(new))

    for stage in range(_MOST_STAGES + 1):
        rise = remaining = 1.0 - temperature
        if stage < _MOST_STAGES:
            rise = _rise(log_weights, likelihoods[1], remaining)
        temperature = 1.0 if rise == remaining else temperature + rise
        log_weights = log_weights + rise * likelihoods[1]
        weights, log_total = normalized(log_weights)
        log_weights, log_evidence = log_weights - log_total, log_evidence + log_total
        if temperature < 1.0 or effective_size(log_weights) < _RESAMPLE_BELOW * count:
            chosen = systematic(weights, count, random.uniform())
            positions, likelihoods, step_size = move(
                positions[chosen],
                likelihoods[:, chosen],
                lambda proposed: target.log_likelihoods(proposed, old, new),
                temperature=temperature,
                step_size=step_size,
                max_sweeps=settings.max_moves,
                random=random,
            )
            log_weights = np.full(count, -np.log(count))
        if temperature == 1.0:
            break
    return Cloud(positions, log_weights, likelihoods.sum(axis=0), log_evidence, step_size)


def check_alive(log_weights: Array, samples: int) -> None:
    if not np.isfinite(log_weights).any():
        raise NumericalError(
            f"No particle can explain the first {samples} samples: every likelihood is zero or "
            "has overflowed. Check the units of the data, the noise variances and the prior."
        )


def _rise(log_weights: Array, increments: Array, remaining: float) -> float:
    """Return the largest rise in temperature that leaves enough effective particles.

    Bisection on a fixed grid gives the same answer when the increments differ by round-off.
    """
    wanted = _TEMPER_TO * len(increments)
    if not np.isfinite(increments).all():
        alive = effective_size(np.where(np.isfinite(increments), log_weights, -np.inf))
        wanted = min(wanted, 0.7 * alive)
    if effective_size(log_weights + remaining * increments) >= wanted:
        return remaining
    enough, too_much = -256.0, 0.0
    for _ in range(13):
        middle = (enough + too_much) / 2
        if effective_size(log_weights + remaining * 2.0**middle * increments) >= wanted:
            enough = middle
        else:
            too_much = middle
    return remaining * 2.0**enough
