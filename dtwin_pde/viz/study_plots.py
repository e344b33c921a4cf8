"""Figures of a study and of a sensor placement."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.studies.placement import Placement
from dtwin_pde.studies.repeats import Study
from dtwin_pde.systems.field import Field
from dtwin_pde.viz.style import MEASURED, PLANT, TWIN, UNCONTROLLED, legend_above, log_scale, panels


def draw_study(studies: dict[str, Study], key: str, path: Path) -> None:
    """One dot for each run, with a bar at the median."""
    limited = any(study.limits for study in studies.values())
    references = {study.reference for study in studies.values()}
    reference = references.pop() if len(references) == 1 else "controller that knows σ"
    layout = (4, 2, (4.6, 3.0)) if limited else (3, 3, (3.4, 3.2))
    with panels(path, *layout) as (figure, (costs, errors, shares, *broken)):
        for k, study in enumerate(studies.values()):
            runs, summary = study.runs, study.summary()
            _swarm(costs, k - 0.2, runs["cost"], TWIN, "twin")
            _swarm(costs, k + 0.2, runs["reference_cost"], MEASURED, reference)
            if study.limits:
                _draw_violations(broken[0], k, study)
            if study.names:
                _swarm(
                    errors,
                    k,
                    np.sqrt(((runs["mean"] - runs["truth"]) ** 2).mean(axis=1)),
                    TWIN,
                    "twin",
                )
                shares.bar(
                    k + 0.2, summary["coverage"], 0.36, color="#e69f00", label="90% interval covers"
                )
            shares.bar(k - 0.2, summary["stabilized"], 0.36, color="#009e73", label="stabilised")
        shares.axhline(0.9, color=PLANT, linestyle=":", linewidth=1, label="90%")
        if costs.dataLim.ymin > 0:
            log_scale(costs.yaxis)
        errors.set_ylim(bottom=0)
        for axis, label in (
            (costs, "cost"),
            (errors, "RMS parameter error"),
            (shares, "share of runs"),
            *((axis, "samples over a limit, in a run") for axis in broken),
        ):
            axis.set_xticks(range(len(studies)), list(studies) if key else [""])
            axis.set(ylabel=label, xlabel=key, xlim=(-0.6, len(studies) - 0.4))
        legend_above(figure, costs, shares)


def _draw_violations(axis: Any, position: int, study: Study) -> None:
    """A run counts by the limit that it broke most often."""
    for shift, prefix, colour in ((-0.2, "", TWIN), (0.2, "reference_", MEASURED)):
        _swarm(axis, position + shift, study.runs[f"{prefix}samples_over"].max(axis=1), colour, "")
    axis.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def draw_placement(
    placement: Placement, field: Field | None, keep: Sequence[str] | None, path: Path
) -> None:
    """The map shows each candidate's information as the only new sensor."""
    label = "information as the only new sensor (nats)"
    with panels(path, 2, 2, (5.2, 3.6), width_ratios=[3, 2]) as (figure, (where, spreads)):
        if field is None:
            colours = [
                UNCONTROLLED if name in placement.chosen else MEASURED
                for name in placement.candidates
            ]
            where.bar(placement.candidates, placement.gains, color=colours)
            where.bar(placement.chosen, 0, color=UNCONTROLLED, label="chosen")
            where.set(xlabel="output", ylabel=label)
        else:
            installed = [
                point for name, point in field.sensors.items() if keep is None or name in keep
            ]
            where = _information_map(where, placement, np.reshape(installed, (-1, 3)), label)
        for name, spread in list(zip(placement.names, placement.spread.T, strict=True))[:8]:
            spreads.plot(spread / spread[0], "o-", label=f" {name}")  # a leading _ would hide it
        spreads.set(xlabel="sensors added", ylabel="expected std, relative to none added")
        spreads.set_xticks(range(0, len(placement.spread), 1 + len(placement.spread) // 12))
        log_scale(spreads.yaxis)
        spreads.legend()
        legend_above(figure, where)


def _information_map(axis: Any, placement: Placement, installed: Any, label: str) -> Any:
    points, chosen, figure = np.array(placement.candidates), np.array(placement.chosen), axis.figure
    dimension, mark = (
        points.shape[1],
        {"color": PLANT, "markerfacecolor": "white", "linestyle": "", "zorder": 5},
    )
    if dimension == 1:
        order = np.argsort(points[:, 0])
        x, gains = points[order, 0], placement.gains[order]
        axis.plot(x, gains, ".-", color=TWIN)
        chosen, installed = (
            np.column_stack([p[:, 0], np.interp(p[:, 0], x, gains)]) for p in (chosen, installed)
        )
        axis.set(xlabel="x", ylabel=label)
    else:
        if dimension == 3:
            place = axis.get_subplotspec()
            axis.remove()
            axis = figure.add_subplot(place, projection="3d", computed_zorder=False, zlabel="z")
        dots = axis.scatter(
            *points.T, c=placement.gains, s=min(60, 60_000 / len(points)), linewidths=0
        )
        figure.colorbar(dots, ax=axis, label=label, location="bottom", shrink=0.7, aspect=30)
        axis.set(xlabel="x", ylabel="y", aspect="equal")
    if len(installed):
        axis.plot(*installed[:, : max(dimension, 2)].T, marker="s", label="installed", **mark)
    axis.plot(*chosen.T, marker="o", markersize=13, label="chosen, in order", clip_on=False, **mark)
    for rank, point in enumerate(chosen, start=1):
        axis.text(*point, str(rank), ha="center", va="center", size=8, zorder=6)
    return axis


def _swarm(axis: Any, position: float, values: Any, colour: str, label: str) -> None:
    offsets = np.linspace(-0.13, 0.13, len(values))
    axis.plot(position + offsets, values, ".", color=colour, markersize=4, alpha=0.7, label=label)
    axis.hlines(np.median(values), position - 0.18, position + 0.18, color=PLANT, zorder=3)
