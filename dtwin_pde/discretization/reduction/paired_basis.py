"""Bases for second-order systems, in which displacements and velocities have the same shapes.

The projected system is then of second order too, with the Galerkin mass, damping and stiffness.
It keeps rigid motions rigid, and is stable wherever those three matrices make the full one so.
"""

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.reduction.directions import new_directions, principal_directions
from dtwin_pde.systems.parametric import is_symmetric
from dtwin_pde.systems.system import System

_BLOCK = 8


def is_paired(system: System) -> bool:
    """Whether the differential unknowns are displacements, followed by their velocities."""
    if system.field:
        return system.blocks.differential.shape[1] == 2 * (system.states - len(system.field.free))
    if system.structure or system.states % 2:
        return False
    half, probe = system.states // 2, system.parameters.probes(1)[-1]
    M, A = (sparse.csr_array(matrix) for matrix in (system.mass(probe), system.A.at(probe)))
    zeros = M[:half, half:], M[half:, :half], A[:half, :half], A[:half, half:] - M[:half, :half]
    return not any(abs(block).sum() for block in zeros) and is_symmetric(A[half:, :half])


def principal_shapes(states: Array, product: Matrix) -> Array:
    """Return the shapes that the states are made of, the most important first."""
    half = len(states) // 2
    return principal_directions(shapes_of(states, product), product[:half, :half])


def shapes_of(states: Array, product: Matrix) -> Array:
    """Return the two halves of each state as displacements, each of the size that it had."""
    half = len(states) // 2
    displacements, velocities = states[:half], states[half:]
    as_velocity = np.einsum("ij,ij->j", velocities, product[half:, half:] @ velocities)
    as_displacement = np.einsum("ij,ij->j", velocities, product[:half, :half] @ velocities)
    rescaled = velocities * np.sqrt(as_velocity / np.maximum(as_displacement, 1e-300))
    return np.stack([displacements, rescaled], axis=2).reshape(half, -1)


def paired(shapes: Array, product: Matrix) -> Array:
    """Return orthonormal states: each new shape as a displacement, and then as a velocity."""
    half = len(shapes)
    velocities, mass = np.empty((half, 0)), product[half:, half:]
    # Many shapes nearly repeat earlier ones, and one long pass would lose their orthogonality.
    for first in range(0, shapes.shape[1], _BLOCK):
        added = new_directions(shapes[:, first : first + _BLOCK], velocities, mass)
        velocities = np.hstack([velocities, added])
    displacements = velocities
    for _ in range(2):  # the second pass restores what cancellation cost the first
        gram = displacements.T @ (product[:half, :half] @ displacements)
        displacements = np.linalg.solve(np.linalg.cholesky(gram), displacements.T).T
    basis = np.zeros((2 * half, 2 * velocities.shape[1]))
    basis[:half, 0::2], basis[half:, 1::2] = displacements, velocities
    return basis
