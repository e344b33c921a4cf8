"""Weighted particles on islands, whose disagreement measures the Monte Carlo error.

The particles are cut into consecutive islands, which are drawn and resampled apart. Each island
thereby estimates the evidence and the means by itself, and carries its share of the evidence as
its weight. Once those shares have drifted apart, their variance is put on account and all particles
are resampled together, so that a long run does not end with one island.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.sampling.weights import effective_size, normalized, systematic
from dtwin_pde.systems.parameters import Parameters

ISLANDS = 16  # an error is then known to a fifth of itself
_UNEVEN = 0.25  # the squared variation of the islands' weights at which they are pooled


@dataclass(frozen=True)
class Cloud:
    """The sampler's particles. `log_weights` are normalised; all ranks hold all of it.

    Attributes:
        banked_variance: of the log-evidence, from before the islands had the weights `baseline`.
        baseline: None if those were equal.
        measured: whether the evidence has been measured afresh since the particles last moved.
        sweeps: how many it has taken since the prior.
        unmixed: how many rounds of moves have ended before the particles forgot their start.
        irregular: whether the last moves needed more than one Student t.
    """

    positions: Array
    log_weights: Array
    log_likelihood: Array
    log_evidence: float = 0.0
    step_size: float = 1.0
    banked_variance: float = 0.0
    baseline: Array | None = None
    measured: bool = False
    sweeps: int = 0
    unmixed: int = 0
    irregular: bool = False

    @classmethod
    def of_prior(cls, parameters: Parameters, count: int, random: np.random.Generator) -> Cloud:
        draws = [parameters.sample_latent(size, random) for size in _sizes(count)]
        return cls(np.vstack(draws), np.full(count, -np.log(count)), np.zeros(count))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def weights(self) -> Array:
        return normalized(self.log_weights)[0]

    @property
    def effective(self) -> float:
        return effective_size(self.log_weights)

    @property
    def evidence_variance(self) -> float:
        baseline = _sizes(len(self)) / len(self) if self.baseline is None else self.baseline
        return self.banked_variance + float(_variance(self._on_islands(self.weights) - baseline))

    def with_evidence(self, logarithm: float, variance: float) -> Cloud:
        baseline = self._on_islands(self.weights)
        return replace(self, log_evidence=logarithm, banked_variance=variance, baseline=baseline)

    def mean_errors(self, values: Array) -> Array:
        """Return the standard errors of the means of columns with one row for each particle."""
        weights = self.weights
        offsets = values - weights @ values
        independent = (weights @ offsets**2) / self.effective
        between = _variance(self._on_islands(weights[:, None] * offsets))
        return np.sqrt(np.maximum(between, independent))

    def reweighted(self, log_factors: Array) -> Cloud:
        largest = log_factors.max()  # a huge common part would swallow the weights
        log_weights = self.log_weights + (log_factors - largest)
        log_total = normalized(log_weights)[1]
        log_evidence = float(self.log_evidence + largest + log_total)
        return replace(self, log_weights=log_weights - log_total, log_evidence=log_evidence)

    def part(self, members: Array) -> Cloud:
        """Return some of the particles, with their share of the evidence."""
        chosen = self.positions[members], self.log_weights[members], self.log_likelihood[members]
        part = Cloud(*chosen, self.log_evidence, self.step_size, self.evidence_variance)
        return part.reweighted(np.zeros(len(members)))

    def joined(self, parts: list[Cloud]) -> Cloud:
        """Put together what has become of this cloud's parts, each weighted by its evidence."""
        evidences = np.array([part.log_evidence for part in parts])
        shares, log_evidence = normalized(evidences)
        # Parts that have grown into each other count the same mass twice.
        overlap = log_evidence - evidences.max()
        return Cloud(
            np.vstack([part.positions for part in parts]),
            np.concatenate([p.log_weights + (p.log_evidence - log_evidence) for p in parts]),
            np.concatenate([part.log_likelihood for part in parts]),
            log_evidence,
            banked_variance=shares @ [part.evidence_variance for part in parts] + overlap**2,
            sweeps=self.sweeps + max(part.sweeps for part in parts),
            unmixed=self.unmixed + parts[np.argmax(shares)].unmixed,
        )

    def pooled(self, count: int, random: np.random.Generator) -> Cloud:
        """Return `count` equally weighted particles of a cloud whose order has no islands."""
        parents = systematic(self.weights, count, random.uniform())
        return replace(
            self,
            positions=self.positions[parents],
            log_weights=np.full(count, -np.log(count)),
            log_likelihood=self.log_likelihood[parents],
        )

    def resampled(self, count: int, random: np.random.Generator) -> tuple[Cloud, Array]:
        """Return `count` particles, with relatives side by side, and the index of each parent."""
        weights, before, after = self.weights, _sizes(len(self)), _sizes(count)
        cloud, shares = self, self._on_islands(weights)
        uneven = len(shares) * _variance(shares - before / len(self)) > _UNEVEN
        if uneven or len(before) != len(after) or shares.min() < 1e-6:
            parents = systematic(weights, count, random.uniform())
            log_weights = np.full(count, -np.log(count))
            cloud = replace(self, banked_variance=self.evidence_variance, baseline=None)
        else:
            ladder = np.cumsum(weights * np.repeat(after / shares, before))
            rungs = np.arange(count) + np.repeat(random.uniform(size=len(after)), after)
            parents = np.minimum(np.searchsorted(ladder, rungs, side="right"), len(self) - 1)
            log_weights = np.repeat(np.log(shares / after), after)
        cloud = replace(
            cloud,
            positions=self.positions[parents],
            log_weights=log_weights,
            log_likelihood=self.log_likelihood[parents],
            measured=False,
        )
        return cloud, parents

    def _on_islands(self, terms: Array) -> Array:
        sizes = _sizes(len(self))
        return np.add.reduceat(terms, np.cumsum(sizes) - sizes)


def checking_size(count: int) -> int:
    """Return how many particles to spend on checking `count`: a quarter, or half of a few."""
    return max(count // 4, min(count // 2, 256), 1)


def _variance(parts: Array) -> Array:
    """Return the variance of a sum that came out as zero, from its independent parts."""
    return (parts**2).sum(axis=0) * len(parts) / max(len(parts) - 1, 1)


def _sizes(count: int) -> Array:
    islands = min(ISLANDS, count)
    return np.diff(count * np.arange(islands + 1) // islands)
