"""Where the coefficients and the data of a scalar PDE use its state."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy.spatial import KDTree

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about
from dtwin_pde.fem.degrees import by_degree, simplified, substituted, symbol, total
from dtwin_pde.fem.equation import WeakTerm
from dtwin_pde.fem.functions import interpolation
from dtwin_pde.fem.integrands import in_scalars, monomials
from dtwin_pde.fem.point_terms import PointIntegral, point_terms
from dtwin_pde.fem.requirements import Requirement, at_points
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.tensors import check_definite
from dtwin_pde.systems.coefficients import FieldCoefficient
from dtwin_pde.systems.expressions import Expression, number
from dtwin_pde.systems.factoring import ONE, ZERO
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.signal_uses import signals_in

_USUAL_NAMES = ("T", "c", "C", "theta", "state")
_CHECKED_PLACES = 5  # from the lowest initial value to the highest


@contextmanager
def explaining_state(names: tuple[str, ...]) -> Iterator[None]:
    """Say how to use the state, if it has no name and an unknown one looks like it."""
    try:
        yield
    except InputError as error:
        if not names and any(f"unknown name {name!r}" in str(error) for name in _USUAL_NAMES):
            error.args = (f"{error} To use the state, name it in pde.state.",)
        raise


class Summand(NamedTuple):
    """∫ coefficient · integrand, on the side of the stiffness."""

    coefficient: Expression
    integrand: Any
    entities: Array
    facets: bool


class StateTerms:
    """Takes the linear part out of each term, and keeps the others until `finish`.

    Only then is it known whether a term that signals scale is a matrix, as in a linear system.
    With `keeps_all`, no part is taken out, as a capacity that uses the state needs.
    """

    def __init__(self, space: Space, parameters: Parameters, name: str | None, mean: Any) -> None:
        self._space, self._parameters, self._mean = space, parameters, mean
        self.names: tuple[str, ...] = () if name is None else (name,)
        self._nonlinear: list[Summand] = []
        self._timed: list[Summand] = []
        self._linear = name is None
        self.keeps_all = False

    def used_in(self, *expressions: Expression) -> bool:
        return any(not each.names.isdisjoint(self.names) for each in expressions)

    def folded(self, expression: Expression) -> Expression:
        """Put in the known parameters, since one that is 0 may switch a nonlinear term off."""
        if not self.used_in(expression):
            return expression
        return substituted(expression, {n: number(v) for n, v in self._parameters.known.items()})

    def matrix(self, summand: Summand) -> ParametricMatrix:
        """Return the linear part, for an integrand that is bilinear."""
        if self.keeps_all:
            self._nonlinear.append(summand)
            summand = summand._replace(coefficient=ZERO)
        elif not self._linear:
            parts = by_degree(summand.coefficient, (), self.names)
            free = by_degree(parts.free, (), self._parameters.signals)
            self._nonlinear.append(summand._replace(coefficient=parts.rest))
            self._timed.append(summand._replace(coefficient=free.rest))
            summand = summand._replace(coefficient=free.free)
        space, (coefficient, integrand, entities, facets) = self._space, summand
        if coefficient == ZERO:
            return ParametricMatrix((space.size, space.size))
        integral = space.integral(integrand, entities, facets=facets)
        return integral.matrix(coefficient, self._parameters)

    def load(
        self, expression: Expression, entities: Array, *, facets: bool
    ) -> tuple[Expression, ParametricMatrix]:
        """Return the part that is free of the state, and the stiffness of the linear part."""
        u, v = self._space.trial, self._space.test
        parts = by_degree(expression, self.names)
        self._nonlinear.append(Summand(simplified("negate", parts.nonlinear), v, entities, facets))
        slope = substituted(simplified("negate", parts.linear), dict.fromkeys(self.names, ONE))
        return parts.free, self.matrix(Summand(slope, u * v, entities, facets))

    def inflow(self, neumann: Expression, transfer: Expression, ambient: Expression) -> Expression:
        excess = total(ambient, simplified("negate", symbol(self.names[0])))
        return total(neumann, simplified("*", transfer, excess))

    def finish(self) -> tuple[ParametricMatrix, list[WeakTerm]]:
        """Return what is missing from the stiffness, and the nonlinear terms."""
        nothing = ParametricMatrix((self._space.size, self._space.size))
        if all(summand.coefficient == ZERO for summand in self._nonlinear):
            self._linear = True
            return sum(map(self.matrix, self._timed), start=nothing), []
        integrals, signals = (
            self._integrals(self._nonlinear + self._timed),
            self._parameters.signals,
        )
        return nothing, [t for each in integrals for t in point_terms(self._space, each, signals)]

    def _integrals(self, summands: list[Summand]) -> Iterator[PointIntegral]:
        """Yield them as loads, one integral for each set of cells or facets."""
        space, groups = self._space, dict[tuple[bytes, bool], list[Summand]]()
        for summand in (each for each in summands if each.coefficient != ZERO):
            groups.setdefault((summand.entities.tobytes(), summand.facets), []).append(summand)
        x = dict(zip(space.domain.axes, ufl.SpatialCoordinate(space.domain.mesh), strict=False))
        for group in groups.values():
            names, loads = {space.trial: self.names[0]}, dict[Any, Expression]()
            for coefficient, integrand, _, _ in group:
                for (test, trial), scalar in monomials(in_scalars(integrand)).items():
                    term = simplified("*", number(-float(scalar)), coefficient)
                    if trial is not None:
                        name = names.setdefault(trial, f"slope {len(names)}")
                        term = simplified("*", term, symbol(name))
                    loads[test] = total(loads.get(test, ZERO), term)
            where = space.integral(space.test, group[0].entities, facets=group[0].facets)
            variables = {name: entry for entry, name in names.items()}
            yield PointIntegral(where.places, where.rule, loads, variables, x, space.weight)

    def at_points(self, expression: Expression, points: Array) -> FieldCoefficient:
        """Return a coefficient at the points, with the state at its initial mean."""
        values = at_points(expression, self._parameters, points)
        if not self.used_in(expression):
            return values
        return replace(values, fields={**values.fields, self.names[0]: self._initially(points)})

    def check(self, wanted: Requirement) -> None:
        """A diffusion may vanish with the state, as that of a porous medium does."""
        if signals_in(wanted.expression, self._parameters):
            return
        needed = "non-negative" if wanted.needed == "positive" else wanted.needed
        for label, state, point in self._samples(wanted.points):
            with about(label):
                expression = substituted(wanted.expression, state)
                replace(wanted, expression=expression, points=point, needed=needed).check()

    def check_definite(self, tensor: list[list[Expression]], points: Array) -> None:
        for i, j in itertools.combinations(range(len(tensor)), 2):
            if self.used_in(tensor[i][j], tensor[j][i]) and tensor[i][j] != tensor[j][i]:
                raise InputError("must be symmetric: write both entries of a pair alike")
        if signals_in(tensor, self._parameters):
            return
        for label, state, point in self._samples(points):
            with about(label):
                rows = [[substituted(entry, state) for entry in row] for row in tensor]
                check_definite(rows, self._parameters, point)

    def _samples(self, points: Array) -> Iterator[tuple[str, dict[str, Expression], Array]]:
        """Yield a label, a value of the state, and a point where it starts from that."""
        name, values = self.names[0], self._initially(points)
        ranks = np.linspace(0, len(points) - 1, _CHECKED_PLACES).astype(int)
        for k in np.unique(np.argsort(values, kind="stable")[ranks]):
            label = f"where the initial mean is {name} = {values[k]:.4g}"
            yield label, {name: number(float(values[k]))}, points[[k]]

    def _initially(self, points: Array) -> Array:
        tree, values = self._start
        return values[tree.query(points)[1]]

    @cached_property
    def _start(self) -> tuple[KDTree, Array]:
        space, parameters = self._space, self._parameters
        with about("initial.mean"):
            column = interpolation(space).column(self._mean, parameters, np.arange(space.size))
        return KDTree(space.places), column.at(parameters.median()).toarray()[:, 0]
