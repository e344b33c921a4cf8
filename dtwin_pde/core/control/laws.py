"""What a feedback law must offer, and which one a case gets."""

from typing import Protocol

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.observers import Observer
from dtwin_pde.core.control.riccati_law import RiccatiLaw
from dtwin_pde.core.control.scheduled_law import ScheduledLaw
from dtwin_pde.core.control.steady_law import SteadyLaw
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.storage import State


class FeedbackLaw(Protocol):
    """Turns the observer's state into an input. A new one is made whenever σ̂ changes.

    Making one may be slow; `observe` and `command` run at every sample.

    Attributes:
        gains: those in force.
    """

    gains: Gains

    def observe(self, sample: Sample) -> None:
        """Note a sample, which the observer has just taken."""

    def command(self, known: Array, setpoint: Array) -> Array:
        """Return the input, before probing and limits. `known` is (1, d)."""

    def snapshot(self) -> State:
        """Return what it has gathered from the samples: its successor gets that too."""

    def restore(self, state: State) -> None: ...


def feedback_law(designer: Designer, gains: Gains, observer: Observer) -> FeedbackLaw:
    if designer.points:
        return SteadyLaw(designer, gains, observer)
    law = ScheduledLaw if designer.model.small.signals else RiccatiLaw
    return law(designer, gains, observer)
