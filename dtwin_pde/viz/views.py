"""The stored frames of a run as the things that get a picture: one for each part of the field."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.viz.resampling import differentiation, resampling

TITLES = {"plant": "plant", "twin": "twin", "error": "error: plant - twin"}
_INWARDS = 1e-6  # of the way to the cell's centre, so that a node on a jump keeps its side
_MOST_COMPONENTS = 9
_BESIDE_UNCONTROLLED = {"uncontrolled": "without control", **TITLES, "plant": "with control"}
_FLOW_DIVERGENCE = 0.3  # of the vorticity: what a coarse mesh leaves of none
_SATURATED = 0.01  # of the domain, whose vorticity may exceed the colours: it peaks at walls


@dataclass(frozen=True)
class View:
    """`content` has the keys mesh and frames, and plant_mesh if the plant has its own.

    The `name` is empty for a field that has only one part. With a `component`, it shows that alone.
    With `curl`, it shows the vorticity of a flow in the plane.
    """

    name: str
    content: Mapping[str, Any]
    second_order: bool = False
    component: int | None = None
    file_name: str = ""
    curl: bool = False

    @property
    def mesh(self) -> dict[str, Any]:
        return self.content["mesh"]

    @property
    def times(self) -> Array:
        return self.content["frames"]["time"]

    @property
    def title(self) -> str:
        name = f"sub-space {self.name}" if self.name.isdigit() else self.name
        if self.curl and name == "velocity":
            return self._component_title
        return ", ".join(filter(None, [name, self._component_title]))

    @property
    def titles(self) -> dict[str, str]:
        """Those of its `frames`, in the order of the panels."""
        return _BESIDE_UNCONTROLLED if "uncontrolled" in self.frames else TITLES

    @property
    def stem(self) -> str:
        """That of its files."""
        words = ["fields", self.file_name or self.name, self._component_title]
        return re.sub(r"\W+", "_", " ".join(filter(None, words)))

    @property
    def _component_title(self) -> str:
        if self.curl:
            return "vorticity"
        return "" if self.component is None else f"component {self.component}"

    @property
    def is_vector(self) -> bool:
        """Whether its values point somewhere. Otherwise components are species, say."""
        axes = 3 if np.ptp(self.mesh["points"][:, 2]) else 2
        counts = (axes, 3) if self.second_order else (axes,)
        whole = self.component is None and not self.curl and self.mesh["dimension"] > 1
        return whole and self.mesh["components"] in counts

    @property
    def by_component(self) -> list["View"]:
        """A view of each component, if there are several and they are not those of a vector."""
        count = self.mesh["components"]
        if count == 1 or self.is_vector or self.curl or self.component is not None:
            return []
        return [replace(self, component=k) for k in range(min(count, _MOST_COMPONENTS))]

    @property
    def vorticity(self) -> list["View"]:
        """A view of it, if this is a vector in the plane that has next to no divergence."""
        if not self.is_vector or self.second_order or self.mesh["components"] != 2:
            return []
        (dx, dy), shares = self._slopes
        u, v = self.frames["plant"].T
        spread, turning = (shares @ f**2 for f in (dx @ u + dy @ v, dx @ v - dy @ u))
        flows = spread.sum() < _FLOW_DIVERGENCE**2 * turning.sum()
        return [replace(self, curl=True)] if flows else []

    @cached_property
    def frames(self) -> dict[str, Array]:
        """The plant, the twin and the error, shape (times, twin's nodes[, components]).

        A nonlinear plant is also there without control, with NaN from where that run ended.
        """
        count, stored = self.mesh["components"], self.content["frames"]
        plants = ["plant"]
        if not np.array_equal(stored.get("uncontrolled", stored["plant"]), stored["plant"]):
            plants.append("uncontrolled")
        found = {key: stored[key].reshape(len(self.times), -1, count) for key in (*plants, "twin")}
        if count == 1 or self.component is not None:
            found = {key: values[:, :, self.component or 0] for key, values in found.items()}
        if "plant_mesh" in self.content:
            to_twin = resampling(self.content["plant_mesh"], inner_points(self.mesh))
            found |= {key: np.array([to_twin @ values for values in found[key]]) for key in plants}
        if self.curl:
            dx, dy = self._slopes[0]
            found = {key: (dx @ flow.T[1] - dy @ flow.T[0]).T for key, flow in found.items()}
        return {**found, "error": found["plant"] - found["twin"]}

    def in_colour(self, frames: Array) -> Array:
        """Return the sizes that a colour scale must span for some `frames`, as one flat array."""
        sizes = np.linalg.norm(frames, axis=2) if frames.ndim == 3 else frames
        sizes = sizes[np.isfinite(sizes).all(axis=1)]
        if self.curl and sizes.size:
            most = np.quantile(
                abs(sizes), 1 - _SATURATED, axis=1, weights=self._slopes[1], method="inverted_cdf"
            ).max()
            return np.array([-most, most])
        return sizes.ravel()

    @cached_property
    def _slopes(self) -> tuple[list[Matrix], Array]:
        return differentiation(self.mesh)


def views_of(fields: Mapping[str, Any]) -> list[View]:
    """Return none for a fit, which has no frames."""
    parts = fields.get("parts") or ({"": fields} if "frames" in fields else {})
    views = [View(name, part, fields.get("second_order", False)) for name, part in parts.items()]
    # Names such as "c+" and "c-", or "T" and "t" on some file systems, would share their files.
    if len({view.stem.lower() for view in views}) < len(views):
        return [replace(view, file_name=str(k)) for k, view in enumerate(views)]
    return views


def inner_points(mesh: Mapping[str, Any]) -> Array:
    """Return the nodes. Where each cell has its own, they are moved a hair into it."""
    cells, points = mesh["cells"].reshape(len(mesh["cell_types"]), -1)[:, 1:], mesh["points"].copy()
    if cells.size == len(points):
        points[cells] += _INWARDS * (points[cells].mean(axis=1, keepdims=True) - points[cells])
    return points
