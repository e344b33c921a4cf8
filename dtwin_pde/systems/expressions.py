"""Arithmetic written by users, parsed into a tree that can do nothing but arithmetic."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from dtwin_pde import limits
from dtwin_pde.errors import InputError, check_number, unknown

_ELEMENTARY = "sin cos tan asin acos atan atan2 sinh cosh tanh exp log log10 sqrt abs sign"
OPERATIONS: Mapping[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negate": operator.neg,
    **{name: getattr(np, name) for name in _ELEMENTARY.split()},
    "min": np.minimum,
    "max": np.maximum,
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
    "<": lambda left, right: 1.0 * (left < right),
    "<=": lambda left, right: 1.0 * (left <= right),
}

_FUNCTIONS = [name for name in OPERATIONS if name.isidentifier() and name != "negate"]
_ARGUMENT_COUNTS = {"min": 2, "max": 2, "atan2": 2, "where": 3}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS = {ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_LAMBDA = "_lambda"  # a keyword to Python's parser, and a common name for a parameter


@dataclass(frozen=True)
class Expression:
    """A number, a name, or an operation on other expressions.

    >>> float(parse("2 * k + sum(j for j in range(4))", ["k"]).evaluate({"k": 0.5}))
    7.0
    """

    operation: str
    operands: tuple[Any, ...]

    @cached_property
    def names(self) -> frozenset[str]:
        if self.operation in ("number", "name"):
            return frozenset(self.operands if self.operation == "name" else ())
        return frozenset().union(*(operand.names for operand in self.operands))

    def renamed(self, names: Mapping[str, str]) -> Expression:
        if self.names.isdisjoint(names):
            return self
        if self.operation == "name":
            return Expression("name", (names[self.operands[0]],))
        return Expression(self.operation, tuple(part.renamed(names) for part in self.operands))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Evaluate on NumPy numbers and arrays. Overflow gives inf, and a bad argument NaN."""
        with np.errstate(all="ignore"):
            return self._evaluate(values)

    def _evaluate(self, values: Mapping[str, Any]) -> Any:
        if self.operation == "number":
            return np.float64(self.operands[0])
        if self.operation == "name":
            return values[self.operands[0]]
        return OPERATIONS[self.operation](*(part._evaluate(values) for part in self.operands))


def parse(source: Any, names: Collection[str]) -> Expression:
    """Parse a number or a text. Entries of a vector are named like `sigma[0]`."""
    if not isinstance(source, str):
        check_number("the value", source)
        return number(float(source))
    if len(source) > limits.EXPRESSION_CHARACTERS:
        raise InputError(f"an expression may have {limits.EXPRESSION_CHARACTERS:,} characters")
    text = re.sub(r"\blambda\b", _LAMBDA, " ".join(source.split()))
    try:
        if "#" in text:
            raise InputError("'#' is not arithmetic")
        return _Parser(names).convert(ast.parse(text, mode="eval").body, {}, depth=0)
    except (InputError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        shown = source if len(source) < 80 else source[:77] + "..."
        reason = getattr(error, "msg", error)
        if isinstance(error, RecursionError | MemoryError):
            reason = "it is nested too deeply"
        raise InputError(f"in the expression {shown!r}: {reason}") from None


def number(value: float) -> Expression:
    return Expression("number", (value,))


def apply(operation: str, *operands: Expression) -> Expression:
    """Build a node, folding it if it is constant, so that overflow shows at once."""
    node = Expression(operation, operands)
    if node.names:
        return node
    value = float(node.evaluate({}))
    if not math.isfinite(value):
        raise InputError("part of it is not a finite number")
    return number(value)


class _Parser:
    def __init__(self, names: Collection[str]) -> None:
        self.names = names
        self.nodes = 0

    def convert(self, node: ast.expr, counters: dict[str, int], depth: int) -> Expression:
        self.nodes += 1
        if self.nodes > limits.EXPRESSION_NODES:
            raise InputError(f"it has more than {limits.EXPRESSION_NODES:,} terms")
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"it is nested more than {limits.EXPRESSION_DEPTH} deep")

        def child(inner: ast.expr, **more: int) -> Expression:
            return self.convert(inner, counters | more, depth + 1)

        match node:
            case ast.Constant(value=value):
                check_number("a constant", value)
                return number(float(value))  # type: ignore[arg-type]
            case ast.Name(id=name):
                return number(float(counters[name])) if name in counters else self._name(name)
            case ast.Subscript(value=ast.Name(id=name), slice=index):
                return self._name(f"{name}[{_whole_number(child(index))}]")
            case ast.UnaryOp(op=ast.USub()):
                return apply("negate", child(node.operand))
            case ast.UnaryOp(op=ast.UAdd()):
                return child(node.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return apply("+", *map(child, _summands(node)))
            case ast.BinOp(op=ast.BitXor()):
                raise InputError("write a power as a**b, not a^b")
            case ast.BinOp(op=sign) if type(sign) in _OPERATORS:
                return apply(_OPERATORS[type(sign)], child(node.left), child(node.right))
            case ast.Compare():
                # The limits must see the tree that is evaluated: a chain is a nested product,
                # which holds its inner sides twice.
                convert = partial(self.convert, counters=counters, depth=depth + len(node.ops))
                left, right = [node.left, *node.comparators[:-1]], node.comparators
                tests = map(_compare, node.ops, map(convert, left), map(convert, right))
                return reduce(lambda first, second: apply("*", first, second), tests)
            case ast.Call(func=ast.Name(id="sum"), keywords=[]):
                return _series(node, child)
            case ast.Call(func=ast.Name(id=function), keywords=[]):
                if function not in _FUNCTIONS:
                    raise unknown("function", function, [*_FUNCTIONS, "sum"])
                if len(node.args) != (count := _ARGUMENT_COUNTS.get(function, 1)):
                    raise InputError(f"{function} takes {count} argument(s)")
                return apply(function, *map(child, node.args))
        raise InputError("only arithmetic, comparisons and the usual functions are allowed")

    def _name(self, name: str) -> Expression:
        name = re.sub(rf"^{_LAMBDA}\b", "lambda", name)
        if name in self.names:
            return Expression("name", (name,))
        if f"{name}[0]" in self.names:
            raise InputError(f"{name} is a vector: write {name}[0], {name}[1], ...")
        if name in _CONSTANTS:
            return number(_CONSTANTS[name])
        error = unknown("name", name, self.names)
        if name == "y":
            raise InputError(f"{error} To use the state, name it in system.states or pde.state.")
        raise error


def _summands(node: ast.expr) -> list[ast.expr]:
    """Flatten a + b - c, so that a long sum does not count as deep nesting."""
    terms: list[ast.expr] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        added = isinstance(node.op, ast.Add)
        terms.append(node.right if added else ast.UnaryOp(ast.USub(), node.right))
        node = node.left
    return [node, *reversed(terms)]


def _compare(sign: ast.cmpop, left: Expression, right: Expression) -> Expression:
    if isinstance(sign, ast.Gt | ast.GtE):
        left, right = right, left
    elif not isinstance(sign, ast.Lt | ast.LtE):
        raise InputError("the comparisons are <, <=, > and >=")
    return apply("<" if isinstance(sign, ast.Lt | ast.Gt) else "<=", left, right)


def _series(call: ast.Call, child: Callable[..., Expression]) -> Expression:
    match call.args:
        case [
            ast.GeneratorExp(
                elt=term,
                generators=[
                    ast.comprehension(
                        target=ast.Name(id=counter),
                        iter=ast.Call(func=ast.Name(id="range"), args=bounds, keywords=[]),
                        ifs=[],
                    )
                ],
            )
        ] if 1 <= len(bounds) <= 3:
            values = range(*(_whole_number(child(bound)) for bound in bounds))
            return apply("+", number(0.0), *(child(term, **{counter: j}) for j in values))
    raise InputError("write a series as sum(TERM for j in range(FIRST, END))")


def _whole_number(expression: Expression) -> int:
    if expression.names or not expression.operands[0].is_integer():
        raise InputError("an index or range bound must be a whole number")
    return int(expression.operands[0])
