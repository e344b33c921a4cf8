"""Fields and coefficients on a one-dimensional mesh."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.viz.style import TWIN, UNCONTROLLED, colour_scale, legend_above, log_scale, panels


def draw_rod_fields(fields: Mapping[str, Any], path: Path) -> None:
    """Draw the plant, the twin and their difference over space and time."""
    frames, mesh = fields["frames"], fields["mesh"]
    x = np.sort(mesh["points"][:, 0])

    def along(values: Any, source: dict[str, Any]) -> Any:
        order = np.argsort(source["points"][:, 0])
        return np.array(
            [
                np.interp(x, source["points"][order, 0], row[:: source["components"]][order])
                for row in values
            ]
        )

    plant, twin = (
        along(frames["plant"], fields.get("plant_mesh", mesh)),
        along(frames["twin"], mesh),
    )
    with panels(path, 3, 3, (3.2, 3.0), sharey=True) as (figure, axes):
        for axis, title, values in zip(
            axes, ("plant", "twin", "error: plant - twin"), (plant, twin, plant - twin), strict=True
        ):
            low, high, colours = colour_scale(
                values if axis is axes[2] else plant, signed=axis is axes[2]
            )
            image = axis.pcolormesh(x, frames["time"], values, cmap=colours, vmin=low, vmax=high)
            axis.set(title=title, xlabel="x")
            if axis is not axes[0]:
                figure.colorbar(image, ax=axis)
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
        axes[0].set_ylabel("time")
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
