"""Nonlinear PDEs, against the residuals and Jacobians that dolfinx assembles."""

import math
import runpy
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import avg, div, dot, grad, inner, jump

import dtwin_pde as dt
from dtwin_pde.fem.degrees import by_degree
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.expressions import parse
from dtwin_pde.systems.steady import before_start, steady_state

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


def test_a_capacity_that_uses_the_state_conserves_the_enthalpy():
    system = scalar(
        capacity="k * (1 + x) * where(T < 0.5, 1, 3) + T**2",
        diffusion="1 + T",
        source="fan * t + exp(k * x) / (exp(k) - 1)",
        boundary={"2": {"neumann": 2}},
        actuators=[dt.Actuator(name="u", point=[0.3, 0.6], gain="k")],
        disturbances=["fan"],
    )
    equations, random = Equations(system, np.array([K])), np.random.default_rng(0)
    T, v = random.uniform(0, 1, 16), ufl.TestFunction(fem.functionspace(SQUARE, P1))
    area, moment = (fem.assemble_vector(fem.form(f * v * dx)).array for f in (1, 1 + X[0]))
    capacities = K * moment * np.where(T < 0.5, 1, 3) + area * T**2
    rates = equations.rates(T, np.array([5.0, 1, 4]), TIME) / equations.M.diagonal()
    assert capacities @ rates == pytest.approx(4 * TIME + 1 / K + 2 + 5 * K, rel=1e-5)


def test_fluxes_include_the_nonlinear_terms():
    """(1 + T) T' is the same all along a steady rod, so T + T²/2 is linear."""
    system = scalar(
        mesh={"interval": [0, 1], "cells": 8},
        diffusion="1 + T",
        boundary={"left": {"dirichlet": 2}, "right": {"neumann": "-2.5 * T**4"}},
        sensors=[
            dt.Sensor(name=side, boundary=side, flux=True, gain="k") for side in ("left", "right")
        ],
    )
    T = np.sqrt(9 - 5 * system.field.places[system.field.free, 0]) - 1
    equations = Equations(system, np.array([K]))
    assert equations.rates(T, np.ones(1)) == pytest.approx(0, abs=1e-12)
    assert equations.outputs(T, np.ones(1)) == pytest.approx([2.5 * K, -2.5 * K])


def test_a_scalar_pde_that_turns_out_linear_takes_the_linear_routes():
    parameters = {"k": dt.Uniform(0.5, 1), "b": 0}
    named = scalar(parameters=parameters, source="(2 + t) * T + 1", diffusion="k * exp(b * T)")
    plain = scalar(parameters=parameters, source=1, reaction="-2 - t", diffusion="k", state=None)
    assert named.nonlinear is None
    assert named.signals.names == ("t",)
    for matrix in ("A", "F"):
        found, wanted = (getattr(s, matrix).at(np.array([K, TIME])) for s in (named, plain))
        assert found.toarray() == pytest.approx(wanted.toarray())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"state": "k"}, "the name 'k' is taken"),
        ({"state": None, "source": "exp(T)"}, "name it in pde.state"),
        ({"capacity": "x < 0.5", "diffusion": "exp(T)"}, "Only the linear terms count"),
        ({"state": "t"}, "the name 't' is taken"),
        ({"boundary": {"1": {"dirichlet": "T"}}}, "Dirichlet value cannot use the state"),
        ({"diffusion": "T - 1"}, "initial mean is T = 0: must be non-negative"),
        ({"capacity": "T"}, "capacity: .* must be positive everywhere"),
        ({"capacity": "1 + T", "degree": 2}, "needs degree = 1"),
    ],
)
def test_a_scalar_pde_is_refused_with_the_reason(given, message):
    with pytest.raises(dt.InputError, match=message):
        scalar(**given)


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda p: 0, "give a function of the field, the test function and the parameters"),
        (lambda y, v, p: y.sub(0) ** 2 * v[0] * dx, r"by ufl.split\(y\)"),
        (lambda y, v, p: v[0] * dx, "does not use its first argument"),
        (lambda y, v, p: dot(y, y) * dx, "no test function"),
        (lambda y, v, p: ufl.erf(y[0]) * v[0] * dx, "inside UFL's Erf"),
        (lambda y, v, p: math.exp(2 * y[0]) * v[0] * dx, "write ufl.exp"),
        (None, "either stiffness"),
    ],
)
def test_a_residual_is_refused_with_the_reason(residual, message):
    with pytest.raises(dt.InputError, match=message):
        build(fem.functionspace(SQUARE, mixed_element([P1, P1])), residual)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.recursive(
        st.sampled_from(["a", "b", "k", "t", "2"]),
        lambda inner: st.builds(
            str.format,
            st.sampled_from(["({}+{})", "({}-{})", "({}*{})", "({}+{})**2", "({}/exp(sin({})))"]),
            inner,
            inner,
        ),
        max_leaves=8,
    )
)
def test_the_parts_of_an_expression_have_their_degree_and_sum_to_it(text):
    expression, values = parse(text, "abkt"), {"a": 0.3, "b": -0.7, "k": 1.1, "t": 0.9}
    parts = by_degree(expression, "ab", "t")
    assert sum(p.evaluate(values) for p in parts) == pytest.approx(expression.evaluate(values))
    for degree, part in enumerate(parts[:3]):
        doubled = part.evaluate(values | {"a": 0.6, "b": -1.4, "t": 5.0})
        assert doubled == pytest.approx(2**degree * part.evaluate(values))


def test_the_cylinder_wake_loses_stability_where_it_is_known_to():
    system = runpy.run_path(Path(__file__).parents[2] / "demos/cylinder.py")["wake"]()
    state, leading = None, {}
    for reynolds in (0.99 * 45.7, 1.01 * 45.7, 60):
        equations = Equations(system, np.array([reynolds], dtype=float))
        steady = steady_state(equations, before_start(system), state)
        state, slopes = steady.state, equations.rates.slopes(steady.state, steady.forcing)[0]
        leading[reynolds] = max(system.eigensolver(slopes, equations.M, 0.86j, 1), key=np.real)
    below, above, unstable = leading.values()
    assert below.real < 0 < above.real
    assert complex(unstable.real, abs(unstable.imag)) == pytest.approx(0.058 + 0.87j, abs=0.003)
