"""The best plan of one sample."""

from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.cuts import CHECK_KEYS, NODE_KEYS, Cutter, Edges, Standing, Trial
from dtwin_pde.core.planning.input_rows import InputRows
from dtwin_pde.core.planning.margins import Quantiles
from dtwin_pde.core.planning.outlook import Outlook
from dtwin_pde.core.planning.programme import Rows, Solution, least_breach, nearest

_ROUNDS = 12


class Found(NamedTuple):
    """`active` has the keys of the rows that hold the plan back, negative for a lower limit."""

    variables: Array
    active: Array
    edges: list[Edges]
    standings: list[Standing]


class Search:
    """Solves, adds tangents where the plan misses a bound, and solves again.

    If no plan meets them all, the bounds give way, as little as they can.
    """

    def __init__(
        self,
        outlook: Outlook,
        cutters: list[Cutter],
        inputs: InputRows,
        first: tuple[Array, Array],
        until: float | None,
    ) -> None:
        self._outlook, self._cutters, self._until = outlook, cutters, until
        self._inputs, self._first = inputs, first
        self._soft = False

    def run(self, quantiles: Quantiles, active: Array) -> Found:
        """`active` is a guess."""
        outlook, cutters = self._outlook, self._cutters
        trial = Trial.of(outlook, outlook.start)
        edges = [cutter.edges(trial, np.abs(active)) for cutter in cutters]
        cuts = [cutter.rows(each)[0] for cutter, each in zip(cutters, edges, strict=True)]
        # Room for feedback serves the bounds alone, so it is left only while one presses.
        pressed = any((np.abs(active) >= CHECK_KEYS * NODE_KEYS).tolist()) or any(
            (rows.slopes @ outlook.preferred > rows.high).any() for rows in cuts
        )
        reserves = self._inputs.reserves(outlook, trial, quantiles) if pressed else None
        hard = self._inputs.rows(outlook, self._first, reserves)
        exact = trial.deviations is None and all(cutter.complete for cutter in cutters)
        rows = Rows.joined([hard, *cuts])
        guess = _signs(rows.keys, active)
        for _ in range(_ROUNDS):
            solution = self._solved(rows, len(hard.keys), guess)
            active = (np.sign(solution.multipliers) * rows.keys)[solution.multipliers != 0]
            active = active.astype(int)
            if exact and not self._soft:
                standings = [
                    cutter.standing(cutter.moved(each, solution.variables))
                    for cutter, each in zip(cutters, edges, strict=True)
                ]
                return Found(solution.variables, active, edges, standings)
            trial = Trial.of(outlook, solution.variables)
            edges = [cutter.edges(trial, np.abs(active)) for cutter in cutters]
            added = self._missed(edges, rows, solution)
            if not added:
                break
            rows = Rows.joined([rows, *added])
            guess = np.pad(solution.multipliers, (0, len(rows.keys) - len(solution.multipliers)))
        return Found(solution.variables, active, edges, self._standings(edges, rows, reserves))

    def _solved(self, rows: Rows, hard: int, guess: Array) -> Solution:
        preferred, grid = self._outlook.preferred, self._outlook.grid
        if not self._soft:
            if solution := nearest(preferred, rows, guess, self._until):
                return solution
            self._soft = True
        # Between knots, the plan may be unable to hold an input exactly at its limit.
        checks = rows.keys % CHECK_KEYS
        kept = np.isin(grid.checks[checks[:hard]] - 1, grid.knots)
        firm, soft = rows.only(np.arange(hard)), rows.only(np.arange(hard, len(checks)))
        if not kept.all():
            loose = np.where(kept, 0.0, 0.1 * np.fmin(firm.high - firm.low, np.inf))
            firm = firm._replace(low=firm.low - loose, high=firm.high + loose)
        bounds, lengths = soft.keys // (CHECK_KEYS * NODE_KEYS), np.linalg.norm(soft.slopes, axis=1)
        greatest = np.zeros(len(self._cutters) + 1)
        np.maximum.at(greatest, bounds, lengths)
        units = greatest[bounds] / np.sqrt(grid.durations[checks[hard:]])
        groups = bounds * CHECK_KEYS + checks[hard:]
        return least_breach(preferred, firm, soft, groups, units, self._until)

    def _missed(self, edges: list[Edges], rows: Rows, solution: Solution) -> list[Rows]:
        """Return tangents wherever the plan is further beyond a bound than the programme knew."""
        conceded = np.zeros((len(edges) + 1, len(self._outlook.grid.checks)))
        if self._soft:
            places = rows.keys // (CHECK_KEYS * NODE_KEYS), rows.keys % CHECK_KEYS
            np.maximum.at(conceded, places, rows.slopes @ solution.variables - rows.high)
        added = []
        for cutter, each, excess in zip(self._cutters, edges, conceded[1:], strict=True):
            if cutter.may_miss(each, 1.05 * excess):
                tangents, missed = cutter.rows(each)
                wanted = missed > 1.05 * excess[tangents.keys % CHECK_KEYS]
                if wanted.any():
                    added.append(tangents.only(wanted))
        return added

    def _standings(self, edges: list[Edges], rows: Rows, reserves: Array | None) -> list[Standing]:
        pairs = list(zip(self._cutters, edges, strict=True))
        standings = [cutter.standing(each) for cutter, each in pairs]
        if reserves is None or not (self._soft and any(standings)):
            return standings
        # The room that was left for feedback may yet be enough.
        whole = self._inputs.rows(self._outlook, self._first, None)
        hard = len(whole.keys)
        rows = Rows.joined([whole, rows.only(np.arange(hard, len(rows.keys)))])
        trial = Trial.of(self._outlook, self._solved(rows, hard, np.empty(0)).variables)
        return [cutter.standing(cutter.edges(trial, np.empty(0, int))) for cutter, _ in pairs]


def _signs(keys: Array, active: Array) -> Array:
    if not len(active):
        return np.zeros(len(keys))
    signs = dict(zip(np.abs(active).tolist(), np.sign(active).tolist(), strict=True))
    return np.array([signs.get(key, 0.0) for key in keys.tolist()], dtype=float)
