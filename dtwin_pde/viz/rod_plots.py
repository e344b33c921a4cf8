"""Fields and coefficients on a one-dimensional mesh."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.viz.style import TWIN, UNCONTROLLED, colour_scale, legend_above, log_scale, panels
from dtwin_pde.viz.views import View, inner_points


def draw_rod_fields(view: View, path: Path) -> None:
    """Draw the plant, the twin and their difference over space and time, a row to a component."""
    mesh, rows = view.mesh, view.by_component or [view]
    x = inner_points(mesh)[:, 0]
    order = np.argsort(x)
    columns = len(view.titles)
    with panels(path, columns * len(rows), columns, (3.2, 3.0), sharey=True) as (figure, axes):
        for k, row in enumerate(rows):
            for axis, (name, title) in zip(axes[columns * k :], row.titles.items(), strict=False):
                low, high, colours = colour_scale(
                    row.frames["plant" if name == "twin" else name], signed=name == "error"
                )
                values = row.frames[name][:, order]
                style: dict[str, Any] = {"cmap": colours, "vmin": low, "vmax": high}
                image = axis.pcolormesh(x[order], view.times, values, **style)
                axis.set(title=", ".join(filter(None, [row.title, title])), xlabel="x")
                if name != "plant":
                    figure.colorbar(image, ax=axis)
            axes[columns * k].set_ylabel("time")
        for kind, marker in (("sensors", "o"), ("actuators", "^")):
            if mesh[kind]:
                places = [point[0] for point in mesh[kind].values()]
                style = {
                    "color": "black",
                    "markerfacecolor": "white",
                    "clip_on": False,
                    "label": kind,
                }
                axes[0].plot(places, np.full(len(places), axes[0].get_ylim()[0]), marker, **style)
        if mesh["sensors"] or mesh["actuators"]:
            legend_above(figure, axes[0])


def draw_rod_coefficient(
    mesh: Mapping[str, Any], name: str, figures: dict[str, Any], path: Path
) -> None:
    nodes = mesh["cells"].reshape(len(mesh["cell_types"]), -1)[:, 1:]
    centres = mesh["points"][nodes, 0].mean(axis=1)
    order = np.argsort(centres)
    x, values = centres[order], {key: column[order] for key, column in figures.items()}
    with panels(path, 1, size=(8, 3)) as (figure, (axis,)):
        axis.fill_between(
            x,
            values["q05"],
            values["q95"],
            color=TWIN,
            alpha=0.25,
            linewidth=0,
            label="90% credible band",
        )
        axis.plot(x, values["mean"], color=TWIN, label="posterior mean")
        if "truth" in values:
            axis.plot(x, values["truth"], "--", color=UNCONTROLLED, label="truth")
        if 0 < 20 * values["q05"].min() < values["q95"].max():
            log_scale(axis.yaxis)
        axis.set(xlabel="x", ylabel=name)
        legend_above(figure, axis)
