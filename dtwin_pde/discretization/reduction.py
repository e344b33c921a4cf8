"""Route 4: reduce a large system once, to a few states that hold over the whole prior.

Parameters are drawn in batches. A batch first tests the current basis; if that fails, its
snapshots join a proper orthogonal decomposition and the basis is chosen anew. The work ends when
enough fresh draws in a row have passed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.paired_basis import displacement_product, paired, shapes_of
from dtwin_pde.discretization.projection import (
    inner_product,
    new_directions,
    principal_directions,
    project,
)
from dtwin_pde.discretization.quadrature import QuadratureFit
from dtwin_pde.discretization.reference import exact_directions, reference
from dtwin_pde.discretization.responses import Responses, Workload, respond
from dtwin_pde.errors import InputError, check_count, check_number
from dtwin_pde.systems.parametric import STACK_ENTRIES, FieldTerm, ParametricMatrix, dense
from dtwin_pde.systems.system import System

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Applies a function to items, perhaps over MPI ranks, and returns all results in order."""

Rules = dict[str, tuple[Array, Array]]
"""The points and scales of an empirical quadrature, for each term that has one."""

_BATCH = 8
_FEW_POINTS = 512
_TRIALS_PER_DRAW = 3
_MATRICES = ("M", "A", "B", "F", "C", "initial_mean")

ADVICE = {
    "states": "It stopped at reduction.max_states: raise that, or narrow the prior.",
    "system": "It needs most of the system's states: set reduction.tolerance = 0, or raise it.",
    "draws": "Its budget of training draws was spent: narrow the prior, or raise the tolerance.",
    "quadrature": "A coefficient in both σ and x could not be sampled at few enough points: narrow "
    "the prior of its parameters, or write it as a sum of (parameters) * (function of x).",
    "unknown": "Narrow the prior, or raise reduction.max_states.",
}
"""What to do about a missed tolerance, for each limit that can stop a reduction."""


@dataclass(frozen=True)
class Reduction:
    """How closely the twin's model follows a large system.

    Attributes:
        tolerance: the largest error of an output, in standard deviations of its noise.
            With 0 the system is not reduced.
        max_states: the most states to use, even if the tolerance is then missed.
    """

    tolerance: float = 0.05
    max_states: int = 200

    def __post_init__(self) -> None:
        check_number("reduction.tolerance", self.tolerance)
        check_count("reduction.max_states", self.max_states, most=limits.DENSE_STATES)
        if self.tolerance < 0:
            raise InputError("reduction.tolerance cannot be negative; 0 turns reduction off")

    def applies_to(self, system: System) -> bool:
        if self.tolerance == 0 and system.states > limits.DENSE_STATES:
            raise InputError(
                f"reduction.tolerance: 0 keeps all {system.states:,} states, and the limit "
                f"without reduction is {limits.DENSE_STATES:,}; set it above 0"
            )
        return self.tolerance > 0 and system.states > (40 if system.field else 128)


@dataclass(frozen=True)
class ReducedBasis:
    """The outcome. `error` is the largest on `validated` draws that did not shape the basis.

    `limit` is the key in `ADVICE` of what stopped it, if it has missed its tolerance. The rules of
    `version` 1 count the points of a boundary in another way.
    """

    vectors: Array
    rules: Rules
    error: float
    trained: int
    validated: int
    limit: str = "unknown"
    version: int = 2

    def apply(self, system: System) -> System:
        projected = project(system, self.vectors, inner_product(system) @ self.vectors)
        rules, terms, median = self.rules, _field_terms(projected), system.parameters.median()
        if self.version == 1:
            rules = {
                key: rule for key, rule in rules.items() if _suits(rule, terms.get(key), median)
            }
        return _with_rules(projected, rules)


@dataclass(frozen=True)
class _Draw:
    parameters: Array
    responses: Responses
    snapshots: Array | None = None


def reduce_system(
    system: System, workload: Workload, settings: Reduction, map_: Map
) -> ReducedBasis:
    return _Reducer(system, workload, settings, map_).run()


class _Reducer:
    def __init__(self, system: System, workload: Workload, settings: Reduction, map_: Map) -> None:
        self.system, self.workload, self.settings, self.map = system, workload, settings, map_
        self.random = np.random.default_rng(0)
        self.product = inner_product(system)
        self.median = system.parameters.median()
        self.energy = _energy_product(system, self.product, workload)
        self.modes = np.empty((system.states, 0))
        start = exact_directions(system, self.median)
        self.start = new_directions(start, self.modes, self.product)

    def run(self) -> ReducedBasis:
        states, tolerance = self.system.states, self.settings.tolerance
        needed, budget = (32, 256) if states < 1000 else (16, 96) if states < 8000 else (8, 40)
        training: list[_Draw] = []
        passed: list[_Draw] = []
        vectors = self.start
        while len(passed) < needed:
            batch = self.map(self._solve, list(self.system.parameters.sample(_BATCH, self.random)))
            out_of_reach = self._limit(vectors) or len(training) >= budget
            if training and (
                out_of_reach or self._worst(self._projector(vectors), batch) <= tolerance
            ):
                passed += [replace(draw, snapshots=None) for draw in batch]
                continue
            for draw in batch:
                self.modes = principal_directions(
                    np.hstack([self.modes, draw.snapshots]), self.energy
                )
                self.modes = self.modes[:, : self.settings.max_states + 100]
            training += passed + [replace(draw, snapshots=None) for draw in batch]
            passed = []
            vectors = self._smallest_basis(training)
        projected = project(self.system, vectors, self.product @ vectors)
        rules = self._quadrature(projected, vectors, training[-_BATCH:] + passed)
        error = self._worst(_always(_with_rules(projected, rules)), passed)
        limit = self._limit(vectors) or "draws"
        if rules and error > tolerance >= self._worst(self._projector(vectors), passed):
            limit = "quadrature"
        return ReducedBasis(vectors, rules, error, len(training), len(passed), limit)

    def _limit(self, vectors: Array) -> str | None:
        """Return what keeps this basis from growing, if anything does."""
        if vectors.shape[1] + self.system.second_order >= self.settings.max_states:
            return "states"
        return "system" if vectors.shape[1] >= 0.8 * self.system.states else None

    def _solve(self, parameters: Array) -> _Draw:
        local = reference(self.system, parameters, self.workload, self.settings.tolerance / 5)
        snapshots = local.basis @ principal_directions(local.snapshots, None)
        mass = self.system.M
        if mass and not mass.constant and not self.system.initial_covariance.zero:
            # The initial belief is projected with the median's mass matrix, not with this one.
            solver = self.system.factorize(self.product)
            snapshots = np.hstack([snapshots, 0.1 * solver.solve(mass.at(parameters) @ snapshots)])
        return _Draw(parameters, local.responses, snapshots)

    def _projector(self, vectors: Array) -> Callable[[Array], System]:
        dual = self.product @ vectors
        if not any(term.size > _FEW_POINTS for term in _field_terms(self.system).values()):
            return _always(project(self.system, vectors, dual))
        return lambda parameters: project(self.system.at(parameters), vectors, dual)

    def _worst(self, small: Callable[[Array], System], draws: list[_Draw]) -> float:
        return max(self.map(lambda draw: self._error(small(draw.parameters), draw), draws))

    def _error(self, small: System, draw: _Draw) -> float:
        matrices = small.evaluate(draw.parameters[None])
        if not matrices.finite:
            return np.inf
        responses, _ = respond(matrices, self.workload, draw.responses.discount)
        duration = self.workload.step * self.workload.samples
        full, reduced = draw.responses.rates * duration, responses.rates * duration
        if (full[0] < -1e-6 and reduced[0] > 0) or (full > 0.2).sum() > (reduced > 0).sum():
            return np.inf  # stability and the unstable modes are kept, whatever the outputs show
        return draw.responses.error(responses)

    def _candidates(self) -> Array:
        """Return orthonormal vectors in the order of their importance."""
        start, product = self.start, self.product
        if not self.system.second_order:
            return np.hstack([start, new_directions(self.modes, start, product)])
        shapes = principal_directions(shapes_of(self.modes, product), displacement_product(product))
        return paired(np.hstack([shapes_of(start, product), shapes]), product)

    def _smallest_basis(self, training: list[_Draw]) -> Array:
        """Take leading modes until every training draw is well within the tolerance."""
        vectors, unit = self._candidates(), 2 if self.system.second_order else 1
        vectors = vectors[:, : max(self.settings.max_states // unit, 1) * unit]
        most, projector = vectors.shape[1], self._projector(vectors)
        size = min(unit * (self.start.shape[1] + 1), most)

        def size_needed(draw: _Draw) -> int:
            wide, trial = projector(draw.parameters).at(draw.parameters), size
            while trial < most:
                leading = np.eye(most, trial)
                if (
                    self._error(project(wide, leading, leading), draw)
                    <= 0.7 * self.settings.tolerance
                ):
                    break
                trial += unit * (1 + trial // (16 * unit))
            return min(trial, most)

        for first in reversed(range(0, len(training), _BATCH)):
            size = max(self.map(size_needed, training[first : first + _BATCH]))
        return np.ascontiguousarray(vectors[:, :size])

    def _quadrature(self, projected: System, vectors: Array, solved: list[_Draw]) -> Rules:
        terms = {k: t for k, t in _field_terms(projected).items() if t.size > _FEW_POINTS}
        if not terms:
            return {}
        # Test with states like the snapshots, and a little of every basis vector besides.
        sizes = np.sqrt(np.einsum("ij,ij->j", self.modes, self.energy @ self.modes))
        typical = vectors.T @ (self.product @ self.modes) / np.sqrt(sizes * sizes[0])
        energies = np.einsum("ij,ij->j", vectors, self.energy @ vectors)
        mix = np.hstack([typical, np.diag(0.02 / np.sqrt(energies))])
        samples = self.system.parameters.sample(256, self.random)
        fits = {}
        for key, term in terms.items():
            name = key.split()[0]
            left = np.eye(term.left.shape[1]) if name == "C" else mix
            right = mix if name in ("M", "A", "C") else np.eye(term.right.shape[1])
            fits[key] = QuadratureFit(term, samples, left, right)

        # A rule that suits a few draws may miss a narrow source elsewhere, so it meets many more.
        exact, tolerance = self._projector(vectors), self.settings.tolerance

        def without_rules(parameters: Array) -> _Draw:
            matrices = exact(parameters).evaluate(parameters[None])
            return _Draw(parameters, respond(matrices, self.workload)[0])

        fresh = self.system.parameters.sample(_TRIALS_PER_DRAW * len(solved), self.random)
        trials, reached = self.map(without_rules, list(fresh)), self._worst(exact, solved)
        allowed = tolerance if reached < tolerance else reached + tolerance / 4
        for residual in 10.0 ** -np.arange(2, 7.1, 0.5):
            rules = {key: fit.refine(residual) for key, fit in fits.items()}
            small = _always(_with_rules(projected, rules))
            if (
                self._worst(small, solved) <= allowed
                and self._worst(small, trials) <= tolerance / 4
            ):
                return rules
        # Every point is then summed, where that is merely slow.
        return {key: rule for key, rule in rules.items() if not _affordable(terms[key])}


def _always(system: System) -> Callable[[Array], System]:
    return lambda _: system


def _suits(rule: tuple[Array, Array], term: FieldTerm | None, parameters: Array) -> bool:
    if term is None or rule[0].max() >= term.size:
        return False
    exact, sampled = (dense(each.at(parameters)) for each in (term, term.at_points(*rule)))
    return bool(np.linalg.norm(sampled - exact) < 0.05 * np.linalg.norm(exact))


def _affordable(term: FieldTerm) -> bool:
    return term.size * term.left.shape[1] * term.right.shape[1] <= STACK_ENTRIES


def _energy_product(system: System, mass: Matrix, workload: Workload) -> Matrix:
    """Return an inner product that also counts gradients, where the system offers one."""
    if system.field is None or system.states != len(system.field.free):
        return mass
    A = system.A.at(system.parameters.median())
    off_diagonal = (A + A.T) / 2
    off_diagonal.setdiag(0)
    # A graph Laplacian with the stiffness's couplings is semi-definite even if A is unstable.
    laplacian = -abs(off_diagonal)
    laplacian.setdiag(abs(off_diagonal).sum(axis=1))
    return mass + workload.step * laplacian


def _field_terms(system: System) -> dict[str, FieldTerm]:
    """Key each term by its matrix and its place among that matrix's field terms."""
    found: dict[str, FieldTerm] = {}
    for name in _MATRICES:
        terms = getattr(getattr(system, name), "terms", ())
        fields = [term for term in terms if isinstance(term, FieldTerm)]
        found |= {f"{name} {place}": term for place, term in enumerate(fields)}
    return found


def _with_rules(system: System, rules: Rules) -> System:
    terms = _field_terms(system)
    sampled = {id(terms[key]): terms[key].at_points(*rule) for key, rule in rules.items()}
    changes: dict[str, Any] = {}
    for name in {key.split()[0] for key in rules}:
        matrix: ParametricMatrix = getattr(system, name)
        changes[name] = replace(matrix, terms=tuple(sampled.get(id(t), t) for t in matrix.terms))
    return replace(system, **changes)
