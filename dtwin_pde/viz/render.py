"""Draws the fields of a stored result. It runs as a process of its own, because VTK may abort."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Any

from dtwin_pde.io.archive import read_archive
from dtwin_pde.viz import field_plots
from dtwin_pde.viz.pictures import coefficient_file
from dtwin_pde.viz.scene import Scene
from dtwin_pde.viz.views import views_of


def render(fields: dict[str, Any], folder: Path, *, show: bool) -> None:
    views = views_of(fields)
    for view in views:
        field_plots.write_paraview_series(view, fields["coefficients"], folder / "paraview")
    if fields["mesh"]["dimension"] > 1:
        if fields["coefficients"]:
            with closing(Scene(fields["mesh"])) as scene:
                for name, figures in fields["coefficients"].items():
                    path = folder / coefficient_file(name)
                    field_plots.draw_coefficient(scene, name, figures, path)
        for view in views:
            with closing(Scene(view.mesh)) as scene:
                for each in (view, *view.by_component, *(vorticity := view.vorticity)):
                    field_plots.draw_fields(scene, each, folder / f"{each.stem}.png")
                for each in (view, *vorticity):
                    field_plots.draw_animation(scene, each, folder / f"{each.stem}.gif")
    if show and views:
        field_plots.show_window(fields)


if __name__ == "__main__":
    source, target, *flags = sys.argv[1:]
    render(read_archive(Path(source), "fields", 1), Path(target), show="--show" in flags)
