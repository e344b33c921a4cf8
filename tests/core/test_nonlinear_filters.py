"""The likelihood of nonlinear ODEs, against filters and integrators written in SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nonlinear_oracles import extended_likelihood, flow, simulated
from scipy.integrate import solve_ivp
from scipy.stats import norm

import dtwin_pde as dt
from dtwin_pde.core.filters.extended import filter_of
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.filters.routes import absorb
from dtwin_pde.systems.linearisation import linearised, outputs

R = np.array([[0.0025, 0.001], [0.001, 0.0025]])
START = [1.5, 0.0]


def ode(rates, measurements, *, noise=None, initial=None, parameters=None, **more):
    return dt.matrix_system(
        parameters={"g": dt.Uniform(5, 12)} if parameters is None else parameters,
        states=list(rates),
        rates=list(rates.values()),
        measurements=measurements,
        noise=noise or dt.Noise(0.01),
        initial=initial or dt.Initial(1.0),
        **more,
    )


def model_of(system, step=0.1, **time):
    return dt.Case(system, dt.Time(step, **time)).model


def pendulum(variance=0.0, intensity=0.0, **more):
    rates = {"a": "w", "w": "-g * sin(a) - 0.1 * w + u * cos(t)"}
    noise, initial = dt.Noise(R, [0, intensity]), dt.Initial(START, variance)
    return ode(rates, ["sin(a)", "w + a"], noise=noise, initial=initial, **more)


def swing(t, y, u, g=9.0):
    return [y[1], -g * np.sin(y[0]) - 0.1 * y[1] + u[0] * np.cos(t)]


def sense(y):
    return [np.sin(y[0]), y[1] + y[0]]


@pytest.fixture(scope="module")
def log():
    """With uneven steps, a long gap and missing readings."""
    random = np.random.default_rng(0)
    times = np.cumsum([0, *random.uniform(0.05, 0.15, 12), 1.3, *[0.1] * 6])
    u = random.normal(size=(len(times), 1))
    z = np.array([sense(y) for y in simulated(swing, START, times, u)])
    z += random.multivariate_normal([0, 0], R, len(z))
    z[3, 0] = z[7, 1] = z[9] = np.nan
    return times, z, u


# A mass matrix sends a model to the stiff integrator and to the loops of a large one.
@pytest.mark.parametrize("mass", [None, np.eye(2)])
@pytest.mark.parametrize(("variance", "intensity"), [(0, 0), (0.05, 0), (0.05, 0.1)])
def test_the_extended_filter_is_scipys(log, mass, variance, intensity):
    times, z, u = log
    model = model_of(pendulum(variance, intensity, M=mass), filter="extended", tolerance=1e-9)
    P, Q = variance * np.eye(2), np.diag([0, intensity])
    expected = extended_likelihood(swing, sense, np.array(START), P, Q, R, times, z, u)
    assert model.log_likelihood([[9.0]], z, u, time=times)[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("kind", ["extended", "sigma-points"])
def test_the_observer_has_the_likelihood_of_the_particles_however_it_is_cut(log, kind):
    times, z, u = log
    model = model_of(pendulum(0.05, 0.1), filter=kind)
    record = model.record(dt.Log(times, z, u, np.empty((len(z), 0))))
    values = np.linspace(6, 11, 11)[:, None]
    whole, filters = absorb(model.filters(values), record), model.filters(values)
    assert filters.absorb(record[:7]) + filters.absorb(record[7:]) == pytest.approx(whole, abs=1e-9)
    single = filter_of(model.small.evaluate(values[9:10]), "exact")
    assert sum(map(single.advance, record)) == pytest.approx(whole[9], abs=1e-6)


@pytest.mark.parametrize("kind", ["extended", "sigma-points"])
@pytest.mark.parametrize("inputs", ["held", "linear"])
def test_a_linear_model_in_disguise_has_the_linear_likelihood(kind, inputs):
    """With a delay of each particle's own, a slow sensor, correlated noise and feedthrough."""
    random = np.random.default_rng(1)
    times, (z, u, d) = np.cumsum(random.uniform(0.05, 0.2, 30)), random.normal(size=(3, 30, 1))
    rig = {
        "parameters": {"g": dt.Uniform(5, 12), "late": dt.Uniform(0, 0.4)},
        "noise": dt.Noise(0.5, [0.01, 0.2], correlated_variance=0.1, correlation_time=0.5),
        "initial": dt.Initial([1, 0], 0.3),
        "delay": "late",
        "lag": 0.2,
        "disturbances": ["wind"],
    }
    found = []
    for one in ("1", "(sin(a)**2 + cos(a)**2)"):
        system = ode({"a": "w", "w": f"-g * a * {one} - w + u + wind"}, ["a + 0.3 * u"], **rig)
        assert (system.nonlinear is None) == (one == "1")
        values = system.parameters.sample(9, np.random.default_rng(0))
        model = model_of(system, inputs=inputs, filter=kind)
        found.append(model.log_likelihood(values, z, u, d=d, time=times))
    assert found[1] == pytest.approx(found[0], abs=1e-6)


def test_a_delay_is_exact_in_explicit_steps():
    system = ode({"x": "-x**3 + u"}, ["x"], parameters={"late": dt.Uniform(0, 1)}, delay="late")
    u, times = np.array([[2.0], [-1.0], [0.5], [0.0]]), 0.5 * np.arange(4)
    cuts = np.array([0, 0.5, 0.7, 1.0, 1.2, 1.5])
    states = simulated(lambda t, y, u: -(y**3) + u, [1], cuts, [0, 0, 2, 2, -1])[[0, 1, 3, 5]]
    value = model_of(system, 0.5).log_likelihood([[0.7]], states, u, time=times)[0]
    assert value == pytest.approx(4 * norm.logpdf(0, scale=0.1), abs=1e-6)


def test_stiff_kinetics_with_states_of_unlike_sizes():
    """Robertson's problem, in which the second species stays below 4e-5."""

    def kinetics(t, y):
        first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [second - first, first - second - third, third]

    rates = {
        "a": "-k * a + 1e4 * b * c",
        "b": "k * a - 1e4 * b * c - 3e7 * b**2",
        "c": "3e7 * b**2",
    }
    times = np.append(0, np.logspace(-3, 4, 15))
    found = solve_ivp(kinetics, (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-8, atol=1e-12)
    z = found.y[:2].T * [1, 1e5]
    system = ode(
        rates,
        ["a", "1e5 * b"],
        parameters={"k": dt.Uniform(0.01, 0.1)},
        noise=dt.Noise(1e-6),
        initial=dt.Initial([1, 0, 0]),
    )
    value = model_of(system, 1.0).log_likelihood([[0.04]], z, time=times)[0]
    assert value == pytest.approx(z.size * norm.logpdf(0, scale=1e-3), abs=0.01)


@pytest.mark.parametrize("padding", [0, 30])  # so many states are too many to write out
def test_discrete_time_is_the_map_itself(padding):
    rates = {"x": "g * x * (1 - x) / 3"} | {f"idle{k}": f"idle{k} / 2" for k in range(padding)}
    noise, initial = dt.Noise(0.01, 0.002), dt.Initial(0.3, 0.01)
    system = ode(rates, ["x"], noise=noise, initial=initial, period=1.0)
    z, times = np.array([[0.35], [0.6], [0.7], [0.68]]), np.array([0, 1, 2, 4.0])
    mean, variance, expected = 0.3, 0.01, 0.0
    for periods, reading in zip(np.diff(times, prepend=0), z[:, 0], strict=True):
        for _ in range(int(periods)):
            mean, variance = 3 * mean * (1 - mean), (3 - 6 * mean) ** 2 * variance + 0.002
        expected += norm.logpdf(reading, mean, np.sqrt(variance + 0.01))
        gain = variance / (variance + 0.01)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
    model = model_of(system, 1.0, filter="extended")
    assert model.log_likelihood([[9.0]], z, time=times)[0] == pytest.approx(expected, abs=1e-9)


def test_a_particle_that_blows_up_has_no_likelihood_and_spoils_no_other():
    """x = 1 / (1 - g t) ends at t = 1 / g."""
    model, times = model_of(ode({"x": "g * x**2"}, ["x"]), 0.02), 0.02 * np.arange(7)
    values, z = np.linspace(5, 11.9, 8)[:, None], 1 / (1 - 6 * times[:, None])
    found = model.log_likelihood(values, z)
    lasting = values[:, 0] * times[-1] < 1
    expected = norm.logpdf(z.T, 1 / (1 - values * times), 0.1).sum(axis=1)
    assert np.isneginf(found[~lasting]).all()
    assert found[lasting] == pytest.approx(expected[lasting], rel=1e-3)


def test_a_tank_runs_dry_and_one_overflows():
    times = 0.1 * np.arange(8)
    dry = np.maximum(1 - 4 * times, 0) ** 2
    full = np.minimum(1 + 8 * times, 3.5)
    system = ode({"h": "-g * sqrt(h)", "k": "where(k < 3.5, g, 0)"}, ["h", "k"])
    value = model_of(system).log_likelihood([[8.0]], np.column_stack([dry, full]))[0]
    assert value == pytest.approx(16 * norm.logpdf(0, scale=0.1), abs=1e-3)


def test_sigma_points_are_chosen_where_a_tangent_fails_and_have_the_exact_moments():
    """The tangent of x² at 0 sees nothing; its mean is P, and its variance 2 P²."""
    system = ode({"x": "-g * x"}, ["x**2"], initial=dt.Initial(0, 2.0))
    model = model_of(system)
    expected = model.filters(np.array([[6.0]])).readings(np.ones(1))
    assert [expected.means.item(), expected.covariances.item()] == pytest.approx([2, 8.01])
    assert not model_of(pendulum(1e-3, 0.01)).small.nonlinear.sigma_points


def test_sigma_points_follow_the_curvature_of_a_step():
    system = ode({"x": "0", "y": "x**2"}, ["y"], initial=dt.Initial([1, 0], [0.5, 0]))
    filters = model_of(system, filter="sigma-points").filters(np.array([[6.0]]))
    filters.predict(Sample(1.0, np.ones(1), np.ones(1), np.empty(0)))
    assert filters.mean[0, :, 0] == pytest.approx([1, 1.5])
    assert filters.root[0] @ filters.root[0].T == pytest.approx(np.array([[0.5, 1], [1, 2.5]]))


FUNCTIONS = [
    *(f"{name}(x * y)" for name in "sin cos tan atan sinh cosh tanh exp abs".split()),  # noqa: SIM905
    *(f"{name}(x / 4)" for name in ("asin", "acos")),
    *(f"{name}(1 + y**2)" for name in ("log", "log10", "sqrt")),
    *("atan2(x, y + 4)", "min(x, y)", "max(x, g * y)", "(x + 4)**y", "(x + 4)**-3", "x / (y + 4)"),
    *(
        "where(x < y, x**2, sign(y) * x)",
        "sin(1e3 * x) / 1e3",
        "exp(100 * x - 300)",
        "tanh(x / 1e3)",
    ),
]


@pytest.fixture(scope="module")
def all_functions():
    return model_of(ode({"x": "0", "y": "0"}, FUNCTIONS), filter="extended")


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6))
def test_compiled_functions_and_slopes_are_numpys(all_functions, seed):
    point, values = np.random.default_rng(seed).uniform(-1.2, 1.2, (1, 2)), np.array([[7.0]])
    filters = all_functions.filters(values, (point[:, :, None], np.eye(2)[None]))
    matrices, one = all_functions.small.evaluate(values), np.ones(1)
    assert filters.readings(one).means == pytest.approx(outputs(matrices, point, one), rel=1e-12)
    C = linearised(matrices, point, one).C
    assert filters.sensed.slopes == pytest.approx(C, rel=1e-9, abs=1e-12)
    above, below = (outputs(matrices, point + step * np.eye(2), one) for step in (1e-7, -1e-7))
    assert pytest.approx(C[0], rel=1e-5, abs=1e-6) == (above - below).T / 2e-7


def test_a_forecast_has_the_band_of_the_true_paths():
    system = ode({"x": "-x**3"}, ["x"], parameters={}, initial=dt.Initial(2.0, 0.04))
    twin = dt.Case(system, dt.Time(0.1)).twin()
    twin.step([np.nan])
    ahead = twin.forecast(np.empty((3, 0)))
    ends = [flow(lambda t, y: -(y**3), [x], 0, 0.3)[0] for x in norm.ppf([0.05, 0.95], 2, 0.2)]
    assert [ahead.low[-1, 0], ahead.high[-1, 0]] == pytest.approx(ends, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[1]]}, "does not go with states"),
        ({"rates": ["-x", "x"]}, "2 entries, but there are 1 states"),
        ({"states": ["g"]}, "taken twice"),
        ({"rates": ["-h * x"]}, "entry 1: .*unknown name 'h'"),
        ({"measurements": None}, "system.measurements is missing"),
        ({"measurements": ["x * t"]}, "cannot use t"),
        ({"measurements": ["x**2"], "lag": 1}, "its own state"),
        ({"M": [[0]]}, "singular"),
        ({"offset": 1}, "into the rates"),
    ],
)
def test_bad_rates_are_refused_with_the_cause(changes, message):
    good = {"states": ["x"], "rates": ["-g * x**2"], "measurements": ["x"]}
    with pytest.raises(dt.InputError, match=message):
        dt.matrix_system(
            parameters={"g": dt.Uniform(1, 2)},
            noise=dt.Noise(1),
            initial=dt.Initial(),
            **good | changes,
        )


def test_a_fit_says_when_particles_were_given_up():
    """Most of the prior swings far too fast to be followed."""
    rates, fast = {"a": "w", "w": "-g * sin(a)"}, {"g": dt.LogUniform(1, 1e14)}
    system = ode(rates, ["a"], parameters=fast, initial=dt.Initial([1, 0]))
    case = dt.Case(system, dt.Time(1.0), dt.Inference(8, max_moves=1, max_effort=1))
    with pytest.warns(dt.TwinWarning) as caught:
        dt.fit(case, dt.Log(np.arange(2.0), np.array([[1], [0.5]]), np.empty((2, 0))))
    assert any("ruled out unseen" in str(each.message) for each in caught)
