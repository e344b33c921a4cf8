"""The prior and the likelihood that a sampler aims at, with particles spread over ranks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.filters.routes import Belief, Filters, absorb
from dtwin_pde.kernels.lanes import WIDTH
from dtwin_pde.ranks import Ranks

_KEPT_ENTRIES = 100_000_000


@dataclass(frozen=True)
class Anchor:
    """A Gaussian summary of forgotten samples, which takes the place of the prior.

    With w ~ N(0, I), the latent parameters are centre + spread · w, and the state is
    N(state + slopes · w, root root').
    """

    centre: Array
    spread: Array
    state: Array
    slopes: Array
    root: Array


class Target:
    """Works on standard normal coordinates of the prior, or of the anchor once there is one.

    Each rank keeps the filters of its own particles between updates. They never travel: after a
    resampling they are rebuilt from the history, which costs one more sweep.
    """

    def __init__(self, model: Model, ranks: Ranks, anchor: Anchor | None = None) -> None:
        self.model, self.ranks, self.anchor = model, ranks, anchor
        self.parameters = model.system.parameters
        self._kept: tuple[Array, int, list[Filters]] | None = None

    def latent(self, positions: Array) -> Array:
        return self.anchor.centre + positions @ self.anchor.spread.T if self.anchor else positions

    def positions(self, latent: Array) -> Array:
        if self.anchor is None:
            return latent
        return (latent - self.anchor.centre) @ np.linalg.inv(self.anchor.spread).T

    def values(self, positions: Array) -> Array:
        return self.parameters.from_latent(self.latent(positions))

    def initial(self, positions: Array) -> Belief | None:
        if self.anchor is None:
            return None
        means = self.anchor.state + positions @ self.anchor.slopes.T
        return Belief(means[:, :, None], self.anchor.root[None])

    def filters(self, positions: Array) -> Filters:
        return self.model.filters(self.values(positions), self.initial(positions))

    def log_likelihoods(self, positions: Array, *records: Record) -> Array:
        """Return shape (records, N): the log-likelihood of each record given those before it."""

        def mine() -> Array:
            own = positions[self.ranks.share(len(positions), WIDTH)]
            chunks = (self.filters(own[chunk]) for chunk in self.model.chunks(len(own)))
            parts = [[absorb(filters, record) for record in records] for filters in chunks]
            return np.hstack([np.empty((len(records), 0)), *parts])

        return np.hstack(self.ranks.gather(mine))

    def increments(self, positions: Array, old: Record, new: Record) -> Array:
        """Return log p(new | old, σ). Called again for the same particles, it skips `old`."""

        def mine() -> Array:
            own = positions[self.ranks.share(len(positions), WIDTH)]
            kept, self._kept = self._kept, None
            if kept and kept[0] is positions and kept[1] == len(old):
                banks = kept[2]
            else:
                banks = [self.filters(own[chunk]) for chunk in self.model.chunks(len(own))]
                for filters in banks:
                    filters.absorb(old)
            parts = [absorb(filters, new) for filters in banks]
            self._kept = positions, len(old) + len(new), banks
            return np.concatenate([np.empty(0), *parts])

        if len(positions) * self.model.small.states**2 > _KEPT_ENTRIES * self.ranks.size:
            return self.log_likelihoods(positions, old, new)[1]
        return np.concatenate(self.ranks.gather(mine))
