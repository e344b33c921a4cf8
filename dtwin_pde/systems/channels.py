"""The names of inputs, outputs and disturbances, which are also the columns of a log."""

from collections.abc import Sequence
from typing import Any

from dtwin_pde import limits
from dtwin_pde.errors import InputError


def channel_names(given: Any, count: int, stem: str) -> tuple[str, ...]:
    """Return the given names, or stem1, stem2, ...; a single channel is called by the stem."""
    if count > limits.CHANNELS:
        raise InputError(f"the limit is {limits.CHANNELS:,} channels, not {count:,}")
    if given is None:
        return (stem,) if count == 1 else tuple(f"{stem}{j + 1}" for j in range(count))
    if not isinstance(given, list | tuple):
        raise InputError(f'give a list of names, such as ["{stem}"]')
    if len(given) != count:
        raise InputError(f"has {len(given)} name(s), but the matrices have {count} channel(s)")
    return tuple(given)


def check_channels(names: Sequence[Any]) -> None:
    """Refuse names that could not be told apart in the header of a log."""
    seen = {"time"}
    for name in names:
        if not isinstance(name, str) or not name or name != name.strip() or not name.isprintable():
            raise InputError(f"{name!r} cannot name a channel: use printable text, not padded")
        if name in seen:
            raise InputError(f"the name {name!r} is taken; give each channel its own")
        seen.add(name)
