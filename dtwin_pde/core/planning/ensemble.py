"""A few posterior draws, whose states follow the samples from one update to the next."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.extended import filter_of
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.motion import Motion
from dtwin_pde.core.filters.nonlinear_route import NonlinearFilters
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.planning.grid import SMALL
from dtwin_pde.core.planning.stages import FEW_STATES
from dtwin_pde.core.sampling.learner import Learner
from dtwin_pde.discretization.stepping import Step
from dtwin_pde.streams import Purpose, stream

_DRAWS, _DRAWS_OF_LARGE = 64, 20


@dataclass(frozen=True)
class Draws:
    """The posterior as of an update.

    Attributes:
        parameters: σ̂, followed by the draws.
        means: the state of each, filtered with its own parameters.
        root: of the covariance of the state at σ̂.
        forcing: (u, 1, d) of the last sample.
    """

    parameters: Array
    means: Array
    root: Array
    forcing: Array

    @classmethod
    def of(cls, learner: Learner, estimate: Array, belief: Belief | None) -> Draws:
        """`belief` is that at the estimate, if it is at hand."""
        model, history = learner.model, learner.history
        small = FEW_STATES if model.nonlinear or model.small.signals else SMALL
        count = _DRAWS if model.small.states <= small else _DRAWS_OF_LARGE
        forcing = np.eye(model.system.G.shape[1])[len(model.system.inputs)]
        if learner.samples:
            drawn, (means, _) = learner.drawn_beliefs(count)
            belief = belief or learner.belief()
            forcing = history.forcing[-1] if history else forcing
            if drift := model.system.drift:  # they must last until the next update
                every = model.time.update_every
                lasting = model.step * (learner.patience if isinstance(every, str) else every)
                random = stream(learner.seed, Purpose.FORECAST, learner.samples)
                drawn = drift.walked(drawn, lasting, random)
        else:
            drawn, centre = learner.posterior.draws(count), model.small.evaluate(estimate[None])
            means, belief = model.small.evaluate(drawn).mean, Belief(centre.mean, centre.root)
        means = np.vstack(
            [belief.means[0].T, np.broadcast_to(means[:, :, 0], (count, len(means[0])))]
        )
        parameters = np.vstack([estimate, drawn])
        lost = ~np.isfinite(means).all(axis=1)
        parameters[lost], means[lost] = estimate, means[0]
        return cls(parameters, means, belief.roots[0], forcing.copy())


@dataclass(frozen=True)
class EnsembleState:
    draws: Draws
    centre: Array
    offsets: Array


class Ensemble:
    """Only σ̂ has a filter; the draws share its gain, which saves a covariance for each.

    Attributes:
        offsets: the state of each draw, less that at σ̂.
    """

    def __init__(self, model: Model, draws: Draws) -> None:
        self.draws, self.offsets, self._step = draws, draws.means[1:] - draws.means[0], model.step
        self._model, self._centre, scheme = model, draws.means[0], model.time.scheme
        self._matrices = matrices = model.small.evaluate(draws.parameters)
        count = len(draws.parameters)
        self._lanes = NonlinearFilters(matrices, count, scheme) if matrices.nonlinear else None
        self._motion = Motion(matrices, scheme)
        self._map: tuple[tuple[float, ...], Step] | None = None
        if not (self._lanes or matrices.signals):  # so that no sample waits for it
            self._mapped(model.framing.usual_step(draws.forcing))

    def observe(self, sample: Sample, watcher: KalmanFilter | None) -> None:
        """`watcher` has just taken the sample. While it catches up, it has none but its own."""
        if watcher is None:
            watcher = self._own
            watcher.advance(sample)
        states, self._centre = np.vstack([self._centre, self._centre + self.offsets]), watcher.mean
        if sample.reset < 0:
            self.offsets = np.zeros_like(self.offsets)
            return
        with np.errstate(all="ignore"):
            states, readings = self._ahead(states, sample)
            offsets = (states[1:] - states[0]).T
            direct = (readings[1:] - readings[0]).T - watcher.C @ offsets
            offsets = watcher.respond(offsets, direct[sample.z == sample.z])[1].T
        # A draw that has blown up will not survive the next update.
        self.offsets = np.where(np.isfinite(offsets).all(axis=1)[:, None], offsets, 0.0)

    def snapshot(self) -> EnsembleState:
        return EnsembleState(self.draws, self._centre, self.offsets)

    def restore(self, state: EnsembleState) -> None:
        self._centre, self.offsets = state.centre, state.offsets

    @cached_property
    def _own(self) -> KalmanFilter:
        model, draws = self._model, self.draws
        belief = Belief(draws.means[0][None, :, None], draws.root[None])
        matrices = model.small.evaluate(draws.parameters[:1], initial=belief)
        return filter_of(matrices, model.time.scheme)

    def _ahead(self, states: Array, sample: Sample) -> tuple[Array, Array]:
        """Return the states and the readings that each predicts for the sample."""
        if lanes := self._lanes:
            lanes.mean, lanes.root[:] = states[:, :, None].copy(), 0.0
            lanes.predict(sample)
            return lanes.mean[:, :, 0], lanes.sensed.expected[:, :, 0]
        moved, matrices = states[:, :, None], self._matrices
        if sample.step > 0:
            step = self._mapped(sample)
            moved = step.transition @ moved + (step.gain @ sample.drive)[:, :, None]
        return moved[:, :, 0], (matrices.C @ moved)[:, :, 0] + matrices.D @ sample.known

    def _mapped(self, sample: Sample) -> Step:
        """Jitter moves all draws alike, so it is not worth new maps for each."""
        if any(length != self._step for length in sample.lengths):
            past = sample.past.copy()
            past[:, 0] = self._whole(past[:, 0])
            sample = sample._replace(step=float(self._whole(sample.step)), past=past)
        key = self._motion.key(sample)
        if self._map is None or self._map[0] != key:
            self._map = key, self._motion.map(sample)
        return self._map[1]

    def _whole(self, steps: Array | float) -> Array:
        counts = np.round(np.divide(steps, self._step))
        return np.where(counts > 0, counts * self._step, steps)
