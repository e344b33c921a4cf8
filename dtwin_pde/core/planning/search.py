"""The best plan of one sample."""

from itertools import count, repeat
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.cuts import Cutter, Edges, Standing
from dtwin_pde.core.planning.input_rows import InputRows
from dtwin_pde.core.planning.keys import bounds_in, checks_in
from dtwin_pde.core.planning.margins import Quantiles
from dtwin_pde.core.planning.outlook import Outlook, Trial
from dtwin_pde.core.planning.programme import Programme, Rows, Solution

_MOST_ROUNDS = 6  # for a plan that would otherwise miss a bound by far, and soon
_AS_CONCEDED, _BY_FAR = 1.05, 0.25
_SHARES = np.array([64, 56, 48, 40, 32, 24, 16, 8, 4, 2, 1, 0]) / 64  # of a new plan in a blend


class Found(NamedTuple):
    """`active` has the keys of the rows that hold the plan back, negative for a lower limit."""

    variables: Array
    active: Array
    edges: list[Edges]
    standings: list[Standing]


class Search:
    """Solves, adds tangents where the plan misses a bound, and solves again.

    If its rounds run out, it goes only so far from the last plan as keeps the bounds best. The
    next sample's search goes on from there.
    """

    def __init__(
        self,
        outlook: Outlook,
        cutters: list[Cutter],
        inputs: InputRows,
        first: tuple[Array, Array],
        programme: Programme,
    ) -> None:
        self._outlook, self._cutters, self._programme = outlook, cutters, programme
        self._inputs, self._first = inputs, first

    def run(self, quantiles: Quantiles, active: Array, rounds: int) -> Found:
        """`active` is a guess."""
        outlook, cutters, keys = self._outlook, self._cutters, np.abs(active)
        trial = Trial(outlook, outlook.start)
        edges = earlier = [cutter.edges(trial, keys) for cutter in cutters]
        cuts = [
            cutter.rows(each, trial.variables, cutter.likely(each, keys))
            for cutter, each in zip(cutters, edges, strict=True)
        ]
        reserves = None
        if outlook.spread and (
            outlook.precarious or bounds_in(keys).any() or any(map(self._presses, cuts))
        ):
            reserves = self._inputs.reserves(outlook, self._first, trial, quantiles)
        rows = Rows.joined([self._inputs.rows(outlook, self._first, reserves), *cuts])
        exact = trial.deviations is None and not any(cutter.spots for cutter in cutters)
        for done in count(1):
            solution = self._programme.solve(rows, active)
            variables, active = solution.variables, solution.active
            if exact:
                moved = variables - trial.variables
                edges = [each._replace(over=each.over + each.slopes @ moved) for each in edges]
                break
            trial, keys = Trial(outlook, variables), np.abs(active)
            edges = list(map(Cutter.again, cutters, edges, repeat(trial), repeat(keys)))
            misses = self._misses(edges, solution)
            if not any(miss.max() > 0 for miss in misses):
                break
            triples = zip(cutters, edges, misses, strict=True)
            worst = [(miss > 0) & cutter.hottest(each, miss) for cutter, each, miss in triples]
            if done < rounds or (done < _MOST_ROUNDS and any(map(_urgent, edges, misses))):
                added = map(Cutter.rows, cutters, edges, repeat(variables), worst)
                rows = Rows.joined([rows, *added])
            else:
                share = _best_share(self._misses(earlier, solution), misses, earlier)
                variables = outlook.start + share * (variables - outlook.start)
                active = np.concatenate([active, *map(Cutter.keys, cutters, edges, worst)])
                edges = edges if share > 0.5 else earlier
                break
        standings = list(map(Cutter.standing, cutters, edges, repeat(solution.gave_way)))
        if solution.gave_way and reserves is not None and any(standings):
            standings = self._at_full_effort(rows, solution, edges)
        return Found(variables, active, edges, standings)

    def _at_full_effort(self, rows: Rows, solution: Solution, edges: list[Edges]) -> list[Standing]:
        """The room that was left for feedback may yet be enough to keep the bounds."""
        whole = self._inputs.rows(self._outlook, self._first, None)
        cuts = Rows(*(column[len(whole.keys) :] for column in rows))
        utmost = self._programme.solve(Rows.joined([whole, cuts]), solution.active)
        gains = self._conceded(solution) - self._conceded(utmost)
        return [
            cutter.standing(each._replace(over=each.over - gain), gave_way=True)
            for cutter, each, gain in zip(self._cutters, edges, gains, strict=True)
        ]

    def _presses(self, rows: Rows) -> bool:
        """A stable plant needs room for feedback only while a bound presses."""
        return bool((rows.slopes @ self._outlook.preferred > rows.high).any())

    def _misses(self, edges: list[Edges], solution: Solution) -> list[Array]:
        """Return how much further beyond each bound the plan is than the programme knew."""
        pairs = zip(edges, self._conceded(solution), strict=True)
        return [each.missed(solution.spared) - _AS_CONCEDED * excess for each, excess in pairs]

    def _conceded(self, solution: Solution) -> Array:
        """Return the excess that the programme allows, shape (bounds, T, 1)."""
        conceded = np.zeros((len(self._cutters), len(self._outlook.grid.checks)))
        keys, excesses = solution.breaches
        np.maximum.at(conceded, (bounds_in(keys) - 1, checks_in(keys)), excesses)
        return conceded[:, :, None]


def _urgent(edges: Edges, misses: Array) -> bool:
    return bool(((misses > _BY_FAR * edges.width) & edges.soon).any())


def _best_share(before: list[Array], after: list[Array], edges: list[Edges]) -> float:
    """The worst miss of a check is convex in the plan, so a blend's is at most the blend of two."""
    units = np.concatenate([each.tolerance.max(axis=1) for each in edges])
    old, new = (
        np.concatenate([miss.max(axis=1) for miss in misses]) / units for misses in (before, after)
    )
    counted = np.isfinite(old + new)
    blends = old[counted] + _SHARES[:, None] * (new - old)[counted]
    return float(_SHARES[(np.maximum(blends, 0.0) ** 2).sum(axis=1).argmin()])
