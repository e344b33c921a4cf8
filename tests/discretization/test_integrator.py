"""The full-order integrator on small systems, against closed forms and published values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ellipj

import dtwin_pde as dt
from dtwin_pde.discretization.integrator import BlowUpError, Integrator
from dtwin_pde.systems.equations import Equations


def integrator(rates, *, field=False, **more):
    """With `field`, by the method for PDEs."""
    system = dt.matrix_system(
        parameters={},
        states=list("xyz"[: len(rates)]),
        rates=rates,
        measurements=["x"],
        noise=dt.Noise(1.0),
        initial=dt.Initial(),
        **more,
    )
    object.__setattr__(system.nonlinear, "alike", field)
    return Integrator(Equations(system, np.empty(0)), 1e-6)


def end(stepping, state, length, samples=1):
    state = np.array(state, dtype=float)
    for k in range(samples):
        state = stepping.advance(state, np.ones(1), length / samples, k * length / samples)
    return state


@pytest.mark.parametrize("field", [False, True])
def test_a_pendulum_follows_the_elliptic_sine(field):
    angle = end(integrator(["y", "-sin(x)"], field=field), [0, 1.8], 10, 50)[0]
    assert np.sin(angle / 2) == pytest.approx(0.9 * ellipj(10, 0.81)[0], abs=2e-5)


@pytest.mark.parametrize(("field", "error"), [(False, 1e-6), (True, 1e-4)])
def test_robertsons_stiff_reactions(field, error):
    rates = ["-0.04*x + 1e4*y*z", "0.04*x - 1e4*y*z - 3e7*y**2", "3e7*y**2"]
    found = end(integrator(rates, field=field), [1, 0, 0], 40, 4)
    assert found == pytest.approx([0.7158270687, 9.185534765e-6, 0.2841637457], rel=error)


LOGISTIC = integrator(["u * x * (1 - x)"])


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-12, -0.1), st.floats(-5, 50), st.floats(-3, 3))
def test_logistic_growth_under_a_ramp(digits, rate, slope):
    start, growth = 10**digits, np.exp(rate + slope / 2)
    forcing, ramp = np.array([rate, 1]), np.array([slope, 0])
    found = LOGISTIC.advance(np.array([start]), forcing, 1.0, 0.0, slope=ramp)[0]
    assert found == pytest.approx(start * growth / (1 + start * (growth - 1)), rel=1e-5)


@pytest.mark.parametrize("field", [False, True])
@pytest.mark.parametrize(
    ("rates", "start", "kind", "time"),
    [
        (["x**2"], [1], "blow-up", 1),
        (["exp(x)"], [0], "blow-up", 1),
        (["-1 / x"], [1], "undefined", 0.5),
        (["-1", "log(x)"], [1, 0], "undefined", 1),
        (["log(x)"], [-1], "undefined", 0),
    ],
)
def test_a_solution_that_ends_says_when_and_why(rates, start, kind, time, field):
    with pytest.raises(BlowUpError, match="x = ") as caught:
        end(integrator(rates, field=field), start, 2, 7)
    assert (caught.value.kind, caught.value.time) == (kind, pytest.approx(time, abs=2e-3))


def test_dry_friction_sticks_where_it_should():
    """Each half swing loses twice the friction: 2, -1.4, 0.8, -0.2."""
    stepping = integrator(["y", "-x - 0.3 * sign(y)"])
    assert end(stepping, [2, 0], 10, 50) == pytest.approx([-0.2, 0], abs=1e-3)
    assert stepping.memory.chattered == pytest.approx(3 * np.pi, abs=0.2)


def test_a_map_is_iterated_once_in_each_period():
    assert end(integrator(["x**2 + t"], period=0.5), [2], 1.5) == pytest.approx([16.5**2 + 1])
    with pytest.raises(BlowUpError, match="blows up"):
        end(integrator(["x**2"], period=0.5), [2], 10)
