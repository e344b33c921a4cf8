"""Predictive control of linear plants, against dense programmes and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, signal, stats
from support import closed_loop, dtwin

import dtwin_pde as dt
from dtwin_pde.core.planning import programme
from dtwin_pde.core.realtime import RealtimeUpdater
from dtwin_pde.io.archive import read_archive, write_archive

INF, STEP = np.inf, 0.1
LAG = [[-1]], [[1]], [[1]]
SPRING = [[0, 1], [-1, -0.1]], [[0], [1]], [[1, 0]]
UNSTABLE = [["a"]], [["b"]], [[1]]
DOUBTS = {"a": dt.Uniform(0.5, 2), "b": dt.LogUniform(0.5, 2)}


def case_of(A, B, C, parameters=None, *, noise=(1e-4,), initial=(0, 0), delay=None, **control):
    system = dt.matrix_system(
        parameters=parameters or {},
        A=A,
        B=B,
        C=C,
        inputs=[f"u{k}" for k in range(len(B[0]))],
        outputs=[f"z{k}" for k in range(len(C))],
        noise=dt.Noise(*noise),
        initial=dt.Initial(*initial),
        **({} if delay is None else {"delay": delay}),
    )
    control = dt.Control(**{"method": "mpc", "input_weight": 0.01} | control)
    inference = dt.Inference(128, max_effort=1, screening=False)
    return dt.Case(system, dt.Time(STEP, 10, 5), inference, control, dt.Plant())


def pressed(*plant, **options):
    """The set point lies beyond the limit."""
    return case_of(
        *plant, **{"setpoint": {"z0": 1.2}, "output_limits": {"z0": (-INF, 1)}} | options
    )


def play(case, samples, seed=0, twin=None):
    twin, plant, outputs, inputs = twin or case.twin(seed), case.simulated_plant(seed), [], []
    for _ in range(samples):
        outputs.append(plant.outputs)
        inputs.append(twin.step(plant.measure()))
        plant.advance(inputs[-1])
    return np.array(outputs), np.array(inputs), twin


def with_method(case, method):
    return case.varied(control=replace(case.control, method=method))


@pytest.mark.parametrize(
    "case",
    [
        case_of(*SPRING, setpoint={"z0": 1}, noise=(1e-4, 1e-3)),
        case_of(*UNSTABLE, DOUBTS, initial=(1, 1)),
        case_of([["-a"]], [["b"]], [[1]], DOUBTS, delay=0.35, setpoint={"z0": 1}),
        case_of([[-0.01, 0], [1, 0]], [[1], [0]], [[0, 1]], setpoint={"z0": 1}, input_weight=100),
        case_of(*UNSTABLE, DOUBTS, initial=(1, 1)).varied(probing=dt.Probing(1, 5)),
    ],
    ids=["set point", "unstable", "delay", "slow", "probing"],
)
def test_with_no_limit_active_the_input_is_the_riccati_one(case):
    far = {"limits": {"u0": (-1e4, 1e4)}, "output_limits": {"z0": (-1e3, 1e3)}}
    case = case.varied(control=replace(case.control, rate_limits={"u0": 1e6}, **far))
    planned, plain = (play(with_method(case, method), 17)[1] for method in ("mpc", "riccati"))
    assert np.abs(plain).max() > 0.01
    np.testing.assert_allclose(planned, plain, rtol=0, atol=1e-8)


def dense_optimum(A, B, C, start, horizon, most, change, highest):
    """Return the first input of the plain programme, or None if it is infeasible."""
    inputs, Q = B.shape[1], C.T @ C
    A, B = signal.cont2discrete((A, B, C, np.zeros((1, inputs))), STEP)[:2]
    X = linalg.solve_discrete_are(A, B, Q, 0.01 * np.eye(inputs))
    free, forced = [start], [np.zeros((len(A), horizon * inputs))]
    for k in range(horizon):
        free.append(A @ free[-1])
        forced.append(A @ forced[-1] + B @ np.eye(inputs, horizon * inputs, k * inputs))
    terms = list(zip(free[1:], forced[1:], [Q] * (horizon - 1) + [X], strict=True))
    H = 0.01 * np.eye(horizon * inputs) + sum(G.T @ W @ G for _, G, W in terms)
    slope = sum(G.T @ W @ y for y, G, W in terms)
    units = np.eye(len(H))
    changes = units - np.eye(len(H), k=-inputs)
    rows = np.vstack([units, -units, changes, -changes, *(C @ G for _, G, _ in terms)])
    ends = [most] * 2 * len(H) + [change] * 2 * len(H) + [highest - C[0] @ y for y, _, _ in terms]
    if optimize.linprog(0 * slope, rows, np.subtract(ends, 1e-6), bounds=(None, None)).status:
        return None
    # Lawson and Hanson's least-distance programme, by non-negative least squares.
    root, centre = np.linalg.inv(np.linalg.cholesky(H).T), -np.linalg.solve(H, slope)
    stacked = np.vstack([-(rows @ root).T, rows @ centre - ends])
    last = np.eye(len(stacked))[-1]
    residual = stacked @ optimize.nnls(stacked, last, maxiter=10_000)[0] - last
    return (centre - root @ residual[:-1] / residual[-1])[:inputs]


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 2))
@settings(max_examples=30, derandomize=True, deadline=None)
def test_with_active_limits_the_input_is_that_of_a_dense_programme(seed, states, inputs):
    random = np.random.default_rng(seed)
    A, B, C, start = (
        random.standard_normal(shape)
        for shape in [(states, states), (states, inputs), (1, states), states]
    )
    start *= -np.sign(C @ start)
    names = [f"u{k}" for k in range(inputs)]
    twin = case_of(
        A,
        B,
        C,
        initial=(start, 0),
        limits=dict.fromkeys(names, (-2, 2)),
        rate_limits=dict.fromkeys(names, 12),
        output_limits={"z0": (-INF, -0.01)},
        confidence=0.5,
        horizon=15,
    ).twin()
    u, best = twin.step(C @ start), dense_optimum(A, B, C, start, 15, 2, 12 * STEP, -0.01)
    assert np.abs(u).max() <= 12 * STEP + 1e-12
    if best is not None:
        np.testing.assert_allclose(u, best, rtol=0, atol=1e-6)
        assert not twin.alarms


def test_a_weak_brake_is_used_in_time():
    case = case_of(*SPRING, setpoint={"z0": 1}, limits={"u0": (0.55, 3)})
    assert play(with_method(case, "riccati"), 60)[0].max() > 1.7
    case = case.varied(control=replace(case.control, output_limits={"z0": (-INF, 1.15)}))
    outputs, inputs, twin = play(case, 80)
    assert outputs.max() < 1.151
    assert outputs[-1] == pytest.approx(1, abs=0.02)
    assert inputs.min() >= 0.55
    assert not twin.alarm_history


def test_the_default_horizon_covers_a_long_braking_distance():
    """The loop settles in a few samples, but the brake takes a hundred."""
    cart = [[0, 1], [0, 0]], [[0], [1]], [[1, 0]]
    outputs = play(pressed(*cart, limits={"u0": (-0.02, 1)}, input_weight=1e-4), 115)[0]
    assert 0.99 < outputs.max() < 1.002


def test_a_plant_that_first_answers_the_wrong_way_gets_bounded_inputs():
    plant = [[-1, 0], [0, -2]], [[1], [1]], [[3, -4]]
    outputs, inputs, _ = play(pressed(*plant, noise=(1e-4, 1e-4)), 150)
    assert np.abs(inputs).max() < 10
    assert outputs[50:].mean() == pytest.approx(0.95, abs=0.04)


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.999])
def test_the_margin_of_a_known_lag_is_its_quantile(confidence):
    twin = pressed(*LAG, noise=(1e-3, 1e-2), initial=(0.9, 1e-3), confidence=confidence).twin()
    u, decay = twin.step([0.9])[0], np.exp(-STEP)
    deviation = np.sqrt(decay**2 * 0.5e-3 + 1e-2 * (1 - decay**2) / 2)
    quantile = stats.norm(0.9 * decay + (1 - decay) * u, deviation).ppf(confidence)
    (margin,) = twin.margins
    assert margin.binding
    assert margin.high == pytest.approx(stats.norm(0.9, np.sqrt(0.5e-3)).ppf(confidence))
    assert quantile <= 1 + 1e-9
    assert quantile > 0.98  # later samples, with their wider margins, hold it back a little


def test_the_first_input_is_safe_for_the_stated_share_of_a_skewed_prior():
    prior = {"b": dt.LogUniform(0.1, 10)}
    case = pressed([[-1]], [["b"]], [[1]], prior, input_weight=1e-6)
    gains = case.system.parameters.sample(10_000, np.random.default_rng(0)) * (1 - np.exp(-STEP))
    shares = [np.mean(gains * case.twin(seed).step([0.0]) > 1) for seed in range(4)]
    assert np.mean(shares) < 0.06
    bold = case.varied(control=replace(case.control, confidence=0.5))
    assert np.mean(gains * bold.twin().step([0.0]) > 1) > 0.25


def test_an_unstable_plant_comes_nearer_to_its_limit_as_the_twin_learns():
    case = pressed(*UNSTABLE, DOUBTS, noise=(1e-4, 1e-4))
    runs = [play(case, 40, seed) for seed in range(5)]
    gaps = 1 - np.array([outputs[:, 0] for outputs, _, _ in runs])
    assert np.mean(gaps < 0) < 0.08
    assert gaps[:, 2:5].mean() > 3 * gaps[:, 25:].mean()
    assert 0 < gaps[:, 25:].mean() < 0.03
    assert not any(twin.alarm_history for _, _, twin in runs)


def test_a_limit_holds_under_a_load_that_the_model_lacks():
    twin, state, course = pressed(*LAG, noise=(1e-4, 1e-4)).twin(), 0.0, []
    random, decay = np.random.default_rng(0), np.exp(-STEP)
    for _ in range(150):
        u = twin.step([state + 0.01 * random.standard_normal()])[0]
        course.append(state := decay * state + (1 - decay) * (u + 0.3))
    assert np.mean(course[50:]) == pytest.approx(0.99, abs=0.02)


def test_a_limit_that_cannot_be_kept_is_broken_least_and_raises_an_alarm():
    case = pressed(*LAG, initial=(3, 0), limits={"u0": (0, 2)})
    outputs, inputs, twin = play(case, 30)
    assert inputs[outputs[:, 0] > 1.2].max() < 1e-9
    (alarm,) = twin.alarm_history
    assert (alarm.kind, alarm.subject, alarm.raised) == ("limit", "z0 ≤ 1", 0)
    assert np.log(3) < alarm.cleared < 2
    assert outputs[-1] == pytest.approx(1, abs=0.01)


def test_limits_that_leave_no_room_for_the_margins_raise_an_alarm():
    case = pressed(*LAG, noise=(1e-4, 1e-1), initial=(0.95, 0), output_limits={"z0": (0.9, 1)})
    outputs, _, twin = play(case, 60)
    assert {alarm.subject for alarm in twin.alarms} == {"z0 ≥ 0.9", "z0 ≤ 1"}
    assert outputs.mean() == pytest.approx(0.95, abs=0.04)


@pytest.mark.parametrize("cause", ["deadline", "DAQP"])
def test_without_a_plan_the_riccati_input_is_used(cause, monkeypatch):
    case = pressed(*LAG, limits={"u0": (0, 5)}, deadline=1e-9 if cause == "deadline" else None)
    if cause == "DAQP":
        monkeypatch.setattr(programme, "_ITERATIONS", 1)
    _, inputs, twin = play(case, 8)
    np.testing.assert_array_equal(inputs, play(with_method(case, "riccati"), 8)[1])
    (alarm,) = twin.alarms
    assert alarm.kind == "plan"
    assert cause in alarm.message
    assert not twin.margins


@pytest.mark.parametrize("method", ["riccati", "mpc"])
def test_a_rate_limit_counts_the_time_that_passed_and_the_input_that_acted(method):
    twin = case_of(*LAG, setpoint={"z0": 9}, rate_limits={"u0": 2}, method=method).twin()
    assert twin.step(None, time=0) == pytest.approx(2 * STEP)
    assert twin.step(None, time=0.05) == pytest.approx(0.3)
    assert twin.step(None, time=0.15, applied=[-1]) == pytest.approx(-0.8)


def test_limits_that_riccati_feedback_cannot_keep_get_a_warning():
    with pytest.warns(dt.TwinWarning, match="watched but not kept"):
        with_method(pressed(*LAG), "riccati").twin()


@pytest.mark.parametrize("taken", [0, 7, 11])
def test_a_restored_twin_plans_the_same(taken, tmp_path):
    case = pressed(*UNSTABLE, DOUBTS, noise=(1e-4, 1e-4), initial=(2, 0.01), limits={"u0": (-9, 9)})
    twin, plant, other = case.twin(), case.simulated_plant(), case.twin()
    closed_loop(twin, plant, taken)
    write_archive(tmp_path / "twin.npz", "twin", 1, twin.snapshot())
    other.restore(read_archive(tmp_path / "twin.npz", "twin", 1))
    assert other.alarms == twin.alarms
    for _ in range(8):
        z = plant.measure()
        plant.advance(u := twin.step(z))
        np.testing.assert_array_equal(other.step(z), u)
    assert other.alarm_history == twin.alarm_history != []


def test_margins_outlast_an_update_beside_the_loop():
    case = pressed(*UNSTABLE, DOUBTS, noise=(1e-4, 1e-4))
    twin = dt.Twin(case.model, case.inference, case.control, updater=RealtimeUpdater)
    plant = case.simulated_plant()
    for _ in range(4):
        closed_loop(twin, plant, 8)
        twin.update()
    twin.updater.close()
    assert twin.margins[0].low - 0.02 < plant.outputs[0] < 1.02
    assert twin.margins[0].estimate > 0.95


@pytest.mark.fenicsx
def test_two_ranks_plan_like_one(tmp_path):
    settings = {"time.end": 6, "inference.particles": 128}
    settings |= {
        "control.method": "mpc",
        "control.output_limits.z": [-99, 0.3],
        "control.deadline": 60,
    }
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    dtwin("run", "two-mass-stable", "--no-plots", *flags, "--out", tmp_path, ranks=2)
    alone = dt.run(dt.load_case("two-mass-stable", settings))
    assert alone.series["limit_holds_back"].any()
    np.testing.assert_allclose(dt.load_result(tmp_path).log.u, alone.log.u, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ({"method": "lqr"}, "control.method"),
        ({"confidence": 95}, "such as 0.95"),
        ({"horizon": 0}, "control.horizon"),
        ({"horizon": 10**6}, "control.horizon"),
        ({"deadline": 0}, "control.deadline"),
        ({"observer": "luenberger"}, "kalman"),
        ({"output_limits": {"z0": (1, 0)}}, "low below high"),
        ({"output_limits": {"z0": (np.nan, 1)}}, "low below high"),
        ({"output_limits": {"T": (0, 1)}}, "output_limits.*'T'"),
        ({"output_limits": (0, 1)}, "must be a table"),
        ({"rate_limits": {"u0": -1}}, "rate_limits.u0"),
        ({"rate_limits": {"z0": 1}}, "rate_limits.*'z0'"),
        ({"field_limits": (0, 1)}, "for a PDE"),
    ],
)
def test_bad_settings_are_refused(control, message):
    with pytest.raises(dt.InputError, match=message):
        case_of(*LAG, **control)


def test_a_slow_input_that_starts_at_its_limit_still_has_a_plan():
    prior = {"b": dt.LogUniform(0.1, 10)}
    slow = {"limits": {"u0": (0, 100)}, "rate_limits": {"u0": 0.5}}
    twin = pressed([[-0.1]], [["0.01 * b"]], [[1]], prior, input_weight=1e-4, **slow).twin()
    assert twin.step([0.0]) == pytest.approx(0.5 * STEP)
    assert not twin.alarms


def test_the_margin_of_one_limit_gives_way_before_another_limit_does():
    """One input lifts both outputs. The noisy one would like a margin of 0.5 above its limit."""
    plant, limits = ([[-1, 0], [0, -1]], [[1], [1]], np.eye(2)), {"z0": (0, INF), "z1": (-INF, 0.1)}
    case = case_of(*plant, noise=(1e-4, [0.2, 0]), output_limits=limits, output_weight=0)
    twin = case.twin()
    course = [twin.outputs[1] for _ in range(30) if twin.step(None) is not None]
    assert 0.05 < max(course) < 0.11
    assert "z0 ≥ 0" in [alarm.subject for alarm in twin.alarms]


def test_an_unstable_plant_is_kept_from_the_brink_on_its_way():
    """Beyond x + v / 2 = 1, no input brings it back. Without room for feedback, it goes to 0.99."""
    plant, settings = ([[0, 1], [4, 0]], [[0], [4]], [[1, 0]]), {"limits": {"u0": (-1, 1)}}
    far = {"setpoint": {"z0": 0.9}, "output_limits": {"z0": (-INF, 1.2)}}
    twin = case_of(*plant, noise=(1e-4, [0, 2e-3]), **far, **settings).twin()
    course = [twin.state @ [1, 0.5] for _ in range(25) if twin.step(None) is not None]
    assert 0.89 < max(course) < 0.95
