"""Balanced proper orthogonal decomposition: the states that are both reached and seen.

Far from normal, as in a flow, those two kinds lie apart. One basis for both must then hold each,
while separate trial and test vectors need only what links the loads to the sensors (Rowley, "Model
reduction for fluids, using balanced proper orthogonal decomposition").
"""

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.reduction.responses import Snapshots

_NEGLIGIBLE = 1e-9  # of the largest Hankel singular value


def two_sides(snapshots: Snapshots) -> tuple[Array, ...]:
    """Return what is reached and what is seen, each of size 1. All growth counts on both sides."""
    reached, seen = map(np.hstack, zip(snapshots[:2], snapshots.early(), strict=True))
    reached = np.hstack([reached, snapshots.scattered()])
    reached /= max(float(abs(reached).max()), 1e-300)
    reached /= max(float(np.linalg.norm(reached)), 1.0)
    return np.hstack([reached, snapshots.growing]), np.hstack([seen, snapshots.growing])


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
