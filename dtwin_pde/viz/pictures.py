"""All pictures of a result, and its report."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dtwin_pde.errors import Notes
from dtwin_pde.io.archive import write_archive
from dtwin_pde.runs.result import Result
from dtwin_pde.viz.report import write_report


def plot(result: Result, folder: str | os.PathLike[str], *, show: bool = False) -> list[Path]:
    """Write the pictures and report.html, and return their paths.

    With `show`, a window with the fields opens too. If the fields cannot be rendered, a
    `TwinWarning` says why, and everything else is still written.
    """
    # Matplotlib is slow to import.
    from dtwin_pde.viz import check_plots, limit_plots, posterior_plot, rod_plots, time_plots
    from dtwin_pde.viz.views import views_of

    folder, summary, fields = Path(folder), result.summary, result.fields
    folder.mkdir(parents=True, exist_ok=True)
    wanted: dict[str, Any] = {
        "trajectory.png": "norm" in result.series and time_plots.draw_trajectory,
        "limits.png": summary.get("limits") and limit_plots.draw_limits,
        "alarms.png": summary.get("alarms") and check_plots.draw_alarms,
        "posterior.png": result.posterior.names and posterior_plot.draw_posterior,
        "pairs.png": len(result.posterior.names) > 1 and posterior_plot.draw_pairs,
        "outputs.png": time_plots.draw_outputs,
        "residuals.png": "innovations" in result.series and check_plots.draw_residuals,
        "validation.png": result.validation and check_plots.draw_validation,
        "inputs.png": (summary["inputs"] or summary["disturbances"]) and time_plots.draw_inputs,
    }
    names = [name for name, draw in wanted.items() if draw]
    for name in names:
        wanted[name](result, folder / name)
    captions = {}
    if fields:
        shown = {**fields, "second_order": "energy" in result.series}
        stills = views = views_of(shown)
        if fields["mesh"]["dimension"] == 1:
            for name, figures in fields["coefficients"].items():
                rod_plots.draw_rod_coefficient(
                    fields["mesh"], name, figures, folder / coefficient_file(name)
                )
            for view in views:
                rod_plots.draw_rod_fields(view, folder / f"{view.stem}.png")
        else:
            views = [each for view in views for each in (view, *view.vorticity)]
            stills = [each for view in views for each in (view, *view.by_component)]
        if fields["mesh"]["dimension"] > 1 or views:
            _render(shown, folder, show)
        captions = {view.stem: f"The fields: {view.title}" for view in stills if view.title}
        names += [
            *(f"{view.stem}.png" for view in stills),
            *map(coefficient_file, fields["coefficients"]),
            *(f"{view.stem}.gif" for view in views),
            "paraview",
        ]
    paths = [folder / name for name in names if (folder / name).exists()]
    pictures = [path for path in paths if path.suffix == ".png"]
    return [*paths, write_report(result, folder, pictures, captions)]


def coefficient_file(name: str) -> str:
    return f"coefficient_{name.replace(' ', '_')}.png"


def _render(fields: Mapping[str, Any], folder: Path, show: bool) -> None:
    if show and sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        Notes().add("window", "No window was opened: there is no display.")
        show = False
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch) / "fields.npz"
        write_archive(source, "fields", 1, fields)
        command: list[Any] = [
            sys.executable,
            "-P",
            "-m",
            "dtwin_pde.viz.render",
            source,
            folder,
            *["--show"] * show,
        ]
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    if done.returncode:
        last = done.stderr.strip().rpartition("\n")[2]
        reason = (
            last
            if done.returncode > 0
            else "VTK found no OpenGL; on Debian, install libegl1 and libgl1-mesa-dri"
        )
        Notes().add(
            "render",
            f"The fields were not drawn ({reason}). `dtwin plot` can draw them later.",
        )
