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
    kernel = system.blocks.kernel
    if kernel is None:
        return new_directions(vectors, basis, product)
    allowed = kernel.nearest(vectors)
    before, after = (np.einsum("ij,ij->j", each, product @ each) for each in (vectors, allowed))
    found = new_directions(allowed[:, after > _NEGLIGIBLE**2 * before], basis, product)
    # Cancellation has magnified what round-off left of the rest.
    return new_directions(kernel.nearest(found), basis, product)
