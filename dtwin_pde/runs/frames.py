"""The fields of a run at some of its samples, on the meshes on which they can be drawn."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.model import Model
from dtwin_pde.runs.contents import Fields, Mesh, PartFields
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.linearisation import linearised
from dtwin_pde.systems.parts import Part

_FRAMES, _MOST_FRAMES = 40, 200
_PER_PERIOD = 7  # with fewer, the eye cannot tell which way a pattern moves
_DIES_OUT = 5.0  # a rate of decay times the length of the run
_MOST_NUMBERS = 2**24  # in the frames of one field


def frame_stride(model: Model, samples: int) -> int:
    """Return the samples from one frame to the next.

    A nonlinear plant whose least stable mode oscillates gets enough frames to show that, unless
    they would take too much memory.
    """
    usual, small, operation = -(-samples // _FRAMES), model.nonlinear, model.operation
    if not (small and operation and model.system.field):
        return usual
    matrices = small.evaluate(small.parameters.median()[None])
    slopes = linearised(matrices, matrices.mean[:, :, 0], operation.forcing).A[0]
    leading = max(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)), key=np.real)
    turn = abs(leading.imag) * model.step
    if not turn or leading.real * model.step * samples < -_DIES_OUT:
        return usual
    most = max(min(_MOST_FRAMES, _MOST_NUMBERS // model.system.states), 1)
    return min(max(round(2 * np.pi / turn / _PER_PERIOD), -(-samples // most)), usual)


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
