"""A small nonlinear system at given states: its rates, its outputs and its tangent.

`states` has a row for each particle, or any number of rows for a single one. `forcing` is
(u, 1, d): one row for all, or one for each.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.nonlinearity import BoundSum
from dtwin_pde.systems.system import Matrices


@dataclass(frozen=True)
class SmallMap:
    """linear · (y, w) + added(y, w, t): the rates or the outputs of a small system."""

    linear: Array
    added: BoundSum | None

    def __call__(self, state: Array, forcing: Array, time: float = 0.0) -> Array:
        return self.values(np.concatenate([state, forcing])[None], time)[0]

    def slopes(self, state: Array, forcing: Array, time: float = 0.0) -> tuple[Array, Array]:
        slopes = self.jacobians(np.concatenate([state, forcing])[None], time)[0]
        return slopes[:, : len(state)], slopes[:, len(state) :]

    def values(self, rows: Array, time: float) -> Array:
        values = times(self.linear, rows)
        return values + self.added.values(rows, time) if self.added else values

    def jacobians(self, rows: Array, time: float) -> Array:
        if self.added:
            return self.linear + self.added.slopes(rows, time)
        return np.broadcast_to(self.linear, (len(rows), *self.linear.shape[1:]))

    def tangent(self, rows: Array, time: float, one: int) -> Array:
        """Return the matrices that agree to first order at the rows, whose entry `one` is 1."""
        if self.added is None:
            return self.linear
        slopes = self.added.slopes(rows, time)
        slopes[:, :, one] += self.added.values(rows, time) - (slopes @ rows[:, :, None])[:, :, 0]
        return self.linear + slopes

    def of(self, chosen: Array) -> "SmallMap":
        """Return that of some particles."""

        def some(stack: Array) -> Array:
            return stack if len(stack) in (1, len(chosen)) else stack[chosen]

        if (added := self.added) is None:
            return SmallMap(some(self.linear), None)
        reads, acts = (None if each is None else some(each) for each in (added.reads, added.acts))
        added = replace(added, parameters=some(added.parameters), reads=reads, acts=acts)
        return SmallMap(some(self.linear), added)


def small_maps(matrices: Matrices) -> tuple[SmallMap, SmallMap]:
    """Return the rates and the outputs."""
    assert matrices.nonlinear is not None
    return SmallMap(linear_rates(matrices), matrices.nonlinear.loads), _sensors(matrices)


def rates(matrices: Matrices, states: Array, forcing: Array, time: float = 0.0) -> Array:
    with np.errstate(all="ignore"):
        return small_maps(matrices)[0].values(_points(states, forcing), time)


def outputs(matrices: Matrices, states: Array, forcing: Array) -> Array:
    with np.errstate(all="ignore"):
        return _sensors(matrices).values(_points(states, forcing), 0.0)


def linearised(matrices: Matrices, states: Array, forcing: Array, time: float = 0.0) -> Matrices:
    """Return the linear system that agrees to first order there. Its state is still y itself."""
    nonlinear, size = matrices.nonlinear, states.shape[1]
    assert nonlinear is not None
    points, one = _points(states, forcing), size + nonlinear.inputs
    with np.errstate(all="ignore"):
        motion, sensing = (each.tangent(points, time, one) for each in small_maps(matrices))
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


def _sensors(matrices: Matrices) -> SmallMap:
    assert matrices.nonlinear is not None
    return SmallMap(linear_outputs(matrices), matrices.nonlinear.readings)


def _points(states: Array, forcing: Array) -> Array:
    return np.hstack([states, np.broadcast_to(forcing, (len(states), forcing.shape[-1]))])


def _side_by_side(left: Array, right: Array) -> Array:
    count = max(len(left), len(right))
    return np.concatenate([np.broadcast_to(m, (count, *m.shape[1:])) for m in (left, right)], 2)


def times(matrices: Array, rows: Array) -> Array:
    if len(matrices) == 1:
        return rows @ matrices[0].T
    return (matrices @ rows[:, :, None])[:, :, 0]
