"""The first-order system for the free values of a space, while its fixed values may move."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.second_order import SecondOrder
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix


@dataclass(frozen=True)
class Dynamics:
    """M y' = A y + G_rate (u, 1, d)' + loads.

    Attributes:
        into_state, into_equation: place the free values in the state, and their loads in its rows.
        velocities: the free values whose velocity follows them in the state.
        energy: see `Field`.
    """

    M: ParametricMatrix
    A: ParametricMatrix
    G_rate: ParametricMatrix | None
    into_state: Matrix
    into_equation: Matrix
    velocities: Array
    energy: Callable[[Array], Matrix] | None = None


def dynamics(
    mass: ParametricMatrix,
    damping: ParametricMatrix | None,
    stiffness: ParametricMatrix,
    keep: Matrix,
    lifted: ParametricMatrix,
    inputs: int,
    parameters: Parameters,
    dimension: int,
) -> Dynamics:
    """The matrices are over all values, which are  keep · free ones + lifted · (u, 1, d)."""
    columns = sparse.eye_array(lifted.shape[1], format="csr")
    changing = sparse.diags_array(1.0 * (np.arange(lifted.shape[1]) != inputs), format="csr")
    moving = lifted.transformed(sparse.eye_array(lifted.shape[0], format="csr"), changing)

    def drag(matrix: ParametricMatrix) -> ParametricMatrix:
        return -(matrix @ moving).transformed(keep, columns)

    M, K = mass.transformed(keep, keep), stiffness.transformed(keep, keep)
    _check_mass(M, parameters)
    if damping is None:
        same, rate = sparse.eye_array(M.shape[0], format="csr"), drag(mass)
        return Dynamics(M, -K, rate if rate.terms else None, same, same, np.empty(0, dtype=int))
    motion = SecondOrder(M, damping.transformed(keep, keep), K, parameters, dimension)
    rate = motion.rate(drag(mass), drag(damping))
    return Dynamics(
        *motion.first_order(),
        rate if rate.terms else None,
        motion.into_state,
        motion.into_equation,
        motion.massive,
        motion.energy,
    )


def _check_mass(mass: ParametricMatrix, parameters: Parameters) -> None:
    """Beside a constraint, an equation may be written with either sign, to keep the symmetry."""
    probes = parameters.probes(4)
    signs = np.sign([mass.at(probe).diagonal() for probe in probes])
    constrained = not signs.any(axis=0).all()
    wrong = np.isnan(signs) | ((signs < 0) & ((signs > 0).any(axis=0) | (not constrained)))
    if wrong.any():
        where = parameters.describe(probes[np.argmax(wrong.any(axis=1))])
        raise InputError(f"mass: must be positive semi-definite, but is not at {where}")
    if not mass.terms:
        raise InputError("mass: it is zero for all free values, so nothing evolves in time")
