"""A small nonlinear system at given states: its rates, its outputs and its tangent.

`states` has a row for each particle, or any number of rows for a single one. `forcing` is
(u, 1, d): one row for all, or one for each.
"""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.nonlinearity import BoundSum
from dtwin_pde.systems.system import Matrices


def rates(matrices: Matrices, states: Array, forcing: Array, time: float = 0.0) -> Array:
    assert matrices.nonlinear is not None
    return _values(linear_rates(matrices), matrices.nonlinear.loads, _points(states, forcing), time)


def outputs(matrices: Matrices, states: Array, forcing: Array) -> Array:
    assert matrices.nonlinear is not None
    points = _points(states, forcing)
    return _values(linear_outputs(matrices), matrices.nonlinear.readings, points, 0.0)


def linearised(matrices: Matrices, states: Array, forcing: Array, time: float = 0.0) -> Matrices:
    """Return the linear system that agrees to first order there. Its state is still y itself."""
    nonlinear, size = matrices.nonlinear, states.shape[1]
    assert nonlinear is not None
    points, one = _points(states, forcing), size + nonlinear.inputs
    motion = _tangent(linear_rates(matrices), nonlinear.loads, points, time, one)
    sensing = _tangent(linear_outputs(matrices), nonlinear.readings, points, time, one)
    known = np.roll(sensing[:, :, size:], -nonlinear.inputs, axis=2)[:, :, : matrices.D.shape[2]]
    A, G, C = motion[:, :, :size], motion[:, :, size:], sensing[:, :, :size]
    return replace(matrices, A=A, G=G, C=C, D=known, nonlinear=None)


def linear_rates(matrices: Matrices) -> Array:
    """Return the matrix that takes (y, u, 1, d) to the linear part of the rates."""
    return _side_by_side(matrices.A, matrices.G)


def linear_outputs(matrices: Matrices) -> Array:
    """Likewise for the outputs."""
    assert matrices.nonlinear is not None
    D = np.pad(matrices.D, ((0, 0), (0, 0), (0, matrices.G.shape[2] - matrices.D.shape[2])))
    return _side_by_side(matrices.C, np.roll(D, matrices.nonlinear.inputs, axis=2))


def forcing_of(matrices: Matrices, known: Array) -> Array:
    """Return the (u, 1, d) that the sensors feel, for one or more rows `known` as in `Matrices`."""
    assert matrices.nonlinear is not None
    width, inputs = matrices.G.shape[2], matrices.nonlinear.inputs
    forcing = np.zeros((*known.shape[:-1], width))
    forcing[..., inputs:] = known[..., : width - inputs]
    if known.shape[-1] == width:
        forcing[..., :inputs] = known[..., width - inputs :]
    return forcing


def _points(states: Array, forcing: Array) -> Array:
    return np.hstack([states, np.broadcast_to(forcing, (len(states), forcing.shape[-1]))])


def _side_by_side(left: Array, right: Array) -> Array:
    count = max(len(left), len(right))
    return np.concatenate([np.broadcast_to(m, (count, *m.shape[1:])) for m in (left, right)], 2)


def _values(linear: Array, added: BoundSum | None, points: Array, time: float) -> Array:
    with np.errstate(all="ignore"):
        values = (linear @ points[:, :, None])[:, :, 0]
        return values + added.values(points, time) if added else values


def _tangent(linear: Array, added: BoundSum | None, points: Array, time: float, one: int) -> Array:
    if added is None:
        return linear
    with np.errstate(all="ignore"):
        slopes = added.slopes(points, time)
        slopes[:, :, one] += added.values(points, time) - (slopes @ points[:, :, None])[:, :, 0]
        return linear + slopes
