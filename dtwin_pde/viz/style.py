"""One look for all figures."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from dtwin_pde.arrays import Array

PLANT, TWIN, UNCONTROLLED, MEASURED, TRUTH = "#1a1a1a", "#0072b2", "#d55e00", "#9a9a9a", "#009e73"
ALARM = "#c0392b"
LIMIT = {"color": ALARM, "linestyle": "-.", "linewidth": 1, "label": "limit"}
MOST_PANELS = 8

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


@contextmanager
def panels(
    path: Path | None,
    count: int,
    columns: int = 1,
    size: tuple[float, float] = (8.0, 2.2),
    **shared: Any,
) -> Iterator[tuple[Figure, list[Any]]]:
    """Yield a figure with `count` axes of the given size in inches, and save it afterwards."""
    columns = min(columns, count)
    rows = -(-count // columns)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = Figure((size[0] * columns, size[1] * rows + 0.5), dpi=110, layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
        for unused in axes[count:]:
            unused.remove()
        yield figure, axes[:count]
        if path:
            figure.savefig(path)


def legend_above(figure: Figure, *axes: Any) -> None:
    entries = {
        label: handle
        for each in axes
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries.keys(), loc="outside upper center", ncols=min(len(entries), 5)
    )


def note_omitted(figure: Figure, count: int, kind: str) -> None:
    if count > MOST_PANELS:
        figure.supxlabel(f"the first {MOST_PANELS} of {count} {kind}", size=9)


def log_scale(axis: Any) -> None:
    """Matplotlib's own labels on a logarithmic axis need the math parser, which is off."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    plain = FuncFormatter(lambda value, _: f"{value:g}")
    some = FuncFormatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "235" else "")
    axis.set_major_formatter(plain)
    axis.set_minor_formatter(some if high < 50 * low else NullFormatter())


def colour_scale(values: Array, *, signed: bool = False) -> tuple[float, float, str]:
    """Return limits and a colour map, which diverges about zero if both signs occur."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    largest = max(-low, high) or 1.0
    if signed or min(-low, high) > 0.02 * largest:
        return -largest, largest, "RdBu_r"
    return low, high if high > low else low + 1e-3 * largest, "viridis"
