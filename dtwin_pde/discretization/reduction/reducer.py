"""Reducing a large system once, to a few states that hold over the whole prior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.reduction.balancing import balanced, two_sides
from dtwin_pde.discretization.reduction.basis import (
    USELESS_SHARE,
    ReducedBasis,
    Rules,
    field_terms,
    with_rules,
)
from dtwin_pde.discretization.reduction.companions import Projector
from dtwin_pde.discretization.reduction.directions import allowed_directions, principal_directions
from dtwin_pde.discretization.reduction.paired_basis import (
    is_paired,
    paired,
    principal_shapes,
    shapes_of,
)
from dtwin_pde.discretization.reduction.projection import Projection
from dtwin_pde.discretization.reduction.quadrature import field_fit, trial_states, typical_mix
from dtwin_pde.discretization.reduction.reference import exact_directions, reference
from dtwin_pde.discretization.reduction.responses import (
    Responses,
    Workload,
    responses_of,
    unbiased_ode,
)
from dtwin_pde.discretization.reduction.settings import Reduction
from dtwin_pde.errors import InputError
from dtwin_pde.ranks import Ranks
from dtwin_pde.systems.parametric import STACK_ENTRIES, FieldTerm
from dtwin_pde.systems.system import System

_BATCH = 8  # draws at a time. It must not follow the ranks, or the basis would.
_SPARE_MODES = 100  # kept past max_states, since later draws may raise them
_MASS_SNAPSHOTS = 0.1  # their weight: they only mend the projection of the initial belief
_STRIDE = 16  # a basis that fails grows by one part in this many

# Shares of the tolerance.
_REFERENCE_SHARE = 1 / 5  # for the model that stands in for the full one
_TRAINING_SHARE = 0.7  # so that fresh draws, which fit less well, still pass
_QUADRATURE_SHARE = 1 / 4

FEW_POINTS = 512  # of quadrature; so few are cheaper to sum than to thin
_QUADRATURE_DRAWS = 256  # they need no solve, so they can be many
_TRIALS_PER_DRAW = 3
RESIDUALS = 10.0 ** -np.arange(2, 7.1, 0.5)  # of the fit, tried in turn


class _Budget(NamedTuple):
    """A draw costs a factorisation, so a larger system gets fewer."""

    below_states: float
    validation: int
    training: int


_BUDGETS = (_Budget(1000, 32, 256), _Budget(8000, 16, 96), _Budget(np.inf, 8, 40))


@dataclass(frozen=True)
class _Draw:
    parameters: Array
    responses: Responses
    snapshots: Array | None = None
    sides: tuple[Array, ...] = ()

    def bare(self) -> _Draw:
        return _Draw(self.parameters, self.responses)


class Reducer:
    """Grows a basis until it has passed enough draws from the prior that it has never seen.

    Parameters are drawn in batches, and each is solved at full order. A batch first tests the
    current basis. If that fails, its snapshots join a proper orthogonal decomposition, and the
    basis becomes the fewest leading modes that suit every draw so far. The error of the draws that
    passed in a row at the end is thus an honest one. Last, an empirical quadrature thins the points
    of any coefficient that mixes σ with x. The ranks share the draws.
    """

    def __init__(
        self, system: System, workload: Workload, settings: Reduction, ranks: Ranks
    ) -> None:
        self.system = system
        self.workload = workload
        self.settings = settings
        self.ranks = ranks
        self.random = np.random.default_rng(0)
        self.product = system.inner_product
        self.projector = Projector(system, fields=False)
        self.paired = is_paired(system)
        self.median = system.parameters.median()
        self.energy = energy_product(system, self.product, workload)
        self.modes = np.empty((self.product.shape[0], 0))
        self.sides = [self.modes] * 2 * _may_balance(system, settings.balanced)
        start = exact_directions(system, self.median)
        self.start = allowed_directions(system, start, self.modes, self.product)

    def run(self) -> ReducedBasis:
        states, tolerance = self.system.states, self.settings.tolerance
        budget = next(each for each in _BUDGETS if states < each.below_states)
        training: list[_Draw] = []
        passed: list[_Draw] = []
        vectors = self.start
        while len(passed) < budget.validation:
            batch = self.ranks.map(
                self._solve, list(self.system.parameters.sample(_BATCH, self.random))
            )
            out_of_reach = self._limit(vectors) or len(training) >= budget.training
            if training and (
                out_of_reach or self._worst(self._projector(vectors), batch) <= tolerance
            ):
                self._pool_sides(batch[: max(budget.validation // 2 - len(passed), 0)])
                passed += [draw.bare() for draw in batch]
                continue
            for draw in batch:
                assert draw.snapshots is not None
                self.modes = self._pooled(self.modes, draw.snapshots, self.energy)
            self._pool_sides(batch)
            training += passed + [draw.bare() for draw in batch]
            passed = []
            ranked = ranked_vectors(self.system, self.start, self.modes, pairs=self.paired)
            vectors = self._leading(ranked, training)
        if two_sided := self._two_sided(vectors, training, passed):
            return two_sided
        projected = self.projector.onto(vectors).apply(self.system)
        rules = self._quadrature(projected, vectors, training[-_BATCH:] + passed)
        error = self._worst(_always(with_rules(projected, rules)), passed)
        limit = self._limit(vectors) or "draws"
        if rules and error > tolerance >= self._worst(self._projector(vectors), passed):
            limit = "quadrature"
        return ReducedBasis(vectors, rules, error, len(training), len(passed), limit)

    def _pooled(self, modes: Array, snapshots: Array, product: Matrix) -> Array:
        pooled = principal_directions(np.hstack([modes, snapshots]), product)
        return pooled[:, : self.settings.max_states + _SPARE_MODES]

    def _pool_sides(self, draws: list[_Draw]) -> None:
        for draw in draws:
            pairs = zip(self.sides, draw.sides, strict=True)
            self.sides = [self._pooled(modes, more, self.product) for modes, more in pairs]

    def _two_sided(
        self, vectors: Array, training: list[_Draw], passed: list[_Draw]
    ) -> ReducedBasis | None:
        """Balance a system that is not symmetric, if asked or if one basis misses the tolerance.

        That keeps less of the field, and no stability, so it is not the first choice. Half of
        the draws that passed help to shape it, and the others validate it.
        """
        if not self.sides:
            return None
        tolerance, most = self.settings.tolerance, self.settings.max_states
        asked = self.settings.balanced
        if not asked and self._worst(self._projector(vectors), passed) <= tolerance:
            return None
        kernel = self.system.blocks.kernel
        reached, seen = (kernel.nearest(side) if kernel else side for side in self.sides)
        trials, tests = (
            each[:, :most] for each in balanced(reached, seen, self.start, self.product)
        )
        known, unseen = training + passed[: len(passed) // 2], passed[len(passed) // 2 :]
        size = self._fewest_balanced(trials, tests, known)
        if size is None:
            return None
        trials, tests = (np.ascontiguousarray(each[:, :size]) for each in (trials, tests))
        error = self._worst(self._projector(trials, tests), unseen)
        if error > tolerance:
            return None
        return ReducedBasis(trials, {}, error, len(known), len(unseen), tests=tests)

    def _fewest_balanced(self, trials: Array, tests: Array, draws: list[_Draw]) -> int | None:
        """More vectors may do worse, or even be unstable, so one size must suit all at once."""
        wide, most = self._projector(trials, tests)(self.median), trials.shape[1]
        batches = [draws[first : first + _BATCH] for first in range(0, len(draws), _BATCH)]
        size, allowed = self.start.shape[1] + 1, _TRAINING_SHARE * self.settings.tolerance
        while size <= most:
            leading = np.eye(most, size)
            small = _just(Projection(leading, leading, leading).apply(wide))
            failing = (k for k, batch in enumerate(batches) if self._worst(small, batch) > allowed)
            if (first := next(failing, None)) is None:
                return size
            batches.insert(0, batches.pop(first))
            size += 1 + size // _STRIDE
        return None

    def _limit(self, vectors: Array) -> str | None:
        """Return what keeps this basis from growing, if anything does."""
        if vectors.shape[1] + self.paired >= self.settings.max_states:
            return "states"
        return "system" if vectors.shape[1] >= USELESS_SHARE * self.system.freedoms else None

    def _solve(self, parameters: Array) -> _Draw:
        local = reference(
            self.system, parameters, self.workload, self.settings.tolerance * _REFERENCE_SHARE
        )
        # A jump leaves thin layers, which are gone by the first sample but shape it.
        groups = local.snapshots[:3] + (() if self.system.is_ode else local.snapshots.early())
        snapshots = local.basis @ principal_directions(np.hstack(groups), None)
        mass, d = self.system.M, self.system.blocks.differential
        if mass and not mass.constant and not self.system.initial_covariance.zero:
            # The initial belief is projected with the median's mass matrix, not with this one.
            solver = self.system.factorize(self.product)
            weighed = solver.solve(d.T @ (mass.at(parameters) @ (d @ snapshots)))
            snapshots = np.hstack([snapshots, _MASS_SNAPSHOTS * weighed])
        sides = two_sides(local.snapshots) if self.sides else ()
        sides = tuple(local.basis @ principal_directions(side, None) for side in sides)
        return _Draw(parameters, local.responses, snapshots, sides)

    def _projector(self, vectors: Array, tests: Array | None = None) -> Callable[[Array], System]:
        """Return the map from parameters to an `unbiased_ode` that holds there."""
        projection = self.projector.onto(vectors, tests)
        if not _many_points(self.system):
            return _always(projection.apply(self.system))
        return lambda parameters: unbiased_ode(projection.apply(self.system.at(parameters)))

    def _worst(self, small: Callable[[Array], System], draws: list[_Draw]) -> float:
        return max(self.ranks.map(lambda draw: self._error(small(draw.parameters), draw), draws))

    def _error(self, small: System, draw: _Draw) -> float:
        found = responses_of(small, draw.parameters, self.workload, draw.responses.discount)
        if found is None:
            return np.inf
        return draw.responses.miss(found[0], self.workload)

    def _leading(self, vectors: Array, training: list[_Draw]) -> Array:
        """Take leading vectors until every training draw is well within the tolerance."""
        unit = 2 if self.paired else 1
        most = min(max(self.settings.max_states // unit, 1) * unit, vectors.shape[1])
        projector = self._projector(vectors[:, :most])
        size = min(unit * (self.start.shape[1] + 1), most)

        def size_needed(draw: _Draw) -> int:
            wide, trial = projector(draw.parameters).at(draw.parameters), size
            while trial < most:
                leading = np.eye(most, trial)
                error = self._error(Projection(leading, leading, leading).apply(wide), draw)
                if error <= _TRAINING_SHARE * self.settings.tolerance:
                    break
                trial += unit * (1 + trial // (_STRIDE * unit))
            return min(trial, most)

        for first in reversed(range(0, len(training), _BATCH)):
            size = max(self.ranks.map(size_needed, training[first : first + _BATCH]))
        return np.ascontiguousarray(vectors[:, :size])

    def _quadrature(self, projected: System, vectors: Array, solved: list[_Draw]) -> Rules:
        terms = {k: t for k, t in field_terms(projected).items() if t.size > FEW_POINTS}
        if not terms:
            return {}
        mix = typical_mix(vectors, vectors.T @ (self.product @ self.modes), self.modes, self.energy)
        tests, trials = trial_states(projected, mix)
        samples = self.system.parameters.sample(_QUADRATURE_DRAWS, self.random)
        fits = {key: field_fit(key, term, samples, tests, trials) for key, term in terms.items()}

        # A rule that suits a few draws may miss a narrow source elsewhere, so it meets many more.
        exact, tolerance = self._projector(vectors), self.settings.tolerance

        def without_rules(parameters: Array) -> _Draw:
            found = responses_of(exact(parameters), parameters, self.workload)
            if found is None:
                where = self.system.parameters.describe(parameters)
                raise InputError(f"the system is not finite at {where}; narrow the prior")
            return _Draw(parameters, found[0])

        fresh = self.system.parameters.sample(_TRIALS_PER_DRAW * len(solved), self.random)
        further, reached = self.ranks.map(without_rules, list(fresh)), self._worst(exact, solved)
        own = _QUADRATURE_SHARE * tolerance
        allowed = tolerance if reached < tolerance else reached + own
        for residual in RESIDUALS:
            rules = {key: fit.refine(residual) for key, fit in fits.items()}
            small = _always(with_rules(projected, rules))
            if self._worst(small, solved) <= allowed and self._worst(small, further) <= own:
                return rules
        # Every point is then summed, where that is merely slow.
        return {key: rule for key, rule in rules.items() if not _affordable(terms[key])}


def ranked_vectors(system: System, start: Array, modes: Array, *, pairs: bool) -> Array:
    """Return orthonormal vectors in the order of their importance."""
    product = system.inner_product
    if not pairs:
        return np.hstack([start, allowed_directions(system, modes, start, product)])
    shapes = principal_shapes(modes, product)
    return paired(np.hstack([shapes_of(start, product), shapes]), product)


def _may_balance(system: System, asked: bool | None) -> bool:
    if asked is None:
        return not (system.A.symmetric or system.second_order or _many_points(system))
    if asked and _many_points(system):
        raise InputError(
            "reduction.balanced needs each coefficient to be a sum of "
            "(parameters) * (function of x)"
        )
    return asked


def _always(projected: System) -> Callable[[Array], System]:
    return _just(unbiased_ode(projected))


def _just(ode: System) -> Callable[[Array], System]:
    return lambda _: ode


def _many_points(system: System) -> bool:
    return any(term.size > FEW_POINTS for term in field_terms(system).values())


def _affordable(term: FieldTerm) -> bool:
    return term.size * term.left.shape[1] * term.right.shape[1] <= STACK_ENTRIES


def energy_product(system: System, mass: Matrix, workload: Workload) -> Matrix:
    """Return an inner product that also counts gradients, where the system offers one."""
    if system.field is None or system.states != len(system.field.free):
        return mass
    differential = system.blocks.differential
    A = differential.T @ system.A.at(system.parameters.median()) @ differential
    off_diagonal = (A + A.T) / 2
    off_diagonal.setdiag(0)
    # A graph Laplacian with the stiffness's couplings is semi-definite even if A is unstable.
    laplacian = -abs(off_diagonal)
    laplacian.setdiag(abs(off_diagonal).sum(axis=1))
    return mass + workload.step * laplacian
