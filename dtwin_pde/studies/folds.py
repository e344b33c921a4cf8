"""Where a branch of steady states turns back, along each parameter, input and set point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import get_args

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.ranks import Ranks
from dtwin_pde.studies.steady_records import Course, Kind
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.steady import balance_of, starts
from dtwin_pde.systems.steady_balance import Balance, Steady, tracked_by
from dtwin_pde.systems.steady_branch import Branch
from dtwin_pde.systems.steady_newton import newton
from dtwin_pde.systems.system import System

_FAR_OUT = 3.0  # standard deviations of the latent variable: the ends of a prior's range
_WIDER = 0.25  # of a range, on each side
_AXES, _COSTLY_AXES = 24, 6
_STEPS, _COSTLY_STEPS = 120, 30  # in each direction
_BEYOND = (1, 3, 10)  # times the distance to an end of a range: where else to look for a state
_JACOBIANS = 15  # for each such try
_SAME = 1e-4  # of a range
_NOISES = 10  # standard deviations: the least range of a set point


@dataclass(frozen=True)
class Setting:
    """All that a steady state depends on."""

    parameters: Array
    operation: Operation

    def balance(self, system: System) -> Balance:
        return balance_of(Equations(system, self.parameters), self.operation)


@dataclass(frozen=True)
class Axis:
    """One number of a setting. Its position is 0 at `low` and 1 at `high`."""

    name: str
    kind: Kind
    index: int
    low: float
    high: float
    logarithmic: bool = False

    def value(self, position: float) -> float:
        if self.logarithmic:
            return float(self.low * (self.high / self.low) ** np.float64(position))
        return self.low + position * (self.high - self.low)

    def position(self, setting: Setting) -> float:
        value = self._numbers(setting)[self.index]
        if self.logarithmic:
            return float(np.log(value / self.low) / np.log(self.high / self.low))
        return float((value - self.low) / (self.high - self.low))

    def moved(self, setting: Setting, position: float) -> Setting:
        numbers = self._numbers(setting).astype(float)
        numbers[self.index] = self.value(position)
        if self.kind == "parameter":
            return replace(setting, parameters=numbers)
        if self.kind == "input":
            return replace(setting, operation=replace(setting.operation, inputs=numbers))
        return replace(setting, operation=replace(setting.operation, setpoint=numbers))

    def _numbers(self, setting: Setting) -> Array:
        if self.kind == "parameter":
            return setting.parameters
        return setting.operation.inputs if self.kind == "input" else setting.operation.setpoint


def courses_from(system: System, setting: Setting, at: Steady, ranks: Ranks) -> list[Course]:
    """Follow the branch along each axis. Only along a set point are the inputs free."""
    operation, balance = setting.operation, setting.balance(system)
    inputs = at.forcing[: len(operation.inputs)]
    fixed = replace(setting, operation=without_set_points(operation, inputs))
    axes = _axes(system, setting, inputs)[: _COSTLY_AXES if balance.costly else _AXES]

    def course(axis: Axis) -> Course:
        if axis.kind == "set point":
            return _course(system, setting, axis, np.concatenate([at.state, inputs]))
        return _course(system, fixed, axis, at.state)

    return ranks.map(course, _by_kind(axes))


def courses_towards(system: System, setting: Setting, ranks: Ranks) -> list[Course]:
    """For a setting without a steady state, follow those that exist along each axis."""
    costly, tracking = setting.balance(system).costly, bool(tracked_by(setting.operation))
    axes = _axes(system, setting, setting.operation.inputs)
    axes = [axis for axis in axes if not (tracking and axis.kind == "input")]

    def course(axis: Axis) -> Course | None:
        for position in _further(axis, setting):
            there = axis.moved(setting, position)
            if (point := quick_point(system, there)) is not None:
                return _course(system, there, axis, point, towards=axis.position(setting))
        return None

    found = ranks.map(course, _by_kind(axes[: _COSTLY_AXES if costly else _AXES]))
    return [each for each in found if each]


def quick_point(system: System, setting: Setting, start: Array | None = None) -> Array | None:
    """Return a solution by Newton's method alone, which also fails quickly."""
    balance = setting.balance(system)
    mean = dense(system.initial_mean.at(setting.parameters))[:, 0]
    with np.errstate(all="ignore"):
        points = starts(balance, mean, start)
    found = (newton(balance, point, _JACOBIANS) for point in points)
    return next((point for point in found if point is not None), None)


def without_set_points(operation: Operation, inputs: Array) -> Operation:
    return replace(operation, tracked=(), setpoint=np.empty(0), inputs=inputs)


def prior_range(system: System) -> Array:
    """Return the ends of each parameter's prior, shape (p, 2), or values far out in its tails."""
    space = system.parameters
    tails = space.from_latent(np.outer([-_FAR_OUT, _FAR_OUT], np.ones(len(space)))).T
    logarithms = space.on_own_scales(space.bounds.T).T
    return np.where(np.isfinite(logarithms), space.bounds, tails)


def _axes(system: System, setting: Setting, inputs: Array) -> list[Axis]:
    """Take turns between the kinds, since only the first few axes may be followed."""
    space, operation, parameters = system.parameters, setting.operation, []
    logarithmic = [p.logarithmic for p in space.priors.values() for _ in range(p.size or 1)]
    for index, (low, high) in enumerate(prior_range(system).tolist()):
        axis = Axis(space.names[index], "parameter", index, low, high, logarithmic[index])
        wide = axis.value(-_WIDER), axis.value(1 + _WIDER)
        # A coefficient of one sign, such as a conductivity, keeps it.
        low = max(wide[0], low / 2) if low >= 0 and not axis.logarithmic else wide[0]
        parameters.append(
            replace(axis, low=low, high=min(wide[1], high / 2) if high <= 0 else wide[1])
        )
    others = []
    for index, (name, value) in enumerate(zip(system.inputs, inputs.tolist(), strict=True)):
        reach, limits = max(abs(value), 1.0), (operation.low[index], operation.high[index])
        low, high = np.where(np.isfinite(limits), limits, (value - reach, value + reach)).tolist()
        ends = low, high, value, float(operation.inputs[index])
        others.append(Axis(name, "input", index, min(ends), max(ends)))
    noises = np.sqrt(system.measurement_covariance.at(setting.parameters).diagonal())
    tracked = tracked_by(operation)
    for index, output in enumerate(tracked if len(tracked) <= len(inputs) else []):
        value = float(operation.setpoint[index])
        reach = max(abs(value), _NOISES * float(noises[output]))
        others.append(
            Axis(system.outputs[output], "set point", index, value - reach, value + reach)
        )
    turns = sorted([*enumerate(parameters), *enumerate(others)], key=lambda pair: pair[0])
    return [axis for _, axis in turns if axis.low < axis.high]


def _by_kind(axes: list[Axis]) -> list[Axis]:
    return sorted(axes, key=lambda axis: get_args(Kind).index(axis.kind))


def _further(axis: Axis, setting: Setting) -> Iterator[float]:
    """Yield positions on both sides, ever further out. A parameter does not change its sign."""
    here = axis.position(setting)
    for factor in _BEYOND:
        for end in (0.0, 1.0):
            position, last = here + factor * (end - here), axis.value(end)
            if axis.kind == "parameter" and axis.value(position) * last <= 0 < factor - 1:
                position = (last / factor - axis.low) / (axis.high - axis.low)
            if position != here:
                yield position


def _course(
    system: System, setting: Setting, axis: Axis, point: Array, towards: float | None = None
) -> Course:
    balance, start = setting.balance(system), axis.position(setting)

    def balance_at(position: float) -> Balance:
        moved = axis.moved(setting, position)
        if axis.kind == "parameter":
            return moved.balance(system)
        return replace(balance, operation=moved.operation)

    branch, low, high = Branch(balance_at), min(start, 0.0), max(start, 1.0)
    most, wanted = (_COSTLY_STEPS, 1) if balance.costly else (_STEPS, 2)
    signs = [-1.0, 1.0] if towards is None else [np.sign(towards - start)]
    reached, folds, complete = [start], [], True
    for sign in signs:
        if (start <= low) if sign < 0 else (start >= high):
            continue
        turns: list[float] = []
        with np.errstate(all="ignore"):
            for before, after in pairwise(branch.followed(point, start, sign, most)):
                reached.append(after.value)
                if before.slope * after.slope < 0:
                    turns.append(branch.fold(before, after).value)
                if len(turns) == (wanted if towards is None else 1) or not low < after.value < high:
                    break
            else:
                complete &= bool(turns)
        # Where branches cross, as at a pitchfork, the same turn can be met twice.
        folds += turns[:1] if turns and np.ptp(turns) < _SAME else turns
    ends = np.clip([min(reached + folds), max(reached + folds)], low, high)
    return {
        "along": axis.name,
        "kind": axis.kind,
        "start": axis.value(start),
        "followed": [axis.value(end) for end in ends.tolist()],
        "complete": complete,
        "folds": [axis.value(each) for each in folds if low <= each <= high],
    }
