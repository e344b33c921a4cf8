"""Schedules of set points and forecasts of disturbances."""

import numpy as np
import pytest
from scipy import linalg, optimize
from support import scalar_case

import dtwin_pde as dt
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.io.archive import read_archive, write_archive

STEP, HORIZON, TAIL, WEIGHT = 0.3, 25, 70, 0.05
A, B, F, C = np.array([[0, 1], [-1, -1.0]]), np.array([0, 1.0]), np.array([0.5, -1]), np.eye(2)[0]
SAMPLED = linalg.expm(STEP * np.vstack([np.column_stack([A, B, F]), np.zeros((2, 4))]))[:2]
NONE = (-np.inf, np.inf)
# 0.9 and 1.8 are a little later than the samples 3 and 6, by round-off; 2.5 is between samples.
SCHEDULE, WANTED = {"x": [[1.8, 2], [4.5, -1]]}, np.repeat([0.5, 2, -1], [6, 9, 200])
FORECAST, LOADS = {"load": [[0.9, 1.5], [2.5, -1]]}, np.repeat([0.2, 1.5, -1], [3, 6, 206])


def spring(delay=0, through=0.0, parameters=None, **control):
    """Its state is known, so the twin's estimate is the truth."""
    system = dt.matrix_system(
        parameters=parameters or {"push": 1.0},
        **{"A": A, "B": B[:, None], "F": [["0.5 * push"], ["-push"]], "C": [C], "D": [[through]]},
        **{"outputs": ["x"], "disturbances": ["load"], "delay": delay * STEP},
        noise=dt.Noise(1e-2),
        initial=dt.Initial(),
    )
    usual = {"method": "mpc", "horizon": HORIZON, "input_weight": WEIGHT, "setpoint": {"x": 0.5}}
    return dt.Case(system, dt.Time(STEP), dt.Inference(200), dt.Control(**usual | control))


def best_input(state, sent, loads, wanted, through, limits):
    """Solve for all inputs at once. The long tail without limits is the Riccati terminal cost.

    `sent` are the inputs that are still on their way.
    """
    count = HORIZON + TAIL
    units = np.eye(count + 1)  # a quantity is a row that acts on (1, inputs)
    acting = np.vstack([np.outer(sent, units[0]), units[1:]])
    y, rows = np.outer(state, units[0]), []
    for k in range(count):
        position = effort = 0.0
        if wanted is not None:
            balance = np.vstack([np.column_stack([A, B]), np.append(C, 0)])
            demand = np.append(-F * loads[k], wanted[k] - through * loads[k])
            position, _, effort = np.linalg.solve(balance, demand)
        rows += [C @ y - position * units[0], WEIGHT**0.5 * (units[k + 1] - effort * units[0])]
        y = SAMPLED @ np.vstack([y, acting[k], loads[k] * units[0]])
    rows = np.array(rows)
    bounds = [np.repeat([end, far], [HORIZON, TAIL]) for end, far in zip(limits, NONE, strict=True)]
    return optimize.lsq_linear(rows[:, 1:], -rows[:, 0], bounds, method="bvls", tol=1e-14).x[0]


@pytest.mark.parametrize("limits", [NONE, (-1.6, 1.2)])
@pytest.mark.parametrize(
    ("tracking", "delay", "through"),
    [
        (True, 0, 0.0),
        (False, 0, 0.0),
        (True, 2, 0.0),
        (False, 2, 0.0),
        (True, 1, 0.7),
        (False, 0, 0.7),
    ],
)
def test_the_input_is_the_best_for_what_is_known_ahead(tracking, delay, through, limits):
    aims = {"schedule": SCHEDULE} if tracking else {"setpoint": {}}
    twin = spring(delay, through, limits={"u": limits}, forecast=FORECAST, **aims).twin()
    state, inputs = np.zeros(2), [0.0] * delay
    for k in range(17):
        (u,) = twin.step([C @ state + through * LOADS[k]], d=[LOADS[k]])
        wanted = WANTED[k:] if tracking else None
        best = best_input(state, inputs[k:], LOADS[k:], wanted, through, limits)
        assert u == pytest.approx(best, abs=1e-7), k
        inputs.append(u)
        state = SAMPLED @ [*state, inputs[k], LOADS[k]]
    assert limits is NONE or max(inputs) == pytest.approx(limits[1])


def inputs_of(twin, calls, samples=18, loads=LOADS):
    """The readings are missing, so the twin steers its own model."""
    start = twin.samples
    return [twin.step(None, d=[loads[k]], **calls.get(k, {}))[0] for k in range(start, samples)]


def jumps(values):
    return {k: {"setpoint": {"x": value}} for k, value in values.items()}


@pytest.mark.parametrize(
    ("calls", "expected"),
    [
        ({}, {6: 2, 15: -1}),
        ({2: {"schedule": {"x": []}}}, {}),
        ({2: {"schedule": {}}}, {6: 2, 15: -1}),
        ({8: {"schedule": {"x": [[3.1, 4]]}}}, {6: 2, 11: 4}),
        ({4: {"schedule": {"x": np.array([[-5, 9], [1, 3], [1e9, 7]])}}}, {4: 3}),
        (jumps({3: 1, 6: 5}), {3: 1, 6: 5, 15: -1}),
    ],
)
def test_a_schedule_sets_the_set_point_at_its_times(calls, expected):
    scheduled = spring(method="riccati", schedule=SCHEDULE).twin()
    by_hand = spring(method="riccati").twin()
    assert inputs_of(scheduled, calls) == inputs_of(by_hand, jumps(expected))


def test_times_are_those_of_the_twins_clock():
    late = {k: {"time": 1.7e9 + STEP * k} for k in range(18)}
    pairs = [[1.7e9 + time, value] for time, value in SCHEDULE["x"]]
    late[0]["schedule"] = {"x": pairs}
    expected = inputs_of(spring(schedule=SCHEDULE).twin(), {})
    assert inputs_of(spring().twin(), late) == pytest.approx(expected, abs=1e-5)


def test_a_forecast_is_only_an_expectation():
    steady = np.full(18, 0.2)
    misled = spring(forecast={"load": [[0.9, 5]]}).twin()
    early = inputs_of(misled, {}, 3, steady)
    told = {k + 1: {"applied": [u]} for k, u in enumerate(early)}
    unaware = inputs_of(spring().twin(), told, loads=steady)
    assert abs(early[2] - unaware[2]) > 1
    assert inputs_of(misled, {}, loads=steady) == pytest.approx(unaware[3:])


def test_an_expression_is_a_forecast_too():
    expected = inputs_of(spring(forecast={"load": [[1, 1.5], [2.5, -1]]}).twin(), {}, 3)
    text = "where(t < 1, 0.2, where(t < 2.5, 1.5, -1))"
    whole, ending = (spring(forecast={"load": text + end}).twin() for end in ("", "+0*sqrt(4-t)"))
    assert inputs_of(whole, {}, 3) == inputs_of(ending, {}, 3) == pytest.approx(expected)
    assert "not finite at time 4.2" in ending.notes["forecast"]
    assert "forecast" not in whole.notes


def test_riccati_says_once_that_it_ignores_a_forecast():
    twin = spring(method="riccati").twin()
    with pytest.warns(dt.TwinWarning, match="forecast is unused") as caught:
        inputs = inputs_of(twin, {k: {"forecast": FORECAST} for k in (0, 1)})
    assert len(caught) == 1
    assert inputs == inputs_of(spring(method="riccati").twin(), {})


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


def test_malformed_plans_are_refused_and_change_nothing():
    twin = spring(schedule=SCHEDULE, forecast=FORECAST).twin()
    malformed = [
        *([[9, 1], [8, 2]], [[9, 1], [9, 2]], [[9, np.nan]], [[np.inf, 1]], [[9, 10**5000]]),
        *([[9, True]], np.ones((1, 2), bool), [[9, "1"]], [[9, None]], [[9, 1j]], [9, 1]),
        *([[9, 1, 2]], [[]], [[9, nested(5000)]], nested(5000), "t", 3, None, np.array(3)),
        *({9: 1}, [[k, 0] for k in range(100_001)]),
    ]
    for key, name in (("schedule", "x"), ("forecast", "load")):
        cancelling = {"schedule": {"x": []}, "forecast": {"load": []}}
        for given in [*({name: pairs} for pairs in malformed), {"y": []}, [[9, 1]], False]:
            with pytest.raises(dt.InputError, match=f"^{key}"):
                twin.step(None, d=[0], **cancelling | {key: given})
    with pytest.raises(dt.InputError, match="z"):
        twin.step([1, 2], d=[0], **cancelling)
    assert inputs_of(twin, {}) == inputs_of(spring(schedule=SCHEDULE, forecast=FORECAST).twin(), {})


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ({"schedule": SCHEDULE, "setpoint": {}}, "control.schedule: unknown output with a set"),
        ({"schedule": [[1, 2]]}, "control.schedule must be a table"),
        ({"forecast": {"lod": "t"}}, "Did you mean 'load'"),
        ({"forecast": {"load": "x + 1"}}, "control.forecast.load: in the expression"),
        ({"forecast": {"load": True}}, "control.forecast.load: the value must be a finite"),
    ],
)
def test_a_case_names_the_key_at_fault(control, message):
    with pytest.raises(dt.InputError, match=message):
        spring(**control)


@pytest.mark.parametrize("news", [{"schedule": SCHEDULE}, {"forecast": {"load": []}}])
def test_plans_survive_a_checkpoint(tmp_path, news):
    case = spring(schedule={"x": [[3, 7]]}, forecast={"load": "sin(t)"})
    twin, successor = case.twin(), case.twin()
    inputs_of(twin, {1: news}, 8)
    write_archive(tmp_path / "twin.npz", "twin", 1, twin.snapshot())
    successor.restore(read_archive(tmp_path / "twin.npz", "twin", 1))
    assert inputs_of(successor, {}) == pytest.approx(inputs_of(twin, {}), abs=1e-12)


def outputs_of(case, samples):
    twin, plant, outputs = case.twin(), case.simulated_plant(), []
    for _ in range(samples):
        plant.advance(twin.step(plant.measure(), d=plant.d))
        outputs.append(plant.outputs[0])
    return np.array(outputs), twin


@pytest.mark.parametrize(("confidence", "kept"), [(0.95, True), (0.5, False)])
def test_margins_allow_for_a_forecast_load_whose_effect_is_still_unknown(confidence, kept):
    case = spring(
        parameters={"push": dt.Uniform(0.5, 1.5)},
        **{"setpoint": {"x": 1}, "output_limits": {"x": (-np.inf, 1)}, "confidence": confidence},
        forecast={"load": [[6, 2]]},
    )
    plant = dt.Plant({"push": 1.35}, disturbances={"load": "2 * (t > 5.9)"})
    outputs, _ = outputs_of(case.varied(plant=plant), 23)
    assert outputs[10:15] == pytest.approx(1, abs=0.03)
    assert (outputs[20:].max() < 1) == kept


def test_a_change_between_far_knots_leaves_the_limits_on_inputs_feasible():
    limits = {"limits": {"u": (0, 3)}, "rate_limits": {"u": 0.5}, "output_limits": {"x": (-9, 1)}}
    case = spring(schedule={"x": [[4, 8]]}, horizon=None, confidence=0.5, **limits)
    plant = dt.Plant({}, disturbances={"load": 0})
    outputs, twin = outputs_of(case.varied(time=dt.Time(0.02), plant=plant), 220)
    assert not twin.alarm_history
    assert outputs.max() < 1.001


@pytest.mark.parametrize(
    ("pairs", "limit", "verdict"),
    [
        ([[3, 0.5], [6, 3], [9, 20]], np.inf, "stabilised"),
        ([[9, 20]], np.inf, "stabilised"),
        ([[5, 3]], 1.0, "diverged"),
    ],
)
def test_a_run_is_judged_by_the_set_points_in_force(pairs, limit, verdict):
    aims = {"setpoint": {"z": 1}, "schedule": {"z": pairs}, "limits": {"u": (-limit, limit)}}
    case = scalar_case(0.6, end=11, control=dt.Control(input_weight=0.01, **aims))
    assert dt.run(case).summary["verdict"] == verdict


def tank(pairs):
    system = dt.matrix_system(
        **{"parameters": {}, "states": ["h"], "rates": ["u - sqrt(h)"], "measurements": ["h"]},
        noise=dt.Noise(1e-6),
        initial=dt.Initial(1.0),
    )
    control = dt.Control(setpoint={"z": 2}, schedule={"z": pairs}, input_weight=0.01)
    return dt.Case(system, dt.Time(0.1, 5), control=control, plant=dt.Plant({}))


@pytest.mark.parametrize(("level", "warned"), [(3, False), (9, True)])
def test_a_schedule_beyond_the_training_of_a_basis_is_warned_of(level, warned):
    basis = ReducedBasis(np.eye(1), {}, 0.0, 0, 0, reach=np.array([[0, 1, 1], [2, 1, 3.0]]))
    assert ("schedule" in tank([[4, level]]).build_model(basis=basis).notes) == warned


def test_a_nonlinear_run_is_measured_from_the_steady_state_in_force():
    result = dt.run(tank([[0, 1], [4, 4]]))
    assert result.series["steady_inputs"][:, 0] == pytest.approx(np.repeat([1, 2], [40, 11]))
    assert result.series["deviation"][[39, 40, 50]] == pytest.approx([0, 3, 0], abs=0.02)
    assert result.summary["verdict"] == "stabilised"


def test_the_reduction_expects_the_largest_set_point():
    scheduled, fixed = spring(schedule={"x": [[1, -7], [2, 3]]}), spring(setpoint={"x": 7})
    assert scheduled.model.workload == fixed.model.workload != spring().model.workload
