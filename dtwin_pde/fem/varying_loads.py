"""Loads that time or a disturbance scales, as terms of a nonlinear system."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.degrees import by_degree, substituted, symbol, total
from dtwin_pde.fem.nonlinear_export import forcing_name
from dtwin_pde.systems.coefficients import FieldCoefficient, ScalarCoefficient
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.factoring import ONE, ZERO, product
from dtwin_pde.systems.nonlinear_terms import PointTerm
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import FieldTerm, ParametricMatrix, ScaledTerm, Term
from dtwin_pde.systems.signal_uses import signals_in


class Load(NamedTuple):
    """tests' · weight, times one entry of (u, 1, d). `tests` has a row for each point."""

    column: int
    weight: Expression
    tests: Matrix
    fields: Mapping[str, Array]


def without_signals(
    G: ParametricMatrix, parameters: Parameters, disturbances: Sequence[str]
) -> tuple[ParametricMatrix, list[PointTerm]]:
    """Split the matrix of (u, 1, d). A load of fixed shape needs only a single point."""
    size, width = G.shape
    constant = width - 1 - len(disturbances)
    columns = {name: constant + 1 + k for k, name in enumerate(disturbances)}
    additive = columns.keys() & {*parameters.signals}
    kept, terms = [term for term in G.terms if not signals_in(term, parameters)], []
    for load in (e for t in G.terms if signals_in(t, parameters) for e in _loads(t)):
        weight = load.weight
        if load.column != constant:
            weight = product(weight, symbol(forcing_name(load.column)))
        elif not load.fields:
            parts = by_degree(weight, additive, {*parameters.signals} - additive)
            for name in sorted(additive & parts.linear.names):
                unit = {each: ONE if each == name else ZERO for each in additive}
                shape = load.tests.T @ sparse.eye_array(1, width, k=columns[name], format="csr")
                kept.append(scaled(shape, substituted(parts.linear, unit), parameters))
            weight = total(parts.free, parts.nonlinear)
        if weight != ZERO:
            terms.append(PointTerm((weight,), (), sparse.csr_array((0, size)), *load[2:]))
    return ParametricMatrix.of(G.shape, kept), terms


def at_nodes(G: ParametricMatrix) -> Iterator[PointTerm]:
    """Yield all of G (u, 1, d) as terms in which each point loads a few nodes only."""
    for column, weight, tests, known in (load for term in G.terms for load in _loads(term)):
        if not known:
            tests = sparse.diags_array(tests.toarray()[0], format="csr")
        expression = product(weight, symbol(forcing_name(column)))
        term = PointTerm((expression,), (), sparse.csr_array((0, G.shape[0])), tests, known)
        chosen = np.flatnonzero(abs(tests).sum(axis=1))
        yield term.at_points(chosen, np.ones(len(chosen)))


def _loads(term: Term) -> Iterator[Load]:
    if isinstance(term, ScaledTerm):
        weight, shapes = _written(term.weight)[0], sparse.csr_array(term.matrix.T)
        for column in np.flatnonzero(abs(shapes).sum(axis=1)):
            yield Load(int(column), weight, shapes[[column]], {})
        return
    assert isinstance(term, FieldTerm)
    (weight, known), cells = _written(term.coefficient), len(term.local)
    right = sparse.csc_array(term.right)
    for column in np.flatnonzero(abs(right).sum(axis=0)):
        blocks = (term.local @ right[:, [column]].toarray().reshape(cells, 1, -1, 1))[..., 0]
        diagonal = sparse.bsr_array((blocks, np.arange(cells), np.arange(cells + 1)))
        yield Load(int(column), weight, sparse.csr_array(diagonal.tocsr() @ term.left), known)


def _written(weight: object) -> tuple[Expression, Mapping[str, Array]]:
    """Return a weight as an expression, and the fields in it."""
    if weight is None:
        return ONE, {}
    if isinstance(weight, ScalarCoefficient):
        return weight.expression, {}
    if isinstance(weight, FieldCoefficient):
        return weight.expression, weight.fields
    if not is_dataclass(weight) or [each.name for each in fields(weight)] != ["first", "second"]:
        raise InputError(
            "in a nonlinear model, the load of an actuator whose place is unknown cannot be scaled "
            "by time, a disturbance or the state"
        )
    factors = [_written(getattr(weight, each.name)) for each in fields(weight)]
    return reduce(product, (expression for expression, _ in factors)), factors[0][1]
