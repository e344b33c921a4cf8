"""Actuators and sensors as vectors over all values of a space."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes, check_count, check_number
from dtwin_pde.fem.boxes import box_load
from dtwin_pde.fem.meshes.loading import read_ranges
from dtwin_pde.fem.points import point_rows
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.devices import Device, Sensor


def footprint(space: Space, device: Device) -> Array:
    """Return the integral of each basis function over the device."""
    check_count("component", device.component, least=0, most=space.components - 1)
    domain = space.domain
    if device.box is not None:
        ranges = read_ranges("box", device.box, domain.mesh.geometry.dim)
        load = box_load(space, ranges, device.smooth, device.component)
    elif device.region is not None:
        load = space.load(domain.cells(device.region), device.component, facets=False)
    else:
        load = space.load(domain.facets(device.boundary), device.component, facets=True)
    if not load.sum() > 0:
        raise InputError("it is empty: it covers no part of the mesh")
    return load


def sensor_rows(space: Space, sensor: Sensor, notes: Notes) -> tuple[list[str], Array]:
    """Return the names of the sensor's outputs, and a row for each."""
    if sensor.eigenmodes is not None:
        names = [f"{sensor.name}{k + 1}" for k in range(sensor.eigenmodes)]
        return names, _eigenmode_rows(space, sensor, sensor.eigenmodes, notes)
    if sensor.point is None:
        load = footprint(space, sensor)
        return [sensor.name], load[None] / load.sum()
    check_count("component", sensor.component, least=0, most=space.components - 1)
    point, dimension = (
        np.atleast_1d(np.array(sensor.point, dtype=object)),
        space.domain.mesh.geometry.dim,
    )
    if point.shape != (dimension,):
        raise InputError(f"point must have {dimension} coordinate(s)")
    for coordinate in point:
        check_number("point", coordinate)
    return [sensor.name], point_rows(
        space, point.astype(float)[None], sensor.component, notes
    ).toarray()


def centre(space: Space, weights: Array) -> Array:
    """Return where to draw a device: its centroid, or the nearest node of it if that is off it."""
    sizes = np.abs(weights).reshape(-1, space.components).sum(axis=1)
    middle = sizes @ space.points / max(sizes.sum(), 1e-300)
    distances = np.linalg.norm(space.points - middle, axis=1)
    if sizes[np.argmin(distances)] > 0:
        return middle
    return space.points[np.argmin(np.where(sizes > 0, distances, np.inf))]


def _eigenmode_rows(space: Space, sensor: Sensor, count: int, notes: Notes) -> Array:
    if count > len(space.free):
        raise InputError(f"eigenmodes is {count}, but the mesh has only {len(space.free)} unknowns")
    values, modes = space.eigenmodes(min(count + 1, len(space.free)))
    if len(values) > count and values[-1] - values[-2] < min(0.02, 0.1 / count) * values[-1]:
        notes.add(
            f"eigenmodes of {sensor.name}",
            f"Sensor {sensor.name}: eigenmodes = {count} splits a repeated eigenvalue "
            f"({values[-2]:.6g} and {values[-1]:.6g}), so the last mode depends on the mesh. "
            "Use one mode more or fewer.",
        )
    modes = modes[:, :count]
    rows = (space.mass @ modes).T
    if sensor.normalization == "nodal":
        squares, turn = np.linalg.eigh(modes.T @ modes)
        rows = (turn * np.sqrt(squares)) @ turn.T @ rows
    return rows
