"""The limits on the inputs and on their rates, as rows of the programme."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.keys import keys_of
from dtwin_pde.core.planning.margins import Quantiles
from dtwin_pde.core.planning.outlook import Outlook, Trial
from dtwin_pde.core.planning.programme import Rows

_MOST_RESERVED, _AT_A_BRINK = 0.3, 0.8  # an unstable plant that outruns its input never returns


class InputRows:
    """Rates hold from one knot to the next."""

    def __init__(self, objective: Objective, watch: Watch, step: float) -> None:
        self._objective, self._watch, self._step = objective, watch, step
        self._limited = np.flatnonzero(np.isfinite(objective.low) | np.isfinite(objective.high))
        self._slow = np.flatnonzero(np.isfinite(objective.rates))
        self._changes = objective.rates[self._slow] * step
        self._columns = np.append(
            watch.inputs.start + self._limited, watch.changes.start + self._slow
        )
        self._low = np.append(objective.low[self._limited], -self._changes)
        self._high = np.append(objective.high[self._limited], self._changes)
        self._fixed: tuple[Array, Array, Array, Array, Array] | None = None

    def rows(self, outlook: Outlook, first: tuple[Array, Array], reserves: Array | None) -> Rows:
        """`first` is the range of the input that is about to be applied."""
        if self._fixed is None or self._fixed[0] is not outlook.slopes:
            self._fixed = outlook.slopes, *self._tabulated(outlook)
        slopes, low, high, keys = self._fixed[1:]
        free, count = self._of_limits(outlook, outlook.free), len(self._limited)
        low, high = low - free, high - free
        if len(self._slow):
            low[0, count:], high[0, count:] = (end[self._slow] - free[0, count:] for end in first)
        if reserves is not None:
            low[1:], high[1:] = low[1:] + reserves[0, 1:], high[1:] - reserves[1, 1:]
        return Rows(slopes, low.ravel(), high.ravel(), keys, *np.zeros((2, len(keys))))

    def reserves(
        self, outlook: Outlook, first: tuple[Array, Array], trial: Trial, quantiles: Quantiles
    ) -> Array | None:
        """Return the room that later inputs leave at each end, for the feedback of the margins.

        It is at most a share of the way from the limit to the input that the plan would end with,
        and no more than a slow input can leave by then.
        """
        spread, watch, last = outlook.spread, self._watch, outlook.grid.steered[-1]
        if spread is None or not len(self._columns):
            return None
        columns = slice(watch.inputs.start, watch.size)
        units = np.eye(watch.size)[self._columns, columns]
        widths = quantiles.margins(spread, trial.deviations, columns, units).width
        final = (
            outlook.free[last, self._columns]
            + outlook.slopes[last, self._columns] @ outlook.preferred
        )
        final = final.clip(self._low, self._high)
        shares = np.full(len(final), _MOST_RESERVED)
        if outlook.precarious:
            shares[: len(self._limited)] = _AT_A_BRINK
        rooms = np.array([final - self._low, self._high - final])[:, None]
        wanted = np.minimum(spread.onto_checks[outlook.grid.steered] @ widths, shares * rooms)
        if len(self._slow):
            count, objective = len(self._limited), self._objective
            left = np.array([first[1] - objective.low, objective.high - first[0]])[:, None]
            travel = (
                _MOST_RESERVED * self._step * objective.rates * (1 + outlook.grid.knots[:, None])
            )
            wanted[..., :count] = np.minimum(
                wanted[..., :count], (left + travel)[..., self._limited]
            )
        return wanted

    def _tabulated(self, outlook: Outlook) -> tuple[Array, Array, Array, Array]:
        grid, slopes = outlook.grid, self._of_limits(outlook, outlook.slopes)
        spans = np.ones(slopes.shape[:2])
        spans[1:, len(self._limited) :] = np.diff(grid.knots)[:, None]
        keys = keys_of(0, np.arange(spans.shape[1]), grid.steered[:, None])
        flat = slopes.reshape(-1, slopes.shape[2])
        return flat, spans * self._low, spans * self._high, keys.ravel()

    def _of_limits(self, outlook: Outlook, watched: Array) -> Array:
        """Return the limited inputs, and the changes of the slow ones; their first is 0 to u."""
        inputs = watched[:, self._watch.inputs][outlook.grid.steered]
        if not len(self._slow):
            return inputs[:, self._limited]
        changes = np.diff(inputs[:, self._slow], axis=0, prepend=0.0)
        return np.concatenate([inputs[:, self._limited], changes], axis=1)
