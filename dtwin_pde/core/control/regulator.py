"""The fast loop: one observer step and one matrix product for each sample."""

from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import ClosedLoop
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.observers import observer
from dtwin_pde.core.control.targets import Feedforward
from dtwin_pde.core.inference.record import Row
from dtwin_pde.core.model import Belief


class Regulator:
    """The observer and the control law for one set of gains."""

    def __init__(self, designer: Designer, gains: Gains, belief: Belief | None) -> None:
        self.designer, self.gains = designer, gains
        small, objective = designer.model.small, designer.objective
        self.observer = observer(designer.model, gains, designer.scheme, belief)
        if belief is None and gains.L is not None and objective.observer_initial is not None:
            self.observer.mean = designer.model.restrict(objective.observer_initial)
        self._tracking = bool(objective.tracked)
        steered = gains.K.size and (self._tracking or small.F.terms)
        self._feedforward = Feedforward(designer, self.observer, gains.K) if steered else None
        self._correction, self._residual = np.zeros(small.states), np.zeros(len(small.outputs))

    def take_over(self, earlier: "Regulator") -> None:
        """Keep what cannot be rebuilt from the history."""
        self._correction, self._residual = earlier._correction, earlier._residual
        if self.gains.L is not None:
            self.observer.mean = earlier.observer.mean
            self.observer.innovations = earlier.observer.innovations

    def observe(self, row: Row) -> None:
        filter_ = self.observer
        filter_.advance(*row)
        if self._tracking and self._feedforward and row[0] > 0:
            _, _, known, z = row
            rate, residual = (
                self._feedforward.averaging,
                z - filter_.C @ filter_.mean - filter_.D @ known,
            )
            correction = filter_.mean - filter_.prediction
            self._correction = self._correction + rate * (correction - self._correction)
            self._residual = self._residual + rate * np.nan_to_num(residual - self._residual)

    def command(self, known: Array, setpoint: Array) -> Array:
        u = self.gains.K @ self.observer.mean
        if self._feedforward:
            u += self._feedforward.offset(known, setpoint, self._correction, self._residual)
        return u

    def closed_loop(self, parameters: Array) -> ClosedLoop:
        """Return the loop that the present gains close around a plant, or a stack of them."""
        designer, K, L, N = self.designer, self.gains.K, self.gains.L, None
        twin = designer.sampled(self.gains.estimate, designer.scheme)
        if L is None:
            N = self.observer.correction_gain()
            L = -twin.A @ N
        return ClosedLoop.of(
            designer.sampled(parameters, designer.model.time.scheme), twin, K, L, N
        )

    def snapshot(self) -> dict[str, Any]:
        state = {name: getattr(self.observer, name) for name in ("mean", "root", "innovations")}
        return state | {"correction": self._correction, "residual": self._residual}

    def restore(self, state: dict[str, Any]) -> None:
        for name in ("mean", "root", "innovations"):
            setattr(self.observer, name, state[name])
        self._correction, self._residual = state["correction"], state["residual"]
