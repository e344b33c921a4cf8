"""Isolated spikes of a sensor, found without a model so that they cannot bend one first."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dtwin_pde.arrays import Array

_THRESHOLD = 8.0
_NEIGHBOURS = 4


def find_spikes(z: Array) -> Array:
    """Mark samples that leap away and straight back, by far more than the signal moves nearby."""
    spikes = np.zeros(z.shape, dtype=bool)
    for column, values in enumerate(z.T):
        rows = np.flatnonzero(~np.isnan(values))
        changes = np.diff(values[rows])
        sizes = np.abs(changes)
        if np.count_nonzero(sizes) < 2 * _NEIGHBOURS:
            continue
        windows = sliding_window_view(np.pad(sizes, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 2)
        # The median of the changes that are not zero is at least one step of a coarse sensor.
        usual = np.maximum(np.median(windows, axis=1), np.median(sizes[sizes > 0]))
        leap = np.minimum(sizes[:-1], sizes[1:])
        returns = np.abs(changes[:-1] + changes[1:]) < leap / 2
        spikes[rows[1:-1], column] = returns & (leap > _THRESHOLD * usual)
    return spikes
