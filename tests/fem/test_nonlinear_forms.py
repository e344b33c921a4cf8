"""Nonlinear PDEs, against the residuals and Jacobians that dolfinx assembles."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import avg, div, dot, grad, inner, jump

import dtwin_pde as dt
from dtwin_pde.systems.equations import Equations

SQUARE = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
X, NORMAL = ufl.SpatialCoordinate(SQUARE), ufl.FacetNormal(SQUARE)
LEFT = mesh.locate_entities_boundary(SQUARE, 1, lambda x: x[0] < 1e-9)
RIGHT = mesh.locate_entities_boundary(SQUARE, 1, lambda x: x[0] > 1 - 1e-9)
SIDES = np.sort(np.concatenate([LEFT, RIGHT]))
TAGS = mesh.meshtags(SQUARE, 1, SIDES, (1 + np.isin(SIDES, RIGHT)).astype(np.int32))
dx, dS = ufl.dx(SQUARE, degree=4), ufl.dS(SQUARE, degree=4)
ds = ufl.Measure("ds", SQUARE, subdomain_data=TAGS, metadata={"quadrature_degree": 8})
P1, P2 = element("P", "triangle", 1), element("P", "triangle", 2, shape=(2,))
K, TIME = 0.7, 0.3
COMMON = {
    "parameters": {"k": dt.Uniform(0.5, 1)},
    "noise": dt.Noise(measurement_variance=1),
    "initial": dt.Initial(mean=0),
}


def build(space, residual, **more):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    given = {"mass": inner(u, v) * dx, "sensors": [dt.Sensor(name="z", point=[0.4, 0.4])]}
    return dt.form_system(space, residual=residual, **COMMON | given | more)


def compare(system, residual, rows=None):
    """The rates are minus the residual, for `rows` of the free values' equations."""
    random, field = np.random.default_rng(0), system.field.at(np.array([K]))
    state, inputs = random.uniform(0.2, 1, system.states), len(system.inputs)
    forcing = random.uniform(0.5, 1, system.G.shape[1])
    forcing[inputs] = 1
    known = np.roll(forcing, -inputs)
    y = field.function(field.values(state, known))
    named = dict(zip((*system.disturbances, *system.inputs), known[1:], strict=True))
    form = residual(y, ufl.TestFunction(y.function_space), {"k": K, "t": TIME} | named)
    spread, rates = field.spread, Equations(system, np.array([K])).rates
    rows = np.arange(spread.shape[1]) if rows is None else rows
    values = -spread.T @ fem.assemble_vector(fem.form(form)).array
    slopes = -spread.T @ fem.assemble_matrix(fem.form(ufl.derivative(form, y))).to_scipy() @ spread
    assert system.signals is None
    assert rates(state, forcing, TIME)[rows] == pytest.approx(values, rel=1e-9, abs=1e-10)
    found = rates.slopes(state, forcing, TIME)[0].toarray()[rows, : spread.shape[1]]
    assert found == pytest.approx(slopes.toarray(), rel=1e-9, abs=1e-10)


def test_navier_stokes_with_an_inflow_that_an_input_and_a_parameter_move():
    space = fem.functionspace(SQUARE, mixed_element([P2, P1]))

    def residual(y, test, p):
        (u, pressure), (v, q) = ufl.split(y), ufl.split(test)
        viscous = p["k"] * inner(grad(u), grad(v))
        return (viscous + inner(dot(grad(u), u), v) - pressure * div(v) - q * div(u)) * ufl.dx

    inflow = fem.Function(space.sub(0).collapse()[0])
    inflow.x.array[::2] = 1
    inlet = fem.locate_dofs_topological((space.sub(0), inflow.function_space), 1, LEFT)
    system = build(
        space,
        residual,
        mass=inner(ufl.TrialFunctions(space)[0], ufl.TestFunctions(space)[0]) * dx,
        bcs=[fem.dirichletbc(inflow, inlet, space.sub(0))],
        actuators=[dt.Actuator(name="jet", boundary=1, subspace=0, dirichlet=["k*y", "y**2"])],
        facet_tags=TAGS,
    )
    compare(system, residual)
    (convection,) = system.nonlinear.loads.terms
    assert (len(convection.variables), len(convection.expressions)) == (6, 2)
    assert system.structure.multipliers.shape[1] == 16


def test_cahn_hilliard_on_a_periodic_square():
    space = fem.functionspace(SQUARE, mixed_element([P1, P1]))

    def residual(y, test, p):
        (c, mu), (q, v) = ufl.split(y), ufl.split(test)
        c = ufl.variable(c)
        bulk = ufl.diff(100 * c**2 * (1 - c) ** 2, c)
        return (dot(grad(mu), grad(q)) + (mu - bulk) * v - p["k"] * dot(grad(c), grad(v))) * dx

    mass = ufl.TrialFunctions(space)[0] * ufl.TestFunctions(space)[0] * dx
    system = build(space, residual, mass=mass, facet_tags=TAGS, periodic=[[1, 2]])
    compare(system, residual)


def upwind_burgers(y, v, p):
    speed = avg(y) * NORMAL[0]("+")
    flux = speed * ufl.conditional(speed > 0, y("+"), y("-")) + p["k"] * jump(y)
    return -(y**2) * v.dx(0) * dx + flux * jump(v) * dS + abs(y) * y * v * ds(2)


def forchheimer(y, v, p):
    return ((p["k"] + ufl.sqrt(dot(y, y))) * dot(y, v) + div(y) * div(v)) * dx


def saturating(y, v, p):
    return (1 + ufl.exp(p["k"] * X[0]) * ufl.curl(y) ** 2) * ufl.curl(y) * ufl.curl(v) * dx


@pytest.mark.parametrize(
    ("family", "residual"), [("DG", upwind_burgers), ("RT", forchheimer), ("N1curl", saturating)]
)
def test_other_elements(family, residual):
    compare(build(fem.functionspace(SQUARE, (family, 1)), residual), residual)


def test_a_hyperelastic_body_is_nonlinear_in_its_displacement():
    def residual(y, v, p):
        F = ufl.variable(ufl.Identity(2) + 0.1 * grad(y))
        energy = p["k"] * inner(F, F) + ufl.ln(ufl.det(F)) ** 2
        return inner(ufl.diff(energy, F), grad(v)) * dx

    system = build(fem.functionspace(SQUARE, ("P", 1, (2,))), residual, damping=0)
    compare(system, residual, rows=np.arange(32, 64))


def test_time_and_disturbances_anywhere_in_a_weighted_model():
    space = fem.functionspace(SQUARE, P1)
    v = ufl.TestFunction(space)

    def residual(y, v, p):
        conduction = (1 + p["fan"] + ufl.conditional(X[0] < 0.5, y, 2)) * dot(grad(y), grad(v))
        return (conduction + ufl.sin(p["t"]) * y * v) * dx + (y**4 - p["fan"] ** 4) * v * ds(2)

    def source(p):
        return (ufl.exp(-((X[0] - p["t"]) ** 2)) + p["k"] * p["fan"]) * v * dx

    def whole(y, v, p):
        form = residual(y, v, p) - source(p) - p["u"] * p["t"] * v * dx
        return ufl.Form([each.reconstruct(X[0] * each.integrand()) for each in form.integrals()])

    system = build(
        space,
        residual,
        source=source,
        actuators={"u": lambda p: p["t"] * v * dx},
        disturbances=["fan"],
        geometry="axisymmetric",
    )
    compare(system, lambda y, v, p: 2 * np.pi * whole(y, v, p))


def test_a_linear_residual_gives_the_linear_system():
    space = fem.functionspace(SQUARE, P1)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def residual(y, v, p):
        return p["k"] * dot(grad(y), grad(v)) * dx + p["t"] * (y - 20) * v * ds(2)

    system = build(space, residual)
    linear = build(space, None, stiffness=lambda p: residual(u, v, p))
    assert system.nonlinear is None
    assert system.signals.names == ("t",)
    assert np.array_equal(system.fingerprint, linear.fingerprint)


def scalar(**more):
    given = {
        "mesh": (SQUARE, None, TAGS),
        "diffusion": 1,
        "state": "T",
        "sensors": [dt.Sensor(name="z", point=[0.4, 0.4])],
    }
    return dt.pde_system(**COMMON | given | more)


def test_every_coefficient_of_a_scalar_pde_may_use_the_state():
    system = scalar(
        diffusion=[["k * (1 + T)", "0.1 * T"], ["0.1 * T", "exp(T)"]],
        advection=["T", "fan"],
        reaction="T**2 + sin(t)",
        source="k * exp(T * x) + 2 * T + fan + t * x",
        boundary={
            "1": {"dirichlet": "k * fan + x[1]"},
            "2": {"robin": "1 + T", "ambient": "fan", "neumann": "-(T + 1)**4"},
        },
        disturbances=["fan"],
    )

    def residual(T, v, p):
        k, fan = p["k"], p["fan"]
        tensor = ufl.as_matrix([[k * (1 + T), 0.1 * T], [0.1 * T, ufl.exp(T)]])
        sink = T * T.dx(0) + fan * T.dx(1) + (T**2 + np.sin(TIME)) * T
        source = k * ufl.exp(T * X[0]) + 2 * T + fan + TIME * X[0]
        inflow = (1 + T) * (fan - T) - (T + 1) ** 4
        inside = dot(tensor * grad(T), grad(v)) + (sink - source) * v
        return inside * ufl.dx(degree=2) - inflow * v * ds(2)

    compare(system, residual)
