"""How large an error of a field's step may be."""

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.system import System

_SHARED = 1e-3  # of the largest component, for one that is 0 but for round-off


class ErrorNorm:
    """In the L² norm of each component, the estimated error of a step may be

        √tolerance · (the step's change) + tolerance · (the component's size).

    So a small motion about a large state, such as one in kelvin, is followed as closely as a large
    one. Only differential unknowns count, since the others follow from them.
    """

    def __init__(self, system: System, field: Field | None, tolerance: float) -> None:
        self._tolerance = tolerance
        self.differential = abs(system.blocks.differential).sum(axis=1) > 0
        self.oscillates = bool(field and field.energy)
        weights = _weights(system.states, field) * self.differential
        weights = weights[weights.any(axis=1)]
        self._weights = weights / weights.sum(axis=1, keepdims=True)

    def allowed(self, state: Array, change: Array) -> Array:
        sizes = self.sizes(state)
        floor = self._tolerance * np.maximum(sizes, _SHARED * sizes.max())
        changes = self.sizes(change)
        changes = np.maximum(changes, _SHARED * changes.max())
        return np.sqrt(self._tolerance) * changes + floor + np.finfo(float).tiny

    def sizes(self, vector: Array) -> Array:
        return np.sqrt(self._weights @ vector**2)


def _weights(states: int, field: Field | None) -> Array:
    """Return the lumped mass of each component, then rows for any velocity and sensor states."""
    if field is None:
        return np.ones((1, states))
    squares = sparse.csr_array(field.spread).power(2).T
    masses = np.array(
        [squares @ field.component_mass(k).diagonal() for k in range(field.components)]
    )
    free = len(field.free)
    moving = free + (len(field.velocities) if field.energy else 0)
    weights = np.zeros((field.components + 2, states))
    weights[:-2, :free], weights[-1, moving:] = masses, 1.0
    if field.energy:
        weights[-2, free:moving] = masses.sum(axis=0)[field.velocities]
    return weights
