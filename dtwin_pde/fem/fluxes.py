"""Sensors of the total flux through a boundary.

Where the value is held, the flux is what the equations of the held values fail to balance. That is
as accurate as the energy, and the gradient at the boundary would not be. Elsewhere the flux is what
the natural condition states.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import basix
import numpy as np
import ufl
from scipy import sparse
from scipy.spatial import KDTree

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.fem.actuation import Actuation, gain_of
from dtwin_pde.fem.basis import Basis
from dtwin_pde.fem.devices import as_column, boundary_facets
from dtwin_pde.fem.equation import Equation, WeakTerm
from dtwin_pde.fem.space import Space, entry
from dtwin_pde.systems.devices import Actuator, Sensor
from dtwin_pde.systems.nonlinear_terms import PointTerm
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.parts import flat_component
from dtwin_pde.systems.signal_uses import signals_in
from dtwin_pde.systems.sparse_solvers import superlu

_ROUND_OFF = 1e-14
_UNBALANCED = 1e-8


def read_flux(
    space: Space, sensor: Sensor, parameters: Parameters, equation: Equation, actuation: Actuation
) -> tuple[ParametricMatrix, ParametricMatrix, list[PointTerm]]:
    """Return columns over all values and over (1, d, u), and terms, which sum to the inflow."""
    component = flat_component(space.parts, sensor.subspace, sensor.component)
    basis, facets = space.basis(component), boundary_facets(space, sensor)
    forced = ParametricMatrix.from_columns(space.size, [equation.loads, actuation.loads])
    column, direct = ParametricMatrix((space.size, 1)), ParametricMatrix((forced.shape[1], 1))
    if basis.element.map_type == basix.MapType.contravariantPiola:
        normal = ufl.FacetNormal(space.domain.mesh)
        outflow = sum(entry(space.test, k) * normal[j] for j, k in enumerate(basis.components))
        return ParametricMatrix.fixed(-space.assembled(outflow, facets, facets=True)), direct, []
    if basis.element.map_type != basix.MapType.identity or basis.symmetric:
        raise InputError("this element has no flux of one component; give the sensor as a form")
    if np.isin(facets, space.joins.facets).any():
        raise InputError("a periodic side is inside the body, and has no flux to read")
    held, test = _held_facets(space, component), np.zeros(space.size)
    if np.isin(facets, held).any():
        if not basis.scalar:
            raise InputError(
                "the flux through a Dirichlet boundary needs an element whose components have "
                "their own unknowns; make it with blocked_element"
            )
        test = _indicator(
            space, component, np.intersect1d(facets, held), np.setdiff1d(held, facets)
        )
        moving = abs(actuation.lift.at(parameters.median())[:, 1:]).sum(axis=1) > 0
        test = _without_rates(space, basis, test, moving, equation, parameters.median())
        column, direct = equation.stiffness.T @ as_column(test), -(forced.T @ as_column(test))
    terms, ones = equation.boundary_terms(facets), as_column(_ones(space, component))
    inflows = _inflows(space, facets, parameters, actuation, dict(terms.actuators))
    column -= terms.stiffness.T @ ones
    direct += ParametricMatrix.from_columns(space.size, [terms.loads, *inflows]).T @ ones
    added = list(_nonlinear_inflows(equation.nonlinear, facets, test, _ones(space, component)))
    if not (column.terms or direct.terms or added):
        raise InputError(
            "nothing flows there: this component has no condition on that boundary, so it is "
            "insulated"
        )
    _check_without_inputs(added, actuation, parameters)
    if names := signals_in([column, direct, added], parameters):
        raise InputError(
            f"the equations near that boundary depend on {', '.join(sorted(names))}, and a "
            "sensor cannot. There, only loads may vary, each as a disturbance times a fixed shape."
        )
    return column, direct, added


def _nonlinear_inflows(
    terms: Sequence[WeakTerm], facets: Array, test: Array, ones: Array
) -> Iterator[PointTerm]:
    """Yield their share in the equations that `test` sums, and in the facets' own condition."""
    for term, own in terms:
        shares = -(term.tests @ test).reshape(-1, term.points)
        if own is not None:
            shares += (term.tests @ ones).reshape(shares.shape) * np.isin(own, facets)
        if len(chosen := np.flatnonzero(shares.any(axis=0))):
            column = sparse.csr_array(shares.reshape(-1, 1))
            yield replace(term, tests=column).at_points(chosen, np.ones(len(chosen)))


def _check_without_inputs(
    terms: Sequence[PointTerm], actuation: Actuation, parameters: Parameters
) -> None:
    """A reading shows the input that acted until the sample, which a nonlinear term never sees."""
    if not terms or not actuation.names:
        return
    driven = actuation.lift.at(parameters.probes(1)[-1])[:, -len(actuation.names) :]
    if any((term.reads @ driven).count_nonzero() for term in terms):
        raise InputError(
            "that flux has a nonlinear term in Dirichlet values that follow an input; use a Robin "
            "condition with a large coefficient"
        )


def check_moving_values(
    space: Space,
    sensor: Sensor,
    parameters: Parameters,
    disturbances: Sequence[str],
    actuation: Actuation,
    notes: Notes,
) -> None:
    """Where the values on its boundary move, a flux is the small difference of large terms.

    A lag would act on one of them only. And a reading shows the disturbances of its own row, though
    just after a step the flux has no bound.
    """
    component = flat_component(space.parts, sensor.subspace, sensor.component)
    if space.basis(component).element.map_type != basix.MapType.identity:
        return
    own = space.facet_values(boundary_facets(space, sensor), [component]).sum(axis=0)
    moved = (own @ abs(actuation.lift.at(parameters.median())))[1:] > 0
    if sensor.lag != 0 and moved.any():
        raise InputError(
            "a flux beside Dirichlet values that follow an input or a disturbance can have no lag; "
            "use a Robin condition with a large coefficient"
        )
    for name in itertools.compress(disturbances, moved):
        notes.add(
            f"steps of {name}",
            f"Sensor {sensor.name} reads a flux beside Dirichlet values that follow {name}. Where "
            f"{name} is held between samples, each change shows as a spike that grows as the mesh "
            'is refined. Fit with time.inputs = "linear", or use a Robin condition, or make it an '
            "actuator with dirichlet = true.",
        )


def _ones(space: Space, component: int) -> Array:
    """Return the values of the field that is 1 in one component."""
    return space.samples(component)[1].sum(axis=1)


def _held_facets(space: Space, component: int) -> Array:
    outer = np.setdiff1d(space.domain.exterior, space.joins.facets)
    on_them = space.facet_values(outer, [component])
    return np.flatnonzero((on_them.sum(axis=1) > 0) & (on_them @ (1.0 * ~space.held) == 0))


def _indicator(space: Space, component: int, own: Array, others: Array) -> Array:
    """Return weights for the equations that sum to the flux through `own` of the held facets.

    A node on the rim holds the flux of both sides. Each side takes what its density at the nodes
    next to that one suggests, and the rest is shared by area.
    """
    ones, leaders = _ones(space, component), space.joins.leaders
    merge = sparse.csr_array(
        (np.ones(space.size), (np.arange(space.size), leaders)), (space.size,) * 2
    )
    sides = [space.facet_values(facets, [component]) @ merge for facets in (own, others)]
    counts = [side.sum(axis=0) for side in sides]
    weights = 1.0 * (counts[0] > 0)
    rim = np.flatnonzero((counts[0] > 0) & (counts[1] > 0))
    if not len(rim):
        return weights[leaders] * ones
    areas = [
        space.load(f.astype(np.int32), component, facets=True) * ones @ merge for f in (own, others)
    ]
    # The vertices of quadratic triangles have no area, so their share is by the count of facets.
    total = (areas[0] + areas[1])[rim]
    solid = total > _UNBALANCED * np.abs(total).max(initial=np.abs(areas[0]).max())
    by_count = counts[0][rim] / (counts[0] + counts[1])[rim]
    share = np.where(solid, areas[0][rim] / np.where(solid, total, 1), by_count)
    (near, known), (far, found) = (_density(s, a, rim) for s, a in zip(sides, areas, strict=True))
    # With the density of one side only, the other takes all the rest.
    share = np.where(known == found, share, np.where(found, 1.0, 0.0))
    weights[rim] = share
    weights += ((1 - share) * areas[0][rim]) @ near - (share * areas[1][rim]) @ far
    return weights[leaders] * ones


def _density(side: Matrix, areas: Array, rim: Array) -> tuple[Matrix, Array]:
    """Return rows that take the flux per area beside each node of the rim, and which ones can."""
    inner = np.ones(len(areas))
    inner[rim] = 0.0
    links = side.T @ side
    rows = sparse.csr_array((len(rim), len(areas)))
    found = np.zeros(len(rim), dtype=bool)
    for reach in (links[rim], links[rim] @ links):  # a corner's facet may lie wholly on the rim
        beside = sparse.csr_array(1.0 * (reach > 0)) @ sparse.diags_array(inner)
        sizes = beside @ areas
        usable = ~found & (sizes > _UNBALANCED * np.abs(areas).max())
        rows += sparse.diags_array(usable / np.where(usable, sizes, 1)) @ beside
        found |= usable
    return rows, found


def _without_rates(
    space: Space, basis: Basis, test: Array, moving: Array, equation: Equation, median: Array
) -> Array:
    """Add equations of free values, which hold anyway, so that the rates cancel.

    No reading can use the rate of a held value that is `moving`, so that of the nearest free one
    stands for it. This is right to second order, and leaving it out would be to first.
    """
    keep = space.restriction()
    rates = [matrix.at(median) for matrix in (equation.mass, equation.damping) if matrix]
    massive = ((rates[0].diagonal() != 0) & space.values_of(basis.components))[space.free]
    extended = keep + _nearest_free(space, basis, moving)
    sizes = [np.abs(test) @ abs(rate @ keep) for rate in rates]
    if massive.any() and sizes[0].any():
        own, moments = keep[:, massive], (rates[0] @ extended[:, massive]).T
        test = test - own @ superlu(moments @ own).solve(moments @ test)
    for rate, size in zip(rates, sizes, strict=True):
        if np.abs(test @ rate @ extended).sum() > _UNBALANCED * max(size.sum(), 1e-300):
            raise InputError(
                "the flux there depends on how fast another unknown changes, or on a damping that "
                "is no multiple of the mass; give the sensor as a form over ds"
            )
    return np.where(np.abs(test) > _ROUND_OFF, test, 0.0)


def _nearest_free(space: Space, basis: Basis, chosen: Array) -> Matrix:
    """Return the matrix that gives each chosen value the nearest free one of its component."""
    free, places = space.free, space.places
    total = sparse.csr_array((space.size, len(free)))
    for component in basis.components:
        own = space.values_of([component])
        rows, candidates = np.flatnonzero(own & chosen), np.flatnonzero(own[free])
        if len(rows) and len(candidates):
            columns = candidates[KDTree(places[free[candidates]]).query(places[rows])[1]]
            weights = _ones(space, component)[rows]
            total += sparse.csr_array((weights, (rows, columns)), total.shape)
    return total


def _inflows(
    space: Space,
    facets: Array,
    parameters: Parameters,
    actuation: Actuation,
    forms: dict[str, ParametricMatrix],
) -> Iterator[ParametricMatrix]:
    """Yield what each input sends through the facets."""
    for name, driver in zip(actuation.names, actuation.drivers, strict=True):
        if isinstance(driver, Actuator) and driver.boundary is not None and not driver.prescribes:
            shared = np.intersect1d(facets, space.domain.facets(driver.boundary))
            component = flat_component(space.parts, driver.subspace, driver.component)
            if len(shared):
                load = as_column(space.load(shared, component, facets=True))
                yield load @ gain_of(driver, parameters)
                continue
        yield forms.get(name, ParametricMatrix((space.size, 1)))
