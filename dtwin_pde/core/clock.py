"""The time of each sample."""

from __future__ import annotations

from dataclasses import dataclass

from dtwin_pde.core.filters.record import is_nominal
from dtwin_pde.errors import InputError, check_number


@dataclass(frozen=True)
class Clock:
    """Times count in whole steps from the last one that was given, so no round-off adds up.

    Attributes:
        samples: how many have come.
        time: of the last.
        origin, origin_sample: the last time that was given, and the index of its sample.
    """

    samples: int = 0
    time: float = 0.0
    origin: float = 0.0
    origin_sample: int = 0

    def tick(self, time: float | None, nominal: float) -> tuple[Clock, float]:
        """Return the clock after one more sample, and the step that led to it; the first is 0."""
        origin, origin_sample, step = self.origin, self.origin_sample, nominal
        if time is not None:
            check_number("time", time)
            elapsed = time - self.time
            if self.samples and elapsed <= 0:
                raise InputError(f"time must increase, but went from {self.time!r} to {time!r}")
            step = nominal if is_nominal(elapsed, nominal, time) else elapsed
            origin, origin_sample = float(time), self.samples
        now = origin + (self.samples - origin_sample) * nominal
        return Clock(self.samples + 1, now, origin, origin_sample), step if self.samples else 0.0
