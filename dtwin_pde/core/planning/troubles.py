"""When planning calls for an alarm, and for how long."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dtwin_pde.core.control.bounds import Bound
from dtwin_pde.core.monitoring.alarms import Finding
from dtwin_pde.core.planning.cuts import Standing

_CALM = 5  # samples without trouble, after which its alarm is cleared
_PATIENCE = 15  # samples in a row with too small a margin; fewer are just bad luck


@dataclass(frozen=True)
class Troubles:
    """Counts of samples.

    Attributes:
        strained: for how long each bound has lacked its margin.
        breaking, failing: for how long the alarm of each bound, and the solver's, will yet last.
        failure: why the solver last failed.
    """

    strained: Sequence[int]
    breaking: Sequence[int]
    failing: int = 0
    failure: str = ""

    @classmethod
    def none(cls, bounds: int) -> Troubles:
        return cls([0] * bounds, [0] * bounds)

    def after(self, standings: list[Standing]) -> Troubles:
        if not (any(standings) or any(self.strained) or any(self.breaking) or self.failing):
            return self
        strained, breaking = [], []
        for standing, waited, left in zip(standings, self.strained, self.breaking, strict=True):
            strained.append(waited + 1 if standing else 0)
            serious = standing is Standing.BROKEN or strained[-1] >= _PATIENCE
            breaking.append(_CALM if serious else max(left - 1, 0))
        return Troubles(strained, breaking, max(self.failing - 1, 0), self.failure)

    def after_failure(self, failure: str) -> Troubles:
        return replace(self, failing=_CALM, failure=failure)

    def listed(self, bounds: Sequence[Bound], confidence: float) -> list[Finding]:
        found = []
        for bound in (bound for bound, left in zip(bounds, self.breaking, strict=True) if left):
            promise = f" with a confidence of {confidence:g}" if confidence > 0.5 else ""
            text = f"No input can keep {bound}{promise}. The twin breaks it as little as it can."
            found.append(Finding("limit", str(bound), text))
        if self.failing:
            text = "The twin uses the Riccati input, which keeps only the limits on inputs."
            found.append(Finding("plan", "", f"No plan was found: {self.failure}. {text}"))
        return found
