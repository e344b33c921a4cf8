"""A log in the form that the filters read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.log import Log

_DISTINCT_STEPS = 16


class Sample(NamedTuple):
    """Advance by `step` under `forcing`, then observe `z`; see `Record`."""

    step: float
    forcing: Array
    known: Array
    z: Array


@dataclass(frozen=True)
class Record:
    """Row j says: advance by steps[j] under forcing[j], then observe z[j].

    A step of 0 marks the first row of a log. `forcing` is (u, 1, d) of the row before, followed
    by its slope if inputs are interpolated; `known` is (1, d) of the row itself.
    """

    steps: Array
    forcing: Array
    known: Array
    z: Array

    @classmethod
    def of(cls, log: Log, step: float, *, ramps: bool = False) -> Record:
        known = np.hstack([np.ones((len(log), 1)), log.d])
        drive = np.hstack([log.u, known])
        before = np.vstack([drive[:1], drive[:-1]])
        steps = np.diff(log.time, prepend=log.time[:1])
        steps = np.where(is_nominal(steps, step, log.time), step, steps)
        if ramps:
            slopes = (drive - before) / np.where(steps > 0, steps, 1.0)[:, None]
            before = np.hstack([before, slopes])
        return cls(steps, before, known, np.array(log.z, order="C"))

    @classmethod
    def of_samples(cls, samples: Sequence[Sample]) -> Record:
        return cls(*(np.array(column, dtype=float) for column in zip(*samples, strict=True)))

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: slice) -> Record:
        return Record(self.steps[rows], self.forcing[rows], self.known[rows], self.z[rows])

    def __add__(self, later: Record) -> Record:
        return Record(*map(np.concatenate, zip(self.arrays, later.arrays, strict=True)))

    def __iter__(self) -> Iterator[Sample]:
        return map(Sample, *self.arrays)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.steps, self.forcing, self.known, self.z

    @cached_property
    def pieces(self) -> list[Piece]:
        """Cut the rows so that each piece has few distinct steps to discretise."""
        steps = _merged(self.steps)
        cuts, seen = [0], set[float]()
        for row in np.flatnonzero(np.diff(steps, prepend=-1.0)):
            if steps[row] not in seen and len(seen) == _DISTINCT_STEPS:
                cuts.append(int(row))
                seen = set()
            seen.add(steps[row])
        spans = zip(cuts, [*cuts[1:], len(self)], strict=True)
        return [Piece.of(self[a:b], steps[a:b]) for a, b in spans if b > a]


class History:
    """A record that grows at a cost which does not depend on its length."""

    def __init__(self) -> None:
        self._room: Record | None = None
        self._used = 0

    def extended(self, new: Record) -> Record:
        """Append rows, and return all rows so far. Records returned earlier stay valid."""
        start, self._used = self._used, self._used + len(new)
        if self._room is None or self._used > len(self._room):
            filled = self._room[:start] + new if self._room else new
            self._room = filled + filled
        for room, rows in zip(self._room.arrays, new.arrays, strict=True):
            room[start : self._used] = rows
        return self._room[: self._used]


@dataclass(frozen=True)
class Piece:
    """Rows with their steps as indices into `steps`; the index of a zero step is -1.

    A run is a stretch of rows with one step and the same sensors present.
    """

    steps: tuple[float, ...]
    rows: tuple[Array, ...]
    """(step index, end of the row's run, forcing, known, z), as the kernels take them."""

    @classmethod
    def of(cls, record: Record, steps: Array) -> Piece:
        distinct = np.unique(steps[steps > 0])
        index = np.where(steps > 0, np.searchsorted(distinct, steps), -1)
        missing = np.isnan(record.z)
        changes = (index[1:] != index[:-1]) | (missing[1:] != missing[:-1]).any(axis=1)
        ends = np.append(np.flatnonzero(changes) + 1, len(record))
        run_ends = np.repeat(ends, np.diff(ends, prepend=0))
        return cls(tuple(distinct), (index, run_ends, record.forcing, record.known, record.z))


def is_nominal(steps: Array | float, nominal: float, time: Array | float) -> Array:
    """Whether steps differ from the nominal one only by the rounding of their time stamps."""
    return np.abs(steps - nominal) <= 1e-11 * nominal + 4.5e-16 * np.abs(time)


def _merged(steps: Array) -> Array:
    """Give steps that agree to 11 digits one value."""
    if len(steps) < 3:
        return steps
    mantissa, exponent = np.frexp(steps)
    keys = np.ldexp(np.round(mantissa * 2.0**36), exponent)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return steps[first][inverse]
