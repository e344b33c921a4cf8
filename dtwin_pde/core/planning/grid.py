"""How far a plan looks ahead, and at which samples it chooses inputs and checks limits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer

SMALL = 24  # states, up to which a fine grid and a long search cost little

_SETTLED = 4.0  # time constants
_SHORTEST = 20
_MOST_GROWTH = 1e6  # of an unstable mode over the horizon; more would drown the plan in round-off
_VARIABLES, _VARIABLES_OF_LARGE, _VARIABLES_IF_STATED = 100, 48, 300
_FEWEST_KNOTS, _FEW_KNOTS = 12, 24
_LONGEST_OF_LARGE = 500
_HELD = np.array([0.06, 0.2, 0.5])  # checks after the last knot, in lengths of the plan


@dataclass(frozen=True)
class Grid:
    """Samples count from the present one, which is 0.

    Attributes:
        knots: where the plan chooses inputs. They are linear in between, and held after the last.
        checks: where it checks the limits, from 0 to the horizon. A check sees the input of the
            sample before it.
    """

    knots: Array
    checks: Array

    @classmethod
    def of(cls, A: Array, closed: Array, designer: Designer) -> Grid:
        """A and `closed` are the transitions without feedback and with it."""
        inputs, delay, stated = (
            len(designer.input_weight),
            designer.memory,
            designer.control.horizon,
        )
        small = designer.model.small.states <= SMALL and designer.control.field_limits is None
        variables = _VARIABLES if small else _VARIABLES_OF_LARGE
        length = stated or _settling(A, closed, limits.HORIZON if small else _LONGEST_OF_LARGE)
        count = max((_VARIABLES_IF_STATED if stated else variables) // inputs, _FEWEST_KNOTS)
        knots = seen = thinning(length, count)
        if small:
            seen = np.union1d(knots, (knots[1:] + knots[:-1]) // 2)
        if not stated:  # else a plan could put off for ever what it must pay in the end
            seen = np.union1d(seen, knots[-1] + np.ceil(length * _HELD).astype(int))
        return cls(knots, np.union1d(0, 1 + np.union1d(seen, seen + delay)))

    @cached_property
    def horizon(self) -> int:
        return int(self.checks[-1])

    @cached_property
    def hats(self) -> Array:
        """Map values at the knots to those of every sample before the horizon."""
        return interpolation(np.arange(self.horizon), self.knots)

    @cached_property
    def steered(self) -> Array:
        """The places of the checks that see the input of a knot."""
        return np.searchsorted(self.checks, self.knots + 1)

    @cached_property
    def durations(self) -> Array:
        """The samples that each check stands for."""
        return np.diff(self.checks, prepend=-1)


def thinning(length: int, count: int) -> Array:
    """Return about `count` samples of `length`: the first ones all, and then ever fewer."""
    if length <= count:
        return np.arange(length)
    dense = count // 2 if count > _FEW_KNOTS else count // 3
    sparse = np.geomspace(dense, length - 1, count - dense).round().astype(int)
    return np.union1d(np.arange(dense), sparse)


def interpolation(wanted: Array, given: Array) -> Array:
    """Map values at the samples `given` to those at the `wanted` ones."""
    return np.column_stack([np.interp(wanted, given, unit) for unit in np.eye(len(given))])


def _settling(A: Array, closed: Array, longest: int) -> int:
    """An input at its limit gives no feedback, so the plant's own pace counts beside the loop's."""
    with np.errstate(divide="ignore", invalid="ignore"):
        own, looped = (np.log(np.linalg.eigvals(each).astype(complex)) for each in (A, closed))
        # An oscillation shows all that it can do within a period, however slowly it decays.
        free = (_SETTLED / np.abs(own.real + 0.5j * np.nan_to_num(own.imag))).max()
        held = (_SETTLED / np.abs(looped.real)).max()
    samples = min(np.fmax(free, held), longest)
    if (growth := own.real.max()) > 0:
        samples = min(samples, math.log(_MOST_GROWTH) / growth)
    return max(math.ceil(samples), _SHORTEST)
