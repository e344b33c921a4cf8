"""The horizon of a plan whose matrices change along it, cut into stages with one input each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.grid import SMALL, Grid
from dtwin_pde.core.planning.outlook import Ahead

FEW_STATES = 8  # beyond them, a step of every draw through every stage costs much

_STAGES, _STAGES_OF_LARGE, _FEWEST = 36, 18, 16  # so few just span the longest horizon
_VARIABLES, _VARIABLES_IF_STATED = 150, 300
_MOST_GROWTH = 1.6  # within a stage


def staged(horizon: int, growth: float, states: int, inputs: int, delay: int, stated: bool) -> Grid:
    """The first stages last a sample, and later ones 2, 4, 8 and so on. Each ends with a check.

    `growth` is that of an unstable plant in a sample. Feedback must keep up with it, so its stages
    stay short, even if they then fall short of a horizon that was not `stated`.
    """
    count = min(_STAGES if states <= FEW_STATES else _STAGES_OF_LARGE, _VARIABLES // inputs)
    count = max(_VARIABLES_IF_STATED // inputs if stated and states <= SMALL else count, _FEWEST)
    allowed = np.log(_MOST_GROWTH) / np.log(growth) if growth > 1 and not stated else np.inf

    def ends(alike: int, longest: int) -> Array:
        later = np.minimum(2.0 ** (np.arange(count - count // 3) // alike), longest)
        return np.cumsum([0, *np.ones(delay + count // 3), *later]).astype(int)

    # Long stages are the hardest to linearise, so it spares those first.
    longest = 1
    while ends(1, longest)[-1] < horizon and 2 * longest <= min(allowed, horizon):
        longest *= 2
    alike = next((n for n in range(count, 1, -1) if ends(n, longest)[-1] >= horizon), 1)
    checks = np.unique(ends(alike, longest).clip(0, horizon))
    return Grid(checks[1:] - 1, checks)


@dataclass(frozen=True)
class Stages:
    """S stages, between S + 1 checks.

    Attributes:
        times, known, setpoints: at the checks; `known` is (1, d).
        lengths: in samples.
        loads: the mean of (1, d) over each stage.
    """

    times: Array
    known: Array
    setpoints: Array
    lengths: Array
    loads: Array

    @classmethod
    def of(cls, checks: Array, time: float, step: float, ahead: Ahead) -> Stages:
        """`ahead` may have a single row, if nothing will change."""
        lengths, rows = np.diff(checks), np.minimum(checks, len(ahead.known) - 1)
        known = ahead.known[rows]
        loads = known[:-1]
        if len(ahead.known) > 1:
            loads = np.add.reduceat(ahead.known[: checks[-1]], checks[:-1]) / lengths[:, None]
        return cls(time + step * checks, known, ahead.setpoints[rows], lengths, loads)

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def starts(self) -> Array:
        return self.lengths.cumsum() - self.lengths

    def followed(self, B: Array, K: Array) -> int:
        """Return how many are short enough for the gains K to stand for feedback at every sample.

        In a longer one, a gain that is clipped or slightly wrong would overreact.
        """
        hasty = (self.lengths > 1) & (np.abs(np.linalg.eigvals(K @ B)).max(axis=1) > 1)
        return int(hasty.argmax()) if hasty.any() else len(self)

    def first(self, count: int) -> Stages:
        times, known, wanted = (a[: count + 1] for a in (self.times, self.known, self.setpoints))
        return Stages(times, known, wanted, self.lengths[:count], self.loads[:count])

    def beyond(self, step: float) -> Stages:
        """Return the sample after the last stage."""
        last = Ahead(self.known[-1:], self.setpoints[-1:])
        return Stages.of(np.arange(2), self.times[-1], step, last)
