"""Noticing that a Constant, a Function or the mesh has changed since its values were assembled."""

from typing import Any, NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, first_few

_REMEDY = (
    "The system holds the old values. Build it again, or make what changes a parameter or a "
    "disturbance."
)


class _Seen(NamedTuple):
    """`live` is a view of the thing's own memory, and `stored` a copy of its bytes."""

    thing: Any
    label: str
    live: memoryview
    stored: bytearray


class Watch:
    """Calling it raises an `InputError` if anything that was added has other values now."""

    def __init__(self) -> None:
        self._seen: dict[int, _Seen] = {}

    def add(self, thing: Any, label: str) -> None:
        """Remember a Constant, Function or mesh of dolfinx. `label` says where it is used."""
        if id(thing) not in self._seen:
            live = _values(thing).data
            self._seen[id(thing)] = _Seen(thing, label, live, bytearray(live))

    def __call__(self) -> None:
        # This runs at every sample. A bytearray compares by memcmp, and NaN then equals itself.
        for seen in self._seen.values():
            if seen.stored != seen.live:
                raise InputError(_complaint(seen))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Watch":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Objects of dolfinx cannot be pickled, and another process could not change them."""
        return Watch, ()


def _values(thing: Any) -> Array:
    if hasattr(thing, "geometry"):
        return np.asarray(thing.geometry.x)
    return np.asarray(thing.x.array if hasattr(thing, "x") else thing.value)


def _complaint(seen: _Seen) -> str:
    changed = "changed since the system was built"
    if hasattr(seen.thing, "geometry"):
        return f"the mesh's coordinates have {changed}. It holds the old ones: build it again."
    if hasattr(seen.thing, "x"):
        return f"the Function {seen.thing.name!r} in {seen.label} has {changed}. {_REMEDY}"
    now = _values(seen.thing)
    old, new = (
        first_few([str(value) for value in values], 4)
        for values in (np.frombuffer(seen.stored, now.dtype), now.ravel())
    )
    return f"a Constant in {seen.label} has {changed}, from {old} to {new}. {_REMEDY}"
