"""Figures over time: the plant and the twin, the inputs, the outputs and the posterior."""

from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.runs.result import LEVELS, Result
from dtwin_pde.viz.style import (
    MEASURED,
    PLANT,
    TRUTH,
    TWIN,
    UNCONTROLLED,
    legend_above,
    log_scale,
    panels,
)

_MOST_PANELS = 8
_SMOOTH = [0, 1, 4, *range(10, 91, 10), 96, 99, 100]  # closer quantiles would show sampling noise


def draw_trajectory(result: Result, path: Path) -> None:
    series, time, updates = result.series, result.log.time, result.updates
    shown = min(series["states"].shape[1], 4) if "states" in series else 0
    with panels(path, shown + 2, size=(8, 1.7 if shown else 2.3), sharex=True) as (figure, axes):
        _three_lines(
            axes[0], time, series["norm"], series["twin_norm"], series["uncontrolled_norm"]
        )
        if series["norm"].max() > 0 and not result.summary["setpoint"]:
            log_scale(axes[0].yaxis)
        axes[0].set_ylabel("norm of the state")
        for k, axis in enumerate(axes[1:-1]):
            _three_lines(
                axis,
                time,
                *(series[key][:, k] for key in ("states", "twin_states", "uncontrolled_states")),
            )
            _frame(axis, series["states"][:, k], series["twin_states"][:, k])
            axis.set_ylabel(f"state {k + 1}")
        axes[-1].plot(
            updates["time"], updates["stabilizing"], ".-", color=TWIN, drawstyle="steps-post"
        )
        axes[-1].set(
            ylim=(-0.05, 1.05), xlabel="time", ylabel="probability that\nthe gains stabilise"
        )
        legend_above(figure, axes[0])


def draw_inputs(result: Result, path: Path) -> None:
    names = [*result.summary["inputs"], *result.summary["disturbances"]][:_MOST_PANELS]
    with panels(path, len(names), size=(8, 1.5 if len(names) > 1 else 2.4), sharex=True) as (
        _,
        axes,
    ):
        for axis, name, values in zip(
            axes, names, np.hstack([result.log.u, result.log.d]).T, strict=False
        ):
            axis.step(result.log.time, values, where="post", color=TWIN)
            axis.set_ylabel(name)
        axes[-1].set_xlabel("time")


def draw_outputs(result: Result, path: Path) -> None:
    summary, series, time = result.summary, result.series, result.log.time
    names = summary["outputs"][:_MOST_PANELS]
    columns = 1 if len(names) < 4 else 2
    with panels(
        path, len(names), columns, (8 / columns, 2.6 if len(names) == 1 else 1.9), sharex=True
    ) as (figure, axes):
        for k, (axis, name) in enumerate(zip(axes, names, strict=True)):
            measured = result.log.z[:, k]
            axis.plot(time, measured, ".", color=MEASURED, markersize=3, label="measured")
            if "outputs" in series:
                _three_lines(
                    axis,
                    time,
                    *(
                        series[key][:, k]
                        for key in ("outputs", "twin_outputs", "uncontrolled_outputs")
                    ),
                )
            else:
                axis.plot(time, series["predicted"][:, k], color=TWIN, label="one-step prediction")
                axis.plot(
                    time,
                    series["simulated"][:, k],
                    "--",
                    color=UNCONTROLLED,
                    label="free simulation",
                )
            if name in summary.get("setpoint", {}):
                axis.axhline(summary["setpoint"][name], color=TRUTH, linewidth=1, label="set point")
            _frame(axis, measured)
            axis.set_ylabel(name)
        for axis in axes[-columns:]:
            axis.set_xlabel("time")
            axis.tick_params(labelbottom=True)
        if len(summary["outputs"]) > len(names):
            figure.supxlabel(f"the first {len(names)} of {len(summary['outputs'])} outputs", size=9)
        legend_above(figure, *axes)


def draw_posterior(result: Result, path: Path) -> None:
    """For each parameter, the density after each update, and the last one beside it."""
    updates, posterior = result.updates, result.posterior
    names = posterior.names[:_MOST_PANELS]
    kept = np.unique(np.linspace(0, len(updates["time"]) - 1, 400).round().astype(int))
    times = updates["time"][kept]
    edges = np.append(times, times[-1] + 0.03 * (np.ptp(times) or 1))
    with panels(
        path, 2 * len(names), 2, (4, 2.6 if len(names) == 1 else 1.8), width_ratios=[3, 1.2]
    ) as (figure, axes):
        for j, name in enumerate(names):
            history, final = axes[2 * j : 2 * j + 2]
            quantiles = updates["quantiles"][kept, :, j]
            grid = np.linspace(quantiles[:, 1].min(), quantiles[:, -2].max(), 161)
            mass = np.diff(
                [np.interp(grid, row[_SMOOTH], LEVELS[_SMOOTH]) for row in quantiles], axis=1
            )
            history.pcolormesh(
                edges,
                grid,
                (mass / np.maximum(mass.max(axis=1, keepdims=True), 1e-12)).T,
                cmap="Blues",
                vmin=0,
                vmax=1.5,
            )
            means = updates["mean"][kept, j]
            history.stairs(means, edges, baseline=None, color=PLANT, label="posterior mean")
            history.fill_between([], [], color="#6aaed6", label="density, scaled at each update")
            history.set_ylabel(name)
            low, high = quantiles[-1, [0, -1]]
            span = (low, high) if high - low > 1e-12 * abs(high) else (low - 0.5, high + 0.5)
            final.hist(
                posterior.particles[:, j],
                bins=30,
                range=span,
                weights=posterior.weights,
                color="#6aaed6",
            )
            final.set_yticks([])
            final.locator_params(axis="x", nbins=3)
            final.spines["left"].set_visible(False)
            if name in result.summary.get("truth", {}):
                history.axhline(
                    result.summary["truth"][name], color=UNCONTROLLED, linestyle="--", label="truth"
                )
                final.axvline(result.summary["truth"][name], color=UNCONTROLLED, linestyle="--")
        axes[-2].set_xlabel("time")
        axes[-1].set_xlabel("final posterior")
        if len(posterior.names) > len(names):
            figure.supxlabel(f"the first {len(names)} of {len(posterior.names)} parameters", size=9)
        legend_above(figure, axes[0])


def _three_lines(axis: Any, time: Array, plant: Array, twin: Array, uncontrolled: Array) -> None:
    axis.plot(time, plant, color=PLANT, label="plant")
    axis.plot(time, twin, "--", color=TWIN, label="twin")
    axis.plot(time, uncontrolled, ":", color=UNCONTROLLED, label="plant without control")


def _frame(axis: Any, *signals: Array) -> None:
    """Fit the view to these signals, so that a line which blows up does not flatten them."""
    values = np.concatenate(signals)
    values = values[np.isfinite(values)]
    if len(values) and (span := np.ptp(values)) > 0:
        low, high = axis.get_ylim()
        axis.set_ylim(max(low, values.min() - 0.4 * span), min(high, values.max() + 0.4 * span))
