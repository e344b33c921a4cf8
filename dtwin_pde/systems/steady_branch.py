"""Following steady states as one number changes, by pseudo-arclength, so also round a fold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.steady_balance import Balance, Tangent

_DIFFERENCE = 1e-6
_FIRST, _LONGEST, _SHORTEST = 0.05, 0.25, 1e-5  # steps along the curve
_CLOSE, _EXACT = 1e-6, 1e-10  # the distance from the curve on the way, and at a fold
_CORRECTIONS = 25
_SLOW = 0.7  # the ratio of two corrections, from which a step is too long
_STRAIGHT = 0.9  # the least cosine between two directions, unless there is a kink
_KINK = 1e-3  # a step that is still too long at this length meets one
_ASIDE = 0.2  # a cosine: a point further off the direction is on another stretch of the curve
_SLIGHT = 1e-3  # of the largest unknown, and of `Tangent.noise`, which grows near a fold
_FOLD_SEARCHES = 8
_LEVEL = 1e-4  # the slope at which a fold is found; its place is then off by about the square


@dataclass(frozen=True)
class Station:
    """`place` is a point followed by the number. `direction` has length 1 in units of `sizes`.

    Attributes:
        seen: the largest values of the unknowns on the way here.
        drift: the derivative of the place by the number.
    """

    place: Array
    direction: Array
    sizes: Array
    seen: Array
    tangent: Tangent
    drift: Array

    @property
    def point(self) -> Array:
        return self.place[:-1]

    @property
    def value(self) -> float:
        return float(self.place[-1])

    @property
    def slope(self) -> float:
        return float(self.direction[-1])


class Branch:
    """The curve  residual of balance(s) = (1 - s) · offset,  for an s whose range is about 1."""

    def __init__(self, balance: Callable[[float], Balance], offset: Array | float = 0.0) -> None:
        self._balance, self._offset = balance, offset

    def followed(self, point: Array, value: float, sign: float, most: int) -> Iterator[Station]:
        """Yield stations from this one on, until `most` steps have been tried or the curve ends."""
        place = np.append(point, value)
        here = self._station(place, np.append(0 * point, sign), None)
        if here is None:
            return
        yield here
        length = _FIRST
        for _ in range(most):
            there = self._advanced(here, length, _CLOSE)
            if there:
                moved = there.place - here.place
                ahead = _cosine(here.direction, moved, here.sizes)
                # On an arc, the direction turns twice as far as the chord.
                straight = min(
                    2 * ahead**2 - 1, _cosine(here.direction, there.direction, here.sizes)
                )
                if straight > _STRAIGHT or (length < _KINK and ahead > _ASIDE):
                    yield (here := there)
                    length = min(_LONGEST, length * (2 if straight > 0.98 else 1))
                    continue
            length /= 3
            if length < _SHORTEST:
                return

    def fold(self, before: Station, after: Station) -> Station:
        """Return the turning point between two stations whose slopes differ in sign."""
        reach = _product(after.place - before.place, before.direction, before.sizes)
        ends, found = [(0.0, before.slope), (reach, after.slope)], [before, after]
        for count in range(_FOLD_SEARCHES):
            (low, rising), (high, falling) = ends
            share = rising / (rising - falling) if count % 3 < 2 else 0.5
            length = low + share * (high - low)
            if (station := self._advanced(before, length, _EXACT)) is None:
                break
            found.append(station)
            if abs(station.slope) < _LEVEL:
                break
            ends[station.slope * rising < 0] = length, station.slope
        return max(found, key=lambda each: each.value * before.slope)

    def _residual(self, place: Array) -> Array:
        return self._balance(place[-1]).residual(place[:-1]) - (1 - place[-1]) * self._offset

    def _station(self, place: Array, heading: Array, seen: Array | None) -> Station | None:
        balance, nudge = self._balance(place[-1]), np.append(0 * place[:-1], _DIFFERENCE)
        change = (self._residual(place + nudge) - self._residual(place)) / _DIFFERENCE
        if not np.isfinite(change).all():
            return None
        try:
            tangent = Tangent(balance, place[:-1])
        except NumericalError:
            return None
        drift = np.append(tangent.correction(change), 1.0)
        known = _FIRST * drift[:-1] if seen is None else seen
        sizes = balance.sizes(place[:-1], known, _SLIGHT * tangent.noise(place[:-1]))
        sizes = np.append(np.maximum(sizes, _SLIGHT * sizes.max()), 1.0)
        direction = drift / np.sqrt(_product(drift, drift, sizes))
        if not np.isfinite(direction).all():
            return None
        sign = np.copysign(1.0, _product(direction, heading, sizes))
        seen = np.maximum(abs(place[:-1]), 0.0 if seen is None else seen)
        return Station(place, sign * direction, sizes, seen, tangent, drift)

    def _advanced(self, start: Station, length: float, tolerance: float) -> Station | None:
        """Step along the direction, and come back to the curve at right angles to it."""
        direction, sizes, last = start.direction, start.sizes, length
        tolerance = _EXACT if start.tangent.singular else tolerance
        place, along = start.place + length * direction, _product(start.drift, direction, sizes)
        tangent, drift = start.tangent, start.drift
        for count in range(_CORRECTIONS):
            residual = self._residual(place)
            if not np.isfinite(residual).all():
                return None
            change = np.append(tangent.correction(residual), 0.0)
            change -= _product(change, direction, sizes) / along * drift
            place, size = place + change, np.sqrt(_product(change, change, sizes))
            if size < tolerance or _SLOW * last <= size < _CLOSE:
                if tangent.singular and not tangent.solves(residual, sizes[:-1]):
                    return None
                return self._station(place, direction, start.seen)
            if not size < _SLOW * last:
                # Beyond a kink, only the Jacobian of the other side leads back to the curve.
                if length >= _KINK or count > 2:
                    return None
                if (other := self._station(place - change, direction, start.seen)) is None:
                    return None
                place, tangent, drift = other.place, other.tangent, other.drift
                along, size = _product(drift, direction, sizes), np.inf
            last = size
        return None


def _cosine(unit: Array, other: Array, sizes: Array) -> float:
    return float(_product(unit, other, sizes) / np.sqrt(_product(other, other, sizes)))


def _product(first: Array, second: Array, sizes: Array) -> float:
    """The point as a whole counts as much as the number, however many unknowns it has."""
    terms = (first / sizes) * (second / sizes)
    return terms[:-1].mean() + terms[-1]
