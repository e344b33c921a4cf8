import control
import numpy as np
import pytest
from oracles import hold

import dtwin_pde as dt

C, VARIANCE = np.array([[1.0, 0]]), 0.015 * np.sqrt(2)
PAPER = {"control.observer": "luenberger", "control.scheme": "exact"}


def sampled(damping):
    return hold(np.array([[0, 1], [-1, -damping]]), np.array([[0], [1]]), np.zeros(1), 0.25)[:2]


def gains(damping):
    A, B = sampled(damping)
    L, P, _ = control.dlqe(A, np.eye(2), C, 1e-12 * np.eye(2), [[VARIANCE]])
    return -control.dlqr(A, B, C.T @ C, 1)[0], -L, P @ C.T / (C @ P @ C.T + VARIANCE)


def test_F_is_the_printed_matrix_with_python_controls_gains():
    (A, B), (Ah, Bh), (K, L, _) = sampled(-0.45), sampled(-0.3), gains(-0.3)
    printed = np.block([[A + B @ K, -B @ K], [A - Ah + (B - Bh) @ K, Ah + L @ C - (B - Bh) @ K]])
    loop = dt.load_case("oscillator-unstable", PAPER).closed_loop([-0.45], [-0.3])
    np.testing.assert_allclose(loop.F, printed, atol=1e-7)
    np.testing.assert_allclose(loop.noise_gain, np.vstack([0 * L, L]), atol=1e-7)


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize(
    "noise", [lambda j: 1 + 1 / (1 + j), lambda j: 0.9**j], ids=["settling", "decaying"]
)
def test_moments_match_monte_carlo_under_switching_and_changing_noise(filtered, noise):
    case = dt.load_case("oscillator-unstable", {} if filtered else PAPER)
    random, (A, B) = np.random.default_rng(0), sampled(-0.45)
    designs = {
        e: (*sampled(e), *gains(e), case.closed_loop([-0.45], [e])) for e in (-0.3, -0.6, -0.4)
    }
    y, twin = random.normal([[1], [-1]], 1, (2, 20_000)), np.array([[1.0], [-1]])
    mean, covariance = np.array([1, -1, 0, 0]), np.tile(np.eye(2), (2, 2))
    for j in range(300):
        Ah, Bh, K, L, N, loop = designs[(-0.3, -0.6)[j % 2] if j < 20 else -0.4]
        z = C @ y + np.sqrt(VARIANCE * noise(j)) * random.normal(size=y.shape[1])
        u = K @ (twin + filtered * N @ (z - C @ twin))
        y, twin = A @ y + B @ u, Ah @ twin + Bh @ u + L @ (C @ twin - z)
        mean, covariance = loop.advance(mean, covariance, VARIANCE * noise(j))
        if j in (5, 19, 299):
            samples, scale = np.vstack([y, y - twin]), np.sqrt(covariance.max())
            np.testing.assert_allclose(samples.mean(axis=1), mean, atol=0.03 * scale)
            np.testing.assert_allclose(np.cov(samples), covariance, atol=0.04 * scale**2)
    limit = loop.stationary_covariance(VARIANCE * round(noise(1e6)))
    np.testing.assert_allclose(np.cov(samples), limit, atol=0.04 * limit.max() + 1e-7)


def test_common_contraction_bounds_every_switching():
    case = dt.load_case("oscillator-unstable", PAPER)
    loops = [case.closed_loop([-0.45], [estimate]) for estimate in (-0.5, -0.45, -0.4)]
    bound, T = dt.common_contraction(loops)
    assert max(loop.spectral_radius for loop in loops) <= bound < 1
    product = np.eye(4)
    for steps, k in enumerate(np.random.default_rng(0).integers(3, size=60), start=1):
        product = loops[k].F @ product
        assert np.linalg.norm(T @ product @ np.linalg.inv(T), 2) <= bound**steps * (1 + 1e-9)


def test_no_contraction_is_claimed_where_switching_destabilises():
    shear = np.array([[0.5, 2], [0, 0.5]])
    assert (
        dt.common_contraction([dt.ClosedLoop(F, None, None, None) for F in (shear, shear.T)])
        is None
    )


def test_an_unstable_loop_has_no_stationary_covariance():
    with pytest.raises(dt.NumericalError, match="spectral radius"):
        dt.load_case("oscillator-unstable", PAPER).closed_loop(
            [-0.9], [0.5]
        ).stationary_covariance()
