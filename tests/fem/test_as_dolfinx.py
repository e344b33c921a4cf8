"""`form_system` against direct assembly, over generated elements, measures and coefficients."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import dtwin_pde as dt
from dtwin_pde.fem import user_forms

PRIORS = {"a": dt.Uniform(0.5, 1.5), "b": dt.Uniform(0.2, 0.8)}
VALUES = {"a": 1.3, "b": 0.35}
VARIANTS = [basix.LagrangeVariant[name] for name in ("gll_warped", "equispaced", "gll_isaac")]
COEFFICIENTS = [
    lambda p, x, f: ufl.exp(p["a"] * x[0]),
    lambda p, x, f: ufl.exp(-(((x[0] - p["b"]) / 0.1) ** 2)),
    lambda p, x, f: p["a"] * ufl.sin(3 * x[0]) + 1 / (p["b"] + f),
    lambda p, x, f: ufl.conditional(x[0] < p["b"], p["a"], 2),
    lambda p, x, f: p["a"] * ufl.cos(x[0]) + p["b"] * f,
]
RULES = [
    {},
    {"quadrature_degree": 1},
    {"quadrature_degree": 3},
    {"quadrature_degree": 7},
    {"quadrature_degree": 1, "quadrature_rule": "vertex"},
]


def warped_mesh(cell):
    kind = mesh.CellType[cell]
    if cell == "interval":
        domain = mesh.create_unit_interval(MPI.COMM_SELF, 5)
    elif cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, kind)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, kind)
    points = domain.geometry.x[:, : domain.topology.dim]
    points += 0.1 * points[:, ::-1] ** 2 * points[:, :1]
    return domain


def build(space, **forms):
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    plain = {
        "mass": ufl.inner(y, v) * ufl.dx,
        "stiffness": ufl.inner(y, v) * ufl.dx,
        "sensors": {"z": (v[0] if v.ufl_shape else v) * ufl.dx},
    }
    beliefs = {"noise": dt.Noise(1e-4), "initial": dt.Initial()}
    return dt.form_system(space, parameters=PRIORS, **plain | beliefs | forms)


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_matrices_and_loads(cell, seed):
    random = np.random.default_rng([seed, len(cell)])

    def pick(options):
        return options[random.integers(len(options))]

    domain = warped_mesh(cell)
    dimension, x = domain.topology.dim, ufl.SpatialCoordinate(domain)
    degree = pick([1, 2, 3] if cell != "hexahedron" else [1, 2])
    shape = pick([None, (2,)]) if degree < 3 else None
    variant = pick(VARIANTS if domain.ufl_cell().is_simplex else VARIANTS[:2])
    space = fem.functionspace(domain, basix.ufl.element("P", cell, degree, variant, shape=shape))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    profile = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    profile.interpolate(lambda x: 1 + x[0] * x[1] + x[0])

    def measure(name):
        codimension = name == "ds"
        locate = mesh.locate_entities_boundary if codimension else mesh.locate_entities
        left = locate(domain, dimension - codimension, lambda x: x[0] < 0.7)
        tags = mesh.meshtags(domain, dimension - codimension, left, 3)
        rule = pick(RULES if dimension > 1 or name == "dx" else RULES[:-1])
        return ufl.Measure(name, domain, pick(["everywhere", 3]), rule, tags)

    dx, ds = measure("dx"), measure("ds")
    inside, outside = pick(COEFFICIENTS), pick(COEFFICIENTS)
    flux = ufl.dot(ufl.grad(y), ufl.FacetNormal(domain))

    def stiffness(p):
        volume = inside(p, x, profile) * ufl.inner(ufl.grad(y), ufl.grad(v)) * dx
        surface = outside(p, x, profile) * ufl.inner(y + flux, v) * ds
        return volume + x[0] ** 3 * ufl.inner(y.dx(0), v) * dx + surface

    def source(p):
        test = v[1] if shape else v
        return outside(p, x, profile) * test * dx + inside(p, x, profile) * test * ds

    system, point = build(space, stiffness=stiffness, source=source), np.array([1.3, 0.35])
    constants = {name: fem.Constant(domain, value) for name, value in VALUES.items()}
    matrix = fem.assemble_matrix(fem.form(stiffness(constants))).to_dense()
    load = fem.assemble_vector(fem.form(source(constants))).array
    np.testing.assert_allclose(
        -system.A.at(point).toarray(), matrix, atol=1e-11 * abs(matrix).max()
    )
    np.testing.assert_allclose(system.F.at(point).toarray()[:, 0], load, atol=1e-12)


def test_a_guessed_degree_that_would_not_fit_is_lowered_with_a_warning(monkeypatch):
    monkeypatch.setattr(user_forms, "_MOST_ENTRIES", 500)
    space = fem.functionspace(warped_mesh("triangle"), ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    with pytest.warns(dt.TwinWarning, match="integrated at degree 2; dolfinx's guess of 5"):
        build(space, stiffness=lambda p: ufl.exp(p["a"] * x[0]) * y * v * ufl.dx)


def test_a_narrow_spot_on_the_boundary_of_a_pde_keeps_its_power():
    system = dt.pde_system(
        parameters=PRIORS,
        mesh={"rectangle": [[0, 1], [0, 1]], "cells": 8},
        diffusion="a",
        boundary={"top": {"neumann": "exp(-((x - b) / 0.05)**2) / (0.05 * sqrt(pi))"}},
        sensors=[dt.Sensor(name="T", point=[0.5, 0.5])],
        noise=dt.Noise(1e-4),
        initial=dt.Initial(),
    )
    powers = [system.F.at(np.array([1, b])).sum() for b in (0.5, 0.5625)]
    assert powers == pytest.approx([1, 1], abs=0.01)


def axisymmetric(factor, capacity=None, **changes):
    space = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 6, 6), ("Lagrange", 1))
    y, v, r = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        ufl.SpatialCoordinate(space.mesh)[0],
    )
    if changes.get("weight") is True:
        changes["weight"] = factor(r)
    return build(
        space,
        mass=y * v * (capacity or factor)(r) * ufl.dx,
        stiffness=lambda p: ufl.inner(p["a"] * factor(r) * ufl.grad(y), ufl.grad(v)) * ufl.dx,
        actuators=[dt.Actuator(name="u", box=[[0, 1], [0, 1]])],
        sensors=[dt.Sensor(name="T", box=[[0, 0.7], [0, 1]])],
        **changes,
    )


@pytest.mark.parametrize(
    ("factor", "mean_radius"),
    [(lambda r: 2 * np.pi * r, 0.7 * 2 / 3), (lambda r: r**2, 0.7 * 3 / 4)],
)
def test_devices_follow_a_weight_and_ask_for_one(factor, mean_radius):
    with pytest.raises(dt.InputError, match=r"weighted by x\[0\].* weight=r"):
        axisymmetric(factor)
    case = dt.Case(axisymmetric(factor, weight=True), dt.Time(1), plant=dt.Plant(VALUES, "x"))
    assert case.simulated_plant().outputs[0] == pytest.approx(mean_radius)
    plant = case.varied(plant=dt.Plant(VALUES, 0)).simulated_plant()
    plant.advance([1.0])
    np.testing.assert_allclose(plant.state, 1)


def test_a_capacity_is_no_weight_and_a_shared_profile_is_pointed_out():
    assert not axisymmetric(lambda r: 1, capacity=lambda r: r + 1).notes
    assert not axisymmetric(lambda r: r, weight=1).notes
    assert "weight=r" in axisymmetric(lambda r: r + 1).notes[0]
