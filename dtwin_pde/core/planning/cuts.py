"""One bound as rows of the programme.

The quantile of a value is a convex function of the plan, so its tangent at any plan is a valid row.
The search adds tangents at the hottest nodes until its plan meets the bound itself.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.gauges import Gauge
from dtwin_pde.core.planning.hot_spots import HotSpots
from dtwin_pde.core.planning.keys import bounds_in, checks_in, keys_of, nodes_in
from dtwin_pde.core.planning.margins import Quantiles
from dtwin_pde.core.planning.outlook import Outlook, Situation, Trial
from dtwin_pde.core.planning.programme import Rows

_OUT_OF_REACH, _WEAK = 1e-9, 0.3  # of the inputs' greatest effect on a node
_NEAR, _FAR = 0.03, 0.5  # the share of its margin that a plan may miss, now and at the horizon
_ROUND_OFF, _SOFT = 1e-8, 1e-4  # relative errors of a plan, with firm rows and with soft ones
_VISIBLE = 3.0  # standard deviations of the estimate
_STRAINED, _BAD_LUCK = 0.25, 1.5  # margins


class Standing(IntEnum):
    """Of a bound under a plan. A strained one holds, but not with the stated confidence."""

    KEPT = 0
    STRAINED = 1
    BROKEN = 2


class Edges(NamedTuple):
    """J nodes under one plan, times the bound's sign. Shapes are (T, J).

    Attributes:
        over, width: how far the quantile is above the limit, and above the mean.
        tolerance: how far over is as good as kept.
        borne: the part of `over` that it is too late to undo.
        spare: the part of the width that later samples can still make up for, by learning.
        slopes: of the value at σ̂, shape (T, J, V).
        reach: their length, over that at the check where it is greatest.
        soon: marks the checks up to the first at which the inputs have a fair effect.
        weights: as in `Margins`.
    """

    nodes: Array
    rows: Array
    over: Array
    width: Array
    tolerance: Array
    borne: Array | float
    spare: Array
    slopes: Array
    reach: Array
    soon: Array
    weights: Array | None

    def missed(self, spared: float) -> Array:
        """Return by how much the plan could and should do better, without this share of `spare`."""
        missed = self.over - self.borne - spared * self.spare - self.tolerance
        return np.where(self.reach > _OUT_OF_REACH, missed, -np.inf)


class Cutter:
    """For one bound, at one sample.

    `misfit` is what a wrong model may add to the values, and `widening` a share of the margins.
    """

    def __init__(
        self,
        number: int,
        gauge: Gauge,
        quantiles: Quantiles,
        outlook: Outlook,
        now: Situation,
        misfit: Array | None,
        widening: float,
    ) -> None:
        self.number, self._gauge, self._quantiles = number, gauge, quantiles
        self._outlook, self._misfit, self._root = outlook, misfit, now.regulator.watcher.root
        self._moment = np.concatenate([now.known, now.previous]), now.elapsed
        self._limit = gauge.bound.sign * gauge.bound.limit
        self.spots = (
            HotSpots(gauge, quantiles, outlook, self._moment) if len(gauge.net) > 1 else None
        )
        self._widening = widening
        self._bearable: Array | None = None

    def edges(self, trial: Trial, active: Array) -> Edges:
        """Look at the hottest nodes, and at those of the rows with these keys.

        The first call must be for the last plan. Its first samples can hardly be changed any more,
        and were promised earlier. Bad news that has eaten into their margin is borne, since
        fighting it would take violent inputs.
        """
        gauge, outlook, columns = self._gauge, self._outlook, self._gauge.columns
        nodes, spread = gauge.net, outlook.spread
        if self.spots:
            nodes = self.spots.nodes(trial, active[bounds_in(active) == self.number])
        rows = gauge.rows(nodes)
        over = trial.watched[:, columns] @ rows.T
        over += gauge.allowance(nodes, *self._moment) - self._limit
        if self._misfit is not None:
            over += np.maximum(self._misfit[:, columns] @ rows.T, 0.0)
        slopes = rows @ outlook.slopes[:, columns]
        lengths = np.sqrt(np.einsum("tjv,tjv->tj", slopes, slopes))
        reach = lengths / (lengths.max(axis=0) + 1e-300)
        tolerance = np.full(over.shape, _ROUND_OFF * (abs(self._limit) + np.abs(over).max()))
        checks = outlook.grid.checks[:, None]
        lead = checks[(reach >= _WEAK).argmax(axis=0), 0]
        effects = slopes, reach, checks <= lead
        if spread is None:
            none = np.zeros(over.shape)
            return Edges(nodes, rows, over, none, tolerance, 0.0, none, *effects, None)

        # With draws, the tolerance must not be at the cost of the confidence.
        added = self._widening + (0.0 if trial.deviations is None else _NEAR)
        excess = np.full((len(spread.roots), 1), added * self._quantiles.normal)
        excess[0] = 0.0
        if self.spots:
            excess += self.spots.excess
        shift, width, learnable, weights = self._quantiles.margins(
            spread, trial.deviations, columns, rows, excess
        )
        width = spread.onto_checks @ width
        over += width + spread.onto_checks @ shift
        tolerance += (_NEAR + _FAR / outlook.grid.horizon * checks) * width
        if self._bearable is None:
            self._bearable = np.maximum(over.max(axis=1, keepdims=True), 0.0)
        borne = (checks < lead) * np.minimum(self._bearable, width)
        spare = np.maximum(1 - lead / np.maximum(checks, 1), 0.0) * (spread.onto_checks @ learnable)
        return Edges(nodes, rows, over, width, tolerance, borne, spare, *effects, weights)

    def again(self, edges: Edges, trial: Trial, active: Array) -> Edges:
        """Like `edges`, unless the bound is far off under both plans."""
        if self.spots and edges.over.max() < 0 and self.spots.clear(trial):
            return edges
        return self.edges(trial, active)

    def rows(self, edges: Edges, variables: Array, chosen: Array) -> Rows:
        """Return the tangents at the checks and nodes that are `chosen`, shape (T, J)."""
        checks, places = np.nonzero(chosen & (edges.reach > _OUT_OF_REACH))
        slopes, spread = edges.slopes[checks, places], self._outlook.spread
        if spread and edges.weights is not None and len(checks):
            added = spread.slopes(self._gauge.columns, edges.rows, edges.weights)
            slopes += np.einsum("ru,urv->rv", spread.onto_checks[checks], added[:, places])
        high = slopes @ variables - (edges.over - edges.borne)[checks, places]
        keys = keys_of(self.number, edges.nodes[places], checks)
        allowance = np.maximum(self._gauge.allowance(edges.nodes, *self._moment), 0.0)
        yielding = edges.spare, edges.width - edges.borne + allowance
        low = np.full(len(keys), -np.inf)
        return Rows(slopes, low, high, keys, *(each[checks, places] for each in yielding))

    def keys(self, edges: Edges, chosen: Array) -> Array:
        checks, places = np.nonzero(chosen)
        return keys_of(self.number, edges.nodes[places], checks)

    def hottest(self, edges: Edges, values: Array) -> Array:
        return self.spots.hottest(edges.rows, values) if self.spots else np.ones(values.shape, bool)

    def likely(self, edges: Edges, active: Array) -> Array:
        """Choose the hottest nodes of each check near the limit, and the rows with these keys."""
        chosen = np.ones(edges.over.shape, dtype=bool)
        if self.spots:
            own = active[bounds_in(active) == self.number]
            chosen = edges.over > -edges.width if self._outlook.spread else chosen
            chosen &= chosen.any() and self.spots.hottest(edges.rows, edges.over)
            matches = np.nonzero(nodes_in(own)[:, None] == edges.nodes)
            chosen[checks_in(own)[matches[0]].clip(0, len(chosen) - 1), matches[1]] = True
        return chosen

    def standing(self, edges: Edges, gave_way: bool) -> Standing:
        """Unless the programme `gave_way`, only what no input can change is beyond hope.

        The first checks may be over by bad luck, so they are judged by the margin that was left
        for them when they could still be changed.
        """
        over, reached = edges.over - edges.tolerance, edges.reach > _OUT_OF_REACH
        if not gave_way:
            over = np.where(reached, 0.0, over)
        if not over.max() > 0:
            return Standing.KEPT
        blur = edges.rows @ self._outlook.readout[self._gauge.columns] @ self._root
        noise = _VISIBLE * np.linalg.norm(blur, axis=1) + _SOFT * np.abs(over).max()
        luck = np.where(edges.reach < _WEAK, (edges.soon * edges.width).max(axis=0), 0.0)
        broken = over > edges.width + np.maximum(noise, _BAD_LUCK * luck)
        strained = over > _STRAINED * np.maximum(edges.width, 2 * luck) + edges.spare
        if self._outlook.spread is None:  # then nothing tells how much noise to expect
            broken, strained = broken & reached, broken
        if broken.any():
            return Standing.BROKEN
        return Standing.STRAINED if strained.any() else Standing.KEPT
