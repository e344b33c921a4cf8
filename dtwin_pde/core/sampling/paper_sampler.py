"""Algorithm 2 of Guth, Kunisch, Rodrigues and Schröder, as printed, for comparison.

It does not target the posterior: it weights by the whole history again after each resampling,
and judges a proposal by the last window alone.
"""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.sampling.cloud import Cloud
from dtwin_pde.core.sampling.sampler import Progress
from dtwin_pde.core.sampling.settings import Inference
from dtwin_pde.core.sampling.smc import check_alive
from dtwin_pde.core.sampling.target import Target
from dtwin_pde.core.sampling.weights import normalized


class PaperTarget(Target):
    """The paper moves the parameters themselves, so positions are their values."""

    def values(self, positions: Array) -> Array:
        return positions


class PaperSampler:
    """It answers like `Sampler`, but has nothing to check itself against."""

    problem = (
        'inference.method = "paper" does not target the posterior, so its intervals and its '
        'log-evidence have no error bound. Use "smc" for those.'
    )

    def __init__(self, target: Target, settings: Inference, random: np.random.Generator) -> None:
        self.target, self._settings, self.progress = target, settings, Progress()
        count = settings.particles if len(target.parameters) else 1
        draws = target.parameters.sample(count, random)
        self.cloud = Cloud(draws, np.full(count, -np.log(count)), np.zeros(count))

    def advance(self, old: Record, new: Record, random: np.random.Generator) -> None:
        self.cloud = _update(self.cloud, self.target, old, new, self._settings, random)

    def review(self, history: Record, random: np.random.Generator, *, final: bool) -> None:
        """Leave the particles as the paper's method made them."""

    def adopt(self, cloud: Cloud, history: Record, random: np.random.Generator) -> None:
        self.cloud = cloud


def _update(
    cloud: Cloud,
    target: Target,
    old: Record,
    new: Record,
    settings: Inference,
    random: np.random.Generator,
) -> Cloud:
    log_prior, count = target.parameters.log_density, len(cloud.positions)
    window = target.increments(cloud.positions, old, new)
    check_alive(cloud.log_likelihood + window, len(old) + len(new))
    log_evidence = cloud.log_evidence + normalized(cloud.log_weights + window)[1]
    chosen = random.choice(count, count, p=normalized(cloud.log_likelihood + window)[0])
    particles, history, window = (
        cloud.positions[chosen],
        cloud.log_likelihood[chosen],
        window[chosen],
    )
    for _ in range(settings.paper_moves):
        proposed = particles + settings.paper_scale * random.standard_normal(particles.shape)
        proposed_window = target.log_likelihoods(proposed, old, new)[1]
        gain = proposed_window + log_prior(proposed) - window - log_prior(particles)
        accepted = gain > -random.exponential(size=count)
        particles = np.where(accepted[:, None], proposed, particles)
        window = np.where(accepted, proposed_window, window)
    return Cloud(particles, cloud.log_weights, history + window, log_evidence)
