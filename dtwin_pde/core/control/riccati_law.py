"""u = K ŷ + offset."""

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.observers import Observer
from dtwin_pde.core.control.targets import Feedforward
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.storage import State, restored, stored


@dataclass(frozen=True)
class _Mismatch:
    """Running means of the observer's corrections and residuals. A right model leaves them at 0."""

    correction: Array
    residual: Array


class RiccatiLaw:
    def __init__(self, designer: Designer, gains: Gains, observer: Observer) -> None:
        small = designer.model.small
        self._K = gains.K
        self._observer = observer
        self._tracking = bool(designer.objective.tracked)
        steered = gains.K.size and (self._tracking or small.F.terms)
        self._feedforward = Feedforward(designer, observer, gains.K) if steered else None
        self._mismatch = _Mismatch(np.zeros(small.states), np.zeros(len(small.outputs)))

    def observe(self, sample: Sample) -> None:
        if not (self._tracking and self._feedforward and sample.step > 0):
            return
        observer, usual, rate = self._observer, self._mismatch, self._feedforward.averaging
        correction = observer.mean - observer.prediction
        residual = sample.z - observer.C @ observer.mean - observer.D @ sample.known
        self._mismatch = _Mismatch(
            usual.correction + rate * (correction - usual.correction),
            usual.residual + rate * np.nan_to_num(residual - usual.residual),
        )

    def command(self, known: Array, setpoint: Array) -> Array:
        u, mismatch = self._K @ self._observer.mean, self._mismatch
        if self._feedforward:
            u += self._feedforward.offset(known, setpoint, mismatch.correction, mismatch.residual)
        return u

    def snapshot(self) -> State:
        return stored(self._mismatch)

    def restore(self, state: State) -> None:
        self._mismatch = restored(_Mismatch, state)
