"""Steps of a full-order system whose matrices follow signals."""

from collections.abc import Iterator

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.plants.steppers import (
    ConstrainedStepper,
    DenseStepper,
    KrylovStepper,
    Pieces,
    Stepper,
)
from dtwin_pde.systems.system import System

_DENSE_UP_TO = 100  # lower than for a fixed system, since an exponential may serve only once
_KEPT = 8
_SLIVER = 1e-10  # of a step


class VaryingStepper:
    """It cuts a step into parts, and takes each exactly with the signals held.

    Attributes:
        draws: the number of normal draws that a step consumes.
        typical: the stepper of one part at typical values.
    """

    def __init__(self, system: System, parameters: Array, step: float) -> None:
        assert system.signals is not None
        self._system, self._signals, self._parameters = system, system.signals, parameters
        timed = self._signals.timed
        self._offsets = self._signals.parts(step, system.period) if timed else np.zeros(1)
        self._part = step / len(self._offsets)
        self._kept: dict[bytes, Stepper] = {}
        self.typical = self._frozen(self._signals.typical)
        self.draws = len(self._offsets) * self.typical.draws

    def advance(self, state: Array, pieces: Pieces, noise: Array, start: float) -> Array:
        noises = np.split(noise, len(self._offsets))
        for offset, own, draws in zip(self._offsets, self._cut(pieces), noises, strict=True):
            stepper = self._frozen(self._signals.at(own[0][1], start + offset))
            state = stepper.advance(state, own, draws)
        return state

    def last(self, forcing: Array, start: float) -> Stepper:
        """Return the stepper of the last part of the step that began at `start`."""
        return self._frozen(self._signals.at(forcing, start + self._offsets[-1]))

    def _frozen(self, signals: Array) -> Stepper:
        key = signals.tobytes()
        if key not in self._kept:
            self._kept[key] = self._made(signals)
            if len(self._kept) > _KEPT:
                self._kept.pop(next(iter(self._kept)))
        return self._kept[key]

    def _made(self, signals: Array) -> Stepper:
        system = self._system
        values = system.parameters.with_signals(self._parameters, signals)
        small = system.states <= _DENSE_UP_TO or bool(system.period)
        if not system.is_ode:
            return ConstrainedStepper(system.at(values), values, self._part, dense=small)
        for key, other in self._kept.items():
            same = (np.frombuffer(key) == signals)[self._signals.in_dynamics].all()
            if same and isinstance(other, KrylovStepper):
                return other.with_loads(system.G.at(values))
        return (DenseStepper if small else KrylovStepper)(system, values, self._part)

    def _cut(self, pieces: Pieces) -> Iterator[Pieces]:
        ends = np.cumsum([0.0, *(length for length, _ in pieces)])
        for k in range(len(self._offsets)):
            lengths = np.diff(np.clip(ends - k * self._part, 0, self._part))
            inside = np.flatnonzero(lengths > _SLIVER * ends[-1]).tolist()
            yield [(lengths[j] if len(inside) > 1 else self._part, pieces[j][1]) for j in inside]
