"""Balanced proper orthogonal decomposition: the states that are both reached and seen.

Far from normal, as in a flow, those two kinds lie apart. One basis for both must then hold each,
while separate trial and test vectors need only what links the loads to the sensors (Rowley, "Model
reduction for fluids, using balanced proper orthogonal decomposition").
"""

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.reduction.responses import Snapshots
from dtwin_pde.systems.system import System

_NEGLIGIBLE = 1e-9  # of the largest Hankel singular value
_NOISE_WEIGHT = 0.03


def two_sides(snapshots: Snapshots, system: System) -> tuple[Array, ...]:
    """Return what is reached and what is seen. Noise reaches all, and all growth counts."""
    reached, seen, growing = snapshots
    certain = system.initial_covariance.zero and system.process_covariance.zero
    noisy = seen[:, : 0 if certain else None]
    return np.hstack([reached, growing, _NOISE_WEIGHT * noisy]), np.hstack([seen, growing])


def balanced(reached: Array, seen: Array, start: Array, product: Matrix) -> tuple[Array, Array]:
    """Return trial and test vectors with tests' product trials = I, the most important first.

    Both begin with `start`, which is orthonormal.
    """
    reached, seen = (each - start @ (start.T @ (product @ each)) for each in (reached, seen))
    left, values, right = np.linalg.svd(seen.T @ (product @ reached), full_matrices=False)
    kept = values > _NEGLIGIBLE * values.max(initial=0.0)
    trials, tests = reached @ right[kept].T, seen @ left[:, kept] / values[kept]
    sizes = np.sqrt(np.einsum("ij,ij->j", trials, product @ trials))
    return np.hstack([start, trials / sizes]), np.hstack([start, tests * sizes])
