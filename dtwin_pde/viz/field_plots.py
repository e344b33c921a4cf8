"""Fields on a surface or a solid: stills, an animation, a window, ParaView files."""

from collections.abc import Sequence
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
_USUAL_FRAMES = 48  # a run keeps more only to follow an oscillation, and then all are shown
_MILLISECONDS = 200, 80  # for each of the usual frames, and for each of more
_SHARED_COLOURS = 3.0  # times the plant's range, up to which the uncontrolled one has its colours
_PANEL_INCHES = 3.3
_POINTS_PER_PIXEL = 0.36  # of a rendered picture, in its panel
_LETTER, _MOST_LINES = (4.6, 10.0), 4  # a label's letter in points, and how far a label may move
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
    columns = len(view.titles)
    with panels(path, columns * len(picks), columns, _panel_size(scene)) as (figure, axes):
        for row, k in enumerate(picks):
            scales = _scales(view, slice(k, k + 1))
            for axis, name in zip(axes[columns * row :], view.titles, strict=False):
                picture = _picture(scene, frames[name][k], scales[name], look)
                scale = None if name == "plant" else scales[name]
                _panel(axis, picture, _title(view, name, k), scale, clipped=view.curl)
                _mark_devices(scene, axis, labels=not row and name == "plant")
        legend_above(figure, axes[0])


def draw_animation(scene: Scene, view: View, path: Path) -> None:
    """One colour scale serves the whole run, so that the decay shows."""
    frames, count, names = view.frames, len(view.times), view.titles
    scales, look, stills = _scales(view), _look(view), list[Image.Image]()
    dense, square = count > _USUAL_FRAMES, len(names) == 4
    picks = np.linspace(0, count - 1, count if dense else _ANIMATION_FRAMES).round().astype(int)
    with panels(None, len(names), 2 if square else 3, _panel_size(scene)) as (figure, axes):
        for axis, name in zip(axes, names, strict=True):
            picture = _picture(scene, frames[name][0], scales[name], look)
            scale = scales[name] if square or name != "plant" else None
            _panel(axis, picture, _title(view, name, count - 1), scale, clipped=view.curl)
            _mark_devices(scene, axis, labels=False)
        # The layout and the colour bars cost more than all that changes, so they are drawn once.
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        figure.set_layout_engine("none")
        for axis in axes:
            axis.title.set_text("")
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        for k in np.unique(picks):
            canvas.restore_region(background)
            for axis, name in zip(axes, names, strict=True):
                axis.images[0].set_data(_picture(scene, frames[name][k], scales[name], look))
                axis.title.set_text(_title(view, name, k))
                for artist in (*axis.images, *axis.lines, axis.title):
                    axis.draw_artist(artist)
            stills.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    duration = _MILLISECONDS[dense]
    stills[0].save(path, save_all=True, append_images=stills[1:], duration=duration, loop=0)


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
    scenes, scales = {}, [_scales(view) for view in views]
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


def _scales(view: View, times: slice = slice(None)) -> dict[str, Scale]:
    spans = {name: view.in_colour(values[times]) for name, values in view.frames.items()}
    held = np.concatenate([spans["plant"], spans["twin"]])
    held = held if held.size else np.zeros(1)
    free = np.concatenate([held, spans.get("uncontrolled", held)])
    both = colour_scale(free if np.ptp(free) <= _SHARED_COLOURS * np.ptp(held) else held)
    errors = np.append(spans["error"], _ROUND_OFF * max(-both[0], both[1]))
    signed = view.frames["error"].ndim == 2
    return {
        "plant": both,
        "twin": both,
        "uncontrolled": colour_scale(free),
        "error": colour_scale(errors if signed else np.append(errors, 0.0), signed=signed),
    }


def _picture(scene: Scene, values: Array, scale: Scale, look: dict[str, Any]) -> Array:
    """It is blank where a run has ended."""
    if np.isnan(values).all():
        return np.full_like(scene.picture(np.zeros(len(values)), scale), 255)
    return scene.picture(values, scale, **look)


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
    ended = np.isnan(view.frames[name][frame]).all()
    when = f"{'ended before' if ended else 'time'} {view.times[frame]:.3g}"
    return ", ".join(filter(None, [subject, view.titles[name], when]))


def _panel_size(scene: Scene) -> tuple[float, float]:
    return _PANEL_INCHES + 0.5, _PANEL_INCHES * scene.aspect + 0.3


def _panel(
    axis: Any, picture: Array, title: str, scale: Scale | None, *, clipped: bool = False
) -> Any:
    axis.imshow(picture)
    axis.set_title(title)
    axis.set_axis_off()
    if scale is None:
        return None
    colours = ScalarMappable(Normalize(*scale[:2]), scale[2])
    ends = "both" if clipped else "neither"
    return axis.figure.colorbar(colours, ax=axis, shrink=0.85, aspect=14, extend=ends)


def _free_height(taken: list[Array], pixel: Sequence[float], letters: int, lift: float) -> float:
    """Return how far to raise a label, in points, so that it hides none of those `taken` so far."""
    x, y = np.array(pixel) * [1, -1] * _POINTS_PER_PIXEL
    width, height = letters * _LETTER[0], lift
    for _ in range(_MOST_LINES):
        if not any(
            abs(x - a) < (width + w) / 2 and abs(y + height - b) < _LETTER[1] for a, b, w in taken
        ):
            break
        height += np.sign(lift) * _LETTER[1]
    taken.append(np.array([x, y + height, width]))
    return height


def _mark_devices(scene: Scene, axis: Any, *, labels: bool) -> None:
    taken: list[Array] = []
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
                text = first_few(names, 3)
                height = _free_height(taken, pixel, len(text), lift)
                axis.annotate(
                    text,
                    pixel,
                    (0, height),
                    arrowprops=None if height == lift else {"arrowstyle": "-", "linewidth": 0.4},
                    textcoords="offset points",
                    ha="center",
                    size=7,
                    bbox=frame,
                )
