"""u = K ŷ + offset."""

from dataclasses import dataclass, field, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.observers import Observer
from dtwin_pde.core.control.targets import Feedforward
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.storage import State, restored, stored
from dtwin_pde.systems.steady import Steady


@dataclass(frozen=True)
class _Memory:
    """Running means of the observer's corrections and residuals, and the last inputs.

    A right model leaves the means at 0. The inputs are those that have yet to take effect.
    """

    correction: Array
    residual: Array
    inputs: Array = field(default_factory=lambda: np.empty(0))


class RiccatiLaw:
    """With a `steady` state, inputs, states and set points count from there."""

    def __init__(
        self, designer: Designer, gains: Gains, observer: Observer, steady: Steady | None = None
    ) -> None:
        small = designer.model.small
        self.gains = gains
        self._observer = observer
        self._tracking = bool(designer.objective.tracked)
        self._inputs, self._added = len(small.inputs), gains.K.shape[1] - small.states
        self._at_rest: Array | None = None
        loaded, origin = bool(small.F.terms), np.zeros(self._inputs)
        if steady:
            loaded, origin = gains.held is not None, steady.forcing[: self._inputs]
            self._at_rest = origin - gains.K @ np.append(
                steady.state, np.tile(origin, designer.memory)
            )
        steered = gains.K.size and (self._tracking or loaded)
        self._feedforward = Feedforward(designer, gains, origin) if steered else None
        sizes = gains.K.shape[1], len(small.outputs), self._added
        self._memory = _Memory(*map(np.zeros, sizes))

    def observe(self, sample: Sample) -> None:
        if sample.reset < 0:
            self._memory = _Memory(*map(np.zeros_like, vars(self._memory).values()))
        if self._added:
            last = np.concatenate([sample.forcing[: self._inputs], sample.past[:, 1:].ravel()])
            self._memory = replace(self._memory, inputs=last[: self._added])
        if not (self._tracking and self._feedforward and sample.step > 0):
            return
        observer, usual, rate = self._observer, self._memory, self._feedforward.averaging
        if sample.reset:  # the correction is then a jump, and no lasting load
            return
        correction = np.concatenate([observer.mean - observer.prediction, 0 * usual.inputs])
        residual = sample.z - observer.C @ observer.mean - observer.D @ sample.known
        self._memory = _Memory(
            usual.correction + rate * (correction - usual.correction),
            usual.residual + rate * np.nan_to_num(residual - usual.residual),
            usual.inputs,
        )

    def command(self, known: Array, setpoint: Array) -> Array:
        state, memory = self._observer.mean, self._memory
        u = self.gains.K @ (np.concatenate([state, memory.inputs]) if self._added else state)
        if self._feedforward:
            u += self._feedforward.offset(known, setpoint, memory.correction, memory.residual)
        return u if self._at_rest is None else u + self._at_rest

    def snapshot(self) -> State:
        return stored(self._memory)

    def restore(self, state: State) -> None:
        self._memory = restored(_Memory, state)
