"""What is left, some time later, of the initial uncertainty that a reduced basis cannot hold."""

from collections.abc import Callable

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.system import System

_COLUMNS = 64  # random mixtures stand for more shapes, to about a tenth of a standard deviation
_STEPS = 16
_GONE = 1e-6


def initial_remainder(
    system: System, parameters: Array, elapsed: float, held: Callable[[Array], Array]
) -> Array:
    """Return a root of its covariance. `held` projects columns of states onto the basis.

    It moves by backward Euler steps, which damp waves too much. Whatever leaks into the basis is
    dropped: sensors see that part, and an unstable mode there would grow without bound.
    """
    shapes = system.initial_covariance.factor(parameters)
    if shapes.shape[1] > _COLUMNS:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (shapes.shape[1], _COLUMNS))
        shapes = shapes @ signs / np.sqrt(_COLUMNS)
    columns, mass = dense(shapes), system.mass(parameters)
    start = np.abs(mass @ columns).max()
    solver = system.factorize(mass - elapsed / _STEPS * system.A.at(parameters))
    columns = columns - held(columns)
    for _ in range(_STEPS):
        loads = mass @ columns
        if not np.abs(loads).max() > _GONE * start:
            return columns[:, :0]
        columns = solver.solve(loads)
        columns -= held(columns)
    return columns
