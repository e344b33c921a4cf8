"""How a simulated plant fares against the limits on its outputs and its field."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.bounds import Bound, bounds_of
from dtwin_pde.core.planning.planner import Margin
from dtwin_pde.core.twin import Twin
from dtwin_pde.errors import about
from dtwin_pde.plants.simulated import SimulatedPlant
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.contents import LimitReport

_ROUND_OFF = 1e-7  # of the largest value so far; a plan meets its limits to about that
_BELIEFS = ("estimate", "low", "high", "margin")


class LimitWatch:
    """`bounds` are the plant's own, at full order: it may have another mesh than the twin."""

    def __init__(self, case: Case, plant: SimulatedPlant) -> None:
        with about("plant.system"):
            self.bounds = bounds_of(plant.system, case.control)
        self._names = [str(bound) for bound in self.bounds]
        self.plans = case.control.method == "mpc"
        self._of_field = any(bound.rows is not None for bound in self.bounds)

    def row(self, twin: Twin, plant: SimulatedPlant) -> dict[str, Array]:
        """Return a sample's entries of the series. Call it straight after `twin.step`."""
        if not self.bounds:
            return {}
        field, outputs = plant.system.field, plant.outputs
        values = field.values(plant.state, plant.acting) if field and self._of_field else None
        row = {"limit_value": np.array([bound.extreme(outputs, values) for bound in self.bounds])}
        if self.plans:
            # A twin that has failed still has the margins of its last plan.
            given = [] if any(alarm.kind == "twin" for alarm in twin.alarms) else twin.margins
            margins = self._matched(given)
            for key in _BELIEFS:
                row[f"limit_{key}"] = np.array([getattr(each, key, np.nan) for each in margins])
            row["limit_holds_back"] = np.array([bool(each and each.binding) for each in margins])
            row["planned"] = np.array(bool(given))
        return row

    def histories(self, series: Mapping[str, Array]) -> list["History"]:
        return [
            History.of(series, column, bound.sign, bound.limit)
            for column, bound in enumerate(self.bounds)
        ]

    def _matched(self, margins: list[Margin]) -> list[Margin | None]:
        if [margin.name for margin in margins] == self._names:
            return list(margins)
        by_name = {margin.name: margin for margin in margins}
        return [by_name.get(name) for name in self._names]


@dataclass(frozen=True)
class History:
    """One bound over a run. What the twin believed is NaN at samples without a plan.

    Attributes:
        value: the plant's output, or its field where that is furthest out.
        holds_back: whether the bound held the plan back, anywhere in its horizon.
    """

    sign: int
    limit: float
    value: Array
    estimate: Array
    low: Array
    high: Array
    margin: Array
    holds_back: Array

    @classmethod
    def of(cls, series: Mapping[str, Array], column: int, sign: int, limit: float) -> "History":
        value = series["limit_value"][:, column]
        if "planned" not in series:
            unknown, never = np.full(len(value), np.nan), np.zeros(len(value), dtype=bool)
            return cls(sign, limit, value, unknown, unknown, unknown, unknown, never)
        of_twin = (series[f"limit_{key}"][:, column] for key in (*_BELIEFS, "holds_back"))
        return cls(sign, limit, value, *of_twin)

    @property
    def excess(self) -> Array:
        """How far the plant is beyond the limit; negative inside."""
        return self.sign * (self.value - self.limit)

    @property
    def over(self) -> Array:
        return ~(self.excess <= _ROUND_OFF * np.fmax.accumulate(np.abs(self.value)))

    @property
    def binds(self) -> Array:
        """A bound binds where it holds the plan back, or the plant is over it.

        So no violation escapes the count by taking the twin by surprise.
        """
        return self.holds_back | self.over

    @property
    def at_stake(self) -> int:
        """The samples from the first at which it binds to the last.

        The confidence is promised for each of them. Where noise alone carries a plant over now and
        then, it binds only when it is broken, and the share of those says nothing.
        """
        samples = np.flatnonzero(self.binds)
        return int(samples[-1] - samples[0] + 1) if len(samples) else 0

    @property
    def worst_excess(self) -> float:
        return float(np.fmax.reduce(self.excess[self.over], initial=0.0))

    def report(self, bound: Bound, *, kept: bool) -> LimitReport:
        over, binds = int(self.over.sum()), int(self.binds.sum())
        least = float(np.fmin.reduce(self.margin))
        return {
            "name": str(bound),
            "subject": bound.subject,
            "kind": "output" if bound.rows is None else "field",
            "side": "upper" if self.sign > 0 else "lower",
            "limit": self.limit,
            "extreme": self.sign * float(np.fmax.reduce(self.sign * self.value)),
            "samples_over": over,
            "worst_excess": self.worst_excess,
            "samples_binding": binds,
            "share_over": over / binds if binds else None,
            "least_margin": None if np.isnan(least) else least,
            "kept": kept,
        }


def stretches(flags: Array) -> Array:
    """Return the first sample of each stretch of true flags, and the one after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
