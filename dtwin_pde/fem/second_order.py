"""mass y'' + damping y' + K y = loads, as a first-order system for (y, y')."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.solvers import PetscSolver, is_definite
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix

_SINGULAR = 1e-13  # of the typical squared frequency of a node; below it, round-off holds the body
_GROWTH, _ATTEMPTS = 4.0, 40
_SAME = 1e-9


class SecondOrder:
    """The matrices are over the free values. The first rows of the system are W y' = W y'.

    Any definite W leaves the motion as it is. With the stiffness at the median, made definite if
    need be, the norm of M = diag(W, mass) is about the energy, in which solvers converge best.

    Only the `massive` values have a velocity. Others, such as a mixed beam's moments, keep their
    own equations in place of those first rows.
    """

    def __init__(
        self,
        mass: ParametricMatrix,
        damping: ParametricMatrix,
        stiffness: ParametricMatrix,
        parameters: Parameters,
        dimension: int,
    ) -> None:
        self._mass, self._damping, self._stiffness = mass, damping, stiffness
        self._parameters, self._dimension = parameters, dimension
        entries, count = abs(mass.at(parameters.probes(1)[-1])), mass.shape[0]
        heavy = entries.diagonal() > 0
        if (entries.sum(axis=0) + entries.sum(axis=1))[~heavy].any():
            raise InputError(
                "mass: in a second-order system, test each acceleration with its own test function"
            )
        self.massive = np.flatnonzero(heavy)
        whole = sparse.eye_array(count + len(self.massive), format="csr")
        self._pick = sparse.eye_array(count, format="csr")[self.massive]
        self._light = sparse.diags_array(1.0 * ~heavy, format="csr")
        self._position, self._velocity = whole[:count], whole[count:]
        self.into_state = sparse.csr_array(self._position.T)
        self.into_equation = self._velocity.T @ self._pick + self.into_state @ self._light

    def first_order(self) -> tuple[ParametricMatrix, ParametricMatrix]:
        """Return M = diag(W, mass) and A = [[0, W], [-K, -damping]]."""
        W, rows = ParametricMatrix.fixed(self._W), self.into_equation.T
        position, velocity = self._pick @ self._position, self._pick.T @ self._velocity
        M = W.transformed(position, position) + self._mass.transformed(velocity, velocity)
        if self._light.sum():
            M += self._damping.transformed(rows, self._light @ self._position)
        forces = self._stiffness.transformed(rows, self._position)
        forces += self._damping.transformed(rows, velocity)
        return M, W.transformed(position, self._velocity) - forces

    def rate(self, inertia: ParametricMatrix, friction: ParametricMatrix) -> ParametricMatrix:
        """Return G_rate for the loads  inertia · w'' + friction · w'  of a moving boundary.

        With mass · S = inertia, the state's velocity is y' - S w', and no w'' is left.
        """
        columns = sparse.eye_array(inertia.shape[1], format="csr")
        total = friction.transformed(self.into_equation.T, columns)
        if not inertia.terms:
            return total
        probes = self._parameters.probes(4)[-4:]
        heavy = self._pick @ self._mass.at(probes[0]) @ self._pick.T
        S = self._pick.T @ PetscSolver(heavy).solve((self._pick @ inertia.at(probes[0])).toarray())
        for probe in probes:
            wanted = inertia.at(probe).toarray()
            if np.any(abs(self._mass.at(probe) @ S - wanted) > _SAME * abs(wanted).max(axis=0)):
                raise InputError(
                    "where Dirichlet values of a second-order system move, they may not depend on "
                    "parameters, and the mass only by one factor; use a stiff spring there instead"
                )
        carried = self._position.T @ (self._pick.T @ (self._W @ (self._pick @ S)))
        total += ParametricMatrix.fixed(sparse.csr_array(carried))
        return total - self._damping.transformed(self.into_equation.T, sparse.csr_array(S))

    def energy(self, parameters: Array) -> Matrix:
        """Return E such that half of state' E state is the kinetic and the potential energy.

        If the stiffness does not hold the body, the mass times a squared frequency is added to it,
        so that every displacement counts.
        """
        mass = self._pick @ self._mass.at(parameters) @ self._pick.T
        if not self._light.sum():
            return sparse.block_diag([self._definite_stiffness(parameters), mass], format="csr")
        # The massless values obey their own equations, so the work on the others is all there is.
        work = self._pick.T @ self._pick @ self._stiffness.at(parameters)
        return sparse.block_diag([(work + work.T) / 2, mass], format="csr")

    @cached_property
    def _W(self) -> Matrix:
        return self._definite_stiffness(self._parameters.median())

    def _definite_stiffness(self, parameters: Array) -> Matrix:
        pick = self._pick
        K, mass = (matrix.at(parameters) for matrix in (self._stiffness, self._mass))
        if self._light.sum():  # condensed, with the massless values' own block taken as diagonal
            own = abs(K.diagonal()) * self._light.diagonal()
            coupling = K @ sparse.diags_array(1 / np.where(own > 0, own, np.inf))
            K = K + coupling @ K.T
        K, mass = (pick @ (matrix + matrix.T) @ pick.T / 2 for matrix in (K, mass))
        typical = float(np.median(np.abs(K.diagonal()) / mass.diagonal())) or 1.0
        if is_definite(K - _SINGULAR * typical * mass):
            return K
        shift = typical * K.shape[0] ** (-2 / self._dimension)  # about that of the longest wave
        for _ in range(_ATTEMPTS):
            if is_definite(K + shift * mass):
                return K + 2 * shift * mass
            shift *= _GROWTH
        raise InputError("mass: must be positive definite, and the stiffness finite")
