"""Outputs ahead of time, with the uncertainty of the parameters and of the state."""

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.routes import Belief
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.covariance import square_root

_PATHS_PER_DRAW = 8


@dataclass(frozen=True)
class Forecast:
    """Row j is for time[j], after planned input j has acted. Shapes are (steps, outputs).

    The band from `low` to `high` is for the outputs without measurement noise.
    """

    time: Array
    mean: Array
    low: Array
    high: Array


def forecast(
    model: Model,
    draws: tuple[Array, Belief],
    start: float,
    drives: Array,
    level: float,
    random: np.random.Generator,
) -> Forecast:
    """Simulate paths from posterior draws; each row of `drives` is (u, 1, d)."""
    parameters, (mean, root) = draws
    matrices = model.small.evaluate(parameters)
    step = discretize(matrices, model.step, model.time.scheme)
    noise_root = None if step.noise is None else square_root(step.noise)
    shape = (len(parameters), model.small.states, _PATHS_PER_DRAW)
    states, rows = mean + root @ random.standard_normal(shape), []
    known = drives[:, len(model.system.inputs) :]
    with np.errstate(all="ignore"):
        for drive, then in zip(drives, [*known[1:], known[-1]], strict=True):
            states = step.transition @ states + (step.gain @ drive)[:, :, None]
            if noise_root is not None:
                states += noise_root @ random.standard_normal(shape)
            outputs = matrices.C @ states + (matrices.D @ then)[:, :, None]
            band = np.quantile(outputs, [(1 - level) / 2, (1 + level) / 2], axis=(0, 2))
            rows.append([outputs.mean(axis=(0, 2)), *band])
    if not np.isfinite(rows).all():
        raise NumericalError("the forecast overflows: the plant is unstable; plan fewer steps")
    return Forecast(start + model.step * np.arange(1, len(drives) + 1), *np.swapaxes(rows, 0, 1))
