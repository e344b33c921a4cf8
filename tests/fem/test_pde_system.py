import numpy as np
import pytest
from scipy import linalg
from scipy.sparse.linalg import spsolve
from support import rod

import dtwin_pde as dt

ONE = np.ones(1)
SHAPES = {1: "interval", 2: "rectangle", 3: "box"}


def unit(dimension, cells):
    return {SHAPES[dimension]: [[0, 1]] * dimension, "cells": cells}


def at_centre(dimension):
    return [dt.Sensor(name="T", point=[0.5] * dimension)]


def steady(system, parameters=ONE, d=(), u=None):
    fixed, known = system.at(parameters), np.array([1, *d])
    load = fixed.F.at(parameters) @ known + (0 if u is None else fixed.B.at(parameters) @ u)
    state = spsolve(-fixed.A.at(parameters), load)
    outputs = fixed.C.at(parameters) @ state + fixed.D.at(parameters) @ known
    return fixed.field.values(state, known), outputs


@pytest.mark.parametrize(
    ("dimension", "degree", "cells"), [(1, 1, 16), (2, 1, 16), (3, 1, 10), (1, 2, 8), (2, 2, 8)]
)
def test_converges_to_a_decaying_cosine(dimension, degree, cells):
    shape = "*".join(f"cos(pi*{axis})" for axis in "xyz"[:dimension])

    def error(cells):
        system = rod(
            mesh=unit(dimension, cells),
            degree=degree,
            capacity=2,
            reaction=-1,
            sensors=at_centre(dimension),
        )
        plant = dt.Case(system, dt.Time(0.05), plant=dt.Plant({"k": 0.8}, shape)).simulated_plant()
        exact = plant.state * np.exp((1 - 0.8 * dimension * np.pi**2) / 2 * 0.1)
        plant.advance([])
        plant.advance([])
        return system.norm(plant.state - exact, ONE)

    assert np.log2(error(cells) / error(2 * cells)) > degree + 0.8


@pytest.mark.parametrize(
    ("dimension", "cells", "squares"), [(1, 200, [0, 1, 4, 9, 16, 25]), (2, 48, [0, 1, 1, 2, 4, 4])]
)
def test_eigenvalues_and_the_eigenmode_sensor(dimension, cells, squares):
    system = rod(
        mesh=unit(dimension, cells),
        sensors=[dt.Sensor(name="m", eigenmodes=6)],
        initial=dt.Initial(3),
    )
    M, A, C = (matrix.at(ONE) for matrix in (system.M, system.A, system.C))
    modes = spsolve(M.tocsc(), C.T.toarray())
    np.testing.assert_allclose(modes.T @ (M @ modes), np.eye(6), atol=1e-9)
    np.testing.assert_allclose(
        -modes.T @ (A @ modes), np.pi**2 * np.diag(squares), rtol=3e-3, atol=1e-6
    )
    np.testing.assert_allclose(
        (C @ system.initial_mean.at(ONE)).toarray()[:, 0], 3 * np.eye(6)[0], atol=1e-9
    )
    assert not system.notes


def test_nodal_eigenmodes_give_the_papers_projector():
    system = rod(sensors=[dt.Sensor(name="m", eigenmodes=5, normalization="nodal")])
    E = np.cos(np.pi * np.outer(system.field.points[:, 0], range(5)))
    M, C = system.M.at(ONE).toarray(), system.C.at(ONE).toarray()
    projector = E @ np.linalg.solve(E.T @ M @ E, E.T @ M)
    np.testing.assert_allclose(C.T @ C, projector.T @ projector, atol=1e-10)


def test_warnings():
    with pytest.warns(dt.TwinWarning, match="splits a repeated eigenvalue"):
        rod(mesh=unit(2, 16), sensors=[dt.Sensor(name="m", eigenmodes=2)])
    with pytest.warns(dt.TwinWarning, match="under-resolved"):
        rod(advection=[100])


def test_boundary_data_disturbances_and_uncertain_boundary_values():
    system = rod(
        parameters={"k": dt.Uniform(1, 3), "h": dt.Uniform(1, 9), "wall": dt.Normal(0, 1)},
        disturbances=["air"],
        boundary={
            "left": {"dirichlet": "wall + 1"},
            "right": {"robin": "h", "ambient": "air", "neumann": 4},
        },
        sensors=[
            dt.Sensor(name="wall_T", point=[0]),
            dt.Sensor(name="end", boundary="right", bias=10),
        ],
    )
    values, outputs = steady(system, np.array([2.0, 5, 2]), d=[7])
    slope = (5 * (7 - 3) + 4) / (2 + 5)
    np.testing.assert_allclose(values, 3 + slope * system.field.points[:, 0])
    np.testing.assert_allclose(outputs, [3, 13 + slope])


def test_a_coefficient_that_is_not_affine_with_advection_and_a_source():
    def error(cells):
        # y = 1 + x² solves -(exp(k x) y')' + 3 y' = source, and y'(1) = 2.
        system = rod(
            mesh=unit(1, cells),
            diffusion="exp(k*x)",
            advection=[3],
            source="6*x - 2*exp(k*x)*(1 + k*x)",
            boundary={"left": {"dirichlet": 1}, "right": {"robin": "exp(k*x)", "ambient": 4}},
        )
        return np.abs(steady(system, np.array([1.5]))[0] - 1 - system.field.points[:, 0] ** 2).max()

    assert error(20) < 2e-3
    assert np.log2(error(20) / error(40)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("smooth", [0, 0.1])
def test_a_box_that_cuts_cells_is_integrated_exactly(dimension, smooth):
    box = np.array([[0.13, 0.52], [0.21, 0.4], [0.33, 0.9]])[:dimension]
    place = {"box": box.tolist(), "smooth": smooth}
    system = rod(
        mesh=unit(dimension, 3),
        actuators=[dt.Actuator(name="u", gain="2*k", **place)],
        sensors=[dt.Sensor(name="T", **place)],
    )
    tolerance = (
        1e-3 if smooth and dimension > 1 else 1e-12
    )  # the corners of a ramp are of high degree
    assert system.B.at(ONE).sum() == pytest.approx(2 * np.diff(box).prod(), rel=tolerance)
    centroid = system.C.at(ONE) @ system.field.points[:, :dimension]
    np.testing.assert_allclose(centroid[0], box.mean(axis=1), rtol=tolerance)


def test_a_micrometre_mesh_with_sensors_on_its_boundary():
    points = [[2e-6, 0.37e-6], [0, 0], [2e-6, 1e-6]]
    sensors = [dt.Sensor(name=f"T{k}", point=point) for k, point in enumerate(points)]
    mesh = {"rectangle": [[0, 2e-6], [0, 1e-6]], "cells": [14, 7]}
    system = rod(mesh=mesh, sensors=[*sensors, dt.Sensor(name="m", eigenmodes=2)])
    np.testing.assert_allclose(
        (system.C.at(ONE) @ system.field.points[:, :2])[:3], points, atol=1e-18
    )
    assert system.field.measure == pytest.approx(2e-12, rel=1e-12)
    with pytest.raises(dt.InputError, match="outside the mesh"):
        rod(mesh=mesh, sensors=[dt.Sensor(name="T", point=[2.01e-6, 0])])


def test_the_correlated_belief_does_not_depend_on_the_mesh():
    sensors = [dt.Sensor(name=f"T{x}", point=[x]) for x in (0.45, 0.55)]
    for cells in (100, 400):
        system = rod(
            mesh=unit(1, cells), sensors=sensors, initial=dt.Initial(0, 4, correlation_length=0.1)
        )
        seen = system.C.at(ONE) @ system.initial_covariance.factor(ONE)
        covariance = seen @ seen.T
        assert covariance[0, 1] / covariance[0, 0] == pytest.approx(np.exp(-0.5), rel=0.01)
        assert covariance[0, 0] == pytest.approx(4, rel=0.01)


def test_the_sparse_plant_steps_like_the_matrix_exponential():
    heater = [dt.Actuator(name="u", boundary="left")]
    system = rod(mesh=unit(1, 500), advection=[30], reaction=-2, actuators=heater)
    plant = dt.Case(system, dt.Time(0.01), plant=dt.Plant({"k": 1}, "x < 0.3")).simulated_plant()
    M, A, B = (matrix.at(ONE).toarray() for matrix in (system.M, system.A, system.B))
    block = np.vstack([np.linalg.solve(M, np.hstack([A, B])), np.zeros(502)])
    expected = linalg.expm(0.01 * block) @ np.append(plant.state, 2)
    plant.advance([2])
    np.testing.assert_allclose(plant.state, expected[:-1], atol=1e-8)


def test_fit_recovers_capacity_and_conductivity_from_the_cosine_series():
    capacity, conductivity, x, time = 2.0, 0.6, np.array([0.1, 0.8]), 0.02 * np.arange(101)
    waves = np.pi * np.arange(1, 2000)
    growth = 1 - np.exp(-np.outer(time, waves**2) * conductivity / capacity)
    exact = time[:, None] / capacity + 2 / conductivity * (growth / waves**2) @ np.cos(
        np.outer(waves, x)
    )
    system = rod(
        parameters={"c": dt.Uniform(1, 4), "k": dt.Uniform(0.2, 2)},
        mesh=unit(1, 200),
        capacity="c",
        actuators=[dt.Actuator(name="flux", boundary="left")],
        sensors=[dt.Sensor(name=f"T{k}", point=[place]) for k, place in enumerate(x)],
        noise=dt.Noise(1e-4),
    )
    z = exact + 0.01 * np.random.default_rng(0).normal(size=exact.shape)
    posterior = dt.fit(dt.Case(system), dt.Log(time, z, np.ones(101))).posterior
    low, high = posterior.quantile([0.05, 0.95])
    assert np.all((low < [capacity, conductivity]) & ([capacity, conductivity] < high))
    assert np.all(posterior.std < 0.01)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sensors": [dt.Sensor(name="T", point=[1.01])]}, "sensor 'T'.*outside the mesh"),
        ({"sensors": [dt.Sensor(name="T", point=[0.1, 0.2])]}, "1 coordinate"),
        ({"sensors": []}, "at least one sensor"),
        ({"actuators": [dt.Actuator(name="u", box=[[2, 3]])]}, "actuator 'u'.*empty"),
        ({"boundary": {"lft": {"dirichlet": 0}}}, "Did you mean 'left'. Known: left, right"),
        ({"boundary": {"left": {"robin": -1}}}, "non-negative"),
        ({"boundary": {"left": {"dirichlet": 0, "robin": 1}}}, "cannot be combined"),
        ({"diffusion": "k - 1"}, "pde.diffusion: must be positive.*prior allows"),
        ({"capacity": "x - 0.5"}, "pde.capacity: must be positive"),
        ({"diffusion": {"steel": 1}}, "unknown region 'steel'"),
        ({"mesh": unit(3, 10**4)}, "limit"),
        ({"parameters": {"x": dt.Uniform(0, 1)}}, "'x' is taken"),
        ({"initial": dt.Initial("1/x")}, "initial.mean.*not finite"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(dt.InputError, match=cause):
        rod(**changes)


@pytest.mark.parametrize(
    ("dimension", "changes"),
    [
        (1, {"source": "-y**3"}),
        (1, {"diffusion": "k * (1 + y**2)"}),
        (1, {"boundary": {"left": {"robin": "y"}}}),
        (1, {"boundary": {"left": {"dirichlet": "x[1]"}}}),
        (1, {"initial": dt.Initial("y")}),
        (2, {"reaction": "z"}),
    ],
)
def test_a_coordinate_that_the_mesh_lacks_is_refused(dimension, changes):
    sensors = [dt.Sensor(name="T", point=[0.5] * dimension)]
    with pytest.raises(dt.InputError, match=r"[yz] is a coordinate, and this mesh has only x"):
        rod(mesh=unit(dimension, 4), sensors=sensors, **changes)


@pytest.mark.parametrize(
    ("source", "warned"),
    [
        ("-y**3", True),
        ("k * y * (1 - y) + sin(x)", True),
        ("-x[1]**3", False),
        ("x**2 + 2 * y**2", False),
        ("exp(-(x - 0.5)**2 - y**2)", False),
        ("k * (y < 0.5)", False),
    ],
)
def test_a_y_that_looks_like_the_state_is_explained(source, warned):
    square = {"mesh": unit(2, 4), "sensors": [dt.Sensor(name="T", point=[0.5, 0.5])]}
    system = rod(source=source, **square)
    assert ["not the state" in note for note in system.notes] == [True] * warned
    same = rod(source=source.replace("x[1]", "y"), **square)
    np.testing.assert_array_equal(system.F.at(ONE).toarray(), same.F.at(ONE).toarray())


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_smooth_field_keeps_its_variance_and_slope_up_to_the_boundary(dimension):
    def sensors(*places):
        return [dt.Sensor(name=f"T{x}", point=[x, 1][:dimension]) for x in places]

    system = rod(
        mesh=unit(dimension, 40),
        sensors=sensors(1, 0.975, 0.25, 0.025),
        boundary={"left": {"dirichlet": 0}, "right": {"robin": 1}},
        initial=dt.Initial(0, 4, correlation_length=0.25),
    )
    end, beside, inside, held = system.C.at(ONE) @ system.initial_covariance.factor(ONE)
    assert end @ end == pytest.approx(4, rel=0.01)
    assert np.linalg.norm(end - beside) / 0.025 == pytest.approx(2 / 0.25, rel=0.02)
    assert inside @ inside == pytest.approx(4 * (1 - np.exp(-1)), rel=0.02)
    assert np.linalg.norm(held) / 0.025 == pytest.approx(2 / 0.25, rel=0.02)
