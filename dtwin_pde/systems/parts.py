"""The sub-spaces of a field, and how users address them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, about, check_count, unknown


@dataclass(frozen=True, eq=False)
class Part:
    """A sub-space of a mixed space, or the whole of any other.

    Attributes:
        components: its share of the flattened value, counted as UFL's y[k] does.
        points, cells, cell_types: a Lagrange mesh in VTK's layout, on which it can be drawn. Cells
            share no points if the element is discontinuous in any component.
        nodal: maps all values of the field to those at `points`, by node and then by component.
    """

    name: str
    components: range
    points: Array
    cells: Array
    cell_types: Array
    nodal: Matrix


def find_part(parts: Sequence[Part], subspace: Any) -> Part:
    """Return a sub-space by its name or its index."""
    for part in parts:
        if isinstance(subspace, str) and part.name == subspace:
            return part
    counted = isinstance(subspace, Integral) and not isinstance(subspace, bool)
    if counted and 0 <= subspace < len(parts):
        return parts[subspace]
    raise unknown("sub-space", subspace, [part.name for part in parts])


def components_of(parts: Sequence[Part], subspace: Any) -> range:
    """Return the flattened components of a sub-space, or with None of the whole space."""
    if subspace is None:
        return range(parts[-1].components.stop)
    return find_part(parts, subspace).components


def flat_component(parts: Sequence[Part], subspace: Any, component: int) -> int:
    components = components_of(parts, subspace)
    check_count("component", component, least=0, most=len(components) - 1)
    return components[component]


def by_part(parts: Sequence[Part], given: Mapping[Any, Any]) -> dict[Part, Any]:
    found = {find_part(parts, key): entry for key, entry in given.items()}
    if len(found) < len(given):
        raise InputError("a sub-space is given twice, by its name and by its index")
    return found


def by_component(parts: Sequence[Part], given: Any) -> list[Any]:
    """Read one entry for all, one for each component, or those by sub-space. The rest are 0."""
    entries: list[Any] = [0.0] * parts[-1].components.stop
    if not isinstance(given, Mapping):
        return each_of(given, len(entries))
    for part, entry in by_part(parts, given).items():
        with about(part.name):
            entries[part.components.start : part.components.stop] = each_of(
                entry, len(part.components)
            )
    return entries


def each_of(given: Any, count: int) -> list[Any]:
    """Read one entry for all components, or one for each."""
    entries = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(entries, list | tuple):
        return [entries] * count
    if len(entries) != count:
        raise InputError(
            f"give one number or expression, or {count} expression(s), one for each component"
        )
    return list(entries)
