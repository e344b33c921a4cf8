"""The fewest vectors and quadrature points that suit the draws so far."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dtwin_pde.core.training.candidates import Candidate, Family
from dtwin_pde.core.training.draws import Draw
from dtwin_pde.core.training.plan import Plan
from dtwin_pde.core.training.pool import Pool, Ranking
from dtwin_pde.discretization.reduction.basis import ReducedBasis, Rules
from dtwin_pde.discretization.reduction.companions import Projector
from dtwin_pde.discretization.reduction.reducer import RESIDUALS
from dtwin_pde.ranks import Ranks
from dtwin_pde.systems.system import System

_FIRST_TIER, _TIER_GROWTH = 24, 1.6  # a projection is costly, so each serves many sizes
_STRIDE = 12  # sizes differ by one part in this many
_FINE = 1e-6  # the residual of a quadrature that is not to decide the size
_BASIS_SHARE = 0.6  # of the allowed error, if there is a quadrature to take the rest
_COSTLY = 48  # states, from which further points are cheaper than further vectors
_WORTH_GROWING = 1.2  # if no size is good enough, a larger one must be this much better
_HOPELESS = 1e6


class Choice(NamedTuple):
    """`error` bounds that of the training draws. `offered` vectors were there to choose from."""

    basis: ReducedBasis
    candidate: Candidate
    error: float
    offered: int


class Sizing:
    """All its methods are collective, and none of their results depends on the ranks."""

    def __init__(self, plan: Plan, pool: Pool, ranks: Ranks, allowed: float) -> None:
        self._plan, self._pool, self._ranks, self._allowed = plan, pool, ranks, allowed
        self._projector = Projector(plan.system, fields=False)
        self._least = {False: 0, True: 0}
        self._draws: list[Draw] = []
        self._hardest_first: list[Draw] = []

    def errors(self, choice: Choice, draws: list[Draw]) -> list[float]:
        return self._ranks.map(choice.candidate.error, draws)

    def fewest(self, draws: list[Draw], *, balanced: bool) -> Choice:
        ranking = self._pool.ranking(two_sided=balanced)
        self._draws, self._hardest_first = draws, draws[::-1]
        tiers = []
        for size in self._tiers(self._least[balanced], ranking.vectors.shape[1]):
            family = self._family(ranking.first(size))
            tiers.append((family, family.projected(family.rules(_FINE))))
            if choice := self._within(ranking, *tiers[-1]):
                self._least[balanced] = choice.basis.vectors.shape[1]
                return choice
        best: Choice | None = None
        for family, projected in tiers:
            whole = family.candidate(projected, family.size)
            if best is None or self._passes(whole, min(best.error / _WORTH_GROWING, _HOPELESS)):
                error = max(self._ranks.map(whole.error, draws), default=0.0)
                basis = self._basis(ranking.first(family.size), family.rules(_FINE))
                best = Choice(basis, whole, error, ranking.vectors.shape[1])
        assert best is not None
        return best

    def _tiers(self, least: int, most: int) -> Iterator[int]:
        size = max(_FIRST_TIER, 2 * self._pool.start.shape[1], least + least // 3)
        while size * (1 + _TIER_GROWTH) / 2 < most:
            yield size - size % self._pool.unit
            size = round(size * _TIER_GROWTH)
        yield most

    def _within(self, ranking: Ranking, family: Family, projected: System) -> Choice | None:
        """One more vector may do worse, above all if balanced, so each size is tried in turn."""
        two_sided, unit = ranking.tests is not None, self._pool.unit
        allowed = self._allowed * (_BASIS_SHARE if family.sampled and family.size < _COSTLY else 1)
        if not (two_sided or self._passes(family.candidate(projected, family.size), allowed)):
            return None
        sizes = [family.size]
        while (size := sizes[0] - unit * (1 + sizes[0] // (_STRIDE * unit))) > 0:
            sizes.insert(0, size)
        for size in sizes:
            if size < min(max(self._least[two_sided], self._pool.start.shape[1]), family.size):
                continue
            passes = self._passes(family.candidate(projected, size), allowed)
            if passes and (choice := self._thinned(ranking, size, family)):
                return choice
        return None

    def _thinned(self, ranking: Ranking, size: int, wide: Family) -> Choice | None:
        """Give these vectors companions and a quadrature of their own."""
        first, bound = ranking.first(size), self._allowed
        family = self._family(first) if size < wide.size or wide.sampled else wide
        points = -1
        for residual in RESIDUALS:
            rules = family.rules(residual)
            before, points = points, sum(len(rule[0]) for rule in rules.values())
            if points == before:
                continue
            candidate = family.candidate(family.projected(rules), size)
            if self._passes(candidate, bound):
                return Choice(self._basis(first, rules), candidate, bound, ranking.vectors.shape[1])
        return None

    def _passes(self, candidate: Candidate, allowed: float) -> bool:
        draws, count = self._hardest_first, self._ranks.size
        for first in range(0, len(draws), count):
            some = draws[first : first + count]
            errors = self._ranks.map(lambda draw: candidate.error(draw, allowed), some)
            if max(errors) > allowed:
                draws.insert(0, draws.pop(first + int(np.argmax(errors))))
                return False
        return True

    def _family(self, ranking: Ranking) -> Family:
        projection = self._projector.onto(*ranking, self._pool.followers(ranking.vectors.shape[1]))
        return Family(self._plan, projection, self._pool.mix(ranking), self._draws)

    def _basis(self, ranking: Ranking, rules: Rules) -> ReducedBasis:
        followers = self._pool.followers(ranking.vectors.shape[1])
        return ReducedBasis(
            ranking.vectors, rules, np.inf, 0, 0, tests=ranking.tests, followers=followers
        )
