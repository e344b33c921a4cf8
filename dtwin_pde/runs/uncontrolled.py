"""The plant of a run once more, with the same noise but no control."""

import copy
from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.integrator import BlowUpError
from dtwin_pde.plants.simulated import SimulatedPlant
from dtwin_pde.runs.verdict import OVERFLOW


@dataclass(frozen=True)
class Ending:
    """Why a nonlinear plant has no state after `time`. `kind` is that of a `BlowUpError`."""

    time: float
    kind: str
    message: str

    @classmethod
    def of(cls, error: BlowUpError) -> "Ending":
        return cls(float(error.time), error.kind, str(error))


class Uncontrolled:
    """It is left alone once it has overflowed or ended."""

    def __init__(self, plant: SimulatedPlant, inputs: Array) -> None:
        self.plant, self._inputs = copy.copy(plant), inputs
        self.ending: Ending | None = None

    def advance(self) -> None:
        with np.errstate(all="ignore"):
            if self.ending or not self.plant.norm < OVERFLOW:
                return
        try:
            self.plant.advance(self._inputs)
        except BlowUpError as error:
            self.ending = Ending.of(error)

    def size(self, last: float) -> float:
        """Return what to record for a norm: the cap after a blow-up, and NaN after another end."""
        if self.ending:
            return OVERFLOW if self.ending.kind == "blow-up" else np.nan
        return float(np.fmin(last, OVERFLOW))

    def values(self, last: Array) -> Array:
        return np.full_like(last, np.nan) if self.ending else last
