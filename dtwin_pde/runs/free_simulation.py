"""What a nonlinear model gives from the inputs alone, after the initial state that fits best."""

from collections.abc import Iterable

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.paths import Paths
from dtwin_pde.systems.system import Matrices

_HORIZONS = (8, 64, 1000)  # rows; a fit to few of them is a safe start for more
_MOST_DIRECTIONS = 15  # with the state itself, two blocks of lanes
_ROUNDS, _ENOUGH = 6, 0.05
_NUDGE = 1e-3  # standard deviations
_SHARES = 0.5 ** np.arange(8)  # of a Gauss-Newton step

Stretches = Iterable[tuple[Matrices, Record]]


def free_outputs(stretches: list[tuple[Matrices, Record]]) -> Array:
    """Each stretch of rows has its own parameters. The outputs are NaN after a blow-up."""
    first = stretches[0][0]
    directions, sizes, _ = np.linalg.svd(np.nan_to_num(first.root[0]))
    root = (directions * sizes)[:, sizes > 0][:, :_MOST_DIRECTIONS]
    mean, draw, rows = (
        first.mean[0, :, 0],
        np.zeros(root.shape[1]),
        sum(len(r) for _, r in stretches),
    )
    for horizon in dict.fromkeys(min(horizon, rows) for horizon in _HORIZONS if root.size):
        draw = _fitted(_early(stretches, horizon), mean, root, draw)
    return _outputs(stretches, (mean + root @ draw)[None])[:, 0]


def _fitted(
    stretches: list[tuple[Matrices, Record]], mean: Array, root: Array, draw: Array
) -> Array:
    z = np.vstack([record.z for _, record in stretches])
    noise = np.sqrt(stretches[0][0].R[0].diagonal())

    def errors(draws: Array) -> Array:
        misses = (_outputs(stretches, mean + draws @ root.T) - z[:, None]) / noise
        return np.hstack([misses.swapaxes(0, 1)[:, ~np.isnan(z)], draws])

    for _ in range(_ROUNDS):
        here, *nudged = errors(draw + _NUDGE * np.eye(len(draw) + 1, len(draw), -1))
        slopes = (nudged - here).T / _NUDGE
        if not np.isfinite(slopes).all():
            break
        trials = draw - np.outer(_SHARES, np.linalg.lstsq(slopes, here)[0])
        costs = np.nan_to_num((errors(trials) ** 2).sum(axis=1), nan=np.inf)
        gain = here @ here - costs.min()
        draw = trials[np.argmin(costs)] if gain > 0 else draw
        if gain < _ENOUGH:
            break
    return draw


def _early(stretches: Stretches, rows: int) -> list[tuple[Matrices, Record]]:
    kept = []
    for matrices, record in stretches:
        if rows > 0:
            kept.append((matrices, record[:rows]))
        rows -= len(record)
    return kept


def _outputs(stretches: Stretches, states: Array) -> Array:
    """Return shape (rows, paths, outputs)."""
    rows = []
    for matrices, record in stretches:
        paths = Paths(matrices, len(states), None)
        for sample in record:
            states = paths.after(states, sample)
            rows.append(paths.expected)
    return np.array(rows)
