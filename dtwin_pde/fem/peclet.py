"""Whether a mesh resolves the advection."""

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import Coefficient
from dtwin_pde.systems.signals import thinned

_DRAWS, _ROWS = 16, 8

Pieces = list[tuple[Array, Coefficient]]
"""A coefficient, as some cells and its values on them."""


@dataclass(frozen=True, eq=False)
class Peclet:
    """`speeds` has one coefficient for each axis, and `spreads` as many or one.

    `sizes` is the distance between nodes, shape (cells, axes).
    """

    speeds: list[Pieces]
    spreads: list[Pieces]
    sizes: Array
    parameters: Parameters

    def __call__(self, signals: Array | None) -> str | None:
        """Return a warning if it does not, for the prior and these rows of any signals."""
        draws = self.parameters.sample(_DRAWS, np.random.default_rng(0))
        if signals is not None:
            rows = thinned(signals, _ROWS)
            draws = np.vstack([self.parameters.with_signals(draws, row) for row in rows])
        worst = 0.0
        for values in draws:
            speeds, spreads = (
                np.array([self._on_cells(pieces, values) for pieces in each])
                for each in (self.speeds, self.spreads)
            )
            with np.errstate(all="ignore"):  # a diffusion may vanish with the state
                numbers = np.where(speeds == 0, 0.0, speeds * self.sizes.T / (2 * spreads))
            worst = max(worst, np.linalg.norm(numbers, axis=0).max())
        if worst <= 1:
            return None
        return (
            f"Advection is under-resolved: the cell Péclet number reaches {worst:.2g} in the "
            "prior, so the field may oscillate. Refine the mesh until it is below 1."
        )

    def _on_cells(self, pieces: Pieces, parameters: Array) -> Array:
        values = np.zeros(len(self.sizes))
        for cells, coefficient in pieces:
            values[cells] = coefficient(parameters[None])[0]
        return values
