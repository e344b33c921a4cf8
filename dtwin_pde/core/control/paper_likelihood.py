"""The coupled system and the stacked likelihood of Guth et al., Section 4.2, as they are printed.

The twin does not use them. The virtual twin and the input are functions of past measurements, so
this density equals that of an n-state Kalman filter with u as a known input, at far less cost.
"""

import numpy as np
from scipy import linalg

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled


def coupled_system(plant: Sampled, twin: Sampled, K: Array, L: Array) -> tuple[Array, Array, Array]:
    """Return (A, B, C) of  x⁺ = A x + B η,  z = C x + η,  for x = (y, ŷ)."""
    A = np.block([[plant.A, plant.B @ K], [-L @ plant.C, twin.A + twin.B @ K + L @ twin.C]])
    return A, np.vstack([0 * L, -L]), np.hstack([plant.C, 0 * plant.C])


def stacked_log_likelihood(
    coupled: tuple[Array, Array, Array],
    R: Array,
    mean: Array,
    covariance: Array,
    twin_start: Array,
    z: Array,
) -> float:
    """Return the log-density of all rows of z at once, for y(0) ~ N(mean, covariance)."""
    (A, B, C), (samples, outputs) = coupled, z.shape
    rows = [C]
    for _ in range(samples - 1):
        rows.append(rows[-1] @ A)
    from_start = np.vstack(rows)
    echo = np.vstack([np.eye(outputs), from_start[:-outputs] @ B])
    from_noise = np.zeros((z.size, z.size))
    for first in range(0, z.size, outputs):
        from_noise[first:, first : first + outputs] = echo[: z.size - first]

    from_state = from_start[:, : len(mean)]
    spread = from_state @ covariance @ from_state.T
    spread += from_noise @ np.kron(np.eye(samples), R) @ from_noise.T
    root = linalg.cholesky(spread, lower=True)
    white = linalg.solve_triangular(
        root, z.ravel() - from_start @ np.concatenate([mean, twin_start]), lower=True
    )
    return float(
        -white @ white / 2 - np.log(root.diagonal()).sum() - z.size * np.log(2 * np.pi) / 2
    )
