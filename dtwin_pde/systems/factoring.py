"""Splitting expressions into sums of products, so that matrices can be assembled once."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from dtwin_pde.errors import InputError
from dtwin_pde.systems.expressions import Expression, apply, number

ZERO, ONE = number(0.0), number(1.0)
_MOST_TERMS = 2000

Pairs = list[tuple[Expression, Expression]]


def product(first: Expression, second: Expression) -> Expression:
    return second if first == ONE else first if second == ONE else apply("*", first, second)


def separate(node: Expression, fields: Collection[str]) -> Pairs | None:
    """Write `node` as Σ amplitude · shape, where only the shapes use `fields`, and nothing else.

    Returns None if it has no such form, like exp(k x).
    """
    if node.names.issubset(fields):
        return [(ONE, node)]
    if node.names.isdisjoint(fields):
        return [(node, ONE)]
    if node.operation not in ("+", "negate", "*", "/"):
        return None
    parts = [part for operand in node.operands if (part := separate(operand, fields))]
    if len(parts) < len(node.operands):
        return None
    if node.operation == "+":
        return [pair for part in parts for pair in part]
    if node.operation == "negate":
        return [(amplitude, apply("negate", shape)) for amplitude, shape in parts[0]]
    if node.operation == "*" and len(parts[0]) * len(parts[1]) <= _MOST_TERMS:
        return [(product(a, b), product(s, t)) for a, s in parts[0] for b, t in parts[1]]
    if node.operation == "/" and len(parts[1]) == 1:
        return [(apply("/", a, b), apply("/", s, t)) for a, s in parts[0] for b, t in parts[1]]
    return None


def linear_where_possible(node: Expression, names: Sequence[str]) -> dict[str | None, Expression]:
    """Like `linear_parts`, for as many of the names as allow it; the first have precedence."""
    chosen: list[str] = []
    parts: dict[str | None, Expression] = {None: node}
    for name in (name for name in names if name in node.names):
        with suppress(InputError):
            parts = linear_parts(node, [*chosen, name])
            chosen.append(name)
    return parts


def linear_parts(node: Expression, names: Collection[str]) -> dict[str | None, Expression]:
    """Write `node` as parts[None] + Σ parts[name] · name."""
    if node.names.isdisjoint(names):
        return {None: node}
    if node.operation == "name":
        return {node.operands[0]: ONE}
    free = [operand.names.isdisjoint(names) for operand in node.operands]
    if node.operation == "+":
        parts = [linear_parts(operand, names) for operand in node.operands]
        keys = dict.fromkeys(key for part in parts for key in part)
        return {key: apply("+", *(part[key] for part in parts if key in part)) for key in keys}
    if node.operation == "*" and free[0]:
        parts = [linear_parts(node.operands[1], names)]
        return {key: product(node.operands[0], part) for key, part in parts[0].items()}
    if node.operation == "negate" or (node.operation in ("*", "/") and free[1]):
        first, *others = node.operands
        return {k: apply(node.operation, v, *others) for k, v in linear_parts(first, names).items()}
    raise InputError(f"must be linear in {', '.join(sorted(node.names.intersection(names)))}")
