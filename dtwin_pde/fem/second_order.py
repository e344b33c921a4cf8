"""mass y'' + damping y' + K y = loads, as a first-order system for (y, y')."""

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.solvers import is_definite
from dtwin_pde.systems.parametric import ParametricMatrix

_SINGULAR = 1e-13  # of the typical squared frequency of a node; below it, round-off holds the body
_GROWTH, _ATTEMPTS = 4.0, 40


class SecondOrder:
    """The matrices are over the free values. The first row of the system is W y' = W y'.

    Any definite W leaves the motion as it is. With the stiffness at the median, made definite if
    need be, the norm of M = diag(W, mass) is about the energy, in which solvers converge best.
    """

    def __init__(
        self,
        mass: ParametricMatrix,
        damping: ParametricMatrix,
        stiffness: ParametricMatrix,
        dimension: int,
    ) -> None:
        self._mass, self._damping, self._stiffness = mass, damping, stiffness
        self._dimension = dimension

    def first_order(self, median: Array) -> tuple[ParametricMatrix, ParametricMatrix]:
        """Return M = diag(W, mass) and A = [[0, W], [-K, -damping]]."""
        count, W = self._mass.shape[0], ParametricMatrix.fixed(self._definite_stiffness(median))
        position, velocity = (
            sparse.eye_array(count, 2 * count, k=k, format="csr") for k in (0, count)
        )
        M = W.transformed(position, position) + self._mass.transformed(velocity, velocity)
        forces = self._stiffness.transformed(velocity, position)
        forces += self._damping.transformed(velocity, velocity)
        return M, W.transformed(position, velocity) - forces

    def energy(self, parameters: Array) -> Matrix:
        """Return E such that half of state' E state is the kinetic and the potential energy.

        If the stiffness does not hold the body, the mass times a squared frequency is added to it,
        so that every displacement counts.
        """
        blocks = self._definite_stiffness(parameters), self._mass.at(parameters)
        return sparse.block_diag(blocks, format="csr")

    def _definite_stiffness(self, parameters: Array) -> Matrix:
        K, mass = (matrix.at(parameters) for matrix in (self._stiffness, self._mass))
        K, mass = (K + K.T) / 2, (mass + mass.T) / 2
        typical = float(np.median(np.abs(K.diagonal()) / mass.diagonal())) or 1.0
        if is_definite(K - _SINGULAR * typical * mass):
            return K
        shift = typical * K.shape[0] ** (-2 / self._dimension)  # about that of the longest wave
        for _ in range(_ATTEMPTS):
            if is_definite(K + shift * mass):
                return K + 2 * shift * mass
            shift *= _GROWTH
        raise InputError("mass: must be positive definite, and the stiffness finite")
