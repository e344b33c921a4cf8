"""The virtual twin: the state estimate that the feedback acts on."""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Gains
from dtwin_pde.core.inference.general_route import KalmanFilter
from dtwin_pde.core.model import Belief, Model
from dtwin_pde.systems.system import Matrices


class LuenbergerObserver(KalmanFilter):
    """ŷ⁺ = A ŷ + B u + L (C ŷ - z), as in the paper: z reaches the input one sample later."""

    def __init__(self, matrices: Matrices, scheme: str, L: Array) -> None:
        super().__init__(replace(matrices, noise_root=None), scheme)
        self.L = L
        self.innovations = np.zeros(len(self.C))

    def advance(self, step: float, forcing: Array, known: Array, z: Array) -> float:
        if step > 0:
            transition, gain, _ = self.map(step)
            self.prediction = transition @ self.mean + gain @ forcing
            self.mean = self.prediction - self.L @ self.innovations
        self.innovations = np.nan_to_num(z - self.C @ self.mean - self.D @ known)
        return np.nan


def observer(model: Model, gains: Gains, scheme: str, belief: Belief | None) -> KalmanFilter:
    matrices = model.small.evaluate(gains.estimate[None], initial=belief)
    if gains.L is None:
        return KalmanFilter(matrices, scheme)
    return LuenbergerObserver(matrices, scheme, gains.L)
