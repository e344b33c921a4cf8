"""u = u* + K (ŷ - y*), about the steady state of a nonlinear model at σ̂."""

import copy
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer, DesignerState, Gains
from dtwin_pde.core.control.observers import Observer
from dtwin_pde.core.control.riccati_law import RiccatiLaw
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.storage import State, restored, stored
from dtwin_pde.systems.steady import NoSteadyStateError, Steady

TOPIC = "steady state"
_LIMIT_TOPIC = "steady inputs"
_TRIED_DRAWS = 4


@dataclass(frozen=True)
class _Present:
    """`steady` and the gains in `designer` are the last that were found, perhaps for others."""

    demands: Array
    steady: Steady | None
    law: State
    designer: DesignerState


class SteadyLaw:
    """It solves again whenever a disturbance or a set point changes.

    If σ̂ has no steady state, it takes that of a posterior draw, or else keeps the last one.
    """

    def __init__(self, designer: Designer, gains: Gains, observer: Observer) -> None:
        # A copy has guards of its own: the original may be at work beside the fast loop.
        self._designer = copy.copy(designer)
        self._designer.restore(DesignerState(0.0, gains))
        self.gains, self._own, self._observer = gains, gains, observer
        self._setpoint, self._count = designer.objective.setpoint, len(gains.K)
        self._demands: Array | None = None
        self._steady: Steady | None = None
        self._law: RiccatiLaw | None = None

    def observe(self, sample: Sample) -> None:
        disturbances = sample.known[1 : 1 + len(self._designer.model.system.disturbances)]
        law = self._law_for(np.append(disturbances, self._setpoint))
        if law and (sample.reset < 0 or np.isfinite(self._observer.mean).all()):
            law.observe(sample)

    def command(self, known: Array, setpoint: Array) -> Array:
        self._setpoint = setpoint
        if law := self._law_for(np.append(known[1:], setpoint)):
            return law.command(known, 0 * setpoint)
        return self._designer.objective.operation(known[1:]).inputs.copy()

    def snapshot(self) -> State:
        if self._demands is None:
            return {}
        memory = self._law.snapshot() if self._law else {}
        designer = replace(self._designer.snapshot(), gains=self.gains)
        return stored(_Present(self._demands, self._steady, memory, designer))

    def restore(self, state: State) -> None:
        if not state:
            return
        present = restored(_Present, state)
        self._setpoint = present.demands[len(present.demands) - len(self._setpoint) :]
        earlier = present.designer.gains
        self._designer.restore(present.designer)
        same = np.array_equal(earlier.estimate, self._own.estimate) and _same_failures(
            earlier, self._own
        )
        if present.steady and (same or self._law is None):
            self._adopt(earlier, present.steady)
        self._demands = present.demands if same else self._demands
        if (law := self._law_for(present.demands)) and present.law:
            law.restore(present.law)

    def _law_for(self, demands: Array) -> RiccatiLaw | None:
        if self._count and not (self._demands is not None and (demands == self._demands).all()):
            self._demands = demands
            if found := self._found(demands):
                at, steady = found
                self._adopt(
                    self._designer.design_under(replace(self._own, stand_in=at), demands), steady
                )
                self._check_limits(steady)
        return self._law

    def _adopt(self, gains: Gains, steady: Steady) -> None:
        memory = self._law.snapshot() if self._law else None
        self._law = RiccatiLaw(self._designer, gains, self._observer, steady)
        if memory:
            self._law.restore(memory)
        self.gains, self._steady = replace(gains, estimate=self._own.estimate), steady

    def _found(self, demands: Array) -> tuple[Array, Steady] | None:
        designer, own = self._designer, self._own
        assert designer.points is not None
        assert own.rivals is not None
        try:
            steady = designer.points.at(own.estimate, demands)[0]
        except NoSteadyStateError as error:
            problem = f"At {designer.model.system.parameters.describe(own.estimate)}, {error}"
        else:
            designer.notes.revise(TOPIC, None)
            return own.estimate, steady
        found, remedy = None, "keeps the last one" if self._law else "holds control.steady_inputs"
        for draw in own.rivals[:: max(len(own.rivals) // _TRIED_DRAWS, 1)]:
            with suppress(NoSteadyStateError):
                found = draw, designer.points.at(draw, demands)[0]
                remedy = "steers to that of a plausible posterior draw"
                break
        designer.notes.revise(TOPIC, f"{problem.rstrip('.')}. The twin {remedy}.")
        return found

    def _check_limits(self, steady: Steady) -> None:
        objective, names = self._designer.objective, self._designer.model.system.inputs
        inputs, text = steady.forcing[: self._count], None
        for j in np.flatnonzero((inputs < objective.low) | (inputs > objective.high))[:1]:
            text = (
                f"By the present estimate, the set points need {names[j]} = {inputs[j]:.4g}, which "
                "is outside control.limits, so they may not be met."
            )
        self._designer.notes.revise(_LIMIT_TOPIC, text)


def _same_failures(first: Gains, second: Gains) -> bool:
    if first.held is None or second.held is None:
        return first.held is second.held
    return np.array_equal(first.held, second.held, equal_nan=True)
