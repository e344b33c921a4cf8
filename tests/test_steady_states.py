"""Steady states of ODEs, against closed forms and SciPy's roots."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import dtwin_pde as dt
from dtwin_pde.cli.steady_rows import branch_rows, steady_rows
from dtwin_pde.discretization.steady_states import (
    small_steady_state,
    starting_steady,
    steady_states,
)
from dtwin_pde.discretization.steady_tangent import about_steady_states
from dtwin_pde.systems.linearisation import outputs, rates
from dtwin_pde.systems.sensor_states import with_sensor_states
from dtwin_pde.systems.steady import NoSteadyStateError, initial_state

PENDULUM = {"a": "w", "w": "u - k * sin(a) - 0.1 * w"}
TANKS = {"b": "k * sqrt(a) - 0.5 * sqrt(b)", "a": "u - k * sqrt(a)"}
RUNAWAY = {"T": "k * exp(T) - 2 * T + u"}
REACTOR = {
    "T": "350 - T + 209.2 * 7.2e10 * k * exp(-8750 / T) * c + 2.092 * (u - T)",
    "c": "1 - c - 7.2e10 * k * exp(-8750 / T) * c",
}
MEDIAN = np.ones((1, 1))


def ode(equations, prior=(0.5, 1.5), initial=None, **more):
    return dt.matrix_system(
        parameters={"k": dt.Uniform(*prior)},
        states=list(equations),
        rates=list(equations.values()),
        noise=dt.Noise(0.01),
        initial=initial or dt.Initial(variance=1),
        **{"measurements": list(equations)[:1]} | more,
    )


def case_of(system, **control):
    return dt.Case(system, control=dt.Control(**control))


def reactor_load(T, coolant):
    """Return the k at which the reactor is steady at this temperature."""
    burnt = (T - 350 + 2.092 * (T - coolant)) / 209.2
    return burnt / (1 - burnt) / (7.2e10 * np.exp(-8750 / T))


@pytest.mark.parametrize(
    ("equations", "more", "control", "state", "inputs"),
    [
        (PENDULUM, {"initial": dt.Initial(mean=[3, 0])}, {}, [0, 0], [0]),
        (PENDULUM, {}, {"guess": [1.7, 0]}, [np.pi, 0], [0]),
        (PENDULUM, {}, {"setpoint": {"z": np.pi / 2}}, [np.pi / 2, 0], [1]),
        (TANKS, {}, {"steady_inputs": {"u": 2}}, [16, 4], [2]),
        (TANKS, {}, {"setpoint": {"z": 4}}, [4, 1], [1]),
        (TANKS, {}, {"guess": [3, 3]}, [0, 0], [0]),
        (RUNAWAY, {}, {"setpoint": {"z": 2}}, [2], [4 - np.e**2]),
        ({"x": "3 - k * x**3 + 3 * x - 21"}, {}, {"guess": [2]}, [-3], []),
        ({"x": "k + 6 - max(min(x, 10), 5)"}, {}, {}, [7], []),
        ({"x": "k * sin(x + pi)"}, {}, {}, [0], []),
        ({"x": "k - log(x)"}, {}, {}, [np.e], []),
        ({"a": "b - k * a**2", "b": "k * a**2 - b"}, {}, {"guess": [6, 0]}, [2, 4], []),
        ({"x": "v", "v": "u - v * abs(v) - k"}, {}, {"setpoint": {"z": 3}}, [3, 0], [1]),
        ({"x": "u**2 - k * x"}, {}, {"setpoint": {"z": 4}}, [4], [2]),
        ({"x": "4 * k * x * (1 - x)"}, {"period": 0.5}, {"guess": [0.6]}, [0.75], []),
        (
            {"x": "p + 2 * q - k * x**3"},
            {"inputs": ["p", "q"]},
            {"setpoint": {"z": 2}, "steady_inputs": {"p": 3}},
            [2],
            [4, 2],
        ),
        (
            {"x": "u - k * x**3"},
            {"measurements": ["x", "2 * x"]},
            {"setpoint": {"z1": 2, "z2": 2}},
            [1.2],
            [1.2**3],
        ),
    ],
)
def test_single_and_batched_searches_agree_with_closed_forms(
    equations, more, control, state, inputs
):
    case = case_of(ode(equations, **more), **control)
    full = dt.steady_state(case)
    small = small_steady_state(case.system.evaluate(MEDIAN), case.operation)
    for found in (full.state, small.state):
        assert found == pytest.approx(state, abs=1e-8)
    assert full.inputs == pytest.approx(inputs, abs=1e-8)
    matrices = case.system.evaluate(np.array([[0.8], [1.0], [1.3]]))
    batch = steady_states(matrices, case.operation, small)
    assert abs(rates(matrices, batch.state, batch.forcing)).max() < 1e-7
    assert batch.state[1] == pytest.approx(state, abs=1e-8)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(-9, 9), st.integers(-6, 6), st.integers(-6, 6))
def test_units_do_not_matter(first, second, pace):
    a, b = 10.0**first, 10.0**second
    equations = {
        "x": f"{a * 10.0**pace} * (4 * k - (x / {a})**2)",
        "y": f"{b} * ((x / {a})**3 - y / {b})",
    }
    found = dt.steady_state(case_of(ode(equations), guess=[a, 0]))
    assert found.state / [a, b] == pytest.approx([2, 8], rel=1e-8)


@pytest.mark.parametrize("spare", [True, False])
def test_least_squares_are_found_where_the_steady_states_curve_strongly(spare):
    """Both seek the point of a parabola that is nearest to one far outside it."""
    if spare:
        system = ode({"x": "q - k * p**2 - x"}, inputs=["p", "q"])
        case = case_of(system, setpoint={"z": 0}, steady_inputs={"p": 1, "q": -3})
    else:
        system = ode({"x": "u - x"}, measurements=["x", "k * x**2"])
        case = case_of(system, setpoint={"z1": 1, "z2": -3})
    near, k = small_steady_state(system.evaluate(MEDIAN), case.operation), np.array([0.3, 1, 2])
    found = steady_states(system.evaluate(k[:, None]), case.operation, near).forcing[:, 0]
    assert found[1] == pytest.approx(near.forcing[0])
    assert found - 1 + 2 * k * found * (k * found**2 + 3) == pytest.approx(0, abs=1e-7)


def test_particles_far_from_the_median_do_not_overshoot_into_an_empty_tank():
    case, k = case_of(ode(TANKS), setpoint={"z": 4}), np.geomspace(1e-3, 1e3, 41)
    near = small_steady_state(case.system.evaluate(MEDIAN), case.operation)
    found = steady_states(case.system.evaluate(k[:, None]), case.operation, near)
    assert found.state[:, 1] * k**2 == pytest.approx(1)


def test_a_reactor_has_three_steady_states_and_two_folds():
    system, growth = ode(REACTOR, (0.9, 1.1)), []
    for guess, bracket in (
        ([320, 0.9], (310, 335)),
        ([348, 0.5], (335, 360)),
        ([375, 0.2], (360, 380)),
    ):
        found = dt.steady_state(case_of(system, guess=guess, steady_inputs={"u": 300}))
        exact = optimize.brentq(lambda T: reactor_load(T, 300) - 1, *bracket)
        assert found.outputs == pytest.approx([exact], rel=1e-10)
        growth.append(found.eigenvalues[0].real)
    assert growth[0] < 0 < growth[1]

    case = case_of(ode(REACTOR, (0.7, 1.3)), guess=[320, 0.9], steady_inputs={"u": 300})
    findings, loads = dt.check(case), reactor_load(np.linspace(325, 370, 20001), 300)
    ignition, extinction = loads[:10000].max(), loads[10000:].min()
    folds = [fold["value"] for fold in findings["folds"] if fold["along"] == "k"]
    assert folds == pytest.approx([ignition, extinction], rel=1e-6)
    assert findings["no_steady_state"]["share"] == pytest.approx((1.3 - ignition) / 0.6, abs=0.01)
    assert list(findings["steady_state"]["states"]) == ["T", "c"]
    assert f"a fold, at k = {ignition:.6g}" in findings["problems"][0]


def test_an_inverted_pendulum_is_found_by_a_guess():
    found = dt.steady_state(case_of(ode(PENDULUM), guess=[3, 0]), {"k": 1.2})
    assert found.eigenvalues == pytest.approx(np.sort(np.roots([1, 0.1, -1.2]))[::-1])
    with pytest.raises(dt.InputError, match="not a PDE"):
        found.function()


def test_a_fold_explains_why_there_is_no_steady_state():
    case = case_of(ode(RUNAWAY))
    with pytest.raises(NoSteadyStateError, match=r"beyond a fold.*control\.setpoint"):
        dt.steady_state(case)
    findings = dt.check(case)
    folds = {fold["along"]: fold["value"] for fold in findings["folds"]}
    assert folds == pytest.approx({"k": 2 / np.e, "u": 2 * np.log(2) - 2}, rel=1e-6)
    assert "fold at k = 0.735759" in findings["problems"][0]
    assert "none found" in steady_rows(findings)[0][1]

    held = dt.check(case_of(case.system, setpoint={"z": 2}, limits={"u": (-3, 0)}))
    assert held["eigenvalues"][0] == pytest.approx([np.e**2 - 2, 0])
    assert "u = -3.389, which is outside control.limits" in held["problems"][0]
    assert any("beyond the fold at k = 0.735759" in text for _, text in branch_rows(held))


def test_check_judges_reach_by_the_tangent_and_survives_a_model_that_cannot_be_built():
    time = dt.Time(step=0.1)
    sideways = ode(PENDULUM | {"w": "(u + k) * sin(a) - 0.1 * w"}, (0.75, 1.25))
    findings = dt.check(dt.Case(sideways, time=time))
    assert findings["growth_rate"] == pytest.approx([0.82, 1.07], abs=0.02)
    assert (findings["stabilizable"], findings["detectable"]) == (False, True)

    findings = dt.check(dt.Case(ode(RUNAWAY), time=time, reduction=dt.Reduction(linearize=True)))
    assert "fold at k" in findings["problems"][0]
    assert "cannot be run" in findings["problems"][1]


def test_a_set_point_out_of_reach_is_refused():
    system = ode({"x": "u / (1 + u**2) - k * x"})
    with pytest.raises(NoSteadyStateError, match=r"control\.setpoint"):
        small_steady_state(system.evaluate(MEDIAN), case_of(system, setpoint={"z": 1}).operation)
    folds = dt.check(case_of(system, setpoint={"z": 0.4}))["folds"]
    assert [f["value"] for f in folds if f["kind"] == "set point"] == pytest.approx([-0.5, 0.5])


def test_the_tangent_is_that_of_each_particle_however_they_are_batched():
    system = ode(RUNAWAY, (0.2, 1), measurements=["T**2 + u * T"], M=[["1 + k"]])
    operation = case_of(system, steady_inputs={"u": 0.1}).operation
    near = small_steady_state(system.evaluate(system.parameters.median()[None]), operation)
    tangent, k = about_steady_states(system, operation, near), np.linspace(0.2, 1, 17)
    linear, exists = tangent.evaluate(k[:, None]), k < 2 / np.exp(1.05)
    assert tangent.symmetric
    assert np.isnan(linear.A[~exists]).all()
    T = 0.05 - special.lambertw(-k[exists] * np.exp(0.05) / 2).real
    A, G, C, D = (each[exists, 0] for each in (linear.A, linear.G, linear.C, linear.D))
    assert A[:, 0] == pytest.approx((k[exists] * np.exp(T) - 2) / (1 + k[exists]), rel=1e-7)
    assert A[:, 0] * T + G @ [0.1, 1] == pytest.approx(0, abs=1e-9)
    assert C[:, 0] * T + D @ [1, 0.1] == pytest.approx(T**2 + 0.1 * T)
    assert D[:, 1] == pytest.approx(T)
    alone = np.concatenate([tangent.evaluate(np.array([[each]])).A for each in k])
    np.testing.assert_allclose(alone, linear.A, rtol=1e-12)
    with pytest.raises(dt.InputError, match="uses t"):
        about_steady_states(ode({"T": "sin(t) + u - k * T**3"}), operation, near)


def test_a_steady_start_follows_the_parameters_past_a_fold():
    initial = dt.Initial(mean=[320, 0.9], inputs={"u": 300}, steady=True)
    system, k = ode(REACTOR, (0.5, 1.5), initial, lag=0.1), np.linspace(0.5, 1.5, 11)[:, None]
    near = np.append(initial_state(system, MEDIAN[0]), 0)
    small = starting_steady(with_sensor_states(system), near)
    matrices = small.evaluate(k)
    assert not small.nonlinear.starts_steady
    T = outputs(matrices, matrices.mean[:, :, 0], np.array([300.0, 1]))
    assert reactor_load(T, 300) == pytest.approx(k)
    assert T[:, 0] == pytest.approx([initial_state(system, each)[0] for each in k])


def test_a_steady_start_keeps_what_the_mean_conserves():
    initial = dt.Initial(mean=["k + k**2", 0], steady=True)
    system, k = ode({"a": "b - a**2", "b": "a**2 - b"}, initial=initial), np.array([[0.6], [1.4]])
    means = starting_steady(system, initial_state(system, MEDIAN[0])).evaluate(k).mean
    assert means[:, :, 0] == pytest.approx(np.hstack([k, k**2]))


def test_a_linear_model_starts_steady_too():
    initial = dt.Initial(inputs={"u": 3}, steady=True)
    system = ode({"x": "u + 1 - k * x"}, initial=initial)
    assert system.evaluate(np.array([[0.5], [2]])).mean.ravel() == pytest.approx([8, 2])
    assert initial_state(ode({"x": "k * u - 2 * x"}, initial=initial), MEDIAN[0]) == pytest.approx(
        1.5
    )
    with pytest.raises(dt.InputError, match=r"integrator.*initial\.time"):
        ode({"x": "k * u"}, initial=initial)
    with pytest.raises(dt.InputError, match="true or false"):
        replace(initial, steady="yes")
