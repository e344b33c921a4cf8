"""u = K ŷ + offset, with both solved for the present values of the system's signals."""

import copy
from dataclasses import dataclass

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer, DesignerState, Gains
from dtwin_pde.core.control.observers import Observer
from dtwin_pde.core.control.riccati_law import RiccatiLaw
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.storage import State, restored, stored

_KEPT_LAWS = 16


@dataclass(frozen=True)
class _Present:
    signals: Array
    law: State
    designer: DesignerState


class ScheduledLaw:
    """At each sample it is the `RiccatiLaw` of a plant whose signals stay as in the coming step."""

    def __init__(self, designer: Designer, gains: Gains, observer: Observer) -> None:
        # A copy has guards of its own: the original may be at work beside the fast loop.
        self._designer = copy.copy(designer)
        self._designer.restore(DesignerState(0.0, gains))
        self.gains, self._observer = gains, observer
        self._laws: dict[bytes, RiccatiLaw] = {}
        self._law: RiccatiLaw | None = None

    def observe(self, sample: Sample) -> None:
        model = self._designer.model
        signals = model.small.signals
        assert signals is not None
        disturbances = sample.known[1 : 1 + len(model.system.disturbances)]
        coming = sample.time + (0.0 if model.system.period else model.step / 2)
        self._switch(signals.at(disturbances, coming)).observe(sample)

    def command(self, known: Array, setpoint: Array) -> Array:
        assert self._law is not None
        return self._law.command(known, setpoint)

    def snapshot(self) -> State:
        if self._law is None or self.gains.signals is None:
            return {}
        return stored(_Present(self.gains.signals, self._law.snapshot(), self._designer.snapshot()))

    def restore(self, state: State) -> None:
        if state:
            present = restored(_Present, state)
            self._designer.restore(present.designer)
            self._switch(present.signals).restore(present.law)

    def _switch(self, signals: Array) -> RiccatiLaw:
        key = signals.tobytes()
        if key not in self._laws:
            if len(self._laws) == _KEPT_LAWS:
                self._laws.pop(next(iter(self._laws)))
            gains = self._designer.design_under(self.gains, signals)
            self._laws[key] = RiccatiLaw(self._designer, gains, self._observer)
        earlier, law = self._law, self._laws[key]
        if earlier and earlier is not law:
            law.restore(earlier.snapshot())
        self._law, self.gains = law, law.gains
        return law
