"""A probing signal, for a twin that would otherwise stabilise the plant before it has learnt."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.settings import Probing
from dtwin_pde.streams import Purpose, stream


class Prober:
    def __init__(self, settings: Probing, inputs: int, step: float, seed: int) -> None:
        self._settings, self._inputs, self._step, self._seed = settings, inputs, step, seed
        self.spent = 0.0

    def signal(self, sample: int, narrowing: float) -> Array:
        """Return the signal for a sample. `narrowing` is the posterior's width over the prior's."""
        random = stream(self._seed, Purpose.PROBING, sample // self._settings.hold)
        per_square = self._step * max(self._inputs, 1)
        affordable = np.sqrt(max(self._settings.budget - self.spent, 0.0) / per_square)
        size = min(self._settings.amplitude * narrowing, affordable)
        self.spent += per_square * size**2
        return size * (2.0 * random.integers(2, size=self._inputs) - 1)
