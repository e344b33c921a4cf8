"""Dirichlet values that follow the inputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, about
from dtwin_pde.fem.devices import boundary_facets, check_finite
from dtwin_pde.fem.functions import interpolation
from dtwin_pde.fem.geometry import on_axis
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.coordinates import AXES, parse_in_space
from dtwin_pde.systems.devices import Actuator
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.expressions import parse
from dtwin_pde.systems.factoring import product, separate
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.parts import components_of, each_of, flat_component
from dtwin_pde.systems.written import Entry


@dataclass(frozen=True)
class Prescribed:
    """An input that multiplies a column of values, which the space already marks as fixed."""

    name: str
    values: ParametricMatrix


def prescribe(
    space: Space, actuators: Sequence[Actuator], given: ParametricMatrix, parameters: Parameters
) -> tuple[list[ParametricMatrix], ParametricMatrix]:
    """Fix the actuators' boundaries. Return their columns, and what remains of the `given` values.

    Values on the same facets add up. Where boundaries only touch, a sum would be a spike: there two
    actuators share a node by their facets, and an actuator takes it from a given condition.
    """
    if not actuators:
        return [], given
    covers, columns = [], []
    for actuator in actuators:
        with about(f"actuator {actuator.name!r}"):
            profile = _profile(space, actuator)
            covers.append(_cover(space, actuator, list(profile)))
            with about("dirichlet"):
                rows = np.unique(covers[-1].indices)
                columns.append(_values(space, profile, actuator.gain, rows, parameters))
                check_finite(columns[-1], parameters)
    union: Matrix = 1.0 * (sum(covers[1:], start=covers[0]) > 0)
    counts = union.sum(axis=0)
    shares = [cover.sum(axis=0) / np.maximum(counts, 1) for cover in covers]
    remaining = np.where(_touching(space, union), 0.0, 1.0)
    space.fixed |= counts > 0
    return list(map(_scaled_rows, columns, shares)), _scaled_rows(given, remaining)


def repeated(space: Space, lift: ParametricMatrix) -> ParametricMatrix:
    """Copy Dirichlet values to their periodic partners, where those have none of their own."""
    followers, joins = np.flatnonzero(space.held & ~space.fixed), space.joins
    if not len(followers):
        return lift
    sources = np.arange(space.size)
    sources[joins.leaders[space.fixed]] = np.flatnonzero(space.fixed)
    sources = sources[joins.leaders[followers]]
    entries = joins.signs[followers] * joins.signs[sources], (sources, followers)
    copy = sparse.csr_array(entries, shape=(space.size, space.size))
    return lift + lift.rows_by(copy)


def _profile(space: Space, actuator: Actuator) -> dict[int, Entry]:
    """Return the entry of each component that the actuator sets."""
    given = actuator.dirichlet
    if not np.ndim(np.array(given, dtype=object)):
        component = flat_component(space.parts, actuator.subspace, actuator.component)
        basis = space.basis(component)
        mirrored = [
            k
            for k in basis.components
            if np.array_equal(basis.dofs_of(k), basis.dofs_of(component))
        ]
        value = 1.0 if given is True else each_of(given, 1)[0]
        return dict.fromkeys(mirrored if basis.symmetric else [component], value)
    if actuator.component:
        raise InputError("give a component, or a dirichlet value for each component, not both")
    components = components_of(space.parts, actuator.subspace)
    with about("dirichlet"):
        return dict(zip(components, each_of(given, len(components)), strict=True))


def _cover(space: Space, actuator: Actuator, components: list[int]) -> Matrix:
    facets = boundary_facets(space, actuator, inner_allowed=True)
    if on_axis(space.domain, space.geometry, facets).any():
        raise InputError("its boundary reaches along radius 0, which takes no condition")
    if not all(len(space.basis(component).on_facets(facets)) for component in components):
        raise InputError(
            "a discontinuous element has no values on the boundary to prescribe; impose them "
            "weakly, and give the input's terms as a form"
        )
    return space.facet_values(facets, components)


def _values(
    space: Space, profile: dict[int, Entry], gain: Entry, rows: Array, parameters: Parameters
) -> ParametricMatrix:
    place, terms = sparse.eye_array(space.size, format="csr")[:, rows], []
    factor = parse(gain, parameters.symbols)
    for component, entry in profile.items():
        expression = parse_in_space(entry, space.domain.axes, parameters.symbols)
        pairs = separate(expression, AXES)
        if pairs is None:
            raise InputError("write the value as a sum of (parameters) * (function of x, y, z)")
        points, matrix = interpolation(space).needed(component, rows)
        for amplitude, shape in pairs:
            values = np.broadcast_to(
                shape.evaluate(dict(zip(AXES, points.T, strict=True))), len(points)
            )
            if not np.isfinite(values).all():
                where = points[np.argmin(np.isfinite(values)), : len(space.domain.axes)]
                raise InputError(f"{entry!r} is not finite at {where.tolist()}")
            column = sparse.csr_array(place @ (matrix @ values[:, None]))
            terms.append(scaled(column, product(factor, amplitude), parameters))
    return ParametricMatrix.of((space.size, 1), terms)


def _touching(space: Space, cover: Matrix) -> Array:
    """Mark the fixed values on the rim of a cover that belong to a condition outside it."""
    inside = cover.sum(axis=0)
    around = space.facet_values(space.domain.exterior, range(space.components))
    rim = (inside > 0) & ((around - around.multiply(cover)).sum(axis=0) > 0)
    touching = np.zeros(space.size, dtype=bool)
    for component in range(space.components):
        own = space.values_of([component]) & (inside > 0)
        given = cover @ (1.0 * (own & space.fixed & ~rim)) > 0
        loose = cover @ (1.0 * (own & ~space.fixed)) > 0
        if loose.any():
            touching |= own & rim & ~(cover.T @ (1.0 * (given & ~loose)) > 0)
    return touching


def _scaled_rows(matrix: ParametricMatrix, factors: Array) -> ParametricMatrix:
    return matrix.rows_by(sparse.diags_array(factors, format="csr"))
