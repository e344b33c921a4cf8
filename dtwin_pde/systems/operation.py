"""Where a nonlinear plant is to be held."""

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array


@dataclass(frozen=True)
class Operation:
    """The steady state at which the `tracked` outputs have their `setpoint`.

    Attributes:
        inputs: their values if there is no set point. Otherwise they change as little as possible.
        low, high: their limits.
        guess: a state near the wanted one, if the user has given one.
    """

    tracked: tuple[int, ...]
    setpoint: Array
    inputs: Array
    disturbances: Array
    low: Array
    high: Array
    guess: Array | None = None

    @property
    def forcing(self) -> Array:
        """(u, 1, d) at those `inputs`."""
        return np.concatenate([self.inputs, [1.0], self.disturbances])
