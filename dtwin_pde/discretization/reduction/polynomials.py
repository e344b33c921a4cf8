"""Nonlinear terms of degree 2, such as convection, which a projection can keep exactly."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.expressions import Expression, apply, number
from dtwin_pde.systems.factoring import product, separate
from dtwin_pde.systems.nonlinear_terms import NOW, NonlinearTerm, PointTerm, QuadraticTerm
from dtwin_pde.systems.parametric import dense

_MOST_WEIGHTS = 6  # each has a tensor of its own, and with more a quadrature is cheaper
_VALUE, _OFFSET = (Expression("name", (name,)) for name in ("the value", "the offset"))

Polynomials = dict[Expression, PointTerm]
"""Σ weight · term, where only the weights use the parameters and the time."""


def polynomials(term: PointTerm) -> Polynomials | None:
    """Return None unless the term has such a form, with terms of degree 2 at most."""
    own, count = {*term.variables, *term.fields, *term.known}, len(term.expressions)
    if _degree_of(term) > 2:
        return None
    shapes: dict[Expression, list[list[Expression]]] = {}
    for row, expression in enumerate(term.expressions):
        if (pairs := separate(expression, own)) is None:
            return None
        for weight, shape in pairs:
            shapes.setdefault(weight, [[number(0.0)] for _ in range(count)])[row].append(shape)
    parts = {
        weight: replace(term, expressions=tuple(apply("+", *row) for row in rows))
        for weight, rows in shapes.items()
    }
    timed = any(NOW in weight.names and _degree_of(part) == 2 for weight, part in parts.items())
    return None if timed or len(parts) > _MOST_WEIGHTS else parts


def projected_exactly(parts: Polynomials, left: Matrix, right: Matrix) -> list[NonlinearTerm]:
    """Return terms whose sum is left' · parts(right · q), and whose cost is free of the points."""
    left, right = dense(left), dense(right)
    terms: list[NonlinearTerm] = []
    for weight, part in parts.items():
        origin = np.zeros(len(right))
        slope = part.sparse_slope(origin, {})
        linear, offset = left.T @ (slope @ right), part.loads(origin[None], {})[0] @ left
        curved = _degree_of(part) == 2
        if curved:
            terms.append(QuadraticTerm(weight, _tensor(part, slope, left, right)))
        if linear.any() or offset.any() or not curved:
            expression = product(weight, apply("+", _VALUE, _OFFSET))
            fields = {_OFFSET.operands[0]: offset}
            terms.append(
                PointTerm((expression,), _VALUE.operands, linear, np.eye(len(offset)), fields)
            )
    return terms


def _tensor(term: PointTerm, at_origin: Matrix, left: Array, right: Array) -> Array:
    """The slope of a quadratic is linear, so each column of `right` gives a slice."""
    size = right.shape[1]
    tensor = np.zeros((left.shape[1], size, size))
    for j, column in enumerate(right.T):
        change = sparse.csr_array(term.sparse_slope(column, {}) - at_origin)
        if change.count_nonzero():
            tensor[:, j, j:] = tensor[:, j:, j] = left.T @ (change @ right[:, j:]) / 2
    return tensor


def _degree_of(term: PointTerm) -> float:
    """Return the highest degree in the variables, which is infinite for no polynomial."""
    known: dict[int, float] = {}

    def degree(node: Expression) -> float:
        if node.names.isdisjoint(term.variables):
            return 0
        if node.operation == "name":
            return 1
        if id(node) not in known:
            known[id(node)] = _combined(node, [degree(each) for each in node.operands])
        return known[id(node)]

    return max(map(degree, term.expressions))


def _combined(node: Expression, degrees: list[float]) -> float:
    if node.operation in ("+", "negate"):
        return max(degrees)
    if node.operation == "*" or (node.operation == "/" and not degrees[1]):
        return sum(degrees)
    if node.operation == "**" and node.operands[1] in (number(1.0), number(2.0)):
        return degrees[0] * float(node.operands[1].operands[0])
    return math.inf
