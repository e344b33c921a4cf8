"""One bound as rows of the programme.

The quantile of a value is a convex function of the plan, so its tangent at any plan is a valid row.
The planner adds tangents at the hottest nodes until its plan meets the bound itself.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.gauges import Gauge
from dtwin_pde.core.planning.margins import Margins, Quantiles
from dtwin_pde.core.planning.outlook import Outlook, Situation
from dtwin_pde.core.planning.programme import Rows

CHECK_KEYS, NODE_KEYS = 2**13, 2**30  # a row's key counts checks, then nodes, then bounds
_OUT_OF_REACH = 1e-9  # of the inputs' greatest effect on a node
_WEAK = 0.3  # likewise
_ALL_NODES_UP_TO = 2
_NEAR, _FAR = 0.03, 0.5  # the share of its margin that a plan may miss, now and at the horizon
_ROUND_OFF, _SOFT = 1e-8, 1e-4  # relative errors of a plan, with firm rows and with soft ones
_VISIBLE = 3.0  # standard deviations of the estimate
_STRAINED = 0.25  # of a margin


class Standing(IntEnum):
    """Of a bound under a plan. A strained one holds, but not with the stated confidence."""

    KEPT = 0
    STRAINED = 1
    BROKEN = 2


class Trial(NamedTuple):
    """A plan, its watched quantities at σ̂, and the deviations of the draws."""

    variables: Array
    watched: Array
    deviations: Array | None

    @classmethod
    def of(cls, outlook: Outlook, variables: Array) -> "Trial":
        deviations = outlook.spread.deviations(variables) if outlook.spread else None
        return cls(variables, outlook.free + outlook.slopes @ variables, deviations)


class Edges(NamedTuple):
    """J nodes under one plan, times the bound's sign. Shapes are (T, J).

    Attributes:
        over: how far the quantile is above the limit.
        width: how far it is above the mean.
        slopes: of the value at σ̂, shape (T, J, V).
        reach: their length, over that at the check where it is greatest.
    """

    trial: Trial
    nodes: Array
    over: Array
    width: Array
    margins: Margins | None
    slopes: Array
    reach: Array


class Cutter:
    """For one bound, at one sample. `misfit` is what a wrong model may add to the values."""

    def __init__(
        self,
        number: int,
        gauge: Gauge,
        quantiles: Quantiles,
        outlook: Outlook,
        now: Situation,
        misfit: Array | None,
    ) -> None:
        self._number, self._gauge, self._quantiles = number, gauge, quantiles
        self._outlook, self._misfit = outlook, misfit
        self._acting, self._elapsed = np.append(now.known, now.previous), now.elapsed
        self._limit = gauge.bound.sign * gauge.bound.limit
        self._root = now.regulator.watcher.root
        self.complete = len(gauge.net) <= _ALL_NODES_UP_TO
        self._survey: tuple[Array, Array, Array] | None = None

    def edges(self, trial: Trial, remembered: Array) -> Edges:
        """Look at the hottest node of each check, and at those of the `remembered` rows."""
        gauge, spread, columns = self._gauge, self._outlook.spread, self._gauge.columns
        nodes = gauge.net
        if not self.complete:
            own = remembered[remembered // (CHECK_KEYS * NODE_KEYS) == self._number]
            nodes = np.union1d(self._hottest(trial), own // CHECK_KEYS % NODE_KEYS)
        rows = gauge.rows(nodes)
        allowance = gauge.allowance(nodes, self._acting, self._elapsed)
        over = trial.watched[:, columns] @ rows.T + (allowance - self._limit)
        if self._misfit is not None:
            over += (self._misfit[:, columns] @ rows.T).clip(0.0)
        margins, width = None, np.zeros_like(over)
        if spread:
            excess = self._survey[1] if self._survey else 0.0
            margins = self._quantiles.margins(spread, trial.deviations, columns, rows, excess)
            width = spread.onto_checks @ margins.width
            over += width + spread.onto_checks @ margins.shift
        slopes = rows @ self._outlook.slopes[:, columns]
        lengths = np.sqrt(np.einsum("tjv,tjv->tj", slopes, slopes))
        reach = lengths / np.maximum(lengths.max(axis=0), 1e-300)
        return Edges(trial, nodes, over, width, margins, slopes, reach)

    def moved(self, edges: Edges, variables: Array) -> Edges:
        """Return them under another plan, if no draws make the margins depend on it."""
        return edges._replace(over=edges.over + edges.slopes @ (variables - edges.trial.variables))

    def rows(self, edges: Edges) -> tuple[Rows, Array]:
        """Return the tangents, and by how much more than round-off the plan misses each.

        The first samples can hardly be changed any more, and were promised earlier. Bad news that
        eats into their margin is borne; fighting it would take violent inputs.
        """
        outlook, gauge, slopes = self._outlook, self._gauge, edges.slopes
        variables, spread = edges.trial.variables, outlook.spread
        if spread and edges.margins and edges.margins.weights is not None:
            added = spread.slopes(gauge.columns, gauge.rows(edges.nodes), edges.margins.weights)
            slopes = slopes + (spread.onto_checks @ added.reshape(len(added), -1)).reshape(
                slopes.shape
            )
        over = edges.over
        if spread:
            promised = over + slopes @ (outlook.start - variables)
            over = over - (edges.reach < _WEAK) * promised.clip(0.0, edges.width)
        checks, places = np.nonzero(edges.reach > _OUT_OF_REACH)
        slopes, over = slopes[checks, places], over[checks, places]
        keys = (self._number * NODE_KEYS + edges.nodes[places]) * CHECK_KEYS + checks
        rows = Rows(slopes, np.full(len(keys), -np.inf), slopes @ variables - over, keys)
        return rows, over - self.tolerance(edges)[checks, places]

    def tolerance(self, edges: Edges) -> Array:
        grid = self._outlook.grid
        shares = _NEAR + _FAR * grid.checks[:, None] / grid.horizon
        return shares * edges.width + _ROUND_OFF * (abs(self._limit) + np.abs(edges.over).max())

    def may_miss(self, edges: Edges, conceded: Array) -> bool:
        """A quick test, which saves the gradients where the plan is good enough."""
        over = edges.over - conceded[:, None] - self.tolerance(edges)
        return bool((over[edges.reach > _OUT_OF_REACH] > 0).any())

    def standing(self, edges: Edges) -> Standing:
        over, tolerance = edges.over, self.tolerance(edges)
        if not (over > tolerance).any():
            return Standing.KEPT
        gauge = self._gauge
        blur = gauge.rows(edges.nodes) @ self._outlook.readout[gauge.columns] @ self._root
        noise = _VISIBLE * np.linalg.norm(blur, axis=1) + _SOFT * np.abs(over).max()
        if (over > edges.width + noise + tolerance).any():
            return Standing.BROKEN
        strained = (edges.reach >= _WEAK) & (over > _STRAINED * edges.width + tolerance)
        return Standing.STRAINED if self._outlook.spread and strained.any() else Standing.KEPT

    def _hottest(self, trial: Trial) -> Array:
        gauge, spread = self._gauge, self._outlook.spread
        directions = trial.watched[:, gauge.columns]
        edges = directions @ gauge.net_rows.T
        edges += gauge.allowance(gauge.net, self._acting, self._elapsed)
        if spread is None:
            return gauge.peaks(edges.argmax(axis=1), directions)
        onto = spread.onto_checks
        if self._survey is None:
            own = edges[onto.argmax(axis=0)]
            self._survey = self._quantiles.survey(
                spread, trial.deviations, gauge.columns, gauge.net_rows, own
            )
        margins, _, samples = self._survey
        places = (edges + onto @ margins).argmax(axis=1)
        # The field that puts that node at its quantile tells which neighbour is hotter still.
        samples = samples[onto.argmax(axis=1)]
        seen = samples @ gauge.net_rows[places][:, :, None]
        sizes = np.sqrt(np.maximum((seen**2).sum(axis=1) * samples.shape[1], 1e-300))
        worst = (seen.mT @ samples)[:, 0] * self._quantiles.normal / sizes
        return gauge.peaks(places, directions + worst)
