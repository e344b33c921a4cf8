"""The outcome of a reduction: a basis, and few quadrature points to stand for the mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.reduction.companions import Projector
from dtwin_pde.discretization.reduction.projection import Projection
from dtwin_pde.discretization.reduction.reduced_terms import ReducedTerms
from dtwin_pde.systems.parametric import FieldTerm, ParametricMatrix, dense
from dtwin_pde.systems.system import System

Rules = dict[str, tuple[Array, Array]]
"""The points and scales of an empirical quadrature, for each term that has one."""

USELESS_SHARE = 0.8  # of the system's states, from which a basis saves nothing
_MATRICES = ("M", "A", "B", "F", "C", "initial_mean", "G_rate")
_SUITS = 0.05  # a rule for other points is off by far more

ADVICE = {
    "states": "It stopped at reduction.max_states: raise that, or narrow the prior.",
    "system": "It needs most of the system's states: set reduction.tolerance = 0, or raise it.",
    "draws": "Its budget of training draws was spent: narrow the prior, or raise the tolerance.",
    "quadrature": "A coefficient in both σ and x could not be sampled at few enough points: narrow "
    "the prior of its parameters, or write it as a sum of (parameters) * (function of x).",
    "points": "A nonlinear term could not be sampled at few enough points: narrow the prior, the "
    "initial belief or control.limits, or raise the tolerance.",
    "blow-up": "Its training trajectories blew up at once, so it could not be validated: narrow "
    "the prior or the initial belief, or widen control.limits.",
    "unknown": "Narrow the prior, or raise reduction.max_states.",
}
"""What to do about a missed tolerance, for each limit that can stop a reduction."""


@dataclass(frozen=True)
class ReducedBasis:
    """The outcome. `error` is the largest on `validated` draws that did not shape the basis.

    `limit` is the key in `ADVICE` of what stopped it, if it has missed its tolerance. The rules of
    `version` 1 count the points of a boundary in another way. `vectors` span differential
    unknowns. `tests` are the test vectors, if they are not the same.

    For a nonlinear system, `followers` span what its loads do to algebraic unknowns, and the two
    rows of `reach` are the least and the greatest (u, 1, d, z) that it was trained on.
    """

    vectors: Array
    rules: Rules
    error: float
    trained: int
    validated: int
    limit: str = "unknown"
    version: int = 2
    tests: Array | None = None
    followers: Array | None = None
    reach: Array | None = None

    def projection(self, system: System, *, fields: bool = True) -> Projection:
        return Projector(system, fields=fields).onto(self.vectors, self.tests, self.followers)

    def apply(self, system: System, projection: Projection | None = None) -> System:
        projection = projection or self.projection(system)
        projected = projection.apply(replace(system, nonlinear=None))
        if system.nonlinear:
            nonlinear = ReducedTerms(system, projection).under(self.rules)
            projected = replace(projected, nonlinear=nonlinear)
        rules, terms, median = self.rules, field_terms(projected), system.parameters.median()
        if self.version == 1:
            rules = {
                key: rule for key, rule in rules.items() if _suits(rule, terms.get(key), median)
            }
        return with_rules(projected, rules)


def field_terms(system: System) -> dict[str, FieldTerm]:
    """Key each term by its matrix and its place among that matrix's field terms."""
    found: dict[str, FieldTerm] = {}
    for name in _MATRICES:
        terms = getattr(getattr(system, name), "terms", ())
        fields = [term for term in terms if isinstance(term, FieldTerm)]
        found |= {f"{name} {place}": term for place, term in enumerate(fields)}
    return found


def with_rules(system: System, rules: Rules) -> System:
    """Apply those of the rules that are for its matrices."""
    terms = field_terms(system)
    rules = {key: rule for key, rule in rules.items() if key.split()[0] in _MATRICES}
    sampled = {id(terms[key]): terms[key].at_points(*rule) for key, rule in rules.items()}
    changes: dict[str, Any] = {}
    for name in {key.split()[0] for key in rules}:
        matrix: ParametricMatrix = getattr(system, name)
        changes[name] = replace(matrix, terms=tuple(sampled.get(id(t), t) for t in matrix.terms))
    return replace(system, **changes)


def _suits(rule: tuple[Array, Array], term: FieldTerm | None, parameters: Array) -> bool:
    if term is None or rule[0].max() >= term.size:
        return False
    exact, sampled = (dense(each.at(parameters)) for each in (term, term.at_points(*rule)))
    return bool(np.linalg.norm(sampled - exact) < _SUITS * np.linalg.norm(exact))
