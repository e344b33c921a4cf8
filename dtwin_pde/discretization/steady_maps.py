"""The rates and outputs of a small system, in the form that a search for steady states needs."""

from dataclasses import dataclass, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.linearisation import linear_outputs, linear_rates
from dtwin_pde.systems.nonlinearity import BoundSum
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.steady_balance import Balance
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
    return (
        SmallMap(linear_rates(matrices), matrices.nonlinear.loads),
        SmallMap(linear_outputs(matrices), matrices.nonlinear.readings),
    )


def particles_of(matrices: Matrices) -> int:
    assert matrices.nonlinear is not None
    parts = filter(None, (matrices.nonlinear.loads, matrices.nonlinear.readings))
    stacks = matrices.A, matrices.G, matrices.C, matrices.D, *(part.parameters for part in parts)
    return max(map(len, stacks))


def small_balance(matrices: Matrices, operation: Operation) -> Balance:
    assert matrices.nonlinear is not None
    mass, alike = np.eye(matrices.A.shape[1]), matrices.nonlinear.source.alike
    return Balance(*small_maps(matrices), mass, operation, None, alike)


def times(matrices: Array, rows: Array) -> Array:
    if len(matrices) == 1:
        return rows @ matrices[0].T
    return (matrices @ rows[:, :, None])[:, :, 0]
