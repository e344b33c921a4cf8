import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import hold

from dtwin_pde.discretization.stepping import discretize, discretize_modes
from dtwin_pde.kernels.eigenmodes import diagonalize
from dtwin_pde.systems.system import Matrices


def matrices(A, G, noise_root=None):
    return Matrices(A, G, None, None, None, noise_root, None, None)


@given(
    st.sampled_from([1, 2, 3, 5, 9, 40]),
    st.integers(1, 11),
    st.floats(1e-3, 2),
    st.integers(0, 999),
)
def test_exact_hold_matches_scipy(states, count, step, seed):
    random = np.random.default_rng(seed)
    A, G, root = (random.normal(size=(count, states, width)) for width in (states, 2, states))
    found = discretize(matrices(A, G, root), step, ramps=True)
    for k in range(count):
        transition, held, rising, noise = hold(A[k], G[k], root[k] @ root[k].T, step)
        pairs = zip(
            (found.transition, found.gain, found.noise),
            (transition, np.hstack([held, rising]), noise),
            strict=True,
        )
        for mine, theirs in pairs:
            np.testing.assert_allclose(mine[k], theirs, atol=1e-10 * np.abs(theirs).max())


def test_slow_modes_keep_their_digits_beside_stiff_ones():
    found = discretize(matrices(np.diag([-1e-3, -1e9])[None], np.ones((1, 2, 1))), 1.0)
    assert found.transition[0, 0, 0] == pytest.approx(np.exp(-1e-3), rel=1e-14)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("crank-nicolson", 2)])
def test_order_of_convergence(scheme, order):
    system = matrices(np.array([[[0, 1], [-1, -0.3]]]), np.array([[[0.0], [1]]]))

    def error(steps):
        step, state = discretize(system, 1 / steps, scheme), np.zeros(2)
        for _ in range(steps):
            state = step.transition[0] @ state + step.gain[0, :, 0]
        return np.linalg.norm(state - hold(system.A[0], system.G[0], np.zeros(1), 1.0)[1][:, 0])

    assert np.log2(error(50) / error(100)) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("scheme", ["exact", "crank-nicolson", "euler"])
def test_modes_step_like_matrices(scheme):
    rates = np.array([0, 1e-12, -0.03, 0.5, -40])
    whole = discretize(matrices(np.diag(rates)[None], np.ones((1, 5, 1))), 0.3, scheme, ramps=True)
    expected = [np.diagonal(whole.transition[0]), *whole.gain[0].T]
    np.testing.assert_allclose(
        discretize_modes(rates, 0.3, scheme, ramps=True), expected, atol=1e-13
    )


@given(st.integers(1, 30), st.integers(0, 999))
def test_eigenvalues_with_unlike_matrices_side_by_side(size, seed):
    random = np.random.default_rng(seed)
    dense, turn = (
        random.normal(size=(size, size)),
        np.linalg.qr(random.normal(size=(size, size)))[0],
    )
    A = np.array(
        [
            dense + dense.T,
            np.zeros((size, size)),
            np.diag(random.normal(size=size)),
            turn * random.integers(0, 2, size) @ turn.T,
            turn * np.logspace(-8, 8, size) @ turn.T,
            (dense + dense.T) * np.kron(np.eye(size), np.ones((3, 3)))[:size, :size],
            np.eye(size, k=1) + np.eye(size, k=-1),
            1e-40 * (dense + dense.T),
            np.ones((size, size)),
        ]
    )
    rates, vectors = np.empty((len(A), size, 1)), np.empty_like(A)
    diagonalize(A, np.eye(size)[None], rates, vectors)
    for matrix, values, rows in zip(A, rates, vectors, strict=True):
        np.testing.assert_allclose(rows @ rows.T, np.eye(size), atol=1e-13)
        np.testing.assert_allclose(
            rows.T @ (values * rows), matrix, atol=1e-13 * np.abs(matrix).max()
        )
