"""Covariances of the initial field and of the process noise, on the free values."""

from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.solvers import PetscSolver
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.entries import read_covariance
from dtwin_pde.systems.parameters import Parameters

_UNEXPLAINED = 1e-4  # of the variance at any node
_TOLERABLE = 0.01


def initial_covariance(
    space: Space, variance: Any, length: float | None, parameters: Parameters
) -> Covariance:
    if length is None:
        return _scaled(sparse.eye_array(len(space.free), format="csr"), variance, parameters)
    return _scaled(_smooth_shapes(space, length)[space.free], variance, parameters)


def process_covariance(space: Space, variance: Any, parameters: Parameters) -> Covariance:
    """Noise that is white in space has the mass matrix as its covariance; lumped, it has a root."""
    lumped = space.mass.diagonal() * (space.mass.sum() / space.mass.diagonal().sum())
    return _scaled(
        sparse.diags_array(np.sqrt(lumped[space.free]), format="csr"), variance, parameters
    )


def _scaled(shapes: Any, variance: Any, parameters: Parameters) -> Covariance:
    if isinstance(variance, list | tuple | np.ndarray | dict):
        raise InputError("for a PDE, give one number or expression in the parameters")
    return Covariance(read_covariance(variance, parameters, shapes.shape[1]), shapes)


def _smooth_shapes(space: Space, length: float) -> Array:
    """Return columns that sum to a field with the correlation exp(-distance² / (2 length²)).

    Its variance is 1 up to every boundary, except that it falls to 0 where values are fixed.
    """
    scalar = _kernel_root(space.points / length, length)
    shapes = np.kron(scalar, np.eye(space.components)) if space.components > 1 else scalar
    return shapes * _taper(space, length)[:, None] if space.fixed.any() else shapes


def _kernel_root(points: Array, length: float) -> Array:
    """Factorise the correlation by pivoted Cholesky steps, which never form the whole of it."""
    most = min(limits.SMOOTH_SHAPES, len(points))
    rows, unexplained, count = np.empty((most, len(points))), np.ones(len(points)), 0
    while count < most and unexplained.max() > _UNEXPLAINED:
        pivot = np.argmax(unexplained)
        row = np.exp(-((points - points[pivot]) ** 2).sum(axis=1) / 2)
        rows[count] = (row - rows[:count, pivot] @ rows[:count]) / np.sqrt(unexplained[pivot])
        unexplained -= rows[count] ** 2
        count += 1
    if unexplained.max() > _TOLERABLE:
        raise InputError(
            f"initial.correlation_length = {length:g} needs more than {most:,} shapes; "
            "raise it, or leave it out for independent nodal values"
        )
    return np.ascontiguousarray(rows[:count].T)


def _taper(space: Space, length: float) -> Array:
    """Return the standard deviation of such a field at the distance d from where it is held.

    That is sqrt(1 - exp(-d² / length²)), scaled to reach 1 somewhere. A distance without kinks
    comes from w = exp(-d / length), which solves w = length² Δw with w = 1 on the fixed values.
    """
    free, decay = space.free, 1.0 * space.fixed
    length = min(length, space.diameter)  # a longer one gives the same shape, and loses digits
    operator = (space.mass + length**2 * space.laplacian)[free]
    decay[free] = PetscSolver(operator[:, free]).solve(-operator @ decay)
    taper = np.sqrt(-np.expm1(-(np.log(decay.clip(1e-30, 1)) ** 2)))
    by_component = taper.reshape(-1, space.components)
    return (by_component / np.maximum(by_component.max(axis=0), 1e-30)).ravel()
