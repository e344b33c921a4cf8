"""A system's nonlinear terms under one projection, with nothing left that follows the mesh."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.reduction.polynomials import polynomials, projected_exactly
from dtwin_pde.discretization.reduction.projection import Projection
from dtwin_pde.systems.nonlinear_terms import NonlinearTerm, PointTerm
from dtwin_pde.systems.nonlinearity import Nonlinearity, NonlinearSum
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.system import System

_FEW_POINTS = 16  # so few are cheaper to sum than to thin


class Unsampled(NamedTuple):
    """A term at full order that needs a quadrature. It becomes left' · term(right · q)."""

    term: PointTerm
    source: NonlinearSum
    left: Matrix
    right: Matrix


class ReducedTerms:
    """Polynomials of degree 2 are projected exactly, and the others on the points of a rule.

    Attributes:
        unsampled: those others, keyed by "loads" or "readings" and their place in that sum.
    """

    def __init__(self, system: System, projection: Projection) -> None:
        assert system.nonlinear is not None
        self._nonlinear = system.nonlinear
        self._exact: dict[str, list[NonlinearTerm]] = {}
        self.unsampled: dict[str, Unsampled] = {}
        lefts = {"loads": projection.test, "readings": np.eye(len(system.outputs))}
        for name, left in lefts.items():
            if source := getattr(system.nonlinear, name):
                self._sort(name, source, left, _widened(source, projection.trial))

    def under(self, rules: Mapping[str, tuple[Array, Array]]) -> Nonlinearity:
        """A term without a rule keeps all its points."""
        terms = {name: list(exact) for name, exact in self._exact.items()}
        for key, (term, _, left, right) in self.unsampled.items():
            sampled = term.at_points(*rules[key]) if key in rules else term
            terms[key.split()[0]].append(sampled.transformed(left, right))
        loads, readings = self._nonlinear.loads, self._nonlinear.readings
        return replace(
            self._nonlinear,
            loads=loads and replace(loads, terms=tuple(terms["loads"])),
            readings=readings and replace(readings, terms=tuple(terms["readings"])),
        )

    def _sort(self, name: str, source: NonlinearSum, left: Matrix, right: Matrix) -> None:
        exact = self._exact[name] = []
        for place, term in enumerate(source.terms):
            if not isinstance(term, PointTerm) or term.points <= _FEW_POINTS:
                exact.append(term.transformed(left, right))
            elif parts := polynomials(term):
                exact += projected_exactly(parts, left, right)
            else:
                self.unsampled[f"{name} {place}"] = Unsampled(term, source, left, right)


def _widened(source: NonlinearSum, trial: Matrix) -> Array:
    """The terms read the state, and then what is lifted from the forcing."""
    first = source.terms[0]
    unknowns = (first.reads if isinstance(first, PointTerm) else first.tensor).shape[-1]
    return linalg.block_diag(dense(trial), np.eye(unknowns - trial.shape[0]))
