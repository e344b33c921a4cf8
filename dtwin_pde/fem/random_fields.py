"""Covariances of the initial field and of the process noise, on the free values."""

from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.entries import read_covariance
from dtwin_pde.systems.parameters import Parameters

_LAST_MODE = 1e-4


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
    """Return Laplacian eigenmodes, weighted for the correlation exp(-distance² / (2 length²)).

    The variance is 1 on average over the domain.
    """
    most, count = min(limits.EIGENMODES, len(space.free)), 32
    while True:
        values, modes = space.eigenmodes(min(count, most))
        weights = np.exp(-(values - values[0]) * length**2 / 2)
        if weights[-1] < _LAST_MODE or count >= len(space.free):
            break
        if count >= most:
            raise InputError(
                f"initial.correlation_length = {length:g} needs more than {most} eigenmodes; "
                "raise it, or leave it out for independent nodal values"
            )
        count *= 3
    kept = weights >= _LAST_MODE
    return modes[:, kept] * np.sqrt(weights[kept] / weights[kept].sum() * space.mass.sum())
