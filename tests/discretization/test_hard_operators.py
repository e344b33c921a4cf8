"""Waves and strong convection, given as matrices, on which a plain projection does badly."""

import numpy as np
import pytest
from oracles import kalman
from scipy import sparse
from support import square_wave

import dtwin_pde as dt
from dtwin_pde.discretization.reduction.reference import reference
from dtwin_pde.discretization.reduction.responses import Workload

STEP, SAMPLES, NOISE = 0.1, 40, 1e-4


def bump(x, centre):
    return np.exp(-(((x - centre) / 0.06) ** 2))


def second_difference(nodes):
    stencil = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(nodes, nodes))
    return np.arange(1, nodes + 1) / (nodes + 1), (nodes + 1) ** 2 * stencil


def reduced(fixed, varying, B, C, mean, variance=0.0, **settings):
    """Return the model, after comparing its likelihood with a Kalman filter's at full order."""
    stated = {"noise": dt.Noise(NOISE), "initial": dt.Initial(mean, variance)}
    system = dt.matrix_system(
        parameters={"k": dt.Uniform(0.9, 1.1)}, A={1: fixed, "k": varying}, B=B, C=C, **stated
    )
    time, control = dt.Time(STEP, STEP * SAMPLES), dt.Control(limits={"u": (-1, 1)})
    case = dt.Case(
        system, time, control=control, plant=dt.Plant({"k": 1}), reduction=dt.Reduction(**settings)
    )
    plant, u, z = case.simulated_plant(), square_wave(SAMPLES, 0)[:, None], []
    for row in u:
        z.append(plant.measure())
        plant.advance(row)
    identity, A = np.eye(len(mean)), (fixed + varying).toarray()
    rest = 0 * identity, NOISE * np.eye(1), mean, variance * identity, STEP * np.arange(SAMPLES)
    exact = kalman(A, B, C, *rest, np.array(z), u)[0]
    assert case.model.log_likelihood([[1.0]], z, u)[0] == pytest.approx(exact, abs=0.5)
    return case.model


def string():
    """A lightly damped wave as displacements and then velocities; its slowest rate is -0.01."""
    x, K = second_difference(80)
    unit = sparse.eye_array(80)
    fixed = sparse.block_array([[None, unit], [0 * K, -0.02 * unit - 1e-5 * K]], format="csr")
    varying = sparse.block_array([[None, 0 * K], [-0.1 * K, None]], format="csr")
    B, C = np.r_[0 * x, bump(x, 0.2)][:, None], np.r_[bump(x, 0.7) / 8, 0 * x][None]
    return fixed, varying, B, C, np.r_[x - x**2, 0 * x]


def test_a_wave_in_first_order_form_keeps_its_structure():
    small = reduced(*string()).small
    assert small.states < 40
    growth = np.linalg.eigvals(small.evaluate(np.ones((1, 1))).A[0]).real.max()
    assert growth == pytest.approx(-0.01, rel=0.01)


def test_growth_that_a_projection_invents_is_not_taken_for_the_systems_own():
    (fixed, varying, B, C, mean), mixed = string(), np.arange(160).reshape(2, -1).T.ravel()
    system = dt.matrix_system(
        parameters={},
        A=(fixed + varying)[mixed][:, mixed],
        B=B[mixed],
        C=C[:, mixed],
        noise=dt.Noise(NOISE),
        initial=dt.Initial(mean[mixed]),
    )
    found = reference(system, np.empty(0), Workload(STEP, 300, (1.0, 1.0)), 0.01)
    assert found.responses.rates[0] == pytest.approx(-0.01, rel=0.01)


def test_balancing_needs_fewer_states_for_a_flow():
    x, K = second_difference(130)
    slope = sparse.diags_array([-65.5, 65.5], offsets=[-1, 1], shape=K.shape)
    flow = 1.5 * sparse.eye_array(130) - 0.003 * K, -0.5 * slope
    devices = bump(x, 0.2)[:, None], bump(x, 0.6)[None] / 14, 0.1 * bump(x, 0.3), 1e-3
    plain, balanced = (reduced(*flow, *devices, balanced=each) for each in (False, True))
    assert balanced.basis.error < balanced.reduction.tolerance
    assert balanced.small.states < 0.7 * plain.small.states
    chosen = reduced(*flow, *devices, max_states=int(0.7 * plain.small.states))
    assert chosen.basis.tests is not None
    assert not chosen.notes
