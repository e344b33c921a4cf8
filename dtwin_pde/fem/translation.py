"""UFL scalars as expressions that NumPy can evaluate."""

from collections.abc import Callable
from typing import Any

import ufl
from ufl import classes

from dtwin_pde.errors import InputError
from dtwin_pde.systems.expressions import OPERATIONS, Expression, apply, number

_OPERATIONS = {
    "Sum": "+",
    "Product": "*",
    "Division": "/",
    "Power": "**",
    "Ln": "log",
    "MinValue": "min",
    "MaxValue": "max",
    "Conditional": "where",
    "AndCondition": "*",
    "OrCondition": "max",
    **dict.fromkeys(("LT", "GT"), "<"),
    **dict.fromkeys(("LE", "GE"), "<="),
}


def translated(node: Any, name_of: Callable[[Any], str | None], subject: str) -> Expression:
    """Translate down to the nodes that `name_of` names. A condition is 1 or 0.

    `subject` says, for a message, what has kept a node from having a name.
    """
    if isinstance(node, classes.RealValue | classes.Zero):
        return number(float(node))
    name = name_of(ufl.conditional(node, 1, 0) if isinstance(node, classes.Condition) else node)
    if name is not None:
        return Expression("name", (name,))
    kind = type(node).__name__
    operation = _OPERATIONS.get(kind, kind.lower())
    if operation not in OPERATIONS and kind not in ("EQ", "NE", "NotCondition"):
        hint = "; tanh gives a like step" if kind == "Erf" else ""
        raise InputError(f"{subject} inside UFL's {kind} is not supported{hint}")
    operands = [translated(operand, name_of, subject) for operand in node.ufl_operands]
    if kind == "NotCondition":
        return apply("<", operands[0], number(0.5))
    if kind == "EQ":
        return apply("*", apply("<=", *operands), apply("<=", *reversed(operands)))
    if kind == "NE":
        return apply("+", apply("<", *operands), apply("<", *reversed(operands)))
    return apply(operation, *(reversed(operands) if kind in ("GT", "GE") else operands))
