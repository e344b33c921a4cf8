"""All steady states of a linear system, or of a tangent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.steady_balance import Steady
from dtwin_pde.systems.steady_inverse import Inverse

_DENSE_UP_TO = 100  # states
_CANCELLED = 1e-10  # of the terms of a sum
_TRACE = 1e-14  # of the largest entry of a solution


@dataclass(frozen=True)
class Response:
    """Rows that act on (u, c, 1, d), where c is the place of any integrators.

    Attributes:
        balance: they are 0 at a steady state. There is one for each integrator.
        field: all values of the field, if they were asked for.
        setpoint: the values that are wanted of it, after `under`.
    """

    balance: Array
    outputs: Array
    field: Array | None
    setpoint: Array

    def under(self, disturbances: Array, setpoint: Array) -> Response:
        """Return the rows that act on (u, c, 1)."""
        known = np.append(1.0, disturbances)

        def fixed(rows: Array) -> Array:
            free, loads = np.hsplit(rows, [-len(known)])
            return np.column_stack([free, _product(loads, known)])

        field = None if self.field is None else fixed(self.field)
        return Response(fixed(self.balance), fixed(self.outputs), field, setpoint)

    def nearest(self, tracked: list[int]) -> Array | None:
        """Return the tracked outputs nearest to the set points under any inputs, after `under`.

        It is None if an integrator drifts whatever they are.
        """
        sizes = abs(np.vstack([self.balance, self.outputs[tracked]])[:, :-1]).max(axis=0, initial=0)
        units = np.append(np.where(sizes > 0, sizes, 1.0), 1.0)
        balance, outputs = self.balance / units, self.outputs[tracked] / units
        point, moves = np.eye(len(units))[-1], outputs[:, :-1]
        if len(balance):
            point[:-1] = -np.linalg.lstsq(balance[:, :-1], balance[:, -1])[0]
            if abs(_product(balance, point)).max() > _CANCELLED * abs(balance[:, -1]).max():
                return None
            moves = _product(moves, _cleaned(linalg.null_space(balance[:, :-1])))
        error = self.setpoint - outputs @ point
        left = error - moves @ np.linalg.lstsq(moves, error, rcond=_CANCELLED)[0]
        return self.setpoint - left * (abs(left) > _CANCELLED * abs(error).max(initial=0.0))


def steady_response(
    equations: Equations, at: Steady | None, field: Field | None, lifting: Matrix | None = None
) -> Response:
    """Return that of the tangent `at` a steady state, or with None that of a linear system.

    For a reduced one, `lifting` leads to the states of the `field`.

    Raises:
        NumericalError: the system is not defined at these parameters.
    """
    system, inputs = equations.system, len(equations.system.inputs)
    A, G = equations.rates.on_state, equations.rates.on_forcing
    C, H = equations.outputs.on_state, equations.outputs.on_forcing
    if at:
        A, G = equations.rates.slopes(at.state, at.forcing)
        C, H = equations.outputs.slopes(at.state, at.forcing)
        one = np.eye(len(at.forcing))[inputs]
        G = G - np.outer(A @ at.state + G @ at.forcing, one)
        read = equations.outputs(at.state, at.forcing)
        H = H + np.outer(read - C @ at.state - H @ at.forcing, one)
    C = dense(C)
    if not all(np.isfinite(each).all() for each in (G, C, H)):
        raise NumericalError("the system is not finite")
    small = system.states <= _DENSE_UP_TO
    inverse = Inverse(dense(A), None) if small else Inverse(A, system.factorize)

    def widened(rows: Array) -> Array:
        return np.insert(rows, [inputs] * inverse.right.shape[1], 0.0, axis=1)

    forced = _cleaned(-inverse.solve(G))
    states = np.hstack([forced[:, :inputs], inverse.right, forced[:, inputs:]])
    values = None
    if field:
        full = states if lifting is None else lifting @ states
        fixed = dense(field.boundary_values.at(equations.parameters))
        fixed = np.roll(np.pad(fixed, ((0, 0), (0, G.shape[1] - fixed.shape[1]))), inputs, axis=1)
        values = field.spread @ full[: len(field.free)] + widened(fixed)
    return Response(
        widened(_product(inverse.left.T, G)), _product(C, states) + widened(H), values, np.empty(0)
    )


def _product(left: Array, right: Array) -> Array:
    """Round-off must not pass for a weak effect, which a large input could use."""
    product = left @ right
    return product * (abs(product) > _CANCELLED * (abs(left) @ abs(right)))


def _cleaned(columns: Array) -> Array:
    return columns * (abs(columns) > _TRACE * abs(columns).max(axis=0, initial=0.0))
