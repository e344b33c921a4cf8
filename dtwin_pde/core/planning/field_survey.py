"""What limits on a field need to know of a model. It is found once, for all twins on one basis."""

import hashlib
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary, proxy

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.planning.neighbours import NET, Neighbours, net_of
from dtwin_pde.discretization.elimination import eliminated
from dtwin_pde.discretization.reduction.directions import new_directions, principal_directions
from dtwin_pde.discretization.reduction.field_error import FieldError, field_error
from dtwin_pde.discretization.reduction.lifting import Lifting
from dtwin_pde.discretization.reduction.responses import respond
from dtwin_pde.systems.parametric import ParametricMatrix, dense
from dtwin_pde.systems.steady import initial_state

_DRAWS, _STATES = 4, 2048  # of the parameters, and of the fields whose peaks shape the net
_ANY_STATE = 0.1  # the weight of fields that the small model's responses do not show
_FLATTENING = 0.25  # the power of its size by which a direction is divided, so that weak ones count


class Nodes(NamedTuple):
    """Those of a zone that can move, the net first.

    Attributes:
        errors: their rows of `FieldError.table`.
        start: their initial values, at the prior's median.
    """

    rows: Array
    neighbours: Neighbours
    errors: Array
    start: Array


class FieldSurvey:
    """All values of the field are `matrix` · coordinates.

    Those are the `kept` unknowns of the lifting, and then the weights of the `boundary` shapes.
    """

    def __init__(self, lifting: Lifting, model: Model) -> None:
        assert lifting.system.field is not None
        self._lifting, self._field = proxy(lifting), lifting.system.field
        self._workload, self._operation = model.workload, model.operation
        self._reduced, self._nodes = model.basis is not None, dict[bytes, Nodes]()
        shapes = dense(self._field.spread @ lifting.shapes()[: len(self._field.free)])
        self.kept = np.flatnonzero(shapes.any(axis=0))
        self.boundary = _shapes_of(self._field.boundary_values)
        self.matrix = np.hstack([shapes[:, self.kept], self.boundary])

    def maps(self, lifting: Lifting, weights: ParametricMatrix, parameters: Array) -> Array:
        """`weights` take (1, d) or (1, d, u) to those of the boundary shapes."""
        unknowns, fixed = lifting.unknowns(parameters), weights.batch(parameters)
        maps = np.zeros((max(len(unknowns), len(fixed)), self.matrix.shape[1], unknowns.shape[2]))
        known = maps.shape[2] - lifting.system.G.shape[1]
        maps[:, : len(self.kept)] = unknowns[:, self.kept]
        maps[:, len(self.kept) :, known : known + fixed.shape[2]] = fixed
        return maps

    @cached_property
    def error(self) -> FieldError | None:
        if not self._reduced:
            return None
        return field_error(self._lifting, self._workload, self._operation)

    def nodes(self, reading: Matrix) -> Nodes:
        parts = reading.indptr, reading.indices, reading.data
        key = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
        if key not in self._nodes:
            self._nodes[key] = self._arranged(reading[np.isnan(reading @ self._field.fixed)])
        return self._nodes[key]

    def _arranged(self, reading: Matrix) -> Nodes:
        rows, sizes = reading @ self.matrix, abs(reading)
        points = sizes @ self._field.places / sizes.sum(axis=1)[:, None]
        order, random = np.arange(len(rows)), np.random.default_rng(0)
        if len(rows) > NET:
            net, shuffled = net_of(rows, points, self._plausible(rows)), random.permutation(order)
            order = np.append(net, shuffled[~np.isin(shuffled, net)])
        table = self.error.table if self.error else np.empty((reading.shape[1], 0))
        start = reading[order] @ self._start()
        return Nodes(rows[order], Neighbours(points[order]), sizes[order] @ table, start)

    def _start(self) -> Array:
        system = self._lifting.system
        median = system.completed(system.parameters.median())
        return self._field.at(median).values(initial_state(system, median), np.ones(1))

    def _plausible(self, rows: Array) -> Array:
        """Return coordinates that mix the small model's responses at random."""
        lifting, random, gram = self._lifting, np.random.default_rng(0), rows.T @ rows
        system, weights = lifting.system, self._field.boundary_values.rows_by(self.boundary)
        small, groups = eliminated(replace(lifting.projected, nonlinear=None)), []
        draws = system.parameters.sample(_DRAWS if self._reduced else 1, random)
        for draw in system.completed(draws):
            matrices, maps = small.evaluate(draw[None]), self.maps(lifting, weights, draw[None])[0]
            if matrices.finite:
                seen, (state, forcing) = (
                    respond(matrices, self._workload)[1],
                    np.hsplit(maps, [small.states]),
                )
                groups += [state @ seen.reached, state @ seen.scattered(), forcing]
        sizes = [np.sqrt(abs(np.vdot(group, gram @ group))) for group in groups]
        groups = [
            each / size for each, size in zip(groups, sizes, strict=True) if 0 < size < np.inf
        ]
        anything = _ANY_STATE * np.eye(len(gram)) / np.sqrt(gram.trace() or 1.0)
        shapes = principal_directions(np.hstack([*groups, anything]), gram)
        shapes /= np.einsum("ij,ij->j", shapes, gram @ shapes) ** (_FLATTENING / 2)
        return random.normal(size=(_STATES, shapes.shape[1])) @ shapes.T


_surveys: WeakKeyDictionary[Lifting, FieldSurvey] = WeakKeyDictionary()


def survey_of(lifting: Lifting, model: Model) -> FieldSurvey:
    """A model that knows the parameters has that of the model which it came from."""
    if lifting.origin not in _surveys:
        _surveys[lifting.origin] = FieldSurvey(lifting.origin, model)
    return _surveys[lifting.origin]


def _shapes_of(values: ParametricMatrix) -> Array:
    """Return orthonormal columns that span the Dirichlet values for all parameters."""
    none, plain = np.empty((values.shape[0], 0)), sparse.eye_array(values.shape[0], format="csr")
    columns = np.hstack([none, *(matrix for term in values.terms for matrix in term.stack())])
    return new_directions(columns, none, plain)
