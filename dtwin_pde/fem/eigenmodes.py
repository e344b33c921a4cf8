"""Sensors that read the coefficients of the Laplacian's eigenmodes."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.fem.solvers import lowest_modes
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.devices import Sensor
from dtwin_pde.systems.parts import components_of


def eigenmode_rows(space: Space, sensor: Sensor, count: int, notes: Notes) -> Array:
    """The modes vanish where Dirichlet conditions hold, and are insulated elsewhere."""
    components = components_of(space.parts, sensor.subspace)
    if not all(space.basis(component).continuous for component in components):
        raise InputError(
            "eigenmodes need a continuous element; name such a subspace, or use points or boxes"
        )
    keep = space.restriction()[:, space.values_of(components)[space.free]]
    unknowns = keep.shape[1]
    if count > unknowns:
        raise InputError(f"eigenmodes is {count}, but the mesh has only {unknowns} unknowns")
    stiffness, mass = keep.T @ space.laplacian @ keep, keep.T @ space.mass @ keep
    values, vectors = lowest_modes(stiffness, mass, min(count + 1, unknowns), space.diameter**-2)
    if len(values) > count and values[-1] - values[-2] < min(0.02, 0.1 / count) * values[-1]:
        notes.add(
            f"eigenmodes of {sensor.name}",
            f"Sensor {sensor.name}: eigenmodes = {count} splits a repeated eigenvalue "
            f"({values[-2]:.6g} and {values[-1]:.6g}), so the last mode depends on the mesh. "
            "Use one mode more or fewer.",
        )
    modes = _oriented(space, values, keep @ vectors)[:, :count]
    rows = (space.mass @ modes).T
    if sensor.normalization == "nodal":
        squares, turn = np.linalg.eigh(modes.T @ modes)
        rows = (turn * np.sqrt(squares)) @ turn.T @ rows
    return rows


def _oriented(space: Space, values: Array, modes: Array) -> Array:
    """Fix signs, and turn within repeated eigenvalues, by functions that know no mesh."""
    place = (space.places - space.points.min(axis=0)) / space.diameter
    gaps = np.diff(values) > 1e-6 * (values[1:] + space.diameter**-2)
    for group in np.split(np.arange(len(values)), np.flatnonzero(gaps) + 1):
        slopes = np.array([[-5.0, -3.0, -2.0]]) * np.cos(
            np.outer(range(len(group)), [0.4, 1.3, 2.1])
        )
        turn, triangle = np.linalg.qr(modes[:, group].T @ (space.mass @ np.exp(place @ slopes.T)))
        modes[:, group] = modes[:, group] @ (turn * np.where(np.diagonal(triangle) < 0, -1, 1))
    return modes
