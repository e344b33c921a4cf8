"""Learning the parameters from a growing record, in bounded memory."""

from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.inference.paper_sampler import PaperTarget, paper_update
from dtwin_pde.core.inference.posterior import Posterior, normalized, systematic
from dtwin_pde.core.inference.record import History, Record
from dtwin_pde.core.inference.smc import Cloud, smc_update
from dtwin_pde.core.inference.target import Anchor, Target
from dtwin_pde.core.model import Belief, Filters, Model, absorb
from dtwin_pde.core.ranks import Ranks
from dtwin_pde.core.settings import Inference
from dtwin_pde.core.streams import Purpose, stream

_STILL = 0.1  # posterior standard deviations


class Learner:
    """The sampler with its history. `learn` is collective over the ranks."""

    def __init__(self, model: Model, settings: Inference, seed: int, ranks: Ranks) -> None:
        self.model, self.settings, self.seed, self.ranks = model, settings, seed, ranks
        self._parameters = parameters = model.system.parameters
        self._exact = settings.method == "smc"
        count = settings.particles if len(parameters) else 1
        latent = parameters.sample_latent(count, stream(seed, Purpose.PARTICLES))
        self._target = (Target if self._exact else PaperTarget)(model, ranks)
        self._cloud = _fresh(latent if self._exact else parameters.from_latent(latent), 0.0)
        self._history: Record | None = None
        self._store, self._forgotten = History(), 0
        self._centre = self._position = np.zeros(len(parameters))
        self.posterior = self._describe(parameters.expectation())

    @property
    def samples(self) -> int:
        return self._forgotten + (len(self._history) if self._history else 0)

    def learn(self, new: Record) -> Posterior:
        if self._exact and self._history and len(self._history) >= self.settings.memory:
            self._forget()
        old = self._history or new[:0]
        update = smc_update if self._exact else paper_update
        random = stream(self.seed, Purpose.UPDATE, self.samples)
        self._cloud = update(self._cloud, self._target, old, new, self.settings, random)
        self._history = self._store.extended(new)
        self.posterior = self._describe(self.posterior.estimate)
        centre, covariance = _moments(self._cloud.positions, self.posterior.weights)
        shift = centre - self._centre
        # Refiltering at a new estimate costs the whole history, so skip moves within the noise.
        if not old or not self._exact or shift @ np.linalg.pinv(covariance) @ shift > _STILL**2:
            self._centre = self._position = centre
            self.posterior = replace(self.posterior, estimate=self._estimate())
        return self.posterior

    def _estimate(self) -> Array:
        """Return the mean, or the best particle if the mean fits worse than nearly all of them."""
        assert self._history is not None
        cloud, posterior = self._cloud, self.posterior
        filters = self.model.filters(posterior.mean[None], self._initial())
        typical = np.sort(cloud.log_likelihood[systematic(posterior.weights, 100, 0.5)])
        if not self._exact or absorb(filters, self._history)[0] > typical[2] - 1:
            return posterior.mean
        best = np.argmax(cloud.log_likelihood - 0.5 * (cloud.positions**2).sum(axis=1))
        self._position = cloud.positions[best]
        return posterior.particles[best]

    def belief(self, scheme: str | None = None) -> Belief:
        """Return the state filtered at the estimate, after the last sample that was learnt."""
        assert self._history is not None
        return self.model.belief(
            self.posterior.estimate[None], self._history, self._initial(), scheme
        )

    def drawn_beliefs(self, count: int, later: Record | None = None) -> tuple[Array, Belief]:
        """Return posterior draws, and their states filtered through the history and `later`."""
        positions = self._drawn(count)
        values, initial = self._target.values(positions), self._target.initial(positions)
        record = self._history + later if self._history and later else self._history or later
        assert record is not None
        return values, self.model.belief(values, record, initial)

    def drawn_filters(self, count: int) -> Filters:
        """Return filters for posterior draws that have absorbed the history."""
        filters = self._target.filters(self._drawn(count))
        if self._history:
            filters.absorb(self._history)
        return filters

    def narrowing(self) -> float:
        """Return the geometric mean of the posterior's principal widths, over the prior's."""
        if not len(self._parameters):
            return 0.0
        if not self._exact:
            prior = self._parameters.probes(256)[-256:].std(axis=0)
            return float(min(np.mean(self.posterior.std / prior), 1.0))
        variances = np.linalg.eigvalsh(self._latent_moments()[1])
        return float(min(np.exp(np.log(np.maximum(variances, 1e-300)).mean() / 2), 1.0))

    def snapshot(self) -> dict[str, Any]:
        state: dict[str, Any] = {"cloud": asdict(self._cloud), "forgotten": self._forgotten}
        state |= {
            "centre": self._centre,
            "position": self._position,
            "estimate": self.posterior.estimate,
        }
        if self._history:
            state["history"] = {f.name: getattr(self._history, f.name) for f in fields(Record)}
        if self._target.anchor:
            state["anchor"] = asdict(self._target.anchor)
        return state

    def restore(self, state: dict[str, Any]) -> None:
        self._cloud, self._forgotten = Cloud(**state["cloud"]), state["forgotten"]
        self._store, rows = History(), state.get("history")
        self._history = self._store.extended(Record(**rows)) if rows else None
        if "anchor" in state:
            self._target = Target(self.model, self.ranks, Anchor(**state["anchor"]))
        self._centre, self._position = state["centre"], state["position"]
        self.posterior = self._describe(state["estimate"])

    def _drawn(self, count: int) -> Array:
        return self._cloud.positions[systematic(self.posterior.weights, count, 0.5)]

    def _initial(self) -> Belief | None:
        return self._target.initial(self._position[None])

    def _describe(self, estimate: Array) -> Posterior:
        weights, _ = normalized(self._cloud.log_weights)
        particles = self._target.values(self._cloud.positions)
        evidence, names = self._cloud.log_evidence, self._parameters.names
        return Posterior(names, particles, weights, estimate, evidence, self.samples)

    def _latent_moments(self) -> tuple[Array, Array]:
        return _moments(self._target.latent(self._cloud.positions), self.posterior.weights)

    def _forget(self) -> None:
        """Replace the history by a joint Gaussian of the latent parameters and the state."""
        assert self._history is not None
        size, count = len(self._parameters), len(self._cloud.positions)
        centre, covariance = self._latent_moments()
        spread = np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-24))
        positions = self._drawn(max(32, 4 * size))
        _, (means, roots) = self.drawn_beliefs(len(positions))
        white = np.linalg.solve(spread, (self._target.latent(positions) - centre).T).T
        design = np.hstack([np.ones((len(white), 1)), white])
        line = np.linalg.lstsq(design, means[:, :, 0])[0]
        scatter = np.hstack([*roots, (means[:, :, 0] - design @ line).T]) / np.sqrt(len(white))
        root = np.linalg.qr(scatter.T, mode="r").T
        self._target = Target(
            self.model, self.ranks, Anchor(centre, spread, line[0], line[1:].T, root)
        )
        self._forgotten, self._history, self._store = self.samples, None, History()
        random = stream(self.seed, Purpose.PARTICLES, self._forgotten)
        self._cloud = _fresh(
            self._parameters.sample_latent(count, random), self._cloud.log_evidence
        )


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    centre = weights @ points
    return centre, (weights * (points - centre).T) @ (points - centre)


def _fresh(positions: Array, log_evidence: float) -> Cloud:
    count = len(positions)
    return Cloud(positions, np.full(count, -np.log(count)), np.zeros(count), log_evidence)
