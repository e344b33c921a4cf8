"""Algorithm 2 of Guth, Kunisch, Rodrigues and Schröder, as printed, for comparison.

It does not target the posterior: it weights by the whole history again after each resampling,
and judges a proposal by the last window alone.
"""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.inference.posterior import normalized
from dtwin_pde.core.inference.record import Record
from dtwin_pde.core.inference.smc import Cloud, check_alive
from dtwin_pde.core.inference.target import Target
from dtwin_pde.core.settings import Inference


class PaperTarget(Target):
    """The paper moves the parameters themselves, so positions are their values."""

    def values(self, positions: Array) -> Array:
        return positions


def paper_update(
    cloud: Cloud,
    target: Target,
    old: Record,
    new: Record,
    settings: Inference,
    random: np.random.Generator,
) -> Cloud:
    log_prior, count = target.model.system.parameters.log_density, len(cloud.positions)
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
