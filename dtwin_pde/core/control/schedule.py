"""Values that change at stated times: planned set points, and forecasts of disturbances."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about, check_count, unknown

Pairs: TypeAlias = Sequence[Sequence[float]] | Array
"""[time, value] pairs, in the order of time. Each value is held from its time on."""

TRACKED = "output with a set point in control.setpoint"

_LARGEST = 1e300  # as for any other number
# Round-off: what a clock gathers by adding up steps, and the last digits of a large time stamp.
_OF_A_STEP, _OF_THE_TIME = 1e-6, 1e-15


def read_table(key: str, given: object, kind: str, names: Sequence[str]) -> dict[str, Array]:
    """Return the pairs of each name that is given, as an array of shape (pairs, 2)."""
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must map names to lists of [time, value] pairs")
    table = {}
    for name, pairs in given.items():
        if name not in names:
            with about(key):
                raise unknown(kind, name, names)
        with about(f"{key}.{name}"):
            table[name] = _read_pairs(pairs)
    return table


def reached(pairs: Array, times: Array | float, step: float) -> Array:
    """Return how many of the pairs have come by each of the times of samples `step` apart."""
    slack = _OF_A_STEP * step + _OF_THE_TIME * np.abs(times)
    return np.asarray(pairs[:, 0].searchsorted(times + slack, side="right"))


def held(pairs: Array, before: float, times: Array | float, step: float) -> Array:
    """Return the value in force at each time. Until the first pair, that is `before`.

    >>> held(np.array([[0.9, 5.0]]), 1.0, 0.3 * np.arange(5), 0.3)
    array([1., 1., 1., 5., 5.])
    """
    counts = reached(pairs, times, step)
    return np.append(before, pairs[: counts.max(initial=0), 1])[counts]


def _read_pairs(given: object) -> Array:
    if not _is_list(given):
        raise InputError("give a list of [time, value] pairs, such as [[300, 50], [600, 40]]")
    assert isinstance(given, list | tuple | np.ndarray)
    check_count("the number of pairs", len(given), least=0, most=limits.SCHEDULED_PAIRS)
    for number, pair in enumerate(given, start=1):
        if not (_is_list(pair) and len(pair) == 2 and all(map(_is_finite, pair))):
            raise InputError(f"entry {number} must be a [time, value] pair of finite numbers")
    pairs = np.array(given, dtype=float).reshape(-1, 2)
    times = pairs[:, 0].tolist()
    for index in np.flatnonzero(np.diff(pairs[:, 0]) <= 0)[:1]:
        raise InputError(
            f"the times must increase, but go from {times[index]!r} to {times[index + 1]!r}"
        )
    return pairs


def _is_list(given: object) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _is_finite(given: object) -> bool:
    if isinstance(given, bool) or not isinstance(given, Real):
        return False
    try:
        return abs(float(given)) < _LARGEST
    except OverflowError:
        return False
