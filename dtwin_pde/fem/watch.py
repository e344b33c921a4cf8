"""Noticing that a Constant, a Function or the mesh has changed since its values were assembled."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, first_few

_REMEDY = (
    "The system holds the old values. Build it again, or make what changes a parameter or a "
    "disturbance."
)


class _Seen(NamedTuple):
    thing: Any
    digest: bytes
    complaint: str


class Watch:
    """Calling it raises an `InputError` if anything that was added has other values now."""

    def __init__(self) -> None:
        self._seen: dict[int, _Seen] = {}

    def add(self, thing: Any, label: str) -> None:
        """Remember a Constant, Function or mesh of dolfinx. `label` says where it is used."""
        if id(thing) in self._seen:
            return
        values = _values(thing)
        if hasattr(thing, "geometry"):
            complaint = "the mesh's coordinates have changed since the system was built. "
            complaint += "The system holds the old ones: build it again."
        else:
            complaint = f"{_name(thing, values)} in {label} has changed since the system was "
            complaint += f"built. {_REMEDY}"
        self._seen[id(thing)] = _Seen(thing, _digest(values), complaint)

    def __call__(self) -> None:
        for seen in self._seen.values():
            if _digest(_values(seen.thing)) != seen.digest:
                raise InputError(seen.complaint)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Watch":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Objects of dolfinx cannot be pickled, and another process could not change them."""
        return Watch, ()


def _values(thing: Any) -> Array:
    if hasattr(thing, "geometry"):
        return np.asarray(thing.geometry.x)
    return np.asarray(thing.x.array if hasattr(thing, "x") else thing.value)


def _name(thing: Any, values: Array) -> str:
    if hasattr(thing, "x"):
        return f"the Function {thing.name!r}"
    return f"the Constant that was {first_few([f'{value:g}' for value in values.ravel()], 4)}"


def _digest(values: Array) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(values).data).digest()
