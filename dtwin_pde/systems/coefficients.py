"""Expressions bound to the parameters, ready to be evaluated for many particles at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.factoring import separate
from dtwin_pde.systems.parameters import Parameters


@dataclass(frozen=True)
class ScalarCoefficient:
    """An expression in the parameters alone."""

    expression: Expression
    parameters: Parameters

    def __call__(self, values: Array) -> Array:
        return self.expression.evaluate(self.parameters.by_symbol(values))


@dataclass(frozen=True, eq=False)
class FieldCoefficient:
    """An expression in the parameters and in `fields`, which hold one value for each point."""

    expression: Expression
    parameters: Parameters
    fields: Mapping[str, Array]

    def __call__(self, values: Array, /) -> Array:
        expression, series = self._plan
        symbols = self.parameters.by_symbol(values) | dict(self.fields)
        for name, (amplitudes, shapes) in series.items():
            columns = [np.broadcast_to(a.evaluate(symbols), (len(values), 1)) for a in amplitudes]
            symbols[name] = np.hstack(columns) @ shapes
        return np.broadcast_to(expression.evaluate(symbols), (len(values), self._points))

    def at_points(self, chosen: Array) -> FieldCoefficient:
        return replace(self, fields={name: field[chosen] for name, field in self.fields.items()})

    @property
    def _points(self) -> int:
        return len(next(iter(self.fields.values())))

    @cached_property
    def _plan(self) -> tuple[Expression, dict[str, tuple[list[Expression], Array]]]:
        """Replace each series Σ amplitude(σ) · shape(x) by a name for one matrix product."""
        series: dict[str, tuple[list[Expression], Array]] = {}

        def rewrite(node: Expression) -> Expression:
            if node.operation in ("number", "name"):
                return node
            pairs = separate(node, self.fields)
            if pairs is None:
                return Expression(node.operation, tuple(map(rewrite, node.operands)))
            shapes = [np.broadcast_to(s.evaluate(self.fields), self._points) for _, s in pairs]
            name = f"series {len(series)}"
            series[name] = ([amplitude for amplitude, _ in pairs], np.array(shapes))
            return Expression("name", (name,))

        return rewrite(self.expression), series
