"""Sorting the summands of an expression by their degree in some variables."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from dtwin_pde.systems.expressions import Expression, apply, number
from dtwin_pde.systems.factoring import ONE, ZERO, product


class Degrees(NamedTuple):
    """They sum to the expression."""

    free: Expression = ZERO
    linear: Expression = ZERO
    quadratic: Expression = ZERO
    rest: Expression = ZERO

    @property
    def nonlinear(self) -> Expression:
        return total(self.quadratic, self.rest)


def symbol(name: str) -> Expression:
    return Expression("name", (name,))


def total(*terms: Expression) -> Expression:
    kept = [term for term in terms if term != ZERO]
    return apply("+", *kept) if len(kept) > 1 else kept[0] if kept else ZERO


def simplified(operation: str, *operands: Expression) -> Expression:
    """Like `apply`, but a term that is 0 goes, with the names in it."""
    if operation == "+":
        return total(*operands)
    if operation == "*":
        return ZERO if ZERO in operands else product(*operands)
    if operation == "where" and not operands[0].names:
        return operands[2 if operands[0] == ZERO else 1]
    if operation == "**" and operands[1] in (ZERO, ONE):
        return ONE if operands[1] == ZERO else operands[0]
    if (operation == "/" and operands[0] == ZERO) or (
        operation == "where" and operands[1:] == (ZERO, ZERO)
    ):
        return ZERO
    return apply(operation, *operands)


def substituted(node: Expression, values: Mapping[str, Expression]) -> Expression:
    seen: dict[int, Expression] = {}

    def visit(node: Expression) -> Expression:
        if node.operation == "number":
            return node
        if node.operation == "name":
            return values.get(node.operands[0], node)
        if id(node) not in seen:
            seen[id(node)] = simplified(node.operation, *map(visit, node.operands))
        return seen[id(node)]

    return visit(node)


def by_degree(
    node: Expression, variables: Collection[str], others: Collection[str] = ()
) -> Degrees:
    """Multiply out products and squares. A summand with any of the `others` joins the rest."""
    moving, seen = {*variables, *others}, dict[int, Degrees]()

    def visit(node: Expression) -> Degrees:
        if node.names.isdisjoint(moving):
            return Degrees(free=node)
        if id(node) not in seen:
            parts = expanded(node)
            # What has one degree stays as it was written.
            if sum(part != ZERO for part in parts) == 1:
                parts = Degrees(*(ZERO if part == ZERO else node for part in parts))
            seen[id(node)] = parts
        return seen[id(node)]

    def expanded(node: Expression) -> Degrees:
        operation, operands = node.operation, node.operands
        if operation == "name":
            return Degrees(rest=node) if operands[0] in others else Degrees(linear=node)
        if operation in ("+", "negate"):
            alike = zip(*map(visit, operands), strict=True)
            return Degrees(*(simplified(operation, *parts) for parts in alike))
        if operation == "*":
            return _multiplied(visit(operands[0]), visit(operands[1]))
        if operation == "**" and operands[1] == number(2.0):
            return _multiplied(visit(operands[0]), visit(operands[0]))
        if operation == "/" and operands[1].names.isdisjoint(moving):
            return Degrees(*(simplified("/", part, operands[1]) for part in visit(operands[0])))
        if operation == "where" and operands[0].names.isdisjoint(moving):
            alike = zip(visit(operands[1]), visit(operands[2]), strict=True)
            return Degrees(*(simplified("where", operands[0], *parts) for parts in alike))
        return Degrees(rest=node)

    return visit(node)


def _multiplied(first: Degrees, second: Degrees) -> Degrees:
    def times(left: Expression, right: Expression) -> Expression:
        return simplified("*", left, right)

    free, linear, quadratic = (
        total(*(times(first[j], second[k - j]) for j in range(k + 1))) for k in range(3)
    )
    high = (times(first[j], total(*second[3 - j :])) for j in range(4))
    return Degrees(free, linear, quadratic, total(*high))
