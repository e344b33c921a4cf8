"""For each parameter, the density after each update, and the last one beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.runs.result import LEVELS, Result
from dtwin_pde.viz import style

_DENSITY = "#6aaed6"
_MOST_UPDATES = 400
_SMOOTH = [0, 1, 4, *range(10, 91, 10), 96, 99, 100]  # closer quantiles would show sampling noise


def draw_posterior(result: Result, path: Path) -> None:
    names, truth = result.posterior.names, result.summary.get("truth", {})
    count = min(len(names), style.MOST_PANELS)
    size = (4, 2.6 if count == 1 else 1.8)
    with style.panels(path, 2 * count, 2, size, width_ratios=[3, 1.2]) as (figure, axes):
        for j, name in enumerate(names[:count]):
            history, final = axes[2 * j : 2 * j + 2]
            _densities(history, result, j)
            _histogram(final, result, j)
            history.set_ylabel(name)
            if name in truth:
                line = {"color": style.UNCONTROLLED, "linestyle": "--", "label": "truth"}
                history.axhline(truth[name], **line)
                final.axvline(truth[name], **line)
        axes[-2].set_xlabel("time")
        axes[-1].set_xlabel("final posterior")
        style.note_omitted(figure, len(names), "parameters")
        style.legend_above(figure, axes[0])


def _densities(axis: Any, result: Result, column: int) -> None:
    updates = result.updates
    kept = np.unique(np.linspace(0, len(updates["time"]) - 1, _MOST_UPDATES).round().astype(int))
    times, quantiles = updates["time"][kept], updates["quantiles"][kept, :, column]
    edges = np.append(times, times[-1] + 0.03 * (np.ptp(times) or 1))
    grid = np.linspace(quantiles[:, 1].min(), quantiles[:, -2].max(), 161)
    mass = np.diff([np.interp(grid, row[_SMOOTH], LEVELS[_SMOOTH]) for row in quantiles]).T
    mass /= np.maximum(mass.max(axis=0), 1e-12)
    axis.pcolormesh(edges, grid, mass, cmap="Blues", vmin=0, vmax=1.5)
    means = updates["mean"][kept, column]
    axis.stairs(means, edges, baseline=None, color=style.PLANT, label="posterior mean")
    axis.fill_between([], [], color=_DENSITY, label="density, scaled at each update")


def _histogram(axis: Any, result: Result, column: int) -> None:
    values, weights = result.posterior.particles[:, column], result.posterior.weights
    low, high = result.updates["quantiles"][-1, [0, -1], column]
    span = (low, high) if high - low > 1e-12 * abs(high) else (low - 0.5, high + 0.5)
    axis.hist(values, bins=30, range=span, weights=weights, color=_DENSITY)
    axis.set_yticks([])
    axis.locator_params(axis="x", nbins=3)
    axis.spines["left"].set_visible(False)
