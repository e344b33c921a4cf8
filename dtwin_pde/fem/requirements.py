"""What a coefficient must satisfy at its points, over the prior and the values of its signals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about
from dtwin_pde.systems.coefficients import FieldCoefficient
from dtwin_pde.systems.coordinates import AXES
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.signals import thinned

_CHECKED_POINTS = 20_000
_POINTS_UNDER_SIGNALS = 500  # fewer, since a live twin checks each new value
_CHECKED_VALUES = 10_000_000
_LEAST = {"positive": 1e-300, "positive or 0": 0.0, "non-negative": 0.0, "finite": -np.inf}

Condition = Callable[[Array], None]
"""Raises an `InputError` for rows of signals that a coefficient does not allow."""


@dataclass(frozen=True, eq=False)
class Requirement:
    """`needed` is "positive", "positive or 0", "non-negative" or "finite".

    With "positive or 0", the parameters may not decide which. `points` has shape (K, 3).
    """

    expression: Expression
    parameters: Parameters
    points: Array
    dimension: int
    needed: str

    def check(self) -> None:
        self._check(self._probes, self._points(_CHECKED_POINTS))

    def check_under(self, rows: Array) -> None:
        probes, points = self._probes, self._points(_POINTS_UNDER_SIGNALS)
        rows = thinned(rows, 1 + _CHECKED_VALUES // (len(probes) * len(points)))
        every = np.repeat(rows, len(probes), axis=0)
        self._check(self.parameters.with_signals(np.tile(probes, (len(rows), 1)), every), points)

    @cached_property
    def _probes(self) -> Array:
        return self.parameters.probes()[: None if self._uncertain else 1]

    @property
    def _uncertain(self) -> bool:
        return not self.expression.names.isdisjoint(self.parameters.names)

    @property
    def _spatial(self) -> bool:
        return not self.expression.names.isdisjoint(AXES)

    def _points(self, most: int) -> Array:
        return self.points[:: 1 + len(self.points) // most] if self._spatial else self.points[:1]

    def _check(self, probes: Array, points: Array) -> None:
        parameters = self.parameters
        values = at_points(self.expression, parameters, points)(probes)
        wrong, needed = ~(np.isfinite(values) & (values >= _LEAST[self.needed])), self.needed
        if needed == "positive or 0" and not wrong.any():
            wrong = (values == 0) & values.any(axis=0)
            needed = "positive for all parameters or 0 for all"
        if not wrong.any():
            return
        probe, point = np.argwhere(wrong)[0]
        where = f" at {points[point, : self.dimension].tolist()}" if self._spatial else ""
        where += when(parameters, self.expression.names, probes[probe])
        if self._uncertain:
            where += f" for {parameters.describe(probes[probe, : len(parameters)])}"
            # If it fails at the median too, the signal is to blame.
            if probes.shape[1] == len(parameters) or probe % len(self._probes):
                where += (
                    ", which the prior allows; narrow the prior, or use a lognormal or "
                    "loguniform one"
                )
        raise InputError(f"must be {needed}, but is {values[probe, point]:.3g}{where}")


def at_points(expression: Expression, parameters: Parameters, points: Array) -> FieldCoefficient:
    return FieldCoefficient(expression, parameters, dict(zip(AXES, points.T, strict=True)))


def when(parameters: Parameters, names: frozenset[str], values: Array) -> str:
    """Give the named signals that end a parameter vector, for a message."""
    pairs = zip(parameters.signals, values[len(parameters) :], strict=False)
    shown = [f"{name} = {value:.6g}" for name, value in pairs if name in names]
    return f" when {', '.join(shown)}" if shown else ""


def named(key: str, condition: Condition) -> Condition:
    return partial(_check_about, key, condition)


def _check_about(key: str, condition: Condition, rows: Array) -> None:
    with about(key):
        condition(rows)
