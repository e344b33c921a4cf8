from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dtwin_pde as dt

PRIORS = {"a": dt.Uniform(1, 2), "b": dt.Uniform(0.1, 0.4, size=2), "known": 3.0}
VALUES = {"a": 1.3, "b": [0.2, 0.35], "known": 3.0}


def build(space, stiffness, **changes):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    settings = {
        "parameters": PRIORS,
        "mass": ufl.inner(u, v) * ufl.dx,
        "sensors": [dt.Sensor(name="T", point=[0.5] * space.mesh.geometry.dim)],
        "noise": dt.Noise(1e-4),
        "initial": dt.Initial(),
    }
    return dt.form_system(space, stiffness=stiffness, **settings | changes)


def check_against_dolfinx(space, form):
    system = build(space, form)
    expected = fem.assemble_matrix(fem.form(form(VALUES))).to_dense()
    np.testing.assert_allclose(
        -system.A.at(np.array([1.3, 0.2, 0.35])).toarray(), expected, atol=1e-7
    )
    return system


def test_parameters_may_enter_a_scalar_form_in_any_way():
    square = mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
    space, x = fem.functionspace(square, ("Lagrange", 2)), ufl.SpatialCoordinate(square)
    u, v, profile = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    profile.interpolate(lambda x: 1 + x[1])
    left = mesh.meshtags(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] < 0.51), 4)
    dx = ufl.Measure("dx", square, subdomain_data=left, metadata={"quadrature_degree": 6})

    def form(p):
        field = ufl.exp(p["b"][0] * x[0] * profile) + ufl.conditional(ufl.gt(p["a"], 1.2), 2, x[0])
        flow = ufl.as_vector([p["a"] * x[1], p["known"]])
        return (
            field * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(4)
            + (ufl.dot(flow, ufl.grad(u)) * v + u * v / (p["a"] + x[0])) * dx
            + p["b"][1] ** 2 * profile * u * v * ufl.ds
        )

    assert not check_against_dolfinx(space, form).symmetric


def test_elasticity_is_affine_in_its_lame_constants():
    space = fem.functionspace(
        mesh.create_unit_square(MPI.COMM_SELF, 3, 3, mesh.CellType.quadrilateral),
        ("Lagrange", 1, (2,)),
    )
    strain, test = (
        ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(space), ufl.TestFunction(space))
    )

    def form(p):
        E, nu = p["a"], p["b"][0]
        stress = E / (1 + nu) * strain + E * nu / (1 - nu**2) * ufl.tr(strain) * ufl.Identity(2)
        return ufl.inner(stress, test) * ufl.dx

    system = check_against_dolfinx(space, form)
    assert system.symmetric
    assert len(system.A.terms) == 2


@pytest.mark.parametrize("held", [True, False])
def test_a_string_swings_at_its_frequency(held):
    line = mesh.create_unit_interval(MPI.COMM_SELF, 40)
    space = fem.functionspace(line, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ends = fem.locate_dofs_geometrical(space, lambda x: np.abs(x[0] - 0.5) > 0.499)
    system = build(
        space,
        lambda p: p["a"] * u.dx(0) * v.dx(0) * ufl.dx,
        damping=0.4 * u * v * ufl.dx,
        bcs=[fem.dirichletbc(5.0, ends, space)] * held,
        sensors={"mean": v * ufl.dx},
    )
    shape = "sin(pi*x)" if held else "cos(pi*x)"
    truth = dt.Plant({"a": 1.3, "b": [0.2, 0.2]}, 5, velocity=shape)
    plant = dt.Case(system, dt.Time(0.3), plant=truth).simulated_plant()
    start, frequency = plant.state[len(plant.state) // 2 :], np.sqrt(1.3 * np.pi**2 - 0.04)
    plant.advance([])
    swing = np.exp(-0.06) * np.sin(0.3 * frequency) / frequency
    np.testing.assert_allclose(plant.state[: len(start)], 5 + swing * start, atol=1e-5)
    assert plant.outputs[0] == pytest.approx(5 + held * 2 / np.pi * swing, abs=1e-5)


def test_refusals():
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    with pytest.raises(dt.InputError, match="stiffness: give a bilinear"):
        build(space, v * ufl.dx)
    with pytest.raises(dt.InputError, match="mass: must be positive"):
        build(space, u * v * ufl.dx, mass=lambda p: (p["a"] - 1.5) * u * v * ufl.dx)
    with pytest.raises(dt.InputError, match="unknown parameter 'c'"):
        build(space, lambda p: p["c"] * u * v * ufl.dx)
