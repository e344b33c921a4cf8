"""Twins that hold nonlinear ODEs at their steady states."""

import control
import numpy as np
import pytest

import dtwin_pde as dt


def upright(start=2.9, *, parameters=None, measurements=("a",), **tables):
    system = dt.matrix_system(
        parameters={"g": dt.Uniform(5, 12)} if parameters is None else parameters,
        states=["a", "w"],
        rates=["w", "-g * sin(a) - 0.1 * w + u"],
        measurements=list(measurements),
        noise=dt.Noise(1e-4, [0, 1e-3]),
        initial=dt.Initial([start, 0], 1e-3),
    )
    usual = {
        "time": dt.Time(0.05, 4),
        "inference": dt.Inference(128),
        "control": dt.Control(guess=[3, 0], input_weight=0.01),
        "plant": dt.Plant({"g": 9.81} if parameters is None else {}),
    }
    return dt.Case(system, **usual | tables)


def tank(outflow="k * sqrt(h)", k=None):
    return dt.matrix_system(
        parameters={"k": dt.Uniform(0.5, 2) if k is None else k},
        states=["h"],
        rates=[f"pump + rain - {outflow}"],
        measurements=["h"],
        inputs=["pump"],
        disturbances=["rain"],
        noise=dt.Noise(1e-6, 1e-5),
        initial=dt.Initial(1.0, 0.01),
    )


def play(twin, plant, samples, **options):
    readings = []
    for _ in range(samples):
        readings.append(plant.measure())
        plant.advance(twin.step(readings[-1], d=plant.d, **options))
    return np.array(readings)


def test_the_gain_is_that_of_the_tangent_at_the_unstable_steady_state():
    twin = upright(parameters={"g": 9.0}).twin()
    u = twin.step([2.9])
    tangent = control.c2d(control.ss([[0, 1], [9, -0.1]], [[0], [1]], [[1, 0]], 0), 0.05)
    K = -control.dlqr(tangent, np.diag([1, 0]), 0.01)[0]
    assert twin.gain == pytest.approx(K, rel=1e-6)
    assert u == pytest.approx(K @ (twin.state - [np.pi, 0]), rel=1e-6)


def test_the_verdict_tells_a_held_pendulum_from_a_fallen_one():
    held = dt.run(upright(measurements=["sin(a)", "cos(a)"]))
    assert held.summary["verdict"] == "stabilised"
    assert held.series["states"][-1, 0] == pytest.approx(np.pi, abs=0.05)
    weak = dt.Control(guess=[3, 0], limits={"u": [-0.5, 0.5]})
    assert dt.run(upright(control=weak)).summary["verdict"] == "not stabilised"


def test_new_set_points_and_disturbances_are_met_also_after_a_restore():
    case = dt.Case(
        tank(),
        dt.Time(0.2),
        dt.Inference(128),
        dt.Control(setpoint={"z": 2.0}, limits={"pump": [0, 9]}),
        dt.Plant({"k": 1.3}, disturbances={"rain": "0.5 * (t > 5)"}),
    )
    twin, plant = case.twin(), case.simulated_plant()
    assert play(twin, plant, 50)[-1] == pytest.approx(2.0, abs=0.01)
    play(twin, plant, 3, setpoint={"z": 9.0})
    again, copy = case.twin(), case.simulated_plant()
    again.restore(twin.snapshot())
    copy.restore(plant.snapshot())
    levels = play(twin, plant, 50)
    assert levels[-1] == pytest.approx(9.0, abs=0.01)
    assert play(again, copy, 50) == pytest.approx(levels, abs=1e-8)


@pytest.mark.filterwarnings("ignore::dtwin_pde.TwinWarning")
def test_a_wrong_model_leaves_no_steady_offset():
    truth = dt.Plant({}, system=tank("k * h**0.6", 1.5), disturbances={"rain": 0})
    settings = dt.Time(0.2), dt.Inference(screening=False), dt.Control(setpoint={"z": 2.0})
    case = dt.Case(tank(k=1.0), *settings, truth)
    levels = play(case.twin(), case.simulated_plant(), 200)
    assert levels[-20:].mean() == pytest.approx(2.0, abs=0.003)


def test_a_set_point_beyond_the_limits_is_reported():
    wanted = dt.Control(setpoint={"z": 9.0}, limits={"pump": [0, 1]})
    twin = dt.Case(tank(k=1.0), dt.Time(0.2), control=wanted).twin()
    with pytest.warns(dt.TwinWarning, match="need pump = 3, which is outside"):
        assert twin.step([1.0], d=[0]) == pytest.approx([1.0])


def test_without_a_steady_state_the_twin_says_so_and_holds_the_steady_inputs():
    case = dt.Case(tank(k=1.0), dt.Time(0.2), control=dt.Control(steady_inputs={"pump": 0.5}))
    with pytest.warns(dt.TwinWarning, match="no steady state was found"):
        assert case.twin().step([1.0], d=[-2]) == pytest.approx([0.5])


def test_a_linearised_twin_takes_a_linear_route_and_says_when_the_state_leaves_its_range():
    near = upright(3.1, reduction=dt.Reduction(linearize=True))
    assert near.model.route.description.startswith("1")
    result = dt.run(near)
    assert (result.summary["verdict"], result.summary["warnings"]) == ("stabilised", [])
    far = upright(1.5, reduction=dt.Reduction(linearize=True))
    with pytest.warns(dt.TwinWarning) as caught:
        play(far.twin(), far.simulated_plant(), 40)
    assert any("left the range of the linearised twin" in str(each.message) for each in caught)


def test_a_spike_is_left_out_and_a_dead_actuator_is_named():
    wanted = dt.Control(setpoint={"z": 2.0})
    faults = [dt.Fault("pump", "silent", 12.0)]
    truth = dt.Plant({"k": 1.3}, disturbances={"rain": 0.3}, faults=faults)
    case = dt.Case(tank(), dt.Time(0.2), dt.Inference(128), wanted, truth)
    twin, plant = case.twin(), case.simulated_plant()
    play(twin, plant, 40)
    plant.advance(twin.step(plant.measure() + 5, d=plant.d))
    assert twin.outputs == pytest.approx([2.0], abs=0.01)
    play(twin, plant, 40)
    assert ("actuator", "pump") in [(alarm.kind, alarm.subject) for alarm in twin.alarms]
    assert twin.confirm().mean == pytest.approx([1.3], abs=0.02)


def test_a_study_counts_the_cost_from_the_steady_state():
    summary = dt.study(upright(), 2).summary()
    assert summary["stabilized"] == summary["reference"]["stabilized"] == 1
    assert summary["median_cost"] < 0.5 * np.pi**2 * 4


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: upright(control=dt.Control(observer="luenberger")).twin(), '"kalman"'),
        (lambda: upright(time=dt.Time(0.05, scheme="euler")).twin(), "time.tolerance"),
        (lambda: dt.place(upright(), 1), "linear models only"),
        (lambda: dt.to_control(upright().system, {"g": 9}), "reduction.linearize"),
    ],
)
def test_what_needs_a_linear_model_is_refused(attempt, message):
    with pytest.raises(dt.InputError, match=message):
        attempt()


@pytest.mark.parametrize("screening", [True, False])
def test_an_estimate_that_blows_up_is_replaced_at_once(screening):
    system = dt.matrix_system(
        parameters={"k": dt.Uniform(0, 30)},
        states=["x"],
        rates=["k * x**2 - x + u"],
        measurements=["x"],
        noise=dt.Noise(1e-4, 1e-4),
        initial=dt.Initial(1, 0.01),
    )
    settings = dt.Time(0.2, update_every=50), dt.Inference(256, screening=screening)
    case = dt.Case(system, *settings, dt.Control(setpoint={"z": 0.02}), dt.Plant({"k": 0.5}, [1]))
    twin = case.twin()
    assert play(twin, case.simulated_plant(), 30)[-1] == pytest.approx([0.02], abs=0.04)
    assert not twin.alarm_history
