"""Fields on a surface or a solid: stills, an animation, a window, ParaView files."""

from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyvista
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from PIL import Image

from dtwin_pde.arrays import Array
from dtwin_pde.errors import first_few
from dtwin_pde.viz.scene import Scene, grid_of, in_space, sizes
from dtwin_pde.viz.style import colour_scale, legend_above, panels
from dtwin_pde.viz.views import TITLES, View, views_of

_ANIMATION_FRAMES = 24
_PANEL_INCHES = 3.3
_ROUND_OFF = 1e-5  # of the field: frames have single precision, so smaller errors are no pattern

Scale = tuple[float, float, str]


def write_paraview_series(view: View, coefficients: dict[str, Any], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    grid = grid_of(view.mesh)
    index = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(index, "Collection")
    for name, figures in coefficients.items():
        grid.cell_data.update(
            {f"{name} {key}": figures[key].astype(np.float32) for key in ("mean", "std")}
        )
    for k, time in enumerate(view.times):
        grid.point_data.update({name: in_space(values[k]) for name, values in view.frames.items()})
        file = f"{view.stem}_{k:03}.vtu"
        grid.save(folder / file)
        ElementTree.SubElement(collection, "DataSet", timestep=f"{time:.12g}", file=file)
    ElementTree.ElementTree(index).write(folder / f"{view.stem}.pvd", xml_declaration=True)


def draw_fields(scene: Scene, view: View, path: Path) -> None:
    """One row for each of three times. In a row, the plant and the twin share their colours."""
    frames, times, look = view.frames, view.times, _look(view)
    first = int(not frames["plant"][0].any())  # a field that starts at rest shows nothing at first
    picks = np.unique(np.clip([0, len(times) // 5, len(times) - 1], first, len(times) - 1))
    with panels(path, 3 * len(picks), 3, _panel_size(scene)) as (figure, axes):
        for row, k in enumerate(picks):
            scales = _scales({name: values[k : k + 1] for name, values in frames.items()})
            for axis, name in zip(axes[3 * row :], TITLES, strict=False):
                picture = scene.picture(frames[name][k], scales[name], **look)
                scale = None if name == "plant" else scales[name]
                _panel(axis, picture, _title(view, name, k), scale)
                _mark_devices(scene, axis, labels=axis is axes[0])
        legend_above(figure, axes[0])


def draw_animation(scene: Scene, view: View, path: Path) -> None:
    """One colour scale serves the whole run, so that the decay shows."""
    frames, last = view.frames, len(view.times) - 1
    scales, look, stills = _scales(frames), _look(view), list[Image.Image]()
    with panels(None, 3, 3, _panel_size(scene)) as (figure, axes):
        for k in np.unique(np.linspace(0, last, _ANIMATION_FRAMES).round().astype(int)):
            for axis, name in zip(axes, TITLES, strict=True):
                picture = scene.picture(frames[name][k], scales[name], **look)
                if stills:
                    axis.images[0].set_data(picture)
                else:
                    _panel(axis, picture, "", None if name == "plant" else scales[name])
                    _mark_devices(scene, axis, labels=False)
                axis.set_title(_title(view, name, k))
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            figure.set_layout_engine("none")
            stills.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    stills[0].save(path, save_all=True, append_images=stills[1:], duration=200, loop=0)


def draw_coefficient(scene: Scene, name: str, figures: dict[str, Array], path: Path) -> None:
    titles = {"mean": "posterior mean", "truth": "truth", "std": "posterior standard deviation"}
    titles |= {"q05": "credible band: 5%", "q95": "credible band: 95%"}
    titles = {key: title for key, title in titles.items() if key in figures}
    shared = np.concatenate([figures[key] for key in titles if key != "std"])
    # Materials often differ by decades, which a linear scale would hide.
    logarithmic = 0 < 10 * shared.min() < shared.max()
    columns = 3 if len(titles) == 5 else 2
    with panels(path, len(titles), columns, _panel_size(scene)) as (figure, axes):
        for axis, (key, title) in zip(axes, titles.items(), strict=True):
            span, values = (figures[key] if key == "std" else shared), figures[key]
            use_log = logarithmic and span.min() > 0
            span, values = (np.log10(span), np.log10(values)) if use_log else (span, values)
            low, high, _ = colour_scale(span)
            scale = (
                span.min(),
                max(span.max(), span.min() + 1e-3 * (high - low)),
                "magma" if key == "std" else "viridis",
            )
            bar = _panel(axis, scene.picture(values, scale, cells=True), title, scale)
            if use_log:
                ticks = np.linspace(*scale[:2], 4)
                bar.set_ticks(ticks, labels=[f"{10**tick:.2g}" for tick in ticks])
        figure.suptitle(name)


def show_window(fields: dict[str, Any]) -> None:
    """Open the plant, the twin and the error of each part, with a slider for the time."""
    views = views_of(fields)
    times, height = views[0].times, min(600 * len(views), 1000)
    plotter = pyvista.Plotter(shape=(len(views), 3), window_size=[1500, height])
    scenes, scales = {}, [_scales(view.frames) for view in views]
    for (row, view), (column, name) in product(enumerate(views), enumerate(TITLES)):
        plotter.subplot(row, column)
        plotter.add_text(f"{view.title} {TITLES[name]}".strip(), font_size=11)
        scenes[row, column, name] = Scene(view.mesh, plotter)
        for kind, shape in (("sensors", "circle"), ("actuators", "square")):
            if places := view.mesh[kind]:
                points = np.array(list(places.values()))
                plotter.add_point_labels(
                    points,
                    [name.replace("$", r"\$") for name in places],
                    always_visible=True,
                    render_points_as_spheres=shape == "circle",
                )
        plotter.reset_camera()

    def show_time(time: float) -> None:
        k = int(np.argmin(np.abs(times - time)))
        for (row, column, name), scene in scenes.items():
            plotter.subplot(row, column)
            view = views[row]
            bar = f"{view.title} {name}".strip() if column else None
            scene.show(view.frames[name][k], scales[row][name], bar=bar, **_look(view))
        plotter.render()

    plotter.subplot(0, 0)
    plotter.add_slider_widget(
        show_time,
        [times[0], times[-1]],
        value=times[0],
        title="time",
        pointa=(0.1, 0.1),
        pointb=(0.9, 0.1),
    )
    plotter.link_views()
    plotter.show()


def _scales(frames: dict[str, Array]) -> dict[str, Scale]:
    both = colour_scale(
        np.concatenate([sizes(values) for key in ("plant", "twin") for values in frames[key]])
    )
    errors = np.concatenate([sizes(values) for values in frames["error"]])
    errors = np.append(errors, _ROUND_OFF * max(-both[0], both[1]))
    signed = frames["error"][0].ndim == 1
    return {
        "plant": both,
        "twin": both,
        "error": colour_scale(errors if signed else np.append(errors, 0.0), signed=signed),
    }


def _look(view: View) -> dict[str, Any]:
    """A displacement moves the mesh; any other vector gets arrows."""
    if not (view.is_vector and view.second_order):
        return {"arrows": view.is_vector}
    largest = max(sizes(values).max() for values in view.frames["plant"])
    return {"warp": 0.08 * float(np.ptp(view.mesh["points"], axis=0).max()) / (largest or 1.0)}


def _title(view: View, name: str, frame: int) -> str:
    subject = view.title
    if view.frames[name].ndim == 3 and not view.is_vector:
        subject = f"{subject} norm".strip()
    return ", ".join(filter(None, [subject, TITLES[name], f"time {view.times[frame]:.3g}"]))


def _panel_size(scene: Scene) -> tuple[float, float]:
    return _PANEL_INCHES + 0.5, _PANEL_INCHES * scene.aspect + 0.3


def _panel(axis: Any, picture: Array, title: str, scale: Scale | None) -> Any:
    axis.imshow(picture)
    axis.set_title(title)
    axis.set_axis_off()
    if scale is None:
        return None
    colours = ScalarMappable(Normalize(*scale[:2]), scale[2])
    return axis.figure.colorbar(colours, ax=axis, shrink=0.85, aspect=14)


def _mark_devices(scene: Scene, axis: Any, *, labels: bool) -> None:
    for kind, marker, lift in (("sensors", "o", 6), ("actuators", "^", -12)):
        if places := scene.mesh[kind]:
            pixels = scene.pixels(np.array(list(places.values())))
            axis.plot(
                *pixels.T, marker, color="black", markerfacecolor="white", markersize=5, label=kind
            )
            # Devices on one boundary share a centre, and their labels would hide each other.
            together: dict[tuple[float, ...], list[str]] = {}
            for name, pixel in zip(places if labels else (), pixels.round(), strict=False):
                together.setdefault(tuple(pixel), []).append(name)
            for pixel, names in together.items():
                frame = {"facecolor": "white", "alpha": 0.75, "pad": 0.8, "linewidth": 0}
                axis.annotate(
                    first_few(names, 3),
                    pixel,
                    (0, lift),
                    textcoords="offset points",
                    ha="center",
                    size=7,
                    bbox=frame,
                )
