import json

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import shared

import dtwin_pde as dt


@pytest.mark.parametrize("name", ["1.1", "1.3", "2.1_R1", "2.1", "2.3", "2.4", "2.5", "4.1"])
def test_darex(name):
    case = json.loads(shared("data/matrices/darex_exact.json").read_text())["cases"][name]
    X, _ = dt.solve_riccati(*(case[key] for key in "ABQR"))
    assert np.linalg.norm(X - case["X"]) < 1e-7 * np.linalg.norm(case["X"])


@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 9999))
def test_gain_is_minus_that_of_python_control(states, inputs, seed):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(states, states)) / 2, random.normal(size=(states, inputs))
    theirs, X, _ = control.dlqr(A, B, np.eye(states), 2 * np.eye(inputs))
    found = dt.solve_riccati(A, B, np.eye(states), 2 * np.eye(inputs))
    np.testing.assert_allclose(found[0], X, atol=1e-7 * np.abs(X).max())
    np.testing.assert_allclose(found[1], -theirs, atol=1e-7 * np.abs(theirs).max())


def test_nearly_singular_transition_and_round_off_asymmetry():
    A, B, Q = np.diag([1.1, 1e-18]), np.ones((2, 1)), np.eye(2) + 1e-16 * np.eye(2, k=1)
    X, K = dt.solve_riccati(A, B, Q, [[1]])
    np.testing.assert_allclose(A.T @ X @ (A + B @ K) + Q, X, atol=1e-10)
    assert np.abs(np.linalg.eigvals(A + B @ K)).max() < 1


@pytest.mark.parametrize(
    ("A", "B", "Q", "cause"),
    [
        (np.diag([2, 0.5]), [[0], [1]], np.eye(2), "eigenvalue 2 per step does not decay"),
        (np.diag([1, 0.5]), [[1], [1]], np.diag([0, 1]), "the cost does not see it"),
    ],
)
def test_refusals_name_the_mode(A, B, Q, cause):
    with pytest.raises(dt.NotStabilizableError, match=cause):
        dt.solve_riccati(A, B, Q, [[1]])


def uncoupled(a, q, r):
    """Each mode solves x² + (r - a² r - q) x - q r = 0, for y⁺ = a y + u."""
    half = (r * (a * a - 1) + q) / 2
    return half + np.sqrt(half * half + q * r)


@pytest.mark.parametrize(
    ("a", "q", "r"),
    [
        ([0.0, 1.0, 3.0], 1.0, 1.0),
        ([1 + 1e-4, 1.0, 1 - 1e-4], 1e-6, 1.0),
        ([4.0, 3.5, -1.5], 1.0, 1e6),
        ([0.5, 2.0, 30.0], 1e6, 1e-6),
        ([2.0, -3.0, 1.5], 0.0, 1.0),
    ],
    ids=["singular", "near the unit circle", "dear input", "cheap input", "no state cost"],
)
def test_turned_scalar_equations_with_known_solutions(a, q, r):
    turn, a = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0], np.array(a)
    X, _ = dt.solve_riccati(turn * a @ turn.T, turn, q * np.eye(3), r * np.eye(3))
    expected = turn * uncoupled(a, q, r) @ turn.T
    assert np.linalg.norm(X - expected) < 1e-7 * np.linalg.norm(expected)


def test_a_long_delay_line_costs_one_for_each_step_left():
    size = 60
    X, K = dt.solve_riccati(np.eye(size, k=1), np.eye(size)[:, -1:], np.eye(size), [[1]])
    np.testing.assert_allclose(X, np.diag(np.arange(1.0, size + 1)), atol=1e-9)
    np.testing.assert_allclose(K, 0, atol=1e-9)
