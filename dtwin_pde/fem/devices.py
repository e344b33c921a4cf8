"""Actuators and sensors as vectors over all values of a space."""

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes, about, check_number
from dtwin_pde.fem.boxes import box_load
from dtwin_pde.fem.eigenmodes import eigenmode_rows
from dtwin_pde.fem.geometry import on_axis
from dtwin_pde.fem.meshes.shapes import read_ranges
from dtwin_pde.fem.points import point_rows
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.uncertain_point import places, uncertain_point
from dtwin_pde.systems.devices import Actuator, Device, Sensor
from dtwin_pde.systems.expressions import Expression, parse
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.parts import flat_component

Column = tuple[str, ParametricMatrix]
"""A named actuator or sensor, as a column over all values."""

_CANCELLING = 0.1  # the sum of a device's weights, over that of their sizes


def device_column(
    space: Space, device: Actuator | Sensor, parameters: Parameters, notes: Notes
) -> ParametricMatrix:
    """Return the basis functions at a device's point, or their integrals or means over it."""
    component = flat_component(space.parts, device.subspace, device.component)
    if has_unknown_point(space, device, parameters):
        point = _coordinates(space, device, parameters)
        return uncertain_point(space, point, component, parameters, notes)
    if device.point is not None:
        place = median_point(space, device, parameters)
        return as_column(point_rows(space, place[None], component, notes).toarray()[0])
    load = _load(space, device, component)
    measure = (load if space.basis(component).lagrange else _load(space.scalar, device, 0)).sum()
    if not measure > 0:
        raise InputError("it is empty: it covers no part of the mesh")
    return as_column(load / measure if isinstance(device, Sensor) else load)


def sensor_columns(
    space: Space, sensor: Sensor, parameters: Parameters, notes: Notes
) -> list[Column]:
    """Return each output of the sensor, with what it reads of the field before its gain."""
    if sensor.eigenmodes is None:
        return [(sensor.name, device_column(space, sensor, parameters, notes))]
    rows = eigenmode_rows(space, sensor, sensor.eigenmodes, notes)
    return [(f"{sensor.name}{k + 1}", as_column(row)) for k, row in enumerate(rows)]


def as_column(values: Array) -> ParametricMatrix:
    return ParametricMatrix.fixed(sparse.csr_array(values[:, None]))


def check_finite(matrix: ParametricMatrix, parameters: Parameters) -> None:
    probes = parameters.probes()
    for term in matrix.terms:
        if not (finite := np.isfinite(term.weights(probes)).all(axis=1)).all():
            where = parameters.describe(probes[np.argmin(finite)])
            raise InputError(f"it is not finite at {where}, which the prior allows")


def boundary_facets(space: Space, device: Device, *, inner_allowed: bool = False) -> Array:
    facets = space.domain.facets(device.boundary, inner_allowed=inner_allowed)
    if on_axis(space.domain, space.geometry, facets).all():
        raise InputError(
            f"the boundary {device.boundary!r} is at radius 0, where it has no area; use a "
            "thin box, or for a sensor a point"
        )
    return facets


def has_unknown_point(space: Space, device: Actuator | Sensor, parameters: Parameters) -> bool:
    point = [] if device.point is None else _coordinates(space, device, parameters)
    return any(entry.names.intersection(parameters.names) for entry in point)


def median_point(space: Space, device: Actuator | Sensor, parameters: Parameters) -> Array:
    """Return where a point device is at the prior's median."""
    point = _coordinates(space, device, parameters)
    return places(point, parameters, parameters.median()[None])[0]


def centre(space: Space, weights: Array) -> Array:
    """Return where to draw a device: its centroid, or the nearest node of it if that is off it.

    One that pushes as much as it pulls is drawn where it pushes, since it does nothing in between.
    """
    sizes, nodes = np.abs(weights).ravel(), space.places
    if abs(weights.sum()) < _CANCELLING * sizes.sum():
        sizes = weights.ravel().clip(0)
    touched = [k for basis in space.bases if sizes[basis.values].any() for k in basis.components]
    middle = sizes @ nodes / max(sizes.sum(), 1e-300)
    distances = np.where(space.values_of(touched), np.linalg.norm(nodes - middle, axis=1), np.inf)
    nearest = np.argmin(np.where(sizes > 0, distances, np.inf))
    return middle if distances[nearest] <= distances.min() * (1 + 1e-9) else nodes[nearest]


def _load(space: Space, device: Device, component: int) -> Array:
    """Return the integral of each basis function over the device."""
    domain = space.domain
    if device.box is not None:
        ranges = read_ranges("box", device.box, domain.mesh.geometry.dim)
        return box_load(space, ranges, device.smooth, component)
    if device.region is not None:
        return space.load(domain.cells(device.region), component, facets=False)
    return space.load(boundary_facets(space, device), component, facets=True)


def _coordinates(
    space: Space, device: Actuator | Sensor, parameters: Parameters
) -> list[Expression]:
    point, dimension = np.atleast_1d(np.array(device.point, dtype=object)), len(space.domain.axes)
    if point.shape != (dimension,):
        raise InputError(f"point must have {dimension} coordinate(s)")
    for entry in point:
        if not isinstance(entry, str):
            check_number("point", entry)
    with about("point"):
        return [parse(entry, parameters.symbols) for entry in point]
