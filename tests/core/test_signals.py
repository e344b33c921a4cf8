"""Coefficients that depend on time or on a known disturbance."""

from dataclasses import replace

import numpy as np
import pytest
from oracles import hold
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are
from scipy.stats import multivariate_normal, norm
from support import closed_loop, rod

import dtwin_pde as dt
from dtwin_pde.discretization.reduction import signal_reference

fenicsx = pytest.mark.fenicsx


def spring(**changes):
    """A fan damps it, and carries the actuator's push."""
    settings = {
        "parameters": {"a": dt.Uniform(0.2, 2)},
        "A": [[0, 1], [-1, "-a * (1 + fan**2)"]],
        "B": [[0], ["1 + fan"]],
        "F": [[0], [0.5]],
        "C": [[1, 0]],
        "disturbances": ["fan"],
        "noise": dt.Noise(0.01, 0.05),
        "initial": dt.Initial([1, 0], 0.5),
    }
    return dt.matrix_system(**settings | changes)


def room(**settings):
    """y' = -loss (1 + fan) (y - 20) + heat, held at 30 while the fan is switched on at t = 10."""
    system = dt.matrix_system(
        parameters={"loss": dt.Uniform(0.1, 1)},
        A=[["-loss * (1 + fan)"]],
        B=[[1]],
        C=[[1]],
        offset="20 * loss * (1 + fan)",
        disturbances=["fan"],
        noise=dt.Noise(1e-4),
        initial=dt.Initial(20, 1),
    )
    defaults = {
        "inference": dt.Inference(100),
        "control": dt.Control(setpoint={"z": 30}, input_weight=0.1),
        "plant": dt.Plant({"loss": 0.4}, [20], disturbances={"fan": "2 * (t >= 10)"}),
    }
    return dt.Case(system, dt.Time(0.25, 15, 10), **defaults | settings)


def spring_likelihood(a, time, z, u, fan):
    mean, P, total = np.array([1.0, 0.0]), 0.5 * np.eye(2), 0.0
    for j in range(len(time)):
        if j:
            A = np.array([[0, 1], [-1, -a * (1 + fan[j - 1] ** 2)]])
            B = np.array([[0, 0], [1 + fan[j - 1], 0.5]])
            transition, gain, _, noise = hold(A, B, 0.05 * np.eye(2), time[j] - time[j - 1])
            mean = transition @ mean + gain @ [u[j - 1], fan[j - 1]]
            P = transition @ P @ transition.T + noise
        if not np.isnan(z[j]):
            variance = P[0, 0] + 0.01
            total += norm.logpdf(z[j], mean[0], np.sqrt(variance))
            mean, P = mean + P[0] * (z[j] - mean[0]) / variance, P - np.outer(P[0], P[0]) / variance
    return total


@pytest.mark.parametrize("states", [2, 100])
def test_the_likelihood_is_that_of_a_time_varying_kalman_filter(states):
    """The first speed lasts until the gain has frozen. Unseen states change the route."""
    random = np.random.default_rng(0)
    fan = np.concatenate([np.zeros(70), np.full(5, 2.0), random.uniform(0, 2, 10), np.zeros(5)])
    time = np.cumsum(np.where(np.arange(90) < 80, 0.5, random.uniform(0.2, 0.8, 90)))
    z, u = random.normal(size=(2, 90))
    z[[72, 83]] = np.nan
    two = np.eye(states, 2)
    damper = np.outer(two[:, 1], two[:, 1])
    system = spring(
        A={1: two @ [[1, 1], [-1, 1]] @ two.T - np.eye(states), "-a * (1 + fan**2)": damper},
        B={"1 + fan": two[:, 1:]},
        F=0.5 * two[:, 1:],
        C=two.T[:1],
        initial=dt.Initial(two[:, 0], 0.5),
    )
    model = dt.Case(system, dt.Time(0.5)).model
    found = model.log_likelihood([[0.5], [1.5]], z[:, None], u[:, None], d=fan[:, None], time=time)
    expected = [spring_likelihood(a, time, z, u, fan) for a in (0.5, 1.5)]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("rate", "delay", "inputs"),
    [
        ("a * (1 + 0.5 * sin(t))", 0.0, "held"),
        ("a * (1 + fan)", 0.7, "linear"),
        ("a + t / 9", 0.7, "held"),
        ("a", 0.0, "linear"),
    ],
)
def test_substeps_converge_to_the_differential_equation_at_second_order(rate, delay, inputs):
    time = 3 + np.array([0, 0.5, 1, 1.4, 2, 4, 4.5, 5])
    u, fan = np.random.default_rng(1).uniform(0, 2, (2, len(time)))
    u[0] = 0.0

    def at(values, t):
        if inputs == "linear":
            return np.interp(t, time, values)
        return values[max(np.searchsorted(time, t, "right") - 1, 0)]

    def slope(t, y):
        decay = eval(rate, {"a": 0.8, "t": t, "fan": at(fan, t), "sin": np.sin})
        return -decay * y + at(u, t - delay) + np.cos(2 * t) * at(fan, t)

    exact = solve_ivp(slope, time[[0, -1]], [1.0], t_eval=time, rtol=1e-9, atol=1e-10).y.T
    system = dt.matrix_system(
        parameters={"a": dt.Uniform(0.1, 1)},
        **{"A": [[f"-({rate})"]], "B": [[1]], "C": [[1]], "F": [["cos(2 * t)"]]},
        disturbances=["fan"],
        delay=delay,
        noise=dt.Noise(1e-8),
        initial=dt.Initial(1),
    )
    errors = []
    for substeps in (4, 16):
        model = dt.Case(system, dt.Time(0.5, inputs=inputs, substeps=substeps)).model
        found = model.log_likelihood([[0.8]], exact, u[:, None], d=fan[:, None], time=time)[0]
        errors.append(1e-4 * np.sqrt(2 * (len(time) * norm.logpdf(0, 0, 1e-4) - found)))
    assert errors[1] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.25)


def test_a_discrete_model_reads_the_time_at_the_start_of_each_period():
    system = dt.matrix_system(
        parameters={"a": dt.Uniform(0, 1)},
        **{"A": [["a * cos(t)"]], "C": [[1]], "offset": "t", "period": 0.5},
        noise=dt.Noise(0.01),
        initial=dt.Initial(1),
    )
    y = [1.0]
    for k in range(6):
        y.append(0.7 * np.cos(k / 2) * y[-1] + k / 2)
    rows = np.array([0, 1, 2, 5, 6])
    model = dt.Case(system, dt.Time(0.5)).model
    found = model.log_likelihood([[0.7]], np.array(y)[rows, None], time=rows / 2)
    np.testing.assert_allclose(found, multivariate_normal.logpdf(np.zeros(5), cov=0.01 * np.eye(5)))


def test_the_set_point_is_held_when_the_fan_starts_and_a_restored_twin_goes_on_alike():
    case = room()
    twin, plant = case.twin(), case.simulated_plant()
    before, _ = closed_loop(twin, plant, 43)
    copy, plant_then = case.twin(), plant.snapshot()
    copy.restore(twin.snapshot())
    z, u = closed_loop(twin, plant, 18)
    assert np.abs(np.vstack([before[30:], z]) - 30).max() < 0.05
    assert u[-1, 0] == pytest.approx(0.4 * 3 * 10, rel=0.01)
    assert not twin.alarm_history

    A = np.exp(-0.25 * 3 * twin.estimate[0])
    B = (1 - A) / (3 * twin.estimate[0])
    X = solve_discrete_are([[A]], [[B]], [[1]], [[0.1]]).item()
    assert twin.gain.item() == pytest.approx(-A * B * X / (0.1 + B * B * X))

    plant.restore(plant_then)
    np.testing.assert_allclose(closed_loop(copy, plant, 18)[1], u, rtol=1e-9)

    ahead = twin.forecast(np.zeros((4, 1)), d=[[2], [2], [0], [0]])
    decay = np.exp(-0.4 * 0.25 * np.cumsum([3, 3, 1, 1]))
    np.testing.assert_allclose(ahead.mean[:, 0], 20 + 10 * decay, atol=0.03)


def test_a_fit_warns_of_steps_too_long_for_its_coefficients_until_they_are_cut():
    time = np.arange(0, 12.0)
    z = np.exp(-0.1 * (time - np.cos(2 * time) / 2 + 0.5))
    system = dt.matrix_system(
        parameters={"a": dt.Uniform(0.05, 0.2)},
        **{"A": [["-a * (1 + sin(2 * t))"]], "C": [[1]]},
        noise=dt.Noise(1e-6),
        initial=dt.Initial(1),
    )
    log = dt.Log(time, z[:, None], np.empty((12, 0)), np.empty((12, 0)))
    coarse, fine = (
        dt.fit(dt.Case(system, dt.Time(substeps=count), dt.Inference(100)), log) for count in (1, 8)
    )
    assert any("Raise time.substeps" in text for text in coarse.summary["warnings"])
    assert not coarse.summary["numerically_sound"]
    assert fine.summary["numerically_sound"]
    assert abs(coarse.posterior.mean[0] - 0.1) > 5 * coarse.posterior.std[0]
    assert abs(fine.posterior.mean[0] - 0.1) < fine.posterior.std[0]


def test_only_the_names_in_coefficients_are_signals():
    assert spring(A=[[0, 1], [-1, "-a"]], B=[[0], [1]]).signals is None
    assert spring(B=[[0], ["t < 0"]]).signals.names == ("fan", "t")
    named_t = spring(parameters={"t": dt.Uniform(1, 2)}, A=[[0, 1], [-1, "-t"]], B=[[0], [1]])
    assert named_t.signals is None
    system = spring(A=[[0, 1], [-1, "-a * t"]], B=[[0], [1]], disturbances=["t"])
    assert not system.signals.timed


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"M": [[1, 0], [0, "1 + fan"]]}, "the mass matrix or capacity cannot depend on fan"),
        ({"C": [["t", 0]]}, "a sensor cannot depend on t"),
        ({"bias": "fan"}, "a sensor's bias cannot depend on fan"),
        ({"noise": dt.Noise("1 + fan")}, "noise.measurement_variance cannot depend on fan"),
        ({"initial": dt.Initial("t")}, "initial.mean cannot depend on t"),
        ({"lag": "fan"}, "a sensor's lag cannot depend on fan"),
    ],
)
def test_signals_are_refused_where_they_cannot_stand(changes, message):
    with pytest.raises(dt.InputError, match=message):
        spring(**changes)


def test_settings_that_do_not_suit_signals_are_refused():
    with pytest.raises(dt.InputError, match='observer must be "kalman"'):
        room(control=dt.Control(observer="luenberger")).twin()
    with pytest.raises(dt.InputError, match="unknown signal in a coefficient 'fun'"):
        room(reduction=dt.Reduction(ranges={"fun": [0, 1]}))
    with pytest.raises(dt.InputError, match=r"must be \[low, high\], in that order"):
        dt.Reduction(ranges={"fan": [1, 0]})
    with pytest.raises(dt.InputError, match="depend on fan; give a value"):
        dt.to_control(spring(), {"a": 1})
    assert dt.to_control(spring(), {"a": 1, "fan": 2}).A[1, 1] == -5


def cooled(cells, **changes):
    settings = {
        "parameters": {"h": dt.Uniform(0.5, 2)},
        "mesh": {"interval": [0, 1], "cells": cells},
        "diffusion": 0.1,
        "advection": ["fan"],
        "boundary": {
            "left": {"dirichlet": 1},
            "right": {"robin": "h * (1 + fan)", "ambient": "air"},
        },
        "disturbances": ["fan", "air"],
        "sensors": [dt.Sensor(name="T", point=[0.9])],
        "noise": dt.Noise(1e-5),
    }
    return rod(**settings | changes)


@fenicsx
@pytest.mark.parametrize("cells", [40, 420])
def test_the_plant_follows_the_analytic_solution_for_a_diffusion_that_swings(cells):
    system = rod(
        mesh={"interval": [0, 1], "cells": cells},
        diffusion="k * (0.1 + 0.05 * sin(5 * t))",
        boundary={"left": {"dirichlet": 0}, "right": {"dirichlet": 0}},
    )
    case = dt.Case(system, dt.Time(0.1, 1), plant=dt.Plant({"k": 1}, "sin(pi * x)"))
    plant = case.simulated_plant()
    for _ in range(6):
        plant.advance([])
    decay = np.pi**2 * (0.06 + 0.01 * (1 - np.cos(3)))
    assert plant.outputs[0] == pytest.approx(np.sin(0.3 * np.pi) * np.exp(-decay), rel=1e-3)


@fenicsx
def test_a_wave_goes_round_a_periodic_ring_at_the_speed_of_the_fan():
    settings = {"advection": ["fan"], "disturbances": ["fan"], "periodic": [["left", "right"]]}
    system = rod(diffusion="0.01 * k", degree=2, **settings)
    truth = dt.Plant({"k": 1}, "sin(2 * pi * x)", disturbances={"fan": "1 + 3 * (t > 0.15)"})
    plant = dt.Case(system, dt.Time(0.1, 1), plant=truth).simulated_plant()
    for _ in range(4):
        plant.advance([])
    expected = np.sin(2 * np.pi * (0.3 - 1.0)) * np.exp(-0.016 * np.pi**2)
    assert plant.outputs[0] == pytest.approx(expected, abs=1e-3)
    with pytest.raises(dt.InputError, match="left: it has facets of a periodic side"):
        rod(boundary={"left": {"neumann": 1}}, **settings)


@fenicsx
def test_a_reduced_model_covers_the_fans_range_and_says_when_that_is_left(monkeypatch):
    system = cooled(44)
    assert system.signals.names == ("fan",)  # the air is a column of F
    plant = dt.Plant({"h": 1.2}, 0, disturbances={"fan": "2 * (t > 1)", "air": 0.5})
    case = dt.Case(system, dt.Time(0.1, 2), dt.Inference(100), plant=plant)
    result = dt.run(case)
    assert result.summary["reduction"]["states"] < 30
    assert result.summary["reduction"]["log_likelihood_error"] < 0.2
    assert abs(result.posterior.mean[0] - 1.2) < 4 * result.posterior.std[0] < 0.1

    log, whole = result.log, replace(case, reduction=dt.Reduction(0)).model
    exact = whole.log_likelihood([[1.2]], log.z, d=log.d)[0]
    monkeypatch.setattr(signal_reference, "_WHOLE_WORK", 0)  # as for a large mesh
    checked = case.model.full_order_log_likelihood(np.array([1.2]), case.model.record(log))
    assert checked == pytest.approx(exact, abs=0.01)

    twin = case.twin()
    with pytest.warns(dt.TwinWarning, match=r"fan reached 3, .* built for 0 to 2"):
        twin.step([0.0], d=[3, 0.5])
    with pytest.raises(dt.InputError, match=r"right: must be non-negative, .* when fan = -2"):
        twin.step([0.0], d=[-2, 0.5])
    assert twin.samples == 1
    with pytest.raises(dt.InputError, match=r"reduction.ranges = \{ fan = \[0, 2\] \}"):
        dt.Case(system, dt.Time(0.1)).twin()


@fenicsx
def test_a_reduced_model_has_seen_a_source_that_is_on_for_a_moment():
    system = rod(
        mesh={"interval": [0, 1], "cells": 60},
        diffusion="0.01 * k",
        source="30 * (50 < t < 50.2) * (0.5 < x < 0.6)",
    )
    case = dt.Case(system, dt.Time(0.1, 200))
    z = np.zeros((560, 1))
    whole = replace(case, reduction=dt.Reduction(0)).model
    misfits = [
        np.sqrt(-2 * (model.log_likelihood([[1.0]], z)[0] - norm.logpdf(z, 0, 1e-3**0.5).sum()))
        for model in (case.model, whole)
    ]
    assert case.model.small.states < 40
    assert misfits[1] > 20
    assert misfits[0] == pytest.approx(misfits[1], abs=0.3)


@fenicsx
@pytest.mark.parametrize("diffusion", ["k * (fan - 1)", ["k * (fan - 1)"]])
def test_a_diffusion_must_be_positive_over_the_values_that_occur(diffusion):
    system = rod(diffusion=diffusion, disturbances=["fan"])

    def model(fan):
        return dt.Case(system, dt.Time(0.1, 5), plant=dt.Plant(disturbances={"fan": fan})).model

    assert model("3 + sin(t)").small.signals.ranges["fan"] == pytest.approx((2, 4), abs=0.01)
    with pytest.raises(dt.InputError, match=r"pde.diffusion: must be positive.* when fan = 0.5"):
        model("3 - 2.5 * (t > 4)")


@fenicsx
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": "1 + fan"}, "pde.capacity cannot depend on fan"),
        ({"boundary": {"left": {"dirichlet": "sin(t)"}}}, "cannot depend on t, since its rate"),
        ({"boundary": {"left": {"dirichlet": "fan**2"}}}, "must be linear in fan"),
        ({"initial": dt.Initial("x * t")}, "initial.mean.*but not .* the initial belief"),
        ({"sensors": [dt.Sensor(name="T", point=["fan"])]}, "but not the mass, the sensors"),
        ({"sensors": [dt.Sensor(name="T", point=[0.5], gain="fan")]}, "the sensors"),
    ],
)
def test_a_pde_refuses_signals_where_they_cannot_stand(changes, message):
    with pytest.raises(dt.InputError, match=message):
        cooled(10, **changes)
