"""Signals over time: the plant and the twin, the inputs and the outputs."""

import math
from collections.abc import Iterable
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
_FAR = 1.5  # heights of a view; to take in a limit further off would flatten the signal


def draw_trajectory(result: Result, path: Path) -> None:
    series, updates = result.series, result.updates
    shown = min(series["states"].shape[1], 4) if "states" in series else 0
    with panels(path, shown + 2, size=(8, 1.7 if shown else 2.3), sharex=True) as (figure, axes):
        norms, *states, odds = axes
        held = "deviation" in series
        key = "deviation" if held else "norm"
        _compare(norms, result, key, 0)
        if series[key].max() > 0 and (held or not result.summary["setpoint"]):
            log_scale(norms.yaxis)
        norms.set_ylabel("distance from\nthe steady state" if held else "norm of the state")
        for k, axis in enumerate(states):
            _compare(axis, result, "states", k)
            frame(axis, series["states"][:, k], series["twin_states"][:, k])
            axis.set_ylabel(f"state {k + 1}")
        odds.step(updates["time"], updates["stabilizing"], ".-", color=style.TWIN, where="post")
        odds.set(ylim=(-0.05, 1.05), xlabel="time", ylabel="probability that\nthe gains stabilise")
        legend_above(figure, norms, *states[:1])


def draw_inputs(result: Result, path: Path) -> None:
    names, log = [*result.summary["inputs"], *result.summary["disturbances"]], result.log
    count = min(len(names), MOST_PANELS)
    with panels(path, count, size=(8, 1.5 if count > 1 else 2.4), sharex=True) as (figure, axes):
        for axis, name, values in zip(axes, names, [*log.u.T, *log.d.T], strict=False):
            axis.step(result.timeline, values, where="post", color=style.TWIN)
            axis.set_ylabel(name)
            mark_experiments(axis, result, labels=axis is axes[0])
            mark_alarms(axis, result, name)
            mark_limits(axis, result.summary.get("input_limits", {}).get(name, ()))
        axes[-1].set_xlabel("time")
        if any(axis.get_legend_handles_labels()[1] for axis in axes):
            legend_above(figure, *axes)
        style.note_omitted(figure, len(names), "inputs")


def draw_outputs(result: Result, path: Path) -> None:
    names, log = result.summary["outputs"], result.log
    setpoints, count = result.summary.get("setpoint", {}), min(len(names), MOST_PANELS)
    columns = 1 if count < 4 else 2
    size = (8 / columns, 2.6 if count == 1 else 1.9)
    with panels(path, count, columns, size, sharex=True) as (figure, axes):
        for k, (axis, name) in enumerate(zip(axes, names, strict=False)):
            axis.plot(
                result.timeline, log.z[:, k], ".", color=style.MEASURED, ms=3, label="measured"
            )
            if "outputs" in result.series:
                _compare(axis, result, "outputs", k)
            else:
                for key, line in _MODELLED.items():
                    axis.plot(result.timeline, result.series[key][:, k], **line)
            if name in setpoints:
                _draw_setpoint(axis, result, name)
            mark_experiments(axis, result, labels=k < columns)
            mark_alarms(axis, result, name)
            used = ~np.isnan(result.series.get("innovations", log.z)[:, k])
            frame(
                axis,
                log.z[used, k],
                *([result.series["outputs"][:, k]] if "outputs" in result.series else []),
            )
            limits = [each for each in result.summary.get("limits", []) if each["kind"] == "output"]
            mark_limits(axis, [each["limit"] for each in limits if each["subject"] == name])
            axis.set_ylabel(name)
        for axis in axes[-columns:]:
            axis.set_xlabel("time")
            axis.tick_params(labelbottom=True)
        style.note_omitted(figure, len(names), "outputs")
        legend_above(figure, *axes)


def mark_experiments(axis: Any, result: Result, *, labels: bool) -> None:
    if len(result.experiments) < 2:
        return
    timeline = result.timeline
    for rows, log in zip(result.experiments, result.summary["logs"], strict=True):
        axis.axvline(timeline[rows.start], color=style.MEASURED, linewidth=0.8)
        if labels and len(result.experiments) <= MOST_PANELS:
            corner = (timeline[rows.start], 1)
            axis.annotate(
                log["name"],
                corner,
                (2, -2),
                axis.get_xaxis_transform(),
                "offset points",
                va="top",
                size=7,
            )


def mark_alarms(axis: Any, result: Result, name: str) -> None:
    """Shade the times of the alarms about an output, an input or a parameter."""
    for alarm in result.summary.get("alarms", []):
        if name == alarm["subject"] or name in alarm["subject"].split(", "):
            end = result.log.time[-1] if alarm["cleared"] is None else alarm["cleared"]
            axis.axvspan(alarm["raised"], end, color=style.ALARM, alpha=0.15, label="alarm")


def mark_limits(axis: Any, limits: Iterable[float]) -> None:
    """Widen the view to each limit or, if that is far off, name it at the edge. Call it last."""
    low, high = axis.get_ylim()
    reach, far = _FAR * (high - low), dict[bool, list[str]]()
    for limit in filter(math.isfinite, limits):
        if low - reach <= limit <= high + reach:
            bottom, top = axis.get_ylim()
            axis.axhline(limit, **style.LIMIT)
            gap = 0.06 * (max(top, limit) - min(bottom, limit))
            axis.set_ylim(min(bottom, limit - gap), max(top, limit + gap))
        else:
            far.setdefault(limit > high, []).append(f"{limit:g}")
    for above, values in far.items():
        bottom, top = axis.get_ylim()
        room = 0.18 * (top - bottom)
        axis.set_ylim((bottom, top + room) if above else (bottom - room, top))
        axis.text(
            0.99,
            0.98 if above else 0.02,
            f"{'↑' if above else '↓'} limit at {' and '.join(values)}",
            transform=axis.transAxes,
            color=style.ALARM,
            ha="right",
            va="top" if above else "bottom",
        )


def _draw_setpoint(axis: Any, result: Result, name: str) -> None:
    first = result.summary["setpoint"]
    line = {"color": style.TRUTH, "linewidth": 1, "label": "set point"}
    if "setpoint" in result.series:
        values = result.series["setpoint"][:, list(first).index(name)]
        axis.step(result.log.time, values, where="post", **line)
    else:
        axis.axhline(first[name], **line)


def _compare(axis: Any, result: Result, key: str, column: int) -> None:
    summary = result.summary
    endings = {"": summary.get("ending"), "uncontrolled_": summary.get("uncontrolled_ending")}
    for prefix, line in _LINES.items():
        if prefix + key not in result.series:
            continue
        time, values = result.log.time, result.series[prefix + key].reshape(len(result.log), -1)
        ending = endings.get(prefix)
        if ending:
            values = np.where(time[:, None] <= ending["time"], values, np.nan)
            name = "blow-up" if ending["kind"] == "blow-up" else "end"
            label = f"{name} {line['label']}" if prefix else name
            axis.axvline(ending["time"], color=line["color"], linewidth=0.8, label=label)
        axis.plot(time, values[:, column], **line)


def frame(axis: Any, *signals: Array) -> None:
    """Fit the view to these signals, so that a line which blows up does not flatten them."""
    values = np.concatenate(signals)
    values = values[np.isfinite(values)]
    if len(values) and (span := np.ptp(values)) > 0:
        low, high = axis.get_ylim()
        axis.set_ylim(max(low, values.min() - 0.4 * span), min(high, values.max() + 0.4 * span))
