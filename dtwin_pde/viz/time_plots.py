"""Signals over time: the plant and the twin, the inputs and the outputs."""

from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.runs.result import Result
from dtwin_pde.viz import style
from dtwin_pde.viz.style import MOST_PANELS, legend_above, log_scale, panels

_LINES = {
    "": {"color": style.PLANT, "label": "plant"},
    "twin_": {"color": style.TWIN, "linestyle": "--", "label": "twin"},
    "uncontrolled_": {"color": style.UNCONTROLLED, "linestyle": ":", "label": "without control"},
}
_MODELLED = {
    "predicted": {"color": style.TWIN, "label": "one-step prediction"},
    "simulated": {"color": style.UNCONTROLLED, "linestyle": "--", "label": "free simulation"},
}


def draw_trajectory(result: Result, path: Path) -> None:
    series, updates = result.series, result.updates
    shown = min(series["states"].shape[1], 4) if "states" in series else 0
    with panels(path, shown + 2, size=(8, 1.7 if shown else 2.3), sharex=True) as (figure, axes):
        norms, *states, odds = axes
        _compare(norms, result, "norm", 0)
        if series["norm"].max() > 0 and not result.summary["setpoint"]:
            log_scale(norms.yaxis)
        norms.set_ylabel("norm of the state")
        for k, axis in enumerate(states):
            _compare(axis, result, "states", k)
            _frame(axis, series["states"][:, k], series["twin_states"][:, k])
            axis.set_ylabel(f"state {k + 1}")
        odds.step(updates["time"], updates["stabilizing"], ".-", color=style.TWIN, where="post")
        odds.set(ylim=(-0.05, 1.05), xlabel="time", ylabel="probability that\nthe gains stabilise")
        legend_above(figure, norms)


def draw_inputs(result: Result, path: Path) -> None:
    names, log = [*result.summary["inputs"], *result.summary["disturbances"]], result.log
    count = min(len(names), MOST_PANELS)
    with panels(path, count, size=(8, 1.5 if count > 1 else 2.4), sharex=True) as (figure, axes):
        for axis, name, values in zip(axes, names, [*log.u.T, *log.d.T], strict=False):
            axis.step(log.time, values, where="post", color=style.TWIN)
            axis.set_ylabel(name)
        axes[-1].set_xlabel("time")
        style.note_omitted(figure, len(names), "inputs")


def draw_outputs(result: Result, path: Path) -> None:
    names, log = result.summary["outputs"], result.log
    setpoints, count = result.summary.get("setpoint", {}), min(len(names), MOST_PANELS)
    columns = 1 if count < 4 else 2
    size = (8 / columns, 2.6 if count == 1 else 1.9)
    with panels(path, count, columns, size, sharex=True) as (figure, axes):
        for k, (axis, name) in enumerate(zip(axes, names, strict=False)):
            axis.plot(log.time, log.z[:, k], ".", color=style.MEASURED, ms=3, label="measured")
            if "outputs" in result.series:
                _compare(axis, result, "outputs", k)
            else:
                for key, line in _MODELLED.items():
                    axis.plot(log.time, result.series[key][:, k], **line)
            if name in setpoints:
                axis.axhline(setpoints[name], color=style.TRUTH, linewidth=1, label="set point")
            _frame(axis, log.z[:, k])
            axis.set_ylabel(name)
        for axis in axes[-columns:]:
            axis.set_xlabel("time")
            axis.tick_params(labelbottom=True)
        style.note_omitted(figure, len(names), "outputs")
        legend_above(figure, *axes)


def _compare(axis: Any, result: Result, key: str, column: int) -> None:
    for prefix, line in _LINES.items():
        values = result.series[prefix + key].reshape(len(result.log), -1)
        axis.plot(result.log.time, values[:, column], **line)


def _frame(axis: Any, *signals: Array) -> None:
    """Fit the view to these signals, so that a line which blows up does not flatten them."""
    values = np.concatenate(signals)
    values = values[np.isfinite(values)]
    if len(values) and (span := np.ptp(values)) > 0:
        low, high = axis.get_ylim()
        axis.set_ylim(max(low, values.min() - 0.4 * span), min(high, values.max() + 0.4 * span))
