"""Reading control.field_limits: which components are limited where."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from dtwin_pde.arrays import Matrix
from dtwin_pde.errors import InputError, about, unknown
from dtwin_pde.systems.field import Field, Place
from dtwin_pde.systems.parts import components_of
from dtwin_pde.systems.written import Box

_Table: TypeAlias = Mapping[str, Sequence[float] | Box | str | int]
FieldLimits: TypeAlias = Sequence[float] | _Table | Sequence[_Table]
"""[low, high] anywhere; those by region, boundary or sub-space; or a list of tables."""

_KEYS = ("limits", "region", "boundary", "box", "subspace", "component", "name")
_AT_THE_LIMIT = 1e-12  # of the largest fixed value


class Zone(NamedTuple):
    """`rows` map all values of the field to those that must lie from `low` to `high`."""

    name: str
    rows: Matrix
    low: float
    high: float


def zones_of(field: Field, given: FieldLimits) -> list[Zone]:
    """Return one for each place and component, unless Dirichlet values alone keep its limits."""
    key, zones = "control.field_limits", []
    if isinstance(given, Mapping) and "limits" not in given:
        subspaces = {part.name for part in field.parts if len(field.parts) > 1}
        for name, ends in given.items():
            with about(f"{key}.{name}"):
                if name in subspaces and name not in field.regions:
                    zones += _zones(field, {"limits": ends, "subspace": name}, Place())
                else:
                    zones += _zones(field, {"limits": ends}, Place(group=str(name)))
    elif isinstance(given, list | tuple) and any(isinstance(each, Mapping) for each in given):
        for number, table in enumerate(given, 1):
            with about(f"{key}, entry {number}"):
                zones += _zones(field, table, _place(table))
    else:
        table = given if isinstance(given, Mapping) else {"limits": given}
        with about(key):
            zones += _zones(field, table, _place(table))
    return zones


def _place(table: object) -> Place:
    if not isinstance(table, Mapping) or "limits" not in table:
        raise InputError("give a table with limits = [low, high], and any of the keys of a place")
    for key in table:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
    if not isinstance(table.get("name", ""), str):
        raise InputError(f"name must be text, not {table['name']!r}")
    return Place(table.get("region"), table.get("boundary"), table.get("box"))


def _zones(field: Field, table: Mapping[str, object], place: Place) -> list[Zone]:
    assert field.spots is not None
    (low, high), zones = _ends(table["limits"]), []
    components = _components(field, table.get("subspace"), table.get("component"))
    for component in components:
        rows = field.spots(place, component)
        name, fixed = _described(field, component, place), rows @ field.fixed
        beyond = np.nan_to_num(np.maximum(low - fixed, fixed - high), nan=-np.inf)
        slack = _AT_THE_LIMIT * np.nan_to_num(abs(fixed)).max()
        if beyond[worst := beyond.argmax()] > slack:
            raise InputError(
                f"a Dirichlet condition holds {name} at {fixed[worst]:g} near "
                f"{_position(field, rows[[worst]])}, so no input can keep it within "
                f"[{low:g}, {high:g}]; widen that, or limit a region or a box away from there"
            )
        if given := table.get("name"):
            name = f"{given}[{component - components.start}]" if len(components) > 1 else str(given)
        if np.isnan(fixed).any():
            # A wall at the limit would hide how near the rest of the field is to it.
            zones.append(Zone(name, rows[beyond < -slack], low, high))
    return zones


def _ends(given: object) -> tuple[float, float]:
    ends = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(ends, list | tuple) and len(ends) == 2:
        numbers = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
        if numbers and ends[0] < ends[1] and not any(1e300 < abs(end) < np.inf for end in ends):
            return float(ends[0]), float(ends[1])
    raise InputError(
        f"the limits must be [low, high], with low below high, not {given!r}; "
        "for one side only, write the other as -inf or inf"
    )


def _components(field: Field, subspace: object, component: object) -> range:
    """They are counted as a sensor's are. Without one, each component has the same limits."""
    if component is not None:
        flat = field.component(cast(str | int | None, subspace), cast(int, component))
        return range(flat, flat + 1)
    if subspace is None and len(field.parts) > 1:
        names = [part.name for part in field.parts]
        raise InputError(
            f"the field has the sub-spaces {', '.join(names)}, whose units may differ; say which "
            f'is meant, as in [{{ subspace = "{names[0]}", limits = [0, 1] }}]'
        )
    return components_of(field.parts, subspace)


def _described(field: Field, component: int, place: Place) -> str:
    part = next(part for part in field.parts if component in part.components)
    words = ["the field" if len(field.parts) == 1 else _named("sub-space", part.name)]
    if len(part.components) > 1:
        words.insert(0, f"component {component - part.components.start} of")
    if place.group is not None:
        words.append(f"at {_named('group', place.group)}")
    if place.boundary is not None:
        words.append(f"on {_named('boundary', place.boundary)}")
    if place.region is not None:
        words.append(f"in {_named('region', place.region)}")
    if place.box is not None:
        sides = np.array(place.box).reshape(-1, 2)
        words.append("in " + " × ".join(f"[{low:g}, {high:g}]" for low, high in sides))
    return " ".join(words)


def _named(kind: str, name: str | int) -> str:
    return f"{kind} {name}" if str(name).isdigit() else str(name)


def _position(field: Field, row: Matrix) -> str:
    nearest = field.places[abs(row).argmax(), : len(field.axes)]
    return f"({', '.join(f'{each:.4g}' for each in np.round(nearest, 12) + 0.0)})"
