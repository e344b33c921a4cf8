"""A mesh in PyVista, rendered off screen to pixels."""

from functools import cached_property
from typing import Any

import numpy as np
import pyvista

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.viz.resampling import resampling
from dtwin_pde.viz.style import UNCONTROLLED

_WIDTH = 640
_ARROWS_FLAT, _ARROWS_SOLID = 170, 250
_ON_COLOURS = ["white", "white", "black"]  # what shows on the dark and the bright end of viridis


def grid_of(mesh: dict[str, Any]) -> Any:
    return pyvista.UnstructuredGrid(
        mesh["cells"], mesh["cell_types"].astype(np.uint8), mesh["points"]
    )


def in_space(values: Array) -> Array:
    """Give vectors in the plane the third component that VTK needs."""
    return np.pad(values, ((0, 0), (0, 1))) if values.shape[1:] == (2,) else values


def sizes(values: Array) -> Array:
    return values if values.ndim == 1 else np.linalg.norm(values, axis=1)


class Scene:
    """Shows a flat mesh from above, and a solid one as slices inside its outline."""

    def __init__(self, mesh: dict[str, Any], plotter: Any = None) -> None:
        self.mesh, self._grid = mesh, grid_of(mesh)
        extents = np.ptp(mesh["points"], axis=0)
        self._flat = extents[2] == 0
        self.aspect = (
            float(np.clip(extents[1] / extents[0] + 0.04, 0.28, 1.3)) if self._flat else 0.8
        )
        size = [_WIDTH, round(_WIDTH * self.aspect)]
        self._plotter = plotter or pyvista.Plotter(off_screen=True, window_size=size)
        self._plotter.set_background("white")
        # Where each cell has its own nodes, every face would count as the outside.
        joined = self._grid.clean(tolerance=1e-9 * extents.max(), produce_merge_map=False)
        surface = joined.extract_surface(algorithm="dataset_surface")
        outline = surface.extract_feature_edges(40, non_manifold_edges=False, manifold_edges=False)
        if outline.n_points:
            self._plotter.add_mesh(outline, color="#555555", line_width=1.5)
        self._plotter.enable_parallel_projection()
        self._plotter.view_xy() if self._flat else self._plotter.view_vector((1.0, -1.6, 1.0))
        if self._flat:
            self._plotter.camera.parallel_scale = 0.54 * max(extents[1], extents[0] * self.aspect)
        else:
            self._plotter.camera.zoom(1.12)

    def show(
        self,
        values: Array,
        scale: tuple[float, float, str],
        *,
        cells: bool = False,
        warp: float = 0.0,
        bar: str | None = None,
        arrows: bool = False,
    ) -> None:
        """Vectors are shown by their length, and move the mesh by `warp` times themselves."""
        grid = self._grid.copy(deep=False)
        (grid.cell_data if cells else grid.point_data)["values"] = sizes(values)
        warp = warp if values.ndim == 2 else 0.0
        if warp:
            grid = grid.copy()
            grid.points = grid.points + warp * in_space(values)
        if arrows:
            self._show_arrows(in_space(values), scale)
        else:
            self._plotter.remove_actor("arrows", render=False)
        style = {"scalars": "values", "clim": scale[:2], "cmap": scale[2], "lighting": False}
        style |= {"show_scalar_bar": bar is not None, "scalar_bar_args": {"title": bar or ""}}
        if self.mesh["dimension"] == 3 and not warp:
            # A hair off the centre, where a plane would run along the faces of a regular mesh.
            centre = np.array(grid.center) + 1e-4 * np.ptp(self.mesh["points"], axis=0)
            low = self.mesh["points"][:, 2].min()
            grid = grid.slice_orthogonal(
                x=centre[0], y=centre[1], z=low + 0.1 * (centre[2] - low)
            ).combine()
        self._plotter.add_mesh(grid, name="field", reset_camera=False, render=False, **style)

    def picture(self, values: Array, scale: tuple[float, float, str], **options: Any) -> Array:
        self.show(values, scale, **options)
        self._plotter.render()
        return self._plotter.screenshot(return_img=True)

    def pixels(self, points: Array) -> Array:
        """Return where points appear in a picture, as (column, row)."""
        renderer, found = self._plotter.renderer, []
        for point in points:
            renderer.SetWorldPoint(*point, 1.0)
            renderer.WorldToDisplay()
            column, row, _ = renderer.GetDisplayPoint()
            found.append((column, self._plotter.window_size[1] - row))
        return np.array(found)

    def close(self) -> None:
        self._plotter.close()

    def _show_arrows(self, vectors: Array, scale: tuple[float, float, str]) -> None:
        places, reading, spacing = self._arrow_places
        here = reading @ vectors
        steps = here * (spacing / scale[1])
        # Above a flat mesh, or half of each arrow would be hidden in it.
        cloud = pyvista.PolyData(places - steps / 2 + [0, 0, spacing * self._flat])
        cloud["steps"], cloud["lengths"] = steps, sizes(here)
        shape = pyvista.Arrow(tip_length=0.4, tip_radius=0.16, shaft_radius=0.045)
        glyphs = cloud.glyph(orient="steps", scale="lengths", factor=spacing / scale[1], geom=shape)
        style: dict[str, Any] = {"color": UNCONTROLLED}
        if self._flat:
            glyphs["shade"] = np.repeat(sizes(here), shape.n_points)
            style = {"scalars": "shade", "clim": scale[:2], "cmap": _ON_COLOURS, "lighting": False}
        self._plotter.add_mesh(
            glyphs, name="arrows", reset_camera=False, render=False, show_scalar_bar=False, **style
        )

    @cached_property
    def _arrow_places(self) -> tuple[Array, Matrix, float]:
        """Return evenly spaced points of the mesh, the rows that read there, and their distance."""
        points, dimension = self.mesh["points"], self.mesh["dimension"]
        low, extents = points.min(axis=0), np.ptp(points, axis=0)
        wanted = _ARROWS_FLAT if self._flat else _ARROWS_SOLID
        sides = np.sort(extents)[-dimension:]
        spacing = max((sides.prod() / wanted) ** (1 / dimension), sides.max() / 28)
        counts = np.maximum(np.round(extents / spacing), 1)
        axes = [(np.arange(count) + 0.5) / count for count in counts]
        lattice = low + extents * np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        # A curved surface or a thin shape misses the lattice, so take its points next to it.
        places = self._grid.find_closest_cell(lattice, return_closest_point=True)[1].reshape(-1, 3)
        misses = np.abs(places - lattice).max(axis=1)
        places = places[misses <= max(0.3 * spacing, misses.min())]
        return places, resampling(self.mesh, places), spacing
