"""Random fields with the correlation exp(-distance² / (2 length²)), as sums of shapes."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.basis import Basis
from dtwin_pde.fem.solvers import PetscSolver
from dtwin_pde.fem.space import Space

_UNEXPLAINED = 1e-4  # of the variance at any node
_TOLERABLE = 0.01
_REACH = 5.0  # lengths, beyond which the correlation is far below what is left unexplained


def smooth_shapes(space: Space, basis: Basis, length: float) -> Array:
    """Return columns of all values, by shape and then by component of the element.

    The variance is 1 up to every boundary, except that it falls to 0 where values are fixed.
    """
    samples = basis.samples
    correlation = _correlation(samples.points / length, space.joins.shifts / length)
    root = _root(correlation, len(samples.points), length)
    shapes = np.empty((space.size, root.shape[1], len(basis.components)))
    held = space.held[basis.values].any()
    nodal = (
        _nodal_taper(space, basis, length) if held and basis.lagrange and basis.continuous else None
    )
    for k, matrix in enumerate(samples.matrices):
        if nodal is not None:
            taper = nodal[:, None] / max(nodal[matrix.sum(axis=1) > 0].max(), 1e-30)
            shapes[:, :, k] = (matrix @ root) * taper
        else:
            anchors = samples.points[np.unique(matrix[space.held].indices)] if held else None
            shapes[:, :, k] = matrix @ (root * _taper(samples.points, anchors, length)[:, None])
        if basis.symmetric:  # the mean of two independent entries would have half the variance
            shapes[:, :, k] /= np.sqrt(matrix.max())
    return shapes.reshape(space.size, -1)


def _correlation(points: Array, shifts: Array) -> Callable[[int], Array]:
    """Return the correlation with one point. On a periodic domain, its images count too."""
    periods: list[Array] = []
    for shift in sorted(shifts, key=np.linalg.norm):
        if np.linalg.matrix_rank(np.array([*periods, shift]), rtol=1e-6) > len(periods):
            periods.append(shift)
    # Along a period of under one length, the sum over the images is constant to 1e-8.
    short = np.array([shift for shift in periods if np.linalg.norm(shift) < 1]).reshape(-1, 3)
    across = np.eye(3) - np.linalg.pinv(short) @ short
    points, long = points @ across, np.array(periods[len(short) :]).reshape(-1, 3) @ across
    counts = (1 + _REACH / np.linalg.norm(long, axis=1)).astype(int)
    images = np.array(
        [n @ long for n in map(np.array, itertools.product(*(range(-n, n + 1) for n in counts)))]
    )
    total = np.exp(-(images**2).sum(axis=1) / 2).sum()

    def row(pivot: int) -> Array:
        offsets = points - points[pivot]
        return sum(np.exp(-((offsets - image) ** 2).sum(axis=1) / 2) for image in images) / total

    return row


def _root(correlation: Callable[[int], Array], size: int, length: float) -> Array:
    """Factorise the correlation by pivoted Cholesky steps, which never form the whole of it."""
    most = min(limits.SMOOTH_SHAPES, size)
    rows, unexplained, count = np.empty((most, size)), np.ones(size), 0
    while count < most and unexplained.max() > _UNEXPLAINED:
        pivot = int(np.argmax(unexplained))
        row = correlation(pivot)
        rows[count] = (row - rows[:count, pivot] @ rows[:count]) / np.sqrt(unexplained[pivot])
        unexplained -= rows[count] ** 2
        count += 1
    if unexplained.max() > _TOLERABLE:
        raise InputError(
            f"initial.correlation_length = {length:g} needs more than {most:,} shapes; "
            "raise it, or leave it out for independent nodal values"
        )
    return np.ascontiguousarray(rows[:count].T)


def _taper(points: Array, anchors: Array | None, length: float) -> Array:
    """Return the standard deviation of such a field at the distance d from where it is held.

    That is sqrt(1 - exp(-d² / length²)), scaled to reach 1 somewhere.
    """
    if anchors is None or not len(anchors):
        return np.ones(len(points))
    taper = np.sqrt(-np.expm1(-((KDTree(anchors).query(points)[0] / length) ** 2)))
    return taper / max(taper.max(), 1e-30)


def _nodal_taper(space: Space, basis: Basis, length: float) -> Array:
    """Return `_taper` at the values, before its scaling, with a distance that has no kinks.

    That comes from w = exp(-d / length), which solves w = length² Δw with w = 1 where it is held.
    """
    own = space.values_of(basis.components)
    keep, decay = space.restriction()[:, own[space.free]], 1.0 * (space.held & own)
    length = min(length, space.diameter)  # a longer one gives the same shape, and loses digits
    operator = keep.T @ (space.mass + length**2 * space.laplacian)
    if keep.shape[1]:
        decay += keep @ PetscSolver(operator @ keep).solve(-operator @ decay)
    return np.sqrt(-np.expm1(-(np.log(decay.clip(1e-30, 1)) ** 2)))
