"""All that the basis of a nonlinear system depends on. None of it is the plant's truth."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.filters.record import Record
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.discretization.reduction.settings import Reduction
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.system import System

_METHOD_VERSION = 2


class Budget(NamedTuple):
    """Counts of draws. A trajectory costs a solve at full order for each of its `rows`."""

    below_states: float
    validation: int
    training: int
    simulated: int  # in each batch
    rows: int


_BUDGETS = (Budget(2000, 8, 24, 4, 100), Budget(8000, 8, 16, 2, 100), Budget(np.inf, 4, 8, 1, 200))


class Course(NamedTuple):
    """An experiment. Row j says: advance by steps[j] under (u, 1, d) = forcing[j], to times[j]."""

    steps: Array
    forcing: Array
    times: Array
    z: Array

    @classmethod
    def of(cls, record: Record, width: int) -> Course:
        """Inputs that ramp are held at their mean."""
        forcing, slopes = np.split(record.forcing, [width], axis=1)
        if slopes.size:
            forcing = forcing + slopes * record.steps[:, None] / 2
        return cls(record.steps, forcing, record.times, record.z)

    @property
    def step(self) -> float:
        """The usual one. The first leads only from the initial belief to the first sample."""
        return float(np.median(self.steps[1:])) if len(self.steps) > 1 else 1.0

    def thinned(self, rows: int, longest: float) -> Course:
        """Merge steps, to about `longest` at most. What then exceeds twice `rows` is left out."""
        if len(self.steps) <= rows + 1:
            return self
        stride = min(math.ceil((len(self.steps) - 1) / rows), longest / self.step)
        firsts = np.append(0, np.arange(1, len(self.steps), max(int(stride), 1)))
        lasts = np.append(firsts[1:], len(self.steps)) - 1
        steps = np.add.reduceat(self.steps, firsts)
        impulses = np.add.reduceat(self.steps[:, None] * self.forcing, firsts)
        forcing = np.vstack([self.forcing[0], impulses[1:] / steps[1:, None]])
        return Course(steps, forcing, self.times[lasts], self.z[lasts]).first(2 * rows)

    def first(self, rows: int) -> Course:
        return Course(*(each[:rows] for each in self))


@dataclass(frozen=True, eq=False)
class Plan:
    """`system` has no delays and no sensor states, which are added to the reduced one.

    Attributes:
        courses: the experiments. If they are `logged`, so are their inputs and readings.
            Otherwise only their times and disturbances count, and feedback gives the inputs.
        tolerance: of steps in time.
        probing: the size of any signal that is added to the inputs.
    """

    system: System
    workload: Workload
    reduction: Reduction
    objective: Objective
    operation: Operation
    courses: tuple[Course, ...]
    logged: bool
    tolerance: float
    probing: float

    @property
    def budget(self) -> Budget:
        budget = next(each for each in _BUDGETS if self.system.states < each.below_states)
        if self.reduction.linearize:  # draws without a trajectory are cheap
            return budget._replace(validation=8, training=2 * budget.training, simulated=0)
        return budget

    @property
    def steady(self) -> bool:
        """Whether the twin will look for steady states."""
        return self.reduction.linearize or (bool(self.system.inputs) and not self.logged)

    @property
    def ranges(self) -> dict[int, Sequence[float]]:
        """Those that are stated for disturbances, by their place in (u, 1, d)."""
        stated, first = self.reduction.ranges, len(self.system.inputs) + 1
        places = enumerate(self.system.disturbances, start=first)
        return {place: stated[name] for place, name in places if name in stated}

    @property
    def deviations(self) -> Workload:
        """The workload of a tangent, whose disturbances count from their usual values."""
        first = len(self.system.inputs) + 1
        spans = np.ptp(np.vstack([course.forcing[:, first:] for course in self.courses]), axis=0)
        for column, (low, high) in self.ranges.items():
            spans[column - first] = max(spans[column - first], high - low)
        sizes = (*self.workload.sizes[:first], *spans.tolist())
        return replace(self.workload, sizes=sizes, signal=0.0)

    def digest(self) -> bytes:
        """Identify what a linear system's key lacks."""
        system, objective, nonlinear = self.system, self.objective, self.system.nonlinear
        assert nonlinear is not None
        flags = self.reduction.linearize, self.logged, nonlinear.starts_steady, system.initial_time
        digest = hashlib.sha256(
            repr((_METHOD_VERSION, *flags, self.tolerance, self.probing)).encode()
        )
        weights = objective.output_weight, objective.input_weight, objective.state_weight
        random = np.random.default_rng(0)
        arrays = [weight @ random.normal(size=weight.shape[1]) for weight in weights]
        arrays += [
            *vars(self.operation).values(),
            system.initial_drive,
            [*self.ranges],
            *self.ranges.values(),
        ]
        for array in (*arrays, *(each for course in self.courses for each in course)):
            digest.update(np.asarray(array, dtype=float).tobytes() + b",")
        return digest.digest()


def bare(system: System) -> System:
    """Return the system without what follows it or comes before it."""
    return replace(
        system, delays=None, lags=None, correlated_variances=None, correlation_times=None
    )
