"""What nonlinear loads do to the pressure and the algebraic unknowns of a lifted state."""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.constraints import Constraints
from dtwin_pde.systems.equations import Equation, Equations
from dtwin_pde.systems.sparse_solvers import Factorize, Solver
from dtwin_pde.systems.system import System

_KEPT = 2  # a `Constraints` factorises two matrices


class Settler:
    """It solves for them at full order, so no basis need hold a whole field of pressure."""

    def __init__(self, system: System) -> None:
        self._system = replace(system, factorize=_Reused(system.factorize))
        self._last: tuple[Array, Constraints, Equation] | None = None

    def settled(self, states: Array, forcing: Array, parameters: Array, time: float) -> Array:
        """Take one state or columns of them, and return those with the same momentum."""
        if states.ndim == 2:
            return np.column_stack([self.settled(y, forcing, parameters, time) for y in states.T])
        last = self._last  # another thread may replace it
        if last is None or not np.array_equal(last[0], parameters):
            rates = Equations(self._system, parameters).rates
            last = self._last = parameters.copy(), Constraints(self._system, parameters), rates
        _, constraints, rates = last
        with np.errstate(all="ignore"):
            return constraints.state(
                constraints.momentum(states, forcing),
                forcing,
                lambda state: rates.nonlinear_part(state, forcing, time),
            )


class _Reused:
    """The constraints are mostly the same for all parameters, and so are their factorisations."""

    def __init__(self, factorize: Factorize) -> None:
        self._factorize = factorize
        self._kept: list[tuple[Matrix, Solver]] = []

    def __call__(self, matrix: Matrix) -> Solver:
        for earlier, solver in self._kept:
            if earlier.shape == matrix.shape and not (earlier != matrix).nnz:
                return solver
        solver = self._factorize(matrix)
        self._kept = [(matrix, solver), *self._kept[: _KEPT - 1]]
        return solver
