"""The stored frames of a run as the things that get a picture: one for each part of the field."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.viz.resampling import resampling

TITLES = {"plant": "plant", "twin": "twin", "error": "error: plant - twin"}
_INWARDS = 1e-6  # of the way to the cell's centre, so that a node on a jump keeps its side
_MOST_COMPONENTS = 9


@dataclass(frozen=True)
class View:
    """`content` has the keys mesh and frames, and plant_mesh if the plant has its own.

    The `name` is empty for a field that has only one part. With a `component`, it shows that alone.
    """

    name: str
    content: Mapping[str, Any]
    second_order: bool = False
    component: int | None = None
    file_name: str = ""

    @property
    def mesh(self) -> dict[str, Any]:
        return self.content["mesh"]

    @property
    def times(self) -> Array:
        return self.content["frames"]["time"]

    @property
    def title(self) -> str:
        name = f"sub-space {self.name}" if self.name.isdigit() else self.name
        return ", ".join(filter(None, [name, self._component_title]))

    @property
    def stem(self) -> str:
        """That of its files."""
        words = ["fields", self.file_name or self.name, self._component_title]
        return re.sub(r"\W+", "_", " ".join(filter(None, words)))

    @property
    def _component_title(self) -> str:
        return "" if self.component is None else f"component {self.component}"

    @property
    def is_vector(self) -> bool:
        """Whether its values point somewhere. Otherwise components are species, say."""
        axes = 3 if np.ptp(self.mesh["points"][:, 2]) else 2
        counts = (axes, 3) if self.second_order else (axes,)
        whole = self.component is None and self.mesh["dimension"] > 1
        return whole and self.mesh["components"] in counts

    @property
    def by_component(self) -> list["View"]:
        """A view of each component, if there are several and they are not those of a vector."""
        count = self.mesh["components"]
        if count == 1 or self.is_vector or self.component is not None:
            return []
        return [replace(self, component=k) for k in range(min(count, _MOST_COMPONENTS))]

    @cached_property
    def frames(self) -> dict[str, Array]:
        """The plant, the twin and the error, shape (times, twin's nodes[, components])."""
        count, stored = self.mesh["components"], self.content["frames"]
        plant, twin = (stored[key].reshape(len(self.times), -1, count) for key in ("plant", "twin"))
        if count == 1 or self.component is not None:
            plant, twin = (values[:, :, self.component or 0] for values in (plant, twin))
        if "plant_mesh" in self.content:
            to_twin = resampling(self.content["plant_mesh"], inner_points(self.mesh))
            plant = np.array([to_twin @ values for values in plant])
        return {"plant": plant, "twin": twin, "error": plant - twin}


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
