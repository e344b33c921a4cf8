from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

import dtwin_pde as dt
from dtwin_pde.discretization.reduction.paired_basis import paired

SIDES = [(0, 0.0), (0, 1.0), (1, 0.0), (1, 0.25)]
HELD = st.sets(st.tuples(st.sampled_from(SIDES), st.integers(0, 1)), max_size=3)


def block(held, softening, cells):
    """An elastic block, with single components held on some sides, and a negative spring."""
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 0.25]], cells)
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    conditions = []
    for (axis, level), component in sorted(held):
        side = mesh.locate_entities_boundary(
            domain, 1, lambda x, axis=axis, level=level: np.isclose(x[axis], level)
        )
        values = fem.locate_dofs_topological(space.sub(component), 1, side)
        conditions.append(fem.dirichletbc(0.0, values, space.sub(component)))
    elastic = (ufl.inner(ufl.sym(ufl.grad(y)), ufl.grad(v)) + ufl.div(y) * ufl.div(v)) * ufl.dx
    mass, x = ufl.inner(y, v) * ufl.dx, ufl.SpatialCoordinate(domain)
    push, gauge = (v[0] + x[0] * v[1]) * ufl.dx, 4 * (v[0] + x[0] ** 2 * v[1]) * ufl.dx
    spring = fem.Constant(domain, softening)
    system = dt.form_system(
        space,
        parameters={"E": dt.Uniform(0.8, 1.2)},
        mass=mass,
        damping=0.02 * elastic,
        stiffness=lambda p: p["E"] * elastic - spring * mass,
        bcs=conditions,
        actuators={"u": push},
        sensors={"z": gauge},
        noise=dt.Noise(1e-4),
        initial=dt.Initial(),
    )
    free = np.ones(2 * space.dofmap.index_map.size_local, dtype=bool)
    for condition in conditions:
        free[condition.dof_indices()[0]] = False
    M, K = (fem.assemble_matrix(fem.form(f)).to_dense()[free][:, free] for f in (mass, elastic))
    b, c = (fem.assemble_vector(fem.form(f)).array[free] for f in (push, gauge))
    size = len(M)
    whole = np.zeros((2 * size + 1, 2 * size + 1))
    whole[:size, size:-1] = np.eye(size)
    whole[size:-1] = np.linalg.solve(M, np.column_stack([softening * M - 1.1 * K, -0.02 * K, b]))
    step, state, outputs = expm(0.1 * whole), np.eye(2 * size + 1)[-1], []
    for _ in range(20):
        state = step @ state
        outputs.append(c @ state[:size])
    return dt.Case(system, dt.Time(0.1, 2), plant=dt.Plant({"E": 1.1}, 0)), np.array(outputs)


def step_response(plant):
    outputs = []
    for _ in range(20):
        plant.advance([1.0])
        outputs.append(plant.outputs[0])
    return outputs


@settings(max_examples=12)
@given(HELD, st.sampled_from([0.0, 0.0, 0.5, 6.0]), st.sampled_from([[8, 2], [8, 2], [24, 5]]))
def test_step_responses_equal_a_dense_solution(held, softening, cells):
    case, expected = block(held, softening, cells)
    response = step_response(case.simulated_plant())
    np.testing.assert_allclose(response, expected, atol=1e-7 * abs(expected).max())


@pytest.mark.parametrize(
    ("held", "softening"),
    [(set(), 0.0), ({((1, 0.0), 1)}, 0.0), ({((0, 0.0), 0), ((0, 0.0), 1)}, 0.5)],
    ids=["free", "on rollers", "buckling"],
)
def test_they_reduce(held, softening):
    case, expected = block(held, softening, [12, 3])
    case = case.varied(control=dt.Control(limits={"u": (-1, 1)}))
    small = case.model.small
    reduced = dt.Case(small, case.time, plant=dt.Plant({"E": 1.1}, 0)).simulated_plant()
    assert small.states < 40
    assert not case.model.notes
    np.testing.assert_allclose(step_response(reduced), expected, atol=0.005)


def string(cells, stiffness, damping, gain, prior=(0.8, 1.2)):
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ends = fem.locate_dofs_geometrical(space, lambda x: abs(x[0] - 0.5) > 0.4999)
    tension, mass = y.dx(0) * v.dx(0) * ufl.dx, y * v * ufl.dx
    return dt.form_system(
        space,
        parameters={"c": dt.Uniform(*prior)},
        mass=mass,
        damping=damping and damping * tension,
        stiffness=lambda p: stiffness(p["c"], tension, mass),
        bcs=[fem.dirichletbc(0.0, ends, space)],
        actuators=[dt.Actuator(name="u", box=[[0.2, 0.4]], gain=gain)] if gain else [],
        sensors=[dt.Sensor(name="z", point=[0.71])],
        noise=dt.Noise(1e-4),
        initial=dt.Initial("sin(pi*x)", 0.01, 0.3),
    )


def test_a_string_with_an_unstable_mode_reduces_and_is_stabilised():
    system = string(320, lambda c, tension, mass: tension - c * mass, 0.02, 20, (11, 14))
    case = dt.Case(system, dt.Time(0.05, 4), dt.Inference(300), plant=dt.Plant({"c": 12}))
    summary = dt.run(case).summary
    assert case.model.small.states <= 24
    assert (summary["verdict"], summary["numerically_sound"]) == ("stabilised", True)


@pytest.mark.parametrize("gain", [0, 1e-3])
def test_a_string_that_keeps_its_energy_is_not_stabilised(gain):
    system = string(12, lambda c, tension, mass: c**2 * tension, 0, gain)
    plant = dt.Plant({"c": 1}, "sin(pi*x)")
    result = dt.run(dt.Case(system, dt.Time(0.05, 6.5), dt.Inference(300), plant=plant))
    assert result.summary["verdict"] == "not stabilised"
    assert result.series["energy"] == pytest.approx(np.pi**2 / 4, rel=0.01)
    assert "the energy went from" in str(result)


def test_shapes_that_nearly_repeat_each_other_give_an_orthonormal_basis():
    random = np.random.default_rng(0)
    product = sparse.diags_array(np.append(np.geomspace(1, 1e8, 300), np.ones(300))).tocsr()
    shapes = (
        random.normal(size=(300, 60)) * np.geomspace(1, 1e-12, 60) @ random.normal(size=(60, 280))
    )
    basis = paired(shapes + 1e-10 * random.normal(size=shapes.shape), product)
    np.testing.assert_allclose(basis.T @ (product @ basis), np.eye(basis.shape[1]), atol=1e-8)
