"""What a user gets back from mixed, discontinuous, edge-element and constrained models."""

from functools import cache

from mpi4py import MPI  # noqa: F401  (dolfinx needs it first)

import models
import numpy as np
import pytest
import ufl
from dolfinx import fem
from PIL import Image
from scipy import linalg
from support import closed_loop, scalar_case

import dtwin_pde as dt
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.io.converters import basis_entries
from dtwin_pde.viz.views import views_of

TRUTH, VARIANCE = 1.3, 1e-7


def system_of(model, **changes):
    settings = {
        "parameters": {"k": dt.Uniform(0.7, 2)},
        "mass": lambda p: model.mass(p["k"]),
        "stiffness": lambda p: model.stiffness(p["k"]),
        "actuators": {"u": model.actuator},
        "sensors": model.sensors,
        "bcs": model.bcs,
        "noise": dt.Noise(VARIANCE),
        "initial": dt.Initial(),
    }
    return dt.form_system(model.space, **settings | model.more | changes)


@cache
def steered(kind):
    """Return a model, and a case that takes its first output from rest to a set point."""
    model = kind(4)
    names = {"names": ("velocity", "pressure")} if kind is models.oseen else {}
    control = dt.Control(
        setpoint={next(iter(model.sensors)): 0.002}, limits={"u": (-1, 1)}, input_weight=1e-4
    )
    time, plant = dt.Time(model.step, 4 * model.step, 4), dt.Plant({"k": TRUTH})
    return model, dt.Case(system_of(model, **names), time, dt.Inference(32), control, plant)


def assembled(form):
    compiled = fem.form(form)
    if compiled.rank == 1:
        return fem.assemble_vector(compiled).array.copy()
    return fem.assemble_matrix(compiled).to_dense()


def dense_filter(model, k, start, root, z, u):
    """Return the log-likelihood, and the last mean and variances of all values."""
    k = fem.Constant(model.space.mesh, k)
    M, K = assembled(model.mass(k)), assembled(model.stiffness(k))
    C = np.array([assembled(form) for form in model.sensors.values()])
    size = len(M)
    free = np.setdiff1d(np.arange(size), model.bcs[0].dof_indices()[0])
    rates = np.zeros((size + 1, size + 1))
    loads = np.column_stack([-K, assembled(model.actuator)])
    rates[free] = np.linalg.solve(M[np.ix_(free, free)], loads[free])
    step = linalg.expm(model.step * rates)[:size]
    mean, covariance, log_likelihood = start, root @ root.T, 0.0
    for row, reading in enumerate(z):
        if row:
            mean = step @ np.append(mean, u[row - 1])
            covariance = step[:, :size] @ covariance @ step[:, :size].T
        S, miss = C @ covariance @ C.T + VARIANCE * np.eye(len(C)), reading - C @ mean
        log_likelihood -= (np.linalg.slogdet(S)[1] + miss @ np.linalg.solve(S, miss)) / 2
        gain = np.linalg.solve(S, C @ covariance).T
        mean, covariance = mean + gain @ miss, covariance - gain @ C @ covariance
    return log_likelihood, mean, covariance.diagonal()


@pytest.mark.parametrize("known", [True, False], ids=["known, full order", "unknown, reduced"])
def test_the_function_and_its_spread_are_those_of_a_dense_kalman_filter(known):
    model = models.two_species(5)
    model.bcs = [models.held(model.space.sub(0), lambda x: x[0] < 1e-9, lambda x: 1 + x[1])]
    start = fem.Function(model.space)
    start.sub(0).interpolate(lambda x: 1 + x[1] - x[0])
    initial = dt.Initial(start, 0.01, correlation_length=0.5)
    if known:
        fixed = model.stiffness(fem.Constant(model.space.mesh, TRUTH))
        system = system_of(
            model, parameters={}, mass=model.mass(TRUTH), stiffness=fixed, initial=initial
        )
    else:
        system = system_of(model, initial=initial)
    case = dt.Case(
        system,
        dt.Time(model.step, 1, 4),
        dt.Inference(400),
        plant=dt.Plant({} if known else {"k": TRUTH}),
        reduction=dt.Reduction(0 if known else 0.05),
    )
    twin = case.twin()
    with pytest.raises(dt.InputError, match="no sample"):
        twin.function(spread=True)
    z, u = closed_loop(twin, case.simulated_plant(), 10)
    twin.update()
    estimate, spread = twin.function(spread=True)
    assert estimate.function_space is spread.function_space is model.space
    np.testing.assert_array_equal(twin.function().x.array, estimate.x.array)

    root = system.field.spread @ system.initial_covariance.factor(twin.estimate)
    wide = np.linspace(-4, 4, 17)
    grid = [TRUTH] if known else twin.posterior.mean[0] + twin.posterior.std[0] * wide
    filters = [dense_filter(model, k, start.x.array, root, z, u) for k in grid]
    logs, means, variances = map(np.array, zip(*filters, strict=True))
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean = weights @ means
    widths = np.sqrt(weights @ (variances + (means - mean) ** 2))
    assert (case.model.basis is None) == known
    assert np.all(abs(estimate.x.array - mean) <= 1e-10 + (1e-7 if known else 0.3) * widths)
    np.testing.assert_allclose(spread.x.array, widths, 1e-7 if known else 0.15, 1e-10)
    held = model.bcs[0].dof_indices()[0]
    np.testing.assert_allclose(estimate.x.array[held], start.x.array[held], atol=1e-12)


def test_the_spread_counts_the_reduction_when_nothing_else_is_uncertain():
    model = models.two_species(5)
    fixed = {"mass": model.mass(TRUTH), "stiffness": model.stiffness(TRUTH)}
    system = system_of(model, parameters={}, noise=dt.Noise(1e-4), **fixed)
    case = dt.Case(system, dt.Time(model.step, 1), plant=dt.Plant({}))
    twin, plant = case.twin(), case.simulated_plant()
    twin.step(plant.measure())
    for _ in range(10):
        plant.advance([1.0])
        twin.step(plant.measure(), applied=[1.0])
    estimate, spread = twin.function(spread=True)
    error = estimate.x.array - system.field.values(plant.state, plant.acting)
    assert 0.5 < np.linalg.norm(spread.x.array) / np.linalg.norm(error) < 2


@pytest.mark.parametrize("kind", [models.oseen, models.eddy_currents, models.upwind])
def test_a_model_goes_through_the_studies_and_converters(kind):
    model, case = steered(kind)
    twin, plant = case.twin(), case.simulated_plant()
    closed_loop(twin, plant, 4)
    twin.step(plant.measure())
    # The user's own forms read the twin's outputs off its function.
    estimate = twin.function()
    readings = [assembled(form) @ estimate.x.array for form in model.sensors.values()]
    np.testing.assert_allclose(readings, twin.outputs, atol=0.1 * VARIANCE**0.5)
    truth = case.system.field.values(plant.state, plant.acting)
    assert np.linalg.norm(estimate.x.array - truth) < 0.25 * np.linalg.norm(truth)

    plant, times, outputs = case.simulated_plant(), model.step * np.arange(5), []
    for _ in times[1:]:
        plant.advance([1.0])
        outputs.append(plant.outputs)
    for each, error in ((case.system, 1e-9), (case.model.small, 0.05 * VARIANCE**0.5)):
        response = dt.to_control(each, {"k": TRUTH}).step_response(times, squeeze=False)
        np.testing.assert_allclose(response.outputs[:, 0, 1:].T, outputs, atol=error)

    planned = dt.Log(times, np.zeros((5, len(model.sensors))), np.ones((5, 1)))
    found = dt.place(case, 1, inputs=planned, subspace=len(case.system.field.parts) - 1)
    assert found.information[1] > found.information[0]
    assert dt.study(case, 1).summary()["parameters"]["k"]["rms_error"] < 0.6


def test_the_exported_basis_gives_the_state_with_its_boundary_input():
    _, case = steered(models.oseen)
    entries = basis_entries(case.model, np.array([TRUTH]))
    state = np.ones(case.model.small.states)
    np.testing.assert_allclose(
        entries["basis"] @ state + entries["basis_forcing"] @ [0.7, 1],
        case.model.lift(state, np.array([1, 0.7]), np.array([TRUTH])),
        atol=1e-9,
    )


def test_weights_go_by_sub_space_and_component():
    _, case = steered(models.oseen)
    field, state = case.system.field, np.random.default_rng(0).normal(size=case.system.states)
    u, p = ufl.split(field.function(field.spread @ state))
    exact = fem.assemble_scalar(fem.form((2 * u[0] ** 2 + 5 * p**2) * ufl.dx))
    for given in ({"velocity": [2, 0], "pressure": 5}, {0: [2, 0], 1: 5}, [2, 0, 5]):
        weight = Objective(case.system, dt.Control(state_weight=given)).state_weight
        assert state @ weight @ state == pytest.approx(exact)
    for given, reason in [
        ({"presure": 1}, "state_weight.*Did you mean 'pressure'"),
        ({"velocity": [1, 2, 3]}, "velocity.*one for each component"),
        ({"pressure": -1}, "state_weight"),
    ]:
        with pytest.raises(dt.InputError, match=reason):
            case.varied(control=dt.Control(state_weight=given))


def test_what_cannot_be_given_is_refused_with_the_reason():
    matrices = scalar_case(dt.Uniform(-1, 0), -0.5)
    with pytest.raises(dt.InputError, match="no mesh"):
        matrices.twin().function()
    with pytest.raises(dt.InputError, match="state_weight"):
        matrices.varied(control=dt.Control(state_weight={"velocity": 1}))
    with pytest.raises(dt.InputError, match="for a PDE"):
        dt.place(matrices, 1, subspace="velocity")
    case = steered(models.eddy_currents)[1]
    with pytest.warns(dt.TwinWarning, match="arbitrary"):
        dt.place(case, 1)
    twin = case.twin()
    twin.step([0, 0])
    with pytest.raises(dt.InputError, match="values at nodes"):
        twin.function(spread=True)


def test_sub_spaces_never_share_their_files():
    part = {"mesh": {}, "frames": {}}
    for names, stems in [("01", "01"), ("ab", "ab"), (["c+", "c-"], "01"), ("Tt", "01")]:
        views = views_of({"parts": dict.fromkeys(names, part)})
        assert [view.stem for view in views] == [f"fields_{stem}" for stem in stems]


def test_a_saved_flow_has_pictures_and_paraview_files_of_each_sub_space(tmp_path, monkeypatch):
    import pyvista

    from dtwin_pde.viz import field_plots, pictures
    from dtwin_pde.viz.render import render

    # The child process and the animations are slow, and the tests of pictures cover them.
    monkeypatch.setattr(pictures, "_render", lambda *given: render(*given[:2], show=False))
    monkeypatch.setattr(field_plots, "draw_animation", lambda *_: None)

    model, case = steered(models.oseen)
    result = dt.run(case.varied(time=dt.Time(model.step, model.step)))
    dt.save_result(result, tmp_path)
    report = dt.plot(dt.load_result(tmp_path), tmp_path)[-1].read_text()
    last = {}
    for name in ("velocity", "pressure"):
        assert f"The fields: {name}" in report
        assert len(np.unique(np.array(Image.open(tmp_path / f"fields_{name}.png"))[..., 0])) > 200
        series = pyvista.get_reader(tmp_path / f"paraview/fields_{name}.pvd")
        series.set_active_time_point(1)
        last[name] = series.read()[0]
    assert last["pressure"]["plant"].shape == (25,)
    # The wall blows with the profile of the actuator, times the last input that acted.
    x, y, _ = last["velocity"].points.T
    wall = result.log.u[-2] * np.outer(np.sin(np.pi * x[y == 0]) ** 2, [0, 1, 0])
    for key in ("plant", "twin"):
        np.testing.assert_allclose(last["velocity"][key][y == 0], wall, atol=1e-6)
