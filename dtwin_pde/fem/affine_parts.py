"""Finding a few fixed matrices with weights where a coefficient does not plainly separate.

Such a sum costs each particle far less than a sum over quadrature points.
"""

import math
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.expressions import Expression, apply, number
from dtwin_pde.systems.factoring import ONE, ZERO, product, separate

_MOST_PARTS = 16
_SAME = 2.0**36  # values that agree to one part in this differ by round-off


def affine_parts(
    coefficient: Expression, fields: Mapping[str, Array]
) -> list[tuple[Expression, Array]] | None:
    """Write it as Σ amplitude(σ) · values at the points, or return None."""
    pairs = _by_amplitude(_rewritten(coefficient, fields), fields)
    if pairs is not None and len(pairs) <= _MOST_PARTS:
        parts = [(amplitude, shape.evaluate(fields)) for amplitude, shape in pairs.items()]
        if all(np.isfinite(values).all() for _, values in parts):
            return [(amplitude, values) for amplitude, values in parts if np.any(values)]
    return _by_value(coefficient, fields)


def normalised(node: Expression) -> tuple[float, Expression]:
    """Return a product's number, and its other factors in an order that makes equal ones equal."""
    factors = list(_factors(node))
    scale = math.prod(each.operands[0] for each in factors if each.operation == "number")
    others = sorted((each for each in factors if each.operation != "number"), key=repr)
    return scale, reduce(product, others, ONE)


def _factors(node: Expression) -> Iterator[Expression]:
    if node.operation != "*":
        yield node
        return
    for operand in node.operands:
        yield from _factors(operand)


def _by_amplitude(
    node: Expression, fields: Mapping[str, Array]
) -> dict[Expression, Expression] | None:
    pairs = separate(node, fields)
    if pairs is None:
        return None
    shapes: dict[Expression, list[Expression]] = {}
    for whole, shape in pairs:
        scale, amplitude = normalised(whole)
        shapes.setdefault(amplitude, []).append(product(number(scale), shape))
    return {amplitude: apply("+", *each) for amplitude, each in shapes.items()}


def _rewritten(node: Expression, fields: Mapping[str, Array]) -> Expression:
    """Pull a(σ) out of the functions of a(σ) · s(x) that upwind fluxes and stabilisers use."""
    if node.names.issubset(fields) or node.names.isdisjoint(fields):
        return node
    operation, operands = node.operation, [_rewritten(each, fields) for each in node.operands]
    node = Expression(operation, tuple(operands))
    if operation == "where" and all(map(_is_polynomial, node.operands[1:])):
        condition, yes, no = operands
        if _by_amplitude(condition, fields):
            return apply("+", product(condition, yes), product(_opposite(condition), no))
    if operation not in ("abs", "sqrt", "**", "min", "max", "<", "<="):
        return node
    flipped = operation != "**" and operands[0] == ZERO
    inner, *others = reversed(operands) if flipped else operands
    pairs = _by_amplitude(inner, fields) or {}
    if len(pairs) != 1 or any(other.names for other in others):
        return node
    ((a, s),) = pairs.items()
    if not s.names:
        return node
    if operation in ("abs", "sqrt", "**"):
        whole = operation == "abs" or (others and others[0].operands[0].is_integer())
        if whole or np.all(s.evaluate(fields) >= 0):
            return product(apply(operation, a, *others), apply(operation, s, *others))
    elif others == [ZERO]:
        return _against_zero(operation, a, s, zero_first=flipped)
    return node


def _against_zero(operation: str, a: Expression, s: Expression, *, zero_first: bool) -> Expression:
    """Return min, max or a comparison of a · s and 0, by the signs of a and s."""
    if operation == "<=":
        return _opposite(_against_zero("<", a, s, zero_first=not zero_first))
    if operation == "<":
        above, below = (
            [apply("<", ZERO, e) for e in (a, s)],
            [apply("<", e, ZERO) for e in (a, s)],
        )
    else:
        above, below = ([apply(each, e, ZERO) for e in (a, s)] for each in ("max", "min"))
    if operation == "max" or (operation == "<" and zero_first):
        return apply("+", product(*above), product(*below))
    return apply("+", product(above[0], below[1]), product(below[0], above[1]))


def _opposite(condition: Expression) -> Expression:
    return apply("+", ONE, apply("negate", condition))


def _is_polynomial(node: Expression) -> bool:
    """Whether it is finite even where a condition would hide it."""
    if node.operation in ("name", "number"):
        return True
    return node.operation in ("+", "*", "negate") and all(map(_is_polynomial, node.operands))


def _by_value(
    coefficient: Expression, fields: Mapping[str, Array]
) -> list[tuple[Expression, Array]] | None:
    """Group the points at which all fields agree, as materials and the normals of a grid do."""
    labels = np.zeros(len(next(iter(fields.values()))), dtype=int)
    for values in fields.values():
        mantissas, exponents = np.frexp(values)
        rounded = np.ldexp(np.rint(mantissas * _SAME), exponents)
        own = np.unique(rounded, return_inverse=True)[1]
        _, firsts, labels = np.unique(
            own * _MOST_PARTS + labels, return_index=True, return_inverse=True
        )
        if len(firsts) > _MOST_PARTS:
            return None
    return [
        (_at_point(coefficient, fields, first), 1.0 * (labels == label))
        for label, first in enumerate(firsts)
    ]


def _at_point(node: Expression, fields: Mapping[str, Array], point: int) -> Expression:
    if node.names.isdisjoint(fields):
        return node
    if node.operation == "name":
        return number(float(fields[node.operands[0]][point]))
    return Expression(node.operation, tuple(_at_point(e, fields, point) for e in node.operands))
