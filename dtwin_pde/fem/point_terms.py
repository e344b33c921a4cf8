"""Integrals that are not linear in the field, as sums over their quadrature points."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.degrees import by_degree, substituted, total
from dtwin_pde.fem.equation import WeakTerm
from dtwin_pde.fem.quadrature_points import QuadraturePoints
from dtwin_pde.fem.quadrature_rules import Rule
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.expressions import Expression, number
from dtwin_pde.systems.factoring import ZERO
from dtwin_pde.systems.nonlinear_terms import PointTerm
from dtwin_pde.systems.parameters import TIME


@dataclass(frozen=True)
class PointIntegral:
    """The load  ∫ weight · Σ expression · (its entry of the test function).

    Attributes:
        places: as for `QuadraturePoints`.
        variables: the entries of the trial function that names in the expressions stand for.
        fields: likewise, UFL scalars that are known.
    """

    places: Array
    rule: Rule
    expressions: Mapping[Any, Expression]
    variables: Mapping[str, Any]
    fields: Mapping[str, Any]
    weight: Any = None


def point_terms(space: Space, integral: PointIntegral, signals: Collection[str]) -> list[WeakTerm]:
    """Return the part of degree 2, which a reduction can keep exactly, and the rest."""
    if not len(integral.places) or not integral.expressions:
        return []
    names = frozenset().union(*(each.names for each in integral.expressions.values()))
    variables = {name: entry for name, entry in integral.variables.items() if name in names}
    scalars = {name: scalar for name, scalar in integral.fields.items() if name in names}
    entries = [*variables.values(), *integral.expressions]
    _check_size(space, integral, len(entries))
    points = QuadraturePoints(space.functions, integral.places, integral.rule)
    weights, values = points.weighted_values(list(scalars.values()), integral.weight)
    if not all(np.isfinite(each).all() for each in (weights, *values)):
        raise InputError("a coefficient of a nonlinear term is not finite everywhere on the mesh")
    rows, fields = points.rows(entries), dict(zip(scalars, values, strict=True))
    # A second derivative of a linear element is 0, for one.
    fixed = {name: ZERO for name, entry in variables.items() if not rows[entry].nnz}
    fixed |= {name: number(float(f[0])) for name, f in fields.items() if not np.ptp(f)}
    parts = {
        test: by_degree(substituted(expression, fixed), {*variables, *signals}, {TIME} & {*signals})
        for test, expression in integral.expressions.items()
        if rows[test].nnz
    }
    quadratic = {test: part.quadratic for test, part in parts.items()}
    others = {test: total(part.free, part.linear, part.rest) for test, part in parts.items()}
    terms, scale = [], sparse.diags_array(weights, format="csr")
    for group in (quadratic, others):
        if not (kept := {test: each for test, each in group.items() if each != ZERO}):
            continue
        used = frozenset().union(*(each.names for each in kept.values()))
        read = tuple(name for name in variables if name in used)
        nothing = sparse.csr_array((0, space.size))
        term = PointTerm(
            tuple(kept.values()),
            read,
            sparse.vstack([nothing, *(rows[variables[name]] for name in read)], format="csr"),
            sparse.vstack([scale @ rows[test] for test in kept], format="csr"),
            {name: field for name, field in fields.items() if name in used},
        )
        terms.append(WeakTerm(term, _outer_facets(space, integral)))
    return terms


def _outer_facets(space: Space, integral: PointIntegral) -> Array | None:
    if integral.places.shape[1:] != (2,):
        return None
    cells, sides = integral.places.T
    return space.domain.cell_facets[cells, sides].repeat(len(integral.rule.weights))


def _check_size(space: Space, integral: PointIntegral, entries: int) -> None:
    points = len(integral.places) * len(integral.rule.weights)
    sides = 2 if integral.places.shape[1:] == (4,) else 1
    size = points * entries * sides * space.functions.element.space_dimension
    if size > limits.ARRAY_ENTRIES:
        raise InputError(
            f"the nonlinear terms take {size:,} numbers at their {points:,} quadrature points, and "
            f"the limit is {limits.ARRAY_ENTRIES:,}. Use a coarser mesh or, in a form, a degree "
            f"below {integral.rule.degree}, as in dx(degree=...)."
        )
