"""Orthonormal and principal directions of sets of vectors."""

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.system import System

_NEGLIGIBLE = 1e-7  # of the largest singular value: a Gram matrix resolves no less


def principal_directions(snapshots: Array, product: Matrix | None) -> Array:
    """Return the principal directions in falling order, each scaled by its singular value."""
    if snapshots.shape[1] > len(snapshots):  # so many columns have the directions of a square root
        snapshots = np.linalg.qr(snapshots.T, mode="r").T
    weighted = snapshots if product is None else product @ snapshots
    values, vectors = np.linalg.eigh(snapshots.T @ weighted)
    return snapshots @ vectors[:, values > _NEGLIGIBLE**2 * values.max(initial=0.0)][:, ::-1]


def new_directions(vectors: Array, basis: Array, product: Matrix) -> Array:
    """Orthonormalise `vectors` in their order, against `basis`; drop those that add nothing."""
    for threshold in (1e-10, 0.1):  # the second pass restores what cancellation cost the first
        weighted = product @ vectors
        sizes = np.sqrt(np.abs(np.einsum("ij,ij->j", vectors, weighted)))
        remainders = np.ascontiguousarray((vectors - basis @ (basis.T @ weighted)).T)
        kept, duals, count = np.empty_like(remainders), np.empty_like(remainders), 0
        for vector, size in zip(remainders, sizes, strict=True):
            vector -= (duals[:count] @ vector) @ kept[:count]
            dual = product @ vector
            norm = np.sqrt(abs(vector @ dual))
            if norm > threshold * size:
                kept[count], duals[count], count = vector / norm, dual / norm, count + 1
        vectors = np.ascontiguousarray(kept[:count].T)
    return vectors


def allowed_directions(system: System, vectors: Array, basis: Array, product: Matrix) -> Array:
    """Like `new_directions`, for the parts of differential unknowns that obey the constraints."""
    kernel, found = system.blocks.kernel, new_directions(vectors, basis, product)
    if kernel is None:
        return found
    for _ in range(2):  # cancellation magnifies what round-off has left of the forbidden part
        allowed = kernel.nearest(found)
        shares = np.einsum("ij,ij->j", allowed, product @ allowed)
        found = new_directions(allowed[:, shares > _NEGLIGIBLE**2], basis, product)
        if np.sum(1 - shares) < 0.1:
            break
    return found
