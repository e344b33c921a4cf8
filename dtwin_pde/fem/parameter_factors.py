"""Pulling the parameters out of a UFL integrand."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import ufl
from ufl import classes

from dtwin_pde.errors import InputError
from dtwin_pde.fem.affine_parts import normalised
from dtwin_pde.fem.translation import translated
from dtwin_pde.systems.expressions import Expression, apply
from dtwin_pde.systems.factoring import ONE, ZERO, product


class ParameterFactors:
    """`names` maps the UFL symbols of the parameters to their names.

    Attributes:
        fields: the names that coefficients give to their parts without parameters.
    """

    def __init__(self, names: Mapping[Any, str]) -> None:
        self._names = names
        self.fields: dict[Any, str] = {}
        self.uncertain: Callable[[Any], bool] = cache(
            lambda node: node in names or any(map(self.uncertain, node.ufl_operands))
        )
        self._has_arguments: Callable[[Any], bool] = cache(
            lambda node: (
                isinstance(node, classes.Argument)
                or any(map(self._has_arguments, node.ufl_operands))
            )
        )

    def split(self, integrand: Any) -> dict[Expression, Any]:
        """Return {coefficient: rest}: no rest has a parameter, and the products sum to it."""
        grouped: dict[Expression, Any] = {}
        for whole, rest in self._split(integrand):
            scale, coefficient = normalised(whole)
            grouped[coefficient] = grouped.get(coefficient, 0) + scale * rest
        return {key: rest for key, rest in grouped.items() if not isinstance(rest, classes.Zero)}

    def is_uniform(self, coefficient: Expression) -> bool:
        return coefficient.names.issubset(self._names.values())

    def _split(self, node: Any) -> Iterator[tuple[Expression, Any]]:
        if not self.uncertain(node):
            yield ONE, node
            return
        bare = not self._has_arguments(node)
        if bare and self.is_uniform(whole := self._expression(node)):
            yield whole, ufl.as_ufl(1)
        elif isinstance(node, classes.Sum):
            for operand in node.ufl_operands:
                yield from self._split(operand)
        elif isinstance(node, classes.Product):
            first, second = (list(self._split(operand)) for operand in node.ufl_operands)
            yield from ((product(a, b), r * s) for a, r in first for b, s in second)
        elif isinstance(node, classes.Division):
            above, below = node.ufl_operands
            for coefficient, rest in self._split(above):
                if self.uncertain(below):
                    yield apply("/", coefficient, self._expression(below)), rest
                else:
                    yield coefficient, rest / below
        elif isinstance(node, classes.Conditional) and not (
            bare and self.uncertain(node.ufl_operands[0])
        ):
            yield from self._branches(*node.ufl_operands)
        elif bare:
            yield whole, ufl.as_ufl(1)
        else:
            raise InputError(
                f"a parameter and a test or trial function meet inside {type(node).__name__}; "
                "write the parameter as a factor outside it"
            )

    def _branches(self, condition: Any, yes: Any, no: Any) -> Iterator[tuple[Expression, Any]]:
        """Mask both factors where they can be: either may be NaN outside its branch."""
        certain = not self.uncertain(condition)
        for branch, order in ((yes, 1), (no, -1)):
            for coefficient, rest in self._split(branch):
                if isinstance(rest, classes.Zero):
                    continue
                if not (certain and self.is_uniform(coefficient)):
                    options = (coefficient, ZERO)[::order]
                    coefficient = apply("where", self._expression(condition), *options)
                yield (
                    coefficient,
                    ufl.conditional(condition, *(rest, 0)[::order]) if certain else rest,
                )

    def _expression(self, node: Any) -> Expression:
        return translated(node, self._name, "a parameter")

    def _name(self, node: Any) -> str | None:
        if self.uncertain(node):
            return self._names.get(node)
        return self.fields.setdefault(node, f"field {len(self.fields)}")
