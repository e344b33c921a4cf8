"""The inputs, disturbances and readings that the basis of a nonlinear system is known to suit."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.system import System

_HEADROOM = 0.5  # of a range, on each side
_ROUND_OFF = 1e-9


def reach_of(forcing: Array, z: Array, earlier: Array | None = None) -> Array:
    """Return the least and the greatest (u, 1, d, z), in two rows. Readings may be missing."""
    rows = np.hstack([forcing, z])
    rows = rows if earlier is None else np.vstack([rows, earlier])
    return np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)])


def beyond_reach(system: System, reach: Array, forcing: Array, z: Array) -> str | None:
    """Name the first channel that has gone well beyond it, if any has."""
    room = _HEADROOM * np.ptp(reach, axis=0) + _ROUND_OFF * abs(reach).max(axis=0)
    names = (*system.inputs, "", *system.disturbances, *system.outputs)
    reached = reach_of(forcing[:, : system.G.shape[1]], z)
    for end, column in np.argwhere([reached[0] < reach[0] - room, reached[1] > reach[1] + room]):
        remedy = "control.limits, reduction.ranges, the prior and the initial belief"
        return (
            f"{names[column]} reached {reached[end, column]:.4g}, and the reduction was trained "
            f"from {reach[0, column]:.4g} to {reach[1, column]:.4g}; {remedy} tell it what to "
            "expect. "
        )
    return None
