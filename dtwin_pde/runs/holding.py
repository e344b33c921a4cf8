"""The steady state at which a nonlinear plant is to be held, at full order and at the truth."""

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.control.schedule import reached
from dtwin_pde.core.control.settings import Control
from dtwin_pde.errors import InputError, NumericalError
from dtwin_pde.plants.simulated import SimulatedPlant
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.steady import steady_state


@dataclass(frozen=True)
class Held:
    """A steady state with its inputs, and what it was last sought for.

    Attributes:
        known: (1, d).
        scheduled: how many entries of the schedule had come.
    """

    state: Array
    inputs: Array
    truth: Array
    known: Array
    scheduled: int = 0

    def distance(self, plant: SimulatedPlant) -> float:
        """Return the norm of the plant's field, or state, less the steady one."""
        forcing = np.concatenate([self.known, self.inputs])
        return plant.system.norm(plant.state - self.state, plant.acting - forcing)


def held_state(plant: SimulatedPlant, control: Control, last: Held | None = None) -> Held:
    """Return the one for the present truth, disturbances and set points, on the `last`'s branch.

    Raises:
        NumericalError: there is none, or none was found.
    """
    pairs = (np.reshape(given, (-1, 2)) for given in control.schedule.values())
    scheduled = sum(int(reached(each, plant.time, 0.0)) for each in pairs)
    if (
        last
        and last.scheduled == scheduled
        and np.array_equal(last.truth, plant.truth)
        and np.array_equal(last.known, plant.known)
    ):
        return last
    try:
        operation = Objective(plant.system, control).operation(plant.d, plant.time)
    except InputError as error:
        raise NumericalError(f"the table [control] does not fit plant.system: {error}") from None
    steady = steady_state(
        Equations(plant.system, plant.truth), operation, last.state if last else None
    )
    inputs = steady.forcing[: len(operation.inputs)]
    return Held(steady.state, inputs, plant.truth, plant.known, scheduled)
