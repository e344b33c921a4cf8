"""Draws the fields of a stored result. It runs as a process of its own, because VTK may abort."""

import sys
from pathlib import Path
from typing import Any

from dtwin_pde.io.archive import read_archive
from dtwin_pde.viz import field_plots
from dtwin_pde.viz.pictures import coefficient_file
from dtwin_pde.viz.scene import Scene


def render(fields: dict[str, Any], folder: Path, *, show: bool) -> None:
    if "frames" in fields:
        field_plots.write_paraview_series(fields, folder / "paraview")
    if fields["mesh"]["dimension"] > 1:
        scene = Scene(fields["mesh"])
        for name, figures in fields["coefficients"].items():
            field_plots.draw_coefficient(scene, name, figures, folder / coefficient_file(name))
        if "frames" in fields:
            field_plots.draw_fields(scene, fields, folder / "fields.png")
            field_plots.draw_animation(scene, fields, folder / "fields.gif")
        scene.close()
    if show and "frames" in fields:
        field_plots.show_window(fields)


if __name__ == "__main__":
    source, target, *flags = sys.argv[1:]
    render(read_archive(Path(source), "fields", 1), Path(target), show="--show" in flags)
