"""The principal directions of all snapshots so far, and the bases that they give."""

from typing import NamedTuple

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.core.training.draws import Snapshots
from dtwin_pde.core.training.plan import Plan
from dtwin_pde.core.training.tangents import Tangent
from dtwin_pde.discretization.reduction.balancing import balanced
from dtwin_pde.discretization.reduction.directions import allowed_directions, principal_directions
from dtwin_pde.discretization.reduction.paired_basis import is_paired
from dtwin_pde.discretization.reduction.quadrature import typical_mix
from dtwin_pde.discretization.reduction.reducer import energy_product, ranked_vectors
from dtwin_pde.discretization.reduction.reference import exact_directions

_SPARE_MODES = 50  # kept past the most states, since later draws may raise them


class Ranking(NamedTuple):
    """Vectors in the order of their importance, and their tests if those differ."""

    vectors: Array
    tests: Array | None

    def first(self, size: int) -> "Ranking":
        tests = None if self.tests is None else np.ascontiguousarray(self.tests[:, :size])
        return Ranking(np.ascontiguousarray(self.vectors[:, :size]), tests)


class Pool:
    """Every basis begins with the state of the `centre` and with its `exact_directions`.

    Attributes:
        unit: how many vectors go together.
    """

    def __init__(self, plan: Plan, centre: Tangent) -> None:
        self._system = system = plan.system
        self._product, d = system.inner_product, system.blocks.differential
        self._energy = energy_product(centre.system, self._product, plan.workload)
        self.unit = 2 if is_paired(system) else 1
        self._most = plan.reduction.max_states
        if not plan.reduction.linearize:
            self._most = min(self._most, limits.NONLINEAR_STATES)
        none, median = np.empty((d.shape[1], 0)), system.parameters.median()
        start = np.column_stack([d.T @ centre.at.state, exact_directions(centre.system, median)])
        self.start = allowed_directions(system, start, none, self._product)
        self._modes = Snapshots(none, none, none, np.empty((system.blocks.algebraic.shape[1], 0)))

    def add(self, snapshots: Snapshots) -> None:
        kernel, states = self._system.blocks.kernel, snapshots.states
        states = kernel.nearest(states) if kernel else states
        if self.unit == 1:
            states = states - self.start @ (self.start.T @ (self._product @ states))
        products = self._energy, self._product, self._product, None
        self._modes = Snapshots(*map(self._pooled, self._modes, (states, *snapshots[1:]), products))

    def ranking(self, *, two_sided: bool) -> Ranking:
        system, modes, most = self._system, self._modes, max(self._most // self.unit, 1) * self.unit
        if two_sided:
            kernel = system.blocks.kernel
            reached, seen = (kernel.nearest(side) if kernel else side for side in modes[1:3])
            return Ranking(*balanced(reached, seen, self.start, self._product)).first(most)
        vectors = ranked_vectors(system, self.start, modes.states, pairs=self.unit == 2)
        return Ranking(vectors, None).first(most)

    def followers(self, size: int) -> Array | None:
        """Return those that go with a basis of this size."""
        followers = self._modes.followers[:, :size]
        return np.ascontiguousarray(followers) if followers.size else None

    def mix(self, ranking: Ranking) -> Array:
        """Return the `typical_mix`, in which the first vectors count as the leading mode does."""
        vectors, modes = ranking.vectors, self._modes.states
        sizes = np.sqrt(np.einsum("ij,ij->j", self.start, self._energy @ self.start))
        leading = np.sqrt(modes[:, 0] @ (self._energy @ modes[:, 0])) if modes.size else 1.0
        modes = np.hstack([self.start * leading / sizes, modes])
        tests = vectors if ranking.tests is None else ranking.tests
        return typical_mix(vectors, tests.T @ (self._product @ modes), modes, self._energy)

    def _pooled(self, modes: Array, more: Array, product: Matrix | None) -> Array:
        if not more.size:
            return modes
        pooled = principal_directions(np.hstack([modes, more]), product)
        return pooled[:, : self._most + _SPARE_MODES]
