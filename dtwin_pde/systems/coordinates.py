"""Expressions in space. The equations call the state y, and here y is the second coordinate."""

from collections.abc import Collection
from typing import Any

from dtwin_pde.errors import InputError
from dtwin_pde.systems.expressions import Expression, parse

AXES = ("x", "y", "z")
_INDEXED = {f"x[{index}]": axis for index, axis in enumerate(AXES)}
_LINEAR = 'To use the state, give it another name, as in pde.state = "T"'


def parse_in_space(source: Any, axes: tuple[str, ...], names: Collection[str]) -> Expression:
    """Parse an expression in `names` and the mesh's `axes`, also written x[0], x[1], x[2]."""
    indexed = {key: axis for key, axis in _INDEXED.items() if key not in names}
    written = parse(source, (*AXES, *indexed, *names))
    expression = written.renamed(indexed)
    for axis in sorted(expression.names.intersection(AXES).difference(axes)):
        meaning = f" {_LINEAR}." if "y" in written.names and axis == "y" else ""
        raise InputError(
            f"in {source!r}, {axis} is a coordinate, and this mesh has only "
            f"{' and '.join(axes)}.{meaning}"
        )
    return expression


def mistaken_for_state(source: Any, names: Collection[str]) -> str | None:
    """Return a warning if y stands in a term without another coordinate, as a state would."""
    written = parse(source, (*AXES, *_INDEXED, *names))
    terms = written.operands if written.operation == "+" else (written,)
    alone = [t for t in terms if t.names.intersection((*AXES, *_INDEXED)) == {"y"}]
    # In x**2 + y**2 it has a partner, and in (y < 0.5) it marks a place.
    if not any(_outside_comparisons(term) for term in alone) or any(
        term.names.intersection(AXES) in ({"x"}, {"z"}) and _same_shape(term, other)
        for term in terms
        for other in alone
    ):
        return None
    return (
        f"In {source!r}, y is the second coordinate, not the state. {_LINEAR}. If you mean the "
        "coordinate, write x[1], and this warning goes."
    )


def _outside_comparisons(node: Expression) -> bool:
    if node.operation == "name" or "y" not in node.names:
        return "y" in node.names
    return node.operation not in ("<", "<=") and any(map(_outside_comparisons, node.operands))


def _same_shape(first: Expression, second: Expression) -> bool:
    """Whether the same functions and powers act on a coordinate in both."""

    def operations(node: Expression) -> set[str]:
        if node.operation == "name" or node.names.isdisjoint(AXES):
            return set()
        return {node.operation}.union(*map(operations, node.operands)) - {"+", "*", "negate"}

    return operations(first) == operations(second)
