"""The few nodes of a field that are nearest to its limit under a plan."""

from functools import cached_property

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.gauges import Gauge
from dtwin_pde.core.planning.keys import checks_in, nodes_in
from dtwin_pde.core.planning.margins import Quantiles, Survey
from dtwin_pde.core.planning.outlook import Outlook, Trial

_ROUGH = 1.6  # times the margins of a survey, for its few samples and the excess
_GROWTH = 3.0  # at most, of a margin, for each unit by which a new plan moves the field
_BETWEEN = 0.2  # of the range over the net
_TERRITORIES = 8
_REMEMBERED = 12  # nodes that have held a plan back; those of the first checks matter most


class HotSpots:
    """For one bound, at one sample. `moment` is what `Gauge.allowance` takes."""

    def __init__(
        self, gauge: Gauge, quantiles: Quantiles, outlook: Outlook, moment: tuple[Array, float]
    ) -> None:
        self._gauge, self._quantiles, self._spread = gauge, quantiles, outlook.spread
        self._offsets = gauge.allowance(gauge.net, *moment) - gauge.bound.sign * gauge.bound.limit
        inputs = len(outlook.preferred) // len(outlook.grid.knots)
        self._effects = outlook.slopes[:, gauge.columns, :inputs].sum(axis=0)
        self._survey: Survey | None = None
        self._margins: Array | float = 0.0
        self._surveyed: Array | None = None

    @property
    def excess(self) -> Array | float:
        return self._survey.excess if self._survey else 0.0

    def nodes(self, trial: Trial, active: Array) -> Array:
        """Return the hottest of each check, and those of the rows with these keys."""
        gauge, spread = self._gauge, self._spread
        directions, values = trial.watched[:, gauge.columns], self._on_net(trial)
        if spread and self._survey is None:
            surveyed = values[spread.onto_checks.argmax(axis=0)]
            self._survey = self._quantiles.survey(
                spread, trial.deviations, gauge.columns, gauge.net_rows, surveyed
            )
            self._margins = spread.onto_checks @ self._survey.margins
            self._surveyed = values
        checks, places = self._places(values + self._margins, self._near(values))
        directions = directions[checks]
        if spread and self._survey:
            # The field that puts a node at its quantile tells which neighbour is hotter still.
            samples = self._survey.samples[spread.onto_checks[checks].argmax(axis=1)]
            seen = samples @ gauge.net_rows[places][:, :, None]
            sizes = np.sqrt((seen**2).sum(axis=1) * samples.shape[1]) + 1e-300
            directions = directions + (seen.mT @ samples)[:, 0] * self._quantiles.normal / sizes
        earliest = nodes_in(active[np.argsort(checks_in(active), kind="stable")])
        remembered = list(dict.fromkeys(earliest.tolist()))[:_REMEMBERED]
        return np.array(sorted({*gauge.peaks(places, directions).tolist(), *remembered}))

    def clear(self, trial: Trial) -> bool:
        """Whether a plan stays so far from the limit that it needs no closer look."""
        return not self._near(self._on_net(trial)).any()

    def hottest(self, rows: Array, values: Array) -> Array:
        """Mark the largest of `values`, shape (T, nodes), at each check and in each territory."""
        members = self._territories(rows)
        places = np.where(members[:, None], values, -np.inf).argmax(axis=2)
        marked = np.zeros(values.shape, dtype=bool)
        marked[np.arange(len(values)), places] = True
        return marked

    def _near(self, values: Array) -> Array:
        """Mark where a closer look might find the limit, with other margins or between nodes."""
        doubt = _BETWEEN * (values.max(axis=1) - values.min(axis=1))
        if self._surveyed is not None:
            doubt += _GROWTH * np.abs(values - self._surveyed).max(axis=1)
        return values + _ROUGH * np.abs(self._margins) > -doubt[:, None]

    def _places(self, values: Array, near: Array) -> tuple[Array, Array]:
        """Return the hottest places in the net, each with the check that it is hottest at."""
        pairs = list(enumerate(values.argmax(axis=1).tolist()))
        if near.any():
            soon, ever = (
                np.where(self._on_territory, heights, -np.inf).argmax(axis=1)
                for heights in (values[1], values[1:].max(axis=0))
            )
            pairs += [(1, place) for place in soon.tolist()]
            pairs += zip((values[1:, ever].argmax(axis=0) + 1).tolist(), ever.tolist(), strict=True)
        checks: dict[int, int] = {}
        for check, place in pairs:
            if check == 0 or near[check, place]:
                checks.setdefault(place, check)
        return np.array([*checks.values()]), np.array([*checks])

    @cached_property
    def _on_territory(self) -> Array:
        return self._territories(self._gauge.net_rows)

    def _territories(self, rows: Array) -> Array:
        """Group nodes by the input that moves them most: easing one spot may heat another."""
        leading = np.abs(rows @ self._effects).argmax(axis=1) % _TERRITORIES
        members = leading == np.arange(min(self._effects.shape[1], _TERRITORIES))[:, None]
        return members[members.any(axis=1)]

    def _on_net(self, trial: Trial) -> Array:
        gauge = self._gauge
        return trial.watched[:, gauge.columns] @ gauge.net_rows.T + self._offsets
