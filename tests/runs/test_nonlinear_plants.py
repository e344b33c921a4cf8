"""Simulated nonlinear plants, their runs, and what a result says of its likelihood."""

import copy

import numpy as np
import pytest
from nonlinear_grids import assert_matches, grid_answer
from scipy import linalg
from scipy.integrate import solve_ivp
from scipy.special import logsumexp
from scipy.stats import norm

import dtwin_pde as dt
from dtwin_pde.runs.lookahead import guides, separated
from dtwin_pde.runs.particle_filter import particle_log_likelihoods
from dtwin_pde.runs.run import Run

pytestmark = pytest.mark.filterwarnings("ignore::dtwin_pde.TwinWarning")
TIMES = 0.25 * np.arange(40)


def pendulum(variance=0.0, reading="angle", start=2.0):
    system = dt.matrix_system(
        parameters={"gravity": dt.Uniform(0.8, 1.3), "damping": dt.Uniform(0, 0.3)},
        states=["angle", "speed"],
        rates=["speed", "-gravity * sin(angle) - damping * speed"],
        measurements=[reading],
        noise=dt.Noise(0.04),
        initial=dt.Initial([start, 0], [variance, 0]),
    )
    return dt.Case(system, dt.Time(0.25), dt.Inference(1000))


def angles(gravity, damping, start):
    gravity, damping, start = np.broadcast_arrays(gravity, damping, np.atleast_1d(start))

    def rates(_, y):
        angle, speed = y.reshape(2, -1)
        return np.append(speed, -gravity * np.sin(angle) - damping * speed)

    first = np.append(start, 0 * start)
    return solve_ivp(rates, TIMES[[0, -1]], first, t_eval=TIMES, rtol=1e-9, atol=1e-9).y[
        : len(start)
    ]


def log_of(readings):
    z = readings + 0.2 * np.random.default_rng(0).normal(size=len(TIMES))
    return dt.Log(TIMES, z[:, None], np.empty((len(z), 0)), np.empty((len(z), 0)))


def test_the_pendulums_posterior_and_evidence_match_a_grid():
    log = log_of(angles(1, 0.1, 2)[0])
    result = dt.fit(pendulum(), log)
    answer = grid_answer(
        [(0.8, 1.3), (0, 0.3)], lambda a, b: norm.logpdf(log.z[:, 0], angles(a, b, 2), 0.2).sum(1)
    )
    assert_matches(result, answer)
    assert result.summary["likelihood"]["method"] == "exact"
    assert "The likelihood is exact" in str(result)


def test_the_particle_filter_matches_a_quadrature_over_the_initial_state():
    case, log, starts = pendulum(0.09), log_of(angles(1, 0.1, 2.3)[0]), np.linspace(1, 3, 401)
    terms = norm.logpdf(log.z[:, 0], angles(1, 0.1, starts), 0.2).sum(axis=1)
    exact = logsumexp(terms + norm.logpdf(starts, 2, 0.3)) + np.log(starts[1] - starts[0])
    system, draws, rows = case.model.small, np.array([[1, 0.1]]), separated(case.model.record(log))
    for kind, error in zip(guides(system, draws, rows, None, 3), (0.02, 0.3), strict=True):
        random = np.random.default_rng(0)
        found = particle_log_likelihoods(system, draws, rows, None, kind, (2, 2000), random)
        assert found == pytest.approx(exact, abs=error)


def test_a_filter_that_fails_is_found_out():
    """The tangent of the sine at the initial mean points away from the true angle."""
    case = pendulum(0.5, "sin(angle)", start=1.2)
    case = case.varied(time=dt.Time(0.25, filter="extended"), inference=dt.Inference(200))
    summary = dt.fit(case, log_of(np.sin(angles(1, 0.1, 2.6)[0]))).summary
    assert abs(summary["likelihood"]["bias"]) > 3
    assert any("extended filter is an approximation" in text for text in summary["warnings"])


def test_process_noise_has_the_law_of_white_noise_even_in_a_stiff_state():
    A, step = np.array([[0, 1.0], [0, -100]]), 0.5
    system = dt.matrix_system(
        parameters={},
        states=["x", "v"],
        rates=["v", "-100 * v - 1e-30 * x**3"],
        measurements=["x"],
        noise=dt.Noise(1.0, [0, 2.0]),
        initial=dt.Initial(),
    )
    stepper = (
        dt.Case(system, dt.Time(step, tolerance=1e-4), plant=dt.Plant()).simulated_plant()._stepper
    )

    class Unit:
        """The map from draws to the state is linear, so unit vectors give its matrix."""

        def __init__(self, place):
            self.left = list(np.eye(16)[place])

        def standard_normal(self, count):
            return np.array([self.left.pop() for _ in range(count)])

    pieces = [(step, np.ones(1))]
    root = np.array([stepper.advance(np.zeros(2), pieces, Unit(k), 0.0) for k in range(16)])
    times = np.linspace(0, step, 2001)
    paths = linalg.expm(times[:, None, None] * A)[:, :, 1]
    exact = 2 * np.trapezoid(paths[:, :, None] * paths[:, None], times, axis=0)
    assert root.T @ root == pytest.approx(exact, rel=2e-3)


def test_delay_lag_and_a_changing_truth_match_scipy():
    system = dt.matrix_system(
        parameters={"k": dt.Uniform(0, 3)},
        states=["x"],
        rates=["-k * x**3 + u**2 + sin(t)"],
        measurements=["x"],
        delay=0.7,
        lag=0.3,
        noise=dt.Noise(1.0),
        initial=dt.Initial(1.0),
    )
    plant = dt.Case(system, dt.Time(0.5), plant=dt.Plant({"k": "1 + t"})).simulated_plant()
    state, inputs = [1.0, 1.0], [0, 0, 1, 2, -1, 0.5]
    for j in range(4):
        plant.advance([inputs[j + 2]])
        for span, u in (((0, 0.2), inputs[j]), ((0.2, 0.5), inputs[j + 1])):

            def rates(t, y, k=1 + j / 2, u=u):
                return [-k * y[0] ** 3 + u**2 + np.sin(t), (y[0] - y[1]) / 0.3]

            state = solve_ivp(rates, j / 2 + np.array(span), state, rtol=1e-10, atol=1e-12).y[:, -1]
        assert [plant.state[0], plant.outputs[0]] == pytest.approx(state, rel=1e-6)


def reactor(limit=10.0):
    """It has no steady state without cooling, and the one at 1.5 is unstable."""
    system = dt.matrix_system(
        parameters={"heat": dt.Uniform(0.5, 1)},
        states=["T"],
        rates=["heat * exp(T) - T - u"],
        measurements=["T"],
        outputs=["z"],
        noise=dt.Noise(1e-4),
        initial=dt.Initial(1.0),
    )
    control = dt.Control(setpoint={"z": 1.5}, limits={"u": (0, limit)}, input_weight=0.01)
    return dt.Case(system, dt.Time(0.05, 2), dt.Inference(64), control, dt.Plant({"heat": 0.7}))


def test_a_run_outlives_the_uncontrolled_plant_and_a_restart(tmp_path):
    whole, first, second = dt.run(reactor()), Run(reactor(), 0, None), Run(reactor(), 0, None)
    levels = np.linspace(1, 40, 40_000)
    ignition = np.trapezoid(1 / (0.7 * np.exp(levels) - levels), levels)
    assert whole.summary["verdict"] == "stabilised"
    assert whole.summary["uncontrolled_ending"]["time"] == pytest.approx(ignition, rel=1e-4)
    assert whole.series["deviation"] == pytest.approx(abs(whole.series["states"][:, 0] - 1.5))
    assert "without control, the plant blew up at time" in str(whole)
    for _ in range(30):
        first.advance()
    second.restore(copy.deepcopy(first.snapshot()))
    while second.done < second.total:
        second.advance()
    dt.save_result(second.result(), tmp_path)
    resumed = dt.load_result(tmp_path)
    assert str(resumed) == str(whole)
    np.testing.assert_equal(resumed.series, whole.series)


def test_a_plant_that_ignites_ends_in_a_diagnosis():
    result = dt.run(reactor(limit=0.1))
    assert result.summary["verdict"] == "diverged"
    assert "blows up at time" in result.summary["diagnosis"]
    assert "control.limits" in result.summary["diagnosis"]
    assert 0 < result.summary["ending"]["time"] - result.log.time[-1] <= 0.05
