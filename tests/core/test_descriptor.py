"""Matrix systems whose M is singular, against the ODEs that they hide."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import kalman
from scipy import linalg, sparse
from support import closed_loop, square_wave

import dtwin_pde as dt

STEP = 0.2


def system(M, A, B, C, **changes):
    stated = {"parameters": {"k": dt.Uniform(0.5, 2)}, "noise": dt.Noise(1e-3)}
    return dt.matrix_system(M=M, A=A, B=B, C=C, **stated | {"initial": dt.Initial()} | changes)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(0, 2), st.integers(0, 1))
def test_a_disguised_pencil_has_the_likelihood_of_its_slow_part(seed, plain, chains):
    """Weierstrass's form, with `plain` unknowns of index 1 and `chains` of index 2, is mixed up."""
    random, fast = np.random.default_rng(seed), plain + 2 * chains
    nilpotent = linalg.block_diag(np.zeros((plain, plain)), *[np.eye(2, k=1)] * chains)
    slow, size = random.normal(size=(3, 3)), 3 + fast
    rows, columns = (linalg.qr(random.normal(size=(size, size)))[0] for _ in range(2))
    rows *= 10.0 ** random.uniform(-3, 3, (size, 1))
    B, C, start = (random.normal(size=shape) for shape in ((size, 1), (2, size), size))
    start[3:] = 0

    def mixed(first, second):
        return rows @ linalg.block_diag(first, second) @ columns

    A = {1: mixed(slow, np.eye(fast)), "k": mixed(-2 * np.eye(3), np.zeros((fast, fast)))}
    initial = dt.Initial(columns.T @ start)
    disguised = system(mixed(np.eye(3), nilpotent), A, rows @ B, C @ columns, initial=initial)
    case = dt.Case(disguised, dt.Time(STEP), plant=dt.Plant({"k": 1.2}))
    plant, u, z = case.simulated_plant(), random.normal(size=(12, 1)), []
    for row in u:
        z.append(plant.measure())
        plant.advance(row)

    direct = np.vstack([[0], u[:-1]]) @ (-C[:, 3:] @ B[3:]).T
    known = B[:3], C[:, :3], np.zeros((3, 3)), 1e-3 * np.eye(2), start[:3], np.zeros((3, 3))
    expected = [
        kalman(slow - 2 * k * np.eye(3), *known, STEP * np.arange(12), z - direct, u)[0]
        for k in (1.2, 0.9)
    ]
    assert case.model.small.states == 3
    assert case.model.log_likelihood([[1.2], [0.9]], z, u) == pytest.approx(expected, rel=1e-7)
    assert expected[0] > 0  # so the simulated plant is right too


def divider(**changes):
    """A capacitor at node 1, fed through two resistors of conductance k and 1 that meet at 2."""
    A = [[-1, 1], [1, "-1 - k"]]
    return system([[1, 0], [0, 0]], A, [[0], ["k"]], [[0, 1]], **changes)


def test_noise_and_the_initial_spread_act_on_the_differential_unknowns():
    noisy = divider(noise=dt.Noise(1e-3, 0.1), initial=dt.Initial([1, 0.5], 0.3))
    random, k = np.random.default_rng(0), 1.5
    z, u, share = random.normal(size=(20, 1)), square_wave(20, 0)[:, None], 1 / (1 + k)
    ode = [[-k * share]], [[k * share]], [[share]], [[0.1]], [[1e-3]], [1.0], [[0.3]]
    direct = k * share * np.vstack([[0], u[:-1]])
    expected = kalman(*map(np.array, ode), STEP * np.arange(20), z - direct, u)[0]
    model = dt.Case(noisy, dt.Time(STEP)).model
    assert model.log_likelihood([[k]], z, u)[0] == pytest.approx(expected, rel=1e-9)


def test_a_slow_sensor_smooths_the_jump_of_an_algebraic_unknown():
    case = dt.Case(divider(lag=0.3), dt.Time(STEP), plant=dt.Plant({"k": 1.0}))
    plant, z = case.simulated_plant(), []
    for _ in range(8):
        z.append(plant.outputs)
        plant.advance([1.0])
    t = STEP * np.arange(8)  # the node is at 1 - exp(-t / 2) / 2
    expected = 1 - np.exp(-t / 0.3) - (np.exp(-t / 2) - np.exp(-t / 0.3)) / (2 - 0.3)
    np.testing.assert_allclose(np.ravel(z), expected, atol=1e-12)
    best = -4 * np.log(2 * np.pi * 1e-3)
    assert case.model.log_likelihood([[1.0]], z, np.ones((8, 1)))[0] == pytest.approx(best)


def test_an_algebraic_output_is_held_at_its_set_point():
    control = dt.Control(setpoint={"z": 2.0})
    case = dt.Case(divider(), dt.Time(STEP), dt.Inference(200), control, dt.Plant({"k": 0.8}))
    twin, plant = case.twin(), case.simulated_plant()
    z, _ = closed_loop(twin, plant, 80)
    twin.step(plant.measure())
    assert z[-20:].mean() == pytest.approx(2, abs=0.03)
    np.testing.assert_allclose(twin.state, plant.state, atol=0.02)


def test_a_long_ladder_is_reduced_to_an_ode():
    """Every second node has no capacitor, and the parameter sits between the two kinds."""
    nodes = 600
    steps = sparse.eye_array(nodes, k=0) - sparse.eye_array(nodes, k=-1)
    odd = np.arange(nodes) % 2
    parts = [-(steps.T @ sparse.diags_array(1.0 * nodes * w) @ steps) for w in (odd, 1 - odd)]
    M, C = sparse.diags_array(odd / nodes), np.eye(nodes)[[200, 301]]
    ladder = system(M, {1: parts[0], "k": parts[1]}, np.eye(nodes)[:, [400]], C)
    case = dt.Case(ladder, dt.Time(0.02, 1), plant=dt.Plant({"k": 0.7}))
    plant, u, z = case.simulated_plant(), square_wave(50, 1)[:, None], []
    for row in u:
        z.append(plant.outputs)
        plant.advance(row)
    A, c, a = (parts[0] + 0.7 * parts[1]).toarray(), odd == 1, odd == 0
    follow = -np.linalg.solve(A[a][:, a], np.column_stack([A[a][:, c], np.eye(nodes)[a, 400]]))
    rates = nodes * (A[c][:, a] @ follow + np.pad(A[c][:, c], ((0, 0), (0, 1))))
    first = linalg.expm(0.02 * np.pad(rates, ((0, 1), (0, 0))))[:, -1] * u[0]
    np.testing.assert_allclose(z[1], [follow[100] @ first, first[150]], rtol=1e-7)
    assert case.model.small.states < 20
    best = -50 * np.log(2 * np.pi * 1e-3)
    assert case.model.log_likelihood([[0.7]], z, u)[0] == pytest.approx(best, abs=0.1)


@pytest.mark.parametrize(
    ("M", "A", "message"),
    [
        ([[1, 0], [0, 0]], [["-k", 0], [0, 0]], r"pencil \(A, M\) is singular.*state\(s\) 2\."),
        ([[0.1, 0.3], [0.2, 0.6]], {"k": [[1, 3], [-1, -3]]}, r"singular.*state\(s\) 1, 2"),
        (np.diag([1, 1, 0]), [[0, 1, 0], ["-k", 0, 1], [1, 0, 0]], "index above 2"),
        ([[0, 0], [0, 0]], [["-k", 0], [0, 1]], "nothing evolves"),
    ],
)
def test_what_has_no_good_solution_is_refused(M, A, message):
    with pytest.raises(dt.InputError, match=message):
        system(M, A, None, np.eye(len(M))[:1])


def test_what_a_jump_rules_out_is_refused():
    with pytest.raises(dt.InputError, match="z follows u at once"):
        divider(delay=0.1)
    with pytest.raises(dt.InputError, match="discrete-time"):
        divider(period=1.0)
    with pytest.warns(dt.TwinWarning, match="only for algebraic unknowns"):
        divider(initial=dt.Initial([0, 1]))
