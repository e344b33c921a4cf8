"""Typed records as plain data, and back. Whatever has state keeps it in a dataclass."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import TypeAlias, TypeVar, cast, get_args, get_type_hints

from dtwin_pde.arrays import Array

Stored: TypeAlias = float | str | Array | Sequence["Stored"] | Mapping[str, "Stored"] | None
State: TypeAlias = dict[str, Stored]
"""Nested dictionaries of numbers, text and arrays: what an archive holds."""

T = TypeVar("T")


def stored(record: object) -> State:
    """Return the fields of a dataclass, and of those inside it. Arrays are shared, not copied."""
    assert is_dataclass(record)
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: stored(value) if is_dataclass(value) else value for name, value in values.items()}


def restored(kind: type[T], state: Stored) -> T:
    """Invert `stored`. A field that the state lacks takes its default, so fields can be added."""
    hints = get_type_hints(kind, localns={"Stored": Stored})
    values: dict[str, object] = {}
    for name, value in cast(State, state).items():
        inner = [each for each in (hints[name], *get_args(hints[name])) if is_dataclass(each)]
        nested = inner and value is not None
        values[name] = restored(cast(type, inner[0]), value) if nested else value
    return kind(**values)
