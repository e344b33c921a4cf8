"""An observer and a feedback law, for one set of gains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import ClosedLoop, count_stable
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.kalman_observer import ExtendedObserver, KalmanObserver
from dtwin_pde.core.control.laws import feedback_law
from dtwin_pde.core.control.observers import Observer
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.kalman import FilterState, KalmanFilter
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.kernels.lanes import WIDTH
from dtwin_pde.ranks import Ranks
from dtwin_pde.storage import State

_STABILITY_DRAWS = 48


@dataclass(frozen=True)
class RegulatorState:
    observer: FilterState
    law: State
    watcher: FilterState | None = None


class Regulator:
    """Without a `belief`, the observer starts where the case says.

    Attributes:
        watcher: a Kalman filter at σ̂, to judge readings by. It is the observer, if that is one.
    """

    def __init__(self, designer: Designer, gains: Gains, belief: Belief | None) -> None:
        self.designer = designer
        model, start = designer.model, designer.objective.observer_initial
        matrices = model.small.evaluate(gains.estimate[None], initial=belief)
        kind: type[Observer] = ExtendedObserver if matrices.nonlinear else designer.observer
        self.observer = kind(matrices, designer.scheme, gains.L)
        self._twofold = not isinstance(self.observer, KalmanObserver)
        self.watcher = (
            self.observer
            if isinstance(self.observer, KalmanObserver)
            else KalmanFilter(matrices, model.time.scheme)
        )
        if self.observer.fixed_gain and start is not None:
            self.observer.mean = model.restrict(start)
        self.law = feedback_law(designer, gains, self.observer)

    @property
    def gains(self) -> Gains:
        return self.law.gains

    def warm_up(self) -> None:
        """Discretise the usual step now, so that no sample waits for it."""
        model = self.designer.model
        if not (model.small.nonlinear or model.small.signals):
            self.watcher.motion(model.framing.usual_step(np.zeros(model.system.G.shape[1])))

    def take_over(self, earlier: Regulator) -> None:
        """Keep what cannot be rebuilt from the history."""
        self.observer.take_over(earlier.observer)
        self.law.restore(earlier.law.snapshot())

    def observe(self, sample: Sample) -> None:
        self.watcher.advance(sample)
        self.follow(sample)

    def follow(self, sample: Sample) -> None:
        """Take a sample that the watcher has taken already."""
        if self._twofold:
            self.observer.advance(sample)
        self.law.observe(sample)

    def closed_loop(self, parameters: Array, unused: Array | None = None) -> ClosedLoop:
        """Return the loop that the present gains close around a plant, or a stack of them."""
        designer, gains = self.designer, self.gains
        twin = designer.sampled(gains.designed_at, designer.scheme, gains.held, gains.signals)
        plant = designer.sampled(parameters, designer.model.time.scheme, gains.held, gains.signals)
        return ClosedLoop.of(plant, twin, gains.K, *self.observer.present_gains(twin, unused))

    def stabilizing_probability(
        self, posterior: Posterior, unused: Array | None, ranks: Ranks
    ) -> float:
        """Return the share of posterior draws whose closed loop is stable. It is collective."""
        plants = posterior.draws(_STABILITY_DRAWS)

        def mine() -> float:
            own = plants[ranks.share(len(plants), WIDTH)]
            if not len(own):
                return 0.0
            stack = self.closed_loop(own, unused).F  # of one, if A and B are known
            return count_stable(stack) * len(own) / len(stack)

        return sum(ranks.gather(mine)) / len(plants)

    def snapshot(self) -> RegulatorState:
        watcher = self.watcher.snapshot() if self._twofold else None
        return RegulatorState(self.observer.snapshot(), self.law.snapshot(), watcher)

    def restore(self, state: RegulatorState) -> None:
        self.observer.restore(state.observer)
        self.law.restore(state.law)
        if self._twofold:
            self.watcher.restore(state.watcher or state.observer)
