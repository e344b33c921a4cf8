"""The fields of a run at some of its samples, on the meshes on which they can be drawn."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.runs.contents import Fields, Mesh, PartFields
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.parts import Part


def frame(field: Field, values: Array) -> Array:
    """Return the values at the nodes of each part in turn.

    Frames are for pictures, so half the memory will do; a diverged run must not overflow it.
    """
    nodal = np.concatenate([part.nodal @ values for part in field.parts])
    return nodal.clip(-1e30, 1e30).astype(np.float32)


def comparable(twin: Field, plant: Field) -> bool:
    """Whether the plant has a part for each of the twin's, on whatever mesh and element."""
    return [part.components for part in twin.parts] == [part.components for part in plant.parts]


def mesh_arrays(field: Field, part: Part) -> Mesh:
    return {
        "points": part.points,
        "cells": part.cells,
        "cell_types": part.cell_types,
        "dimension": field.dimension,
        "components": len(part.components),
        "sensors": dict(field.sensors),
        "actuators": dict(field.actuators),
    }


def stored_frames(twin: Field, plant: Field, frames: dict[str, Array]) -> Fields:
    """A field of one part has its frames at the top, and any other under `parts`."""
    fields: Fields = {"mesh": mesh_arrays(twin, twin.parts[0])}
    if not frames:
        return fields
    parts: dict[str, PartFields] = {}
    twins, plants = _by_part(twin, frames["twin"]), _by_part(plant, frames["plant"])
    for k, (part, simulated) in enumerate(zip(twin.parts, plant.parts, strict=True)):
        own = {"time": frames["time"], "plant": plants[k], "twin": twins[k]}
        if "uncontrolled" in frames:
            own["uncontrolled"] = _by_part(plant, frames["uncontrolled"])[k]
        parts[part.name] = {"mesh": mesh_arrays(twin, part), "frames": own}
        if simulated.points is not part.points:
            parts[part.name]["plant_mesh"] = mesh_arrays(plant, simulated)
    if len(parts) > 1:
        return {**fields, "parts": parts}
    return {**parts[twin.parts[0].name]}


def _by_part(field: Field, frames: Array) -> list[Array]:
    return np.split(frames, np.cumsum([part.nodal.shape[0] for part in field.parts])[:-1], axis=1)
