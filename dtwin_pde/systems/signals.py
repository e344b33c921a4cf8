"""Time and the known disturbances, where the matrices of a system depend on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes

_MARGIN = 0.05  # of a range: so far beyond its ends, a basis is still as good
_MOST_PARTS = 1000  # of a long gap, for each of time.substeps


@dataclass(frozen=True, eq=False)
class Signals:
    """What a system knows of its signals. Their values come as rows, shape (K, len(names)).

    Attributes:
        columns: the place of each in (u, 1, d), or None for time.
        width: the length of (u, 1, d).
        in_dynamics: marks those that A depends on, and not only B or F.
        weights: maps rows to the weights of each term that uses them, at one parameter vector.
        typical: the values to use where there is no sample to give them.
        conditions: each raises an `InputError` for rows that its coefficient does not allow.
        cautions: each returns a warning about the rows, or None.
        step, substeps: a step of this length has so many parts, in each of which they are held.
        ranges: (low, high), for those that are known to have one.
        visited: rows that they are known to take.
    """

    names: tuple[str, ...]
    columns: tuple[int | None, ...]
    width: int
    in_dynamics: Array
    weights: Callable[[Array], list[Array]]
    typical: Array
    conditions: tuple[Callable[[Array], None], ...] = ()
    cautions: tuple[Callable[[Array], str | None], ...] = ()
    step: float | None = None
    substeps: int = 1
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    visited: Array | None = None

    @property
    def timed(self) -> bool:
        return None in self.columns

    def at(self, disturbances: Array, time: Array | float) -> Array:
        """Pick them from the time and from anything that ends with d, for one row or many."""
        values = np.empty((*disturbances.shape[:-1], len(self.names)))
        for j, column in enumerate(self.columns):
            values[..., j] = time if column is None else disturbances[..., column - self.width]
        return values

    def course(self, forcing: Array, start: Array | float) -> Array:
        """Return their values at the start of steps, followed by their rates of change.

        `forcing` is as in a `Record`: (u, 1, d), followed by its slope if it is interpolated.
        """
        held, slopes = forcing[..., : self.width], forcing[..., self.width :]
        rates = self.at(slopes if slopes.shape[-1] else np.zeros_like(held), 1.0)
        return np.concatenate([self.at(held, start), rates], axis=-1)

    def parts(self, step: float, period: float | None) -> Array:
        """Return the times into a step at which moving signals are read, one for each part.

        That is the middle of the part or, in discrete time, the start of each period.
        """
        if period:
            return period * np.arange(round(step / period))
        count = self.substeps * min(max(round(step / (self.step or step)), 1), _MOST_PARTS)
        return step * (np.arange(count) + 0.5) / count

    def finite(self, rows: Array) -> Array:
        return np.all([np.isfinite(each).all(axis=1) for each in self.weights(rows)], axis=0)

    def check(self, rows: Array) -> None:
        """Refuse values at which the system is not defined."""
        for condition in self.conditions:
            condition(rows)
        if not (finite := self.finite(rows)).all():
            where = self.describe(rows[np.argmin(finite)])
            raise InputError(f"a coefficient of the system is not finite at {where}")

    def note_strays(self, rows: Array, notes: Notes) -> None:
        """Warn of values beyond the ranges, for which a reduced model was built."""
        for name, values in zip(self.names, rows.T, strict=True):
            low, high = self.ranges[name]
            beyond = np.maximum(low - values, values - high)
            if beyond.max() > _MARGIN * (high - low) + 1e-9 * abs(high):
                notes.add(
                    f"range of {name}",
                    f"{name} reached {values[beyond.argmax()]:.4g}, and the reduced model was "
                    f"built for {low:.4g} to {high:.4g}, so it may be off. Widen "
                    f"reduction.ranges.{name}.",
                )

    def describe(self, values: Array) -> str:
        return ", ".join(f"{n} = {value:.6g}" for n, value in zip(self.names, values, strict=True))


def thinned(rows: Array, most: int) -> Array:
    """Return about so many of the rows: evenly spaced ones, and the extremes of each column."""
    if len(rows) <= most:
        return rows
    # Steps of the golden ratio, which no period of a signal can fall in with.
    spaced = (len(rows) * (np.arange(most) * (5**0.5 - 1) / 2 % 1)).astype(int)
    return rows[np.unique([*spaced, *rows.argmin(axis=0), *rows.argmax(axis=0)])]
