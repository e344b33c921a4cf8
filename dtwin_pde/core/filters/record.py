"""A log in the form that the filters read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array

NO_PAST = np.empty((0, 1))
RESTART = np.inf

_DISTINCT_STEPS = 16


class Sample(NamedTuple):
    """One row of a `Record`."""

    step: float
    forcing: Array
    known: Array
    z: Array
    past: Array = NO_PAST
    reset: float = 0.0
    time: float = 0.0

    @property
    def reset_without_jolt(self) -> float:
        return 0.0 if 0 < self.reset < RESTART else self.reset

    @property
    def lengths(self) -> tuple[float, ...]:
        """Of its step, and of the earlier ones whose inputs may still act."""
        return (self.step, *self.past[:, 0]) if len(self.past) else (self.step,)

    @property
    def drive(self) -> Array:
        """The forcing, followed by the inputs of those earlier steps."""
        return np.append(self.forcing, self.past[:, 1:]) if len(self.past) else self.forcing


@dataclass(frozen=True)
class Record:
    """Row j says: advance by steps[j] under forcing[j], then observe z[j].

    Attributes:
        steps: 0 for a first row that has the time of the initial belief.
        forcing: (u, 1, d) of the row before, followed by its slope if inputs are interpolated.
        known: (1, d) of the row itself, followed by u if the system has feedthrough.
        past: for delayed inputs, (length, u) of the steps before the row's own, latest first.
        resets: a standard deviation to add to every state before the step, after a jump that the
            model cannot explain. A negative one replaces the belief by N(0, reset² I).
            `RESTART` begins a new experiment from the initial belief.
        times: of the rows, each in its own experiment.
    """

    steps: Array
    forcing: Array
    known: Array
    z: Array
    past: Array = field(default_factory=lambda: NO_PAST)
    resets: Array = field(default_factory=lambda: np.empty(0))
    times: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if self.past.ndim < 3:
            object.__setattr__(self, "past", np.empty((len(self), *NO_PAST.shape)))
        if len(self.resets) < len(self):
            object.__setattr__(self, "resets", np.zeros(len(self)))
        if len(self.times) < len(self):
            object.__setattr__(self, "times", np.zeros(len(self)))

    @classmethod
    def of_samples(cls, samples: Sequence[Sample]) -> Record:
        return cls(*(np.array(column, dtype=float) for column in zip(*samples, strict=True)))

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: slice) -> Record:
        return Record(*(array[rows] for array in self.arrays))

    def __add__(self, later: Record) -> Record:
        return Record(*map(np.concatenate, zip(self.arrays, later.arrays, strict=True)))

    def __iter__(self) -> Iterator[Sample]:
        return map(Sample, *self.arrays)

    def experiments(self) -> list[Record]:
        starts = np.union1d(0, np.flatnonzero(self.resets == RESTART))
        return [self[first:end] for first, end in pairwise([*starts, len(self)])]

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.steps, self.forcing, self.known, self.z, self.past, self.resets, self.times

    @cached_property
    def pieces(self) -> list[Piece]:
        """Cut the rows at resets, and so that each piece has few distinct steps to discretise."""
        if len(self) == 1:
            return [Piece.of_one(next(iter(self)))]
        return self.pieces_by(np.empty((len(self), 0)), _DISTINCT_STEPS)

    def pieces_by(self, labels: Array, most: int) -> list[Piece]:
        """Like `pieces`, where steps also differ if their rows of `labels` do."""
        kinds = steps = _merged(self.steps)
        if self.past.shape[1] or labels.size:
            lengths = _merged(self.past[:, :, 0].ravel()).reshape(self.past.shape[:2])
            keys = np.column_stack([steps, lengths, labels])
            kinds = 1 + np.unique(keys, axis=0, return_inverse=True)[1]
        cuts, seen = [0], set[float]()
        for row in np.flatnonzero((np.diff(kinds, prepend=-1.0) != 0) | (self.resets != 0)):
            if self.resets[row] or (kinds[row] not in seen and len(seen) == most):
                cuts.append(int(row))
                seen = set()
            seen.add(kinds[row])
        spans = zip(cuts, [*cuts[1:], len(self)], strict=True)
        return [Piece.of(self[a:b], steps[a:b], kinds[a:b], labels[a:b]) for a, b in spans if b > a]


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

    Attributes:
        steps: the length of each distinct step, followed by those of its past and by its labels.
        rows: (step index, end of the row's run, forcing and past inputs, known, z), as the kernels
            take them.
        reset: that of the first row; the others have none.
    """

    steps: tuple[tuple[float, ...], ...]
    rows: tuple[Array, ...]
    reset: float

    @classmethod
    def of_one(cls, sample: Sample) -> Piece:
        """A live twin filters single samples all the time, and they need no sorting."""
        moving = sample.step > 0
        run = np.array([0 if moving else -1]), np.array([1])
        rows = (*run, sample.drive[None], sample.known[None], sample.z[None])
        return cls((sample.lengths,) if moving else (), rows, sample.reset)

    @classmethod
    def of(cls, record: Record, steps: Array, kinds: Array, labels: Array) -> Piece:
        moving = np.flatnonzero(steps > 0)
        distinct, firsts = np.unique(kinds[moving], return_index=True)
        index = np.where(steps > 0, np.searchsorted(distinct, kinds), -1)
        missing = np.isnan(record.z)
        changes = (index[1:] != index[:-1]) | (missing[1:] != missing[:-1]).any(axis=1)
        ends = np.append(np.flatnonzero(changes) + 1, len(record))
        run_ends = np.repeat(ends, np.diff(ends, prepend=0))
        forcing = record.forcing
        if record.past.shape[1]:
            forcing = np.hstack([forcing, record.past[:, :, 1:].reshape(len(record), -1)])
        lengths = tuple(
            (steps[row], *record.past[row, :, 0], *labels[row]) for row in moving[firsts]
        )
        return cls(lengths, (index, run_ends, forcing, record.known, record.z), record.resets[0])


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
