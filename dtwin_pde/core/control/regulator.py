"""An observer and a feedback law, for one set of gains."""

from __future__ import annotations

from dataclasses import dataclass

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import ClosedLoop
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.laws import feedback_law
from dtwin_pde.core.filters.kalman import FilterState
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.filters.routes import Belief
from dtwin_pde.storage import State


@dataclass(frozen=True)
class RegulatorState:
    observer: FilterState
    law: State


class Regulator:
    """Without a `belief`, the observer starts where the case says."""

    def __init__(self, designer: Designer, gains: Gains, belief: Belief | None) -> None:
        self.designer = designer
        self.gains = gains
        model, start = designer.model, designer.objective.observer_initial
        matrices = model.small.evaluate(gains.estimate[None], initial=belief)
        self.observer = designer.observer(matrices, designer.scheme, gains.L)
        if self.observer.fixed_gain and start is not None:
            self.observer.mean = model.restrict(start)
        self.law = feedback_law(designer, gains, self.observer)

    def take_over(self, earlier: Regulator) -> None:
        """Keep what cannot be rebuilt from the history."""
        self.observer.take_over(earlier.observer)
        self.law.restore(earlier.law.snapshot())

    def observe(self, sample: Sample) -> None:
        self.observer.advance(sample)
        self.law.observe(sample)

    def closed_loop(self, parameters: Array) -> ClosedLoop:
        """Return the loop that the present gains close around a plant, or a stack of them."""
        designer = self.designer
        twin = designer.sampled(self.gains.estimate, designer.scheme)
        plant = designer.sampled(parameters, designer.model.time.scheme)
        return ClosedLoop.of(plant, twin, self.gains.K, *self.observer.present_gains(twin))

    def snapshot(self) -> RegulatorState:
        return RegulatorState(self.observer.snapshot(), self.law.snapshot())

    def restore(self, state: RegulatorState) -> None:
        self.observer.restore(state.observer)
        self.law.restore(state.law)
