"""Ten kinds of linear model, as their users would write them. Each has one unknown, k."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import curl, div, dot, dS, ds, grad, inner, jump

dx = ufl.dx(degree=4)


@dataclass
class Model:
    """`stiffness` and `mass` take k. `actuator` is a form or a Dirichlet condition."""

    space: fem.FunctionSpace
    mass: object
    stiffness: object
    actuator: object
    sensors: dict
    step: float
    bcs: list = field(default_factory=list)
    more: dict = field(default_factory=dict)


def square(cells, *elements):
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    parts = [element(name, "triangle", degree, shape=shape) for name, degree, shape in elements]
    space = fem.functionspace(domain, mixed_element(parts) if len(parts) > 1 else parts[0])
    return space, ufl.TrialFunctions(space), ufl.TestFunctions(space)


def bump(space, *centre):
    offset = ufl.SpatialCoordinate(space.mesh) - fem.Constant(space.mesh, centre)
    return ufl.exp(-30 * dot(offset, offset))


def held(space, where=lambda x: x[0] > -1, values=None):
    """A Dirichlet condition on a space or a sub-space; by default 0 on the whole boundary."""
    facets = mesh.locate_entities_boundary(space.mesh, 1, where)
    own = space.collapse()[0] if space.component() else space
    function = fem.Function(own)
    if values:
        function.interpolate(values)
    if own is space:
        return fem.dirichletbc(function, fem.locate_dofs_topological(space, 1, facets))
    return fem.dirichletbc(function, fem.locate_dofs_topological((space, own), 1, facets), space)


P1, P2_VECTOR = ("Lagrange", 1, None), ("Lagrange", 2, (2,))


def two_species(cells=7):
    space, (a, b), (v, w) = square(cells, P1, P1)
    return Model(
        space,
        lambda k: (a * v + b * w) * dx,
        lambda k: (
            (0.1 * k * inner(grad(a), grad(v)) + inner(grad(b), grad(w))) * dx
            + ((2 * b - a) * v + (3 * b - 3 * a) * w) * dx
        ),
        bump(space, 0.3, 0.3) * v * dx,
        {"a": bump(space, 0.6, 0.4) * v * dx, "b": bump(space, 0.4, 0.8) * w * dx},
        0.05,
    )


def stokes(cells=5):
    """A closed cavity, so the pressure is known only up to a constant."""
    space, (u, p), (v, q) = square(cells, P2_VECTOR, P1)
    return Model(
        space,
        lambda k: inner(u, v) * dx,
        lambda k: (0.05 * k * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        bump(space, 0.5, 0.3) * v[0] * dx,
        {"speed": bump(space, 0.5, 0.7) * v[0] * dx, "pressure": bump(space, 0.8, 0.3) * q * dx},
        0.05,
        [held(space.sub(0))],
    )


def oseen(cells=5):
    """A channel with an open end, into which the input blows."""
    space, (u, p), (v, q) = square(cells, P2_VECTOR, P1)
    height = ufl.SpatialCoordinate(space.mesh)[1]
    wind = ufl.as_vector([4 * height * (1 - height), 0])
    return Model(
        space,
        lambda k: inner(u, v) * dx,
        lambda k: (
            (0.05 * k * inner(grad(u), grad(v)) - p * div(v) + q * div(u)) * dx
            + inner(dot(grad(u), wind) + dot(grad(wind), u), v) * dx
        ),
        held(space.sub(0), lambda x: x[1] < 1e-9, lambda x: (0 * x[0], np.sin(np.pi * x[0]) ** 2)),
        {"speed": bump(space, 0.5, 0.7) * v[0] * dx, "pressure": bump(space, 0.8, 0.3) * q * dx},
        0.05,
        [held(space.sub(0), lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))],
    )


def biot(cells=5):
    """A load on the drained top of a block of soil, whose shear modulus is unknown."""
    space, (u, p), (v, q) = square(cells, P2_VECTOR, P1)
    strain = ufl.sym(grad(u))
    return Model(
        space,
        lambda k: (0.1 * p + div(u)) * q * dx,
        lambda k: (
            (2 * k * inner(strain, grad(v)) + (div(u) - p) * div(v)) * dx
            + 0.1 * inner(grad(p), grad(q)) * dx
        ),
        -bump(space, 0.4, 1.0) * v[1] * ds(degree=4),
        {"sag": bump(space, 0.5, 0.7) * v[1] * dx, "pressure": bump(space, 0.5, 0.4) * q * dx},
        0.05,
        [held(space.sub(0), lambda x: x[1] < 1e-9), held(space.sub(1), lambda x: x[1] > 1 - 1e-9)],
    )


def biharmonic(cells=8):
    """y' = -k Δ²y, with the moment m = -k Δy."""
    space, (y, m), (v, w) = square(cells, P1, P1)
    return Model(
        space,
        lambda k: y * v * dx,
        lambda k: (0.01 * inner(grad(m), grad(v)) + m * w - k * inner(grad(y), grad(w))) * dx,
        bump(space, 0.3, 0.3) * v * dx,
        {"y": bump(space, 0.6, 0.6) * v * dx, "moment": bump(space, 0.4, 0.7) * w * dx},
        0.02,
        [held(space.sub(0)), held(space.sub(1))],
    )


def eddy_currents(cells=8):
    """A coil in the air beside a conductor of unknown conductivity."""
    space, _, _ = square(cells, ("N1curl", 1, None))
    a, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(space.mesh)
    stream = bump(space, 0.75, 0.5)
    return Model(
        space,
        lambda k: 20 * k * ufl.conditional(x[0] < 0.5, 1, 0) * inner(a, v) * dx,
        lambda k: (curl(a) * curl(v) + 1e-3 * inner(a, v)) * dx,
        stream * curl(v) * dx,
        {"air": stream * curl(v) * dx, "metal": bump(space, 0.25, 0.5) * curl(v) * dx},
        0.03,
        [held(space)],
    )


def upwind(cells=5):
    """The speed is unknown, and so is the side that the flux takes its value from."""
    space, _, _ = square(cells, ("DG", 1, None))
    y, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(space.mesh)

    def stiffness(k):
        wind = ufl.as_vector([k, 0.3])
        outflow = (dot(wind, n) + abs(dot(wind, n))) / 2
        return (
            -y * dot(wind, grad(v)) * dx + jump(outflow * y) * jump(v) * dS + outflow * y * v * ds
        )

    sensors = {"y": bump(space, 0.7, 0.5) * v * dx}
    return Model(
        space, lambda k: y * v * dx, stiffness, bump(space, 0.2, 0.3) * v * dx, sensors, 0.05
    )


def diffusion(cells, wind):
    space, _, _ = square(cells, P1)
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return Model(
        space,
        lambda k: y * v * dx,
        lambda k: (
            (0.1 * k * inner(grad(y), grad(v)) + fem.Constant(space.mesh, wind) * y.dx(0) * v) * dx
        ),
        bump(space, 0.8, 0.3) * v * dx,
        {"y": bump(space, 0.2, 0.5) * v * dx},
        0.1,
    )


def periodic(cells=10):
    model = diffusion(cells, 1.0)
    domain = model.space.mesh
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: abs(x[0] - 0.5) > 0.499)
    sides = np.rint(1 + mesh.compute_midpoints(domain, 1, facets)[:, 0]).astype(np.int32)
    model.more = {"facet_tags": mesh.meshtags(domain, 1, facets, sides), "periodic": [[1, 2]]}
    return model


def dirichlet_control(cells=10):
    model = diffusion(cells, 0.0)
    model.actuator = held(model.space, lambda x: x[0] < 1e-9, lambda x: 1 + x[1])
    return model


def wave(cells=8):
    """A lightly damped membrane, shaken by one of its edges."""
    model = dirichlet_control(cells)
    model.bcs = [held(model.space, lambda x: x[0] > 1 - 1e-9)]
    model.more = {"damping": 0.1 * model.mass(1)}
    return model


MODELS = [
    two_species,
    stokes,
    oseen,
    biot,
    biharmonic,
    eddy_currents,
    upwind,
    periodic,
    dirichlet_control,
    wave,
]
