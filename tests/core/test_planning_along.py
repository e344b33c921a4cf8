"""Predictive control of nonlinear models, and of those whose matrices follow signals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize

import dtwin_pde as dt
from dtwin_pde.core.planning.along_outlook import AlongOutlook
from dtwin_pde.core.planning.stages import staged
from dtwin_pde.io.archive import read_archive, write_archive

STEP, INF = 0.1, np.inf
DOUBTS = {"k": dt.Uniform(0.5, 1.5), "b": dt.LogUniform(0.7, 1.4)}
SPRING = {"A": [[0, 1], ["-k", -0.1]], "B": [[0], ["b"]], "F": [[0], [1]], "C": [[1, 0]]}
# The same spring, in forms that take the other predictor.
SPRING_BY_RATES = {
    "states": ["y", "v"],
    "rates": ["v", "-k*y - 0.1*v + b*u + d + 1e-13*sin(y)"],
    "measurements": ["y"],
}
SPRING_IN_TIME = SPRING | {"A": [[0, 1], ["-k * (1 + 1e-13*t)", -0.1]]}
PENDULUM = {
    "states": ["y", "v"],
    "rates": ["v", "-4*k*sin(y) - 0.1*v + b*u + d"],
    "measurements": ["y", "v*cos(y)"],
    "outputs": ["x", "sideways"],
}


def case_of(model, parameters=None, variance=1e-4, sensors=1e-4, **control):
    system = dt.matrix_system(
        parameters={"k": 1.0, "b": 1.0} | (parameters or {}),
        noise=dt.Noise(sensors, [0, variance]),
        initial=dt.Initial(mean=0, variance=variance),
        **{"inputs": ["u"], "outputs": ["x"], "disturbances": ["d"]} | model,
    )
    usual = {"method": "mpc", "setpoint": {"x": 1}, "input_weight": 0.01, "horizon": 15}
    plant = dt.Plant(disturbances={"d": "0.5 * (t > 0.75)"})
    return dt.Case(system, dt.Time(STEP, 5), dt.Inference(64), dt.Control(**usual | control), plant)


def planned(twin):
    return twin._loop.planner.memory.course.inputs[:-1, 0]


def played(case, samples, seed=0):
    twin, plant, outputs = case.twin(seed), case.simulated_plant(seed), []
    for _ in range(samples):
        plant.advance(twin.step(plant.measure(), d=plant.d))
        outputs.append(plant.outputs)
    return twin, plant, np.array(outputs)


@pytest.mark.parametrize("form", [SPRING_BY_RATES, SPRING_IN_TIME], ids=["rates", "signals"])
@pytest.mark.parametrize(
    ("rig", "control"),
    [
        ({}, {"rate_limits": {"u": 8}, "forecast": {"d": [[0.8, 0.5]]}}),
        ({"delay": 0.15}, {"schedule": {"x": [[1.5, 0.3]]}, "horizon": 30}),
    ],
    ids=["rate and forecast", "delay and schedule"],
)
def test_a_linear_plant_gets_the_inputs_of_the_linear_predictor(form, rig, control):
    limits = {"limits": {"u": (-1, 3)}, "output_limits": {"x": (-INF, 0.6)}, "confidence": 0.5}
    plain = case_of(SPRING | rig, variance=1e-6, **limits, **control)
    twin, plant = plain.twin(), plain.simulated_plant()
    other, u, binding = case_of(form | rig, variance=1e-6, **limits, **control).twin(), None, False
    for _ in range(12):
        z = plant.measure()
        same = other.step(z, d=plant.d, applied=u)
        plant.advance(u := twin.step(z, d=plant.d))
        np.testing.assert_allclose(same, u, atol=1e-5)
        binding |= other.margins[0].binding
    assert binding


def flown(rates, state, inputs, parts=4):
    """Return the states at the samples by Runge and Kutta, for inputs of shape (samples, runs)."""
    h, states = STEP / parts, [np.outer(state, np.ones(inputs.shape[1]))]
    for u in inputs:
        y = states[-1]
        for _ in range(parts):
            a = rates(y, u)
            b = rates(y + h / 2 * a, u)
            c = rates(y + h / 2 * b, u)
            y = y + h / 6 * (a + 2 * b + 2 * c + rates(y + h * c, u))
        states.append(y)
    return np.array(states)


def sampled(A):
    step = linalg.expm(STEP * np.block([[np.array(A), np.c_[[0, 1]]], [np.zeros(3)]]))
    return step[:2, :2], step[:2, 2:]


def least(cost_and_room, count, bounds):
    """Minimise by SLSQP, with central differences from one batch of runs."""
    nudges = 1e-5 * np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count)])
    known = {}

    def part(inputs, which, slope):
        if (key := inputs.tobytes()) not in known:
            known[key] = cost_and_room(inputs[:, None] + nudges)
        values = known[key][which]
        return (values[..., 1:-count] - values[..., -count:]) / 2e-5 if slope else values[..., 0]

    room = {"type": "ineq", "fun": lambda u: part(u, 1, 0), "jac": lambda u: part(u, 1, 1)}
    found = optimize.minimize(
        lambda u: part(u, 0, 0),
        np.zeros(count),
        jac=lambda u: part(u, 0, 1),
        method="SLSQP",
        bounds=[bounds] * count,
        constraints=room,
        options={"ftol": 1e-12, "maxiter": 300},
    )
    assert found.success
    assert part(found.x, 1, 0).min() < 1e-6, "the limit should be active"
    assert np.isclose(found.x, bounds[1]).any()
    return found.x


def test_a_pendulum_gets_the_plan_of_a_nonlinear_programme():
    def rates(y, u):
        return np.array([y[1], -4 * np.sin(y[0]) - 0.1 * y[1] + u])

    W = np.diag([1, 0.1 * np.cos(2) ** 2])
    X = linalg.solve_discrete_are(*sampled([[0, 1], [-4 * np.cos(2), -0.1]]), W, 0.01)

    def cost_and_room(inputs):
        y, v = flown(rates, [0, 0], inputs).swapaxes(0, 1)
        sideways, end = v * np.cos(y), np.array([y[-1] - 2, v[-1]])
        cost = (y[:-1] - 2) ** 2 + 0.1 * sideways[:-1] ** 2 + 0.01 * (inputs - 4 * np.sin(2)) ** 2
        return cost.sum(axis=0) + (end * (X @ end)).sum(axis=0), 1.2 - sideways[1:]

    limits = {"limits": {"u": (-6, 6)}, "output_limits": {"sideways": (-INF, 1.2)}}
    wanted = {"setpoint": {"x": 2}, "output_weight": [1, 0.1], "confidence": 0.5}
    twin = case_of(PENDULUM, variance=0.0, **limits, **wanted).twin()
    twin.step([0, 0], d=[0])
    np.testing.assert_allclose(planned(twin), least(cost_and_room, 15, (-6, 6)), atol=0.03)


def test_a_plant_that_changes_in_time_gets_the_plan_of_a_dense_programme():
    def stiffness(t):
        return 2 + 1.5 * np.sin(3 * t)

    middles = STEP * (np.arange(16) + 0.5)
    steps = [sampled([[0, 1], [-k, -0.1]]) for k in stiffness(middles)]
    X = linalg.solve_discrete_are(*steps[-1], np.diag([1.0, 0]), 0.01)

    def cost_and_room(inputs):
        states = [np.zeros((2, inputs.shape[1]))]
        for (A, B), u in zip(steps, inputs, strict=False):
            states.append(A @ states[-1] + B * u)
        y, end = np.array(states)[:, 0], states[-1] - np.c_[[1, 0]]
        cost = (y[:-1] - 1) ** 2 + 0.01 * (inputs - stiffness(middles[:-1, None])) ** 2
        return cost.sum(axis=0) + (end * (X @ end)).sum(axis=0), 0.9 - y[1:]

    model = SPRING | {"A": [[0, 1], ["-2 - 1.5*k*sin(3*t)", -0.1]]}
    limits = {"limits": {"u": (-1, 5)}, "output_limits": {"x": (-INF, 0.9)}, "confidence": 0.5}
    case = case_of(model, variance=0.0, **limits)
    twin = replace(case, time=replace(case.time, substeps=1)).twin()
    twin.step([0], d=[0])
    np.testing.assert_allclose(planned(twin), least(cost_and_room, 15, (-1, 5)), atol=1e-4)


def last_outlook(monkeypatch, twin, z):
    seen, course = [], AlongOutlook.course

    def noted(outlook, variables):
        seen[:] = outlook, variables
        return course(outlook, variables)

    monkeypatch.setattr(AlongOutlook, "course", noted)
    twin.step(z, d=[0])
    return seen


def test_blind_draws_stray_as_their_own_equations_say(monkeypatch):
    limits = {"output_limits": {"x": (-INF, 1.5)}, "limits": {"u": (-6, 6)}}
    case = case_of(PENDULUM, DOUBTS, variance=0.0, sensors=1e8, output_weight=[1, 0], **limits)
    twin = case.twin()
    outlook, variables = last_outlook(monkeypatch, twin, [0, 0])
    k, b = twin._loop.planner._ensemble.draws.parameters.T

    def rates(y, u):
        return np.array([y[1], -4 * k * np.sin(y[0]) - 0.1 * y[1] + b * u])

    angles = flown(rates, [0, 0], np.tile(planned(twin)[:, None], len(k)))[:, 0]
    strays = angles[:, 1:] - angles[:, :1]
    assert strays.std(axis=1).max() > 0.3
    np.testing.assert_allclose(outlook.spread.deviations(variables)[:, :, 0], strays, atol=0.03)


def test_draws_that_blow_up_leave_finite_margins(monkeypatch):
    model = SPRING_BY_RATES | {"rates": ["-y + k*exp(4*y)/4 + b*u + d", "-v"]}
    limits = {"output_limits": {"x": (-INF, 1)}, "setpoint": {"x": 0.3}}
    twin = case_of(model, {"k": dt.LogUniform(0.01, 40)}, **limits).twin()
    outlook, variables = last_outlook(monkeypatch, twin, [0])
    strays = outlook.spread.deviations(variables)[:, :, 0]
    assert (strays[-1] == strays[-2]).any(), "some should be lost"
    assert np.isfinite(strays).all()
    assert twin.margins[0].margin > 0


def test_a_reactor_does_not_plan_to_ride_the_brink_of_ignition():
    heat = "7.2e10 * exp(-8750 / T) * c"
    system = dt.matrix_system(
        parameters={},
        states=["c", "T"],
        rates=[f"1 - c - {heat}", f"350 - T + 209.2 * {heat} + 2.092 * (u - T)"],
        measurements=["T"],
        outputs=["x"],
        noise=dt.Noise(0.01, [1e-6, 0.01]),
        initial=dt.Initial(mean=[0.88, 324.5], variance=[1e-4, 0.1]),
    )
    limits = {"limits": {"u": (270, 340)}, "output_limits": {"x": (-INF, 375)}}
    control = dt.Control(method="mpc", setpoint={"x": 370}, input_weight=0.1, **limits)
    case = dt.Case(system, dt.Time(0.02, 2), control=control, plant=dt.Plant())
    twin, _, outputs = played(case, 60)
    assert 365 < outputs.max() < 375
    assert not twin.alarm_history


def test_a_restored_twin_plans_the_same(tmp_path):
    case = case_of(PENDULUM, DOUBTS, output_limits={"x": (-INF, 0.9)}, limits={"u": (-6, 6)})
    (twin, plant, _), other = played(case, 5), case.twin()
    write_archive(tmp_path / "twin.npz", "twin", 1, twin.snapshot())
    other.restore(read_archive(tmp_path / "twin.npz", "twin", 1))
    for _ in range(5):
        z = plant.measure()
        u = twin.step(z, d=plant.d)
        np.testing.assert_array_equal(other.step(z, d=plant.d), u)
        plant.advance(u)
    assert twin.margins[0].binding


def test_without_a_steady_state_there_is_no_plan():
    model = SPRING_BY_RATES | {"rates": ["1 + y**2 + u**2 + d", "-v"]}
    twin = case_of(model).twin()
    assert twin.step([0], d=[0]) == 0
    assert "no steady state" in twin.alarms[0].message


@pytest.mark.parametrize("horizon", [1, 20, 333, 2000])
@pytest.mark.parametrize(("states", "inputs", "delay"), [(2, 1, 0), (40, 3, 5), (9, 100, 0)])
def test_stages_span_the_horizon_unless_the_plant_outgrows_them(horizon, states, inputs, delay):
    grid = staged(horizon, 1.0, states, inputs, delay, False)
    assert grid.horizon == horizon
    assert len(grid.knots) <= 36 + delay
    assert (grid.durations[: delay + 5] == 1).all()
    assert 1.2 ** staged(horizon, 1.2, states, inputs, delay, False).durations.max() < 1.6
