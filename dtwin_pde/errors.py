"""The errors and warnings that users see, and the checks that raise them."""

import difflib
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, cast


class InputError(ValueError):
    """A case, log, mesh or argument cannot be used. The message names the cause."""


class NumericalError(ArithmeticError):
    """A computation has no usable result, although its input was well formed."""


class NotStabilizableError(NumericalError):
    """A Riccati equation has no stabilising solution that could be verified."""


class TwinWarning(UserWarning):
    """The work goes on, but its result deserves a second look."""


class Notes(dict[str, str]):
    """Warnings by topic. Each topic is raised once, and kept for the summary of the run."""

    def __init__(self) -> None:
        self._withdrawn: set[str] = set()

    def add(self, topic: str, text: str) -> None:
        if topic not in self:
            self[topic] = text
            if topic not in self._withdrawn:
                warnings.warn(text, TwinWarning, stacklevel=2)

    def revise(self, topic: str, text: str | None, *, final: bool = False) -> None:
        """Keep a warning that later data may change or end. A `final` one is raised in any case."""
        earlier = self.pop(topic, None)
        if final and text != earlier:
            self._withdrawn.discard(topic)
        elif earlier is not None:
            self._withdrawn.add(topic)
        if text is not None:
            self.add(topic, text)


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the name of a file or key in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{subject}: {error}",)
        raise


def first_few(texts: Sequence[str], most: int, separator: str = ", ") -> str:
    """Return a list for a message.

    >>> first_few(["a", "b", "c"], 2)
    'a, b, ...'
    """
    return separator.join([*texts[:most], "..."] if len(texts) > most else texts)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for an unknown name, with the nearest and the known ones."""
    names = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = first_few(names, 30)
    return InputError(f"unknown {kind} {name!r}.{hint} Known: {listed or 'none'}.")


def check_choice(key: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        with about(key):
            raise unknown("value", value, choices)


def check_number(key: str, value: Any, *, positive: bool = False) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not -1e300 < cast(float, value) < 1e300
    ):
        raise InputError(f"{key} must be a finite number, not {value!r}")
    if positive and value <= 0:
        raise InputError(f"{key} must be above 0, not {value!r}")


def check_range(key: str, given: object) -> None:
    """Either end may be infinite."""
    match given:
        case [int() | float() as low, int() | float() as high] if low < high:
            return
    raise InputError(f"{key} must be [low, high], with low below high")


def check_count(key: str, value: Any, *, least: int = 1, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{key} is {value:,}, above the limit of {most:,}")
