"""Each limit over time: the plant against it, the twin's band, and the margin."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.runs import wording
from dtwin_pde.runs.contents import LimitReport
from dtwin_pde.runs.limit_counts import History, stretches
from dtwin_pde.runs.result import Result
from dtwin_pde.viz import style
from dtwin_pde.viz.style import MOST_PANELS, legend_above, panels
from dtwin_pde.viz.time_plots import frame, mark_limits

_BINDS = "#fdf1d8"
_BAND = {"color": style.TWIN, "alpha": 0.25, "linewidth": 0}
_STACKED_UP_TO = 1  # limits; more have their margins beside them
_TITLE_WIDTH = 44  # characters
_TITLE_GAP = 9  # points, which leave room for the bars of alarms
_CLOSE_UP = 8.0  # times the lower quartile of the plant's distance from a limit that binds
_FIELD_LABELS = {"upper": "highest value", "lower": "lowest value"}


def draw_limits(result: Result, path: Path) -> None:
    reports, time = result.summary["limits"], result.log.time
    shown = wording.most_pressed(reports, MOST_PANELS)
    columns, size = (1, (8, 2.3)) if len(shown) <= _STACKED_UP_TO else (2, (4.5, 1.8))
    with panels(path, 2 * len(shown), columns, size, sharex=True) as (figure, axes):
        for column, values, margins in zip(shown, axes[::2], axes[1::2], strict=True):
            report = reports[column]
            sign = 1 if report["side"] == "upper" else -1
            history = History.of(result.series, column, sign, report["limit"])
            _draw_values(values, time, history, result.summary.get("confidence", 0.5))
            _draw_margin(margins, time, history)
            for axis in (values, margins):
                _mark_stretches(axis, result, history, report)
            title = textwrap.fill(report["name"], _TITLE_WIDTH)
            values.set_title(title, loc="left", pad=_TITLE_GAP, weight="bold")
            values.set_ylabel(
                _FIELD_LABELS[report["side"]] if report["kind"] == "field" else "value"
            )
            counted = values if columns == 1 else margins
            counted.set_title(_count(report), loc="right", pad=_TITLE_GAP, size=9)
        for axis in axes[-columns:]:
            axis.set_xlabel("time")
        if len(reports) > len(shown):
            figure.supxlabel(f"the {len(shown)} most pressed of {len(reports)} limits", size=9)
        legend_above(figure, *axes)


def _draw_values(axis: Any, time: Array, history: History, confidence: float) -> None:
    axis.plot(time, history.value, color=style.PLANT, label="plant")
    if np.isfinite(history.estimate).any():
        axis.plot(time, history.estimate, "--", color=style.TWIN, linewidth=1, label="twin")
    if (history.high > history.low).any():
        label = f"twin's band ({100 * (1 - confidence):.4g}% to {100 * confidence:.4g}%)"
        axis.fill_between(time, history.low, history.high, label=label, **_BAND)
    _mark_over(axis, time, history.value, history.over)
    frame(axis, history.value, history.estimate)
    mark_limits(axis, [history.limit])


def _draw_margin(axis: Any, time: Array, history: History) -> None:
    """Where a limit binds the margin is small, so the view leaves out the rest."""
    distance, margin = -history.excess, history.margin
    axis.plot(time, distance, color=style.PLANT)
    if np.isfinite(margin).any():
        axis.fill_between(time, margin, margin + history.high - history.low, **_BAND)
        axis.plot(time, margin, color=style.TWIN, linewidth=1, label="twin's margin")
    _mark_over(axis, time, distance, history.over)
    axis.axhline(0, **style.LIMIT)
    frame(axis, distance, np.zeros(1), margin[len(time) // 10 :])
    label, (bottom, top) = "distance to\nthe limit", axis.get_ylim()
    near = np.abs(distance[history.binds])
    usual = np.quantile(near, 0.25) if len(near) else 0.0
    if usual and (reach := max(_CLOSE_UP * usual, history.worst_excess)) < top / 2:
        lowest = np.nanmin([0, *distance, *margin])
        axis.set_ylim(max(bottom, max(lowest, -reach) - 0.1 * reach), reach)
        label += " (close-up)"
    axis.set_ylabel(label)


def _mark_over(axis: Any, time: Array, values: Array, over: Array) -> None:
    if over.any():
        axis.plot(time[over], values[over], ".", color=style.ALARM, ms=4, label="over the limit")


def _mark_stretches(axis: Any, result: Result, history: History, report: LimitReport) -> None:
    """Shade where the limit binds. Bars along the top show its alarms, and a lack of plans."""
    time = result.log.time
    edges = np.concatenate([time[:1], (time[1:] + time[:-1]) / 2, time[-1:]])

    def shade(spans: Array, heights: tuple[float, float], colour: str, label: str) -> None:
        if len(spans):
            bars = np.column_stack([spans[:, 0], spans[:, 1] - spans[:, 0]])
            place = {"transform": axis.get_xaxis_transform(), "clip_on": False, "zorder": 0}
            view = axis.get_ylim()
            axis.broken_barh(bars, heights, color=colour, linewidth=0.5, label=label, **place)
            axis.set_ylim(view)

    shade(edges[stretches(history.binds)], (0, 1), _BINDS, "the limit binds")
    alarms = [
        (alarm["raised"], time[-1] if alarm["cleared"] is None else alarm["cleared"])
        for alarm in result.summary["alarms"]
        if (alarm["kind"], alarm["subject"]) == ("limit", report["name"])
    ]
    shade(np.array(alarms), (1, 0.04), style.ALARM, "alarm")
    if "planned" in result.series:
        shade(edges[stretches(~result.series["planned"])], (1, 0.04), style.MEASURED, "no plan")


def _count(report: LimitReport) -> str:
    if not report["samples_over"]:
        return "never over"
    return f"over at {report['samples_over']} sample(s), by up to {report['worst_excess']:.3g}"
