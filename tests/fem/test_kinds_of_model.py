"""Each kind of model against dolfinx's own matrices, stepped by SciPy with nothing eliminated."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs it first)

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import MODELS, oseen, stokes
from scipy import linalg, signal
from support import square_wave

import dtwin_pde as dt
from dtwin_pde.plants import simulated

TRUTH, SAMPLES = 1.3, 40
SUBSTEPS = 24


def assembled(form):
    compiled = fem.form(form)
    if compiled.rank == 1:
        return fem.assemble_vector(compiled).array.copy()
    return fem.assemble_matrix(compiled).to_dense()


def equations(model):
    """Return M, K, the load of a unit input, and the sensors, with constraints as rows."""
    k = fem.Constant(model.space.mesh, TRUTH)
    M, K = assembled(model.mass(k)), assembled(model.stiffness(k))
    C, load = np.array([assembled(form) for form in model.sensors.values()]), np.zeros(len(M))
    conditions, identity = list(model.bcs), np.eye(len(M))
    if isinstance(model.actuator, fem.DirichletBC):
        conditions.append(model.actuator)
    else:
        load = assembled(model.actuator)
    if "periodic" in model.more:
        x = model.space.tabulate_dof_coordinates()
        left, right = (np.flatnonzero(abs(x[:, 0] - side) < 1e-9) for side in (0, 1))
        left, right = (side[np.argsort(x[side, 1])] for side in (left, right))
        for rows in (M, K, load):
            rows[left] += rows[right]
        M[right], K[right], load[right] = 0, identity[right] - identity[left], 0
    fixed = np.concatenate([[], *(each.dof_indices()[0] for each in conditions)]).astype(int)
    M[fixed], K[fixed] = 0, identity[fixed]
    for condition in conditions:
        condition.set(load)
    if "damping" in model.more:
        damping, zero = assembled(model.more["damping"]), 0 * M
        damping[fixed] = 0
        M, K = np.block([[identity, zero], [damping, M]]), np.block([[zero, -identity], [K, zero]])
        load, C = np.append(0 * load, load), np.hstack([C, 0 * C])
    return M, K, load, C


def with_mean_pressure(model, M, K, load, C):
    """Border the system with a multiplier for a pressure of mean 0."""
    mean = assembled(ufl.TestFunctions(model.space)[1] * ufl.dx)
    K = np.block([[K, mean[:, None]], [mean[None], np.zeros((1, 1))]])
    return np.pad(M, (0, 1)), K, np.append(load, 0), np.pad(C, ((0, 0), (0, 1)))


def step_response(M, K, load, C, step):
    """By the Radau method of order 7, whose Padé approximant is a sum of implicit Euler steps."""
    weights, poles, _ = signal.residue([4, 60, 360, 840], [1, -16, 120, -480, 840])
    h, transition = step / SUBSTEPS, 0
    for weight, pole in zip(weights, poles, strict=True):
        factors = linalg.lu_factor(pole * M + h * K)
        transition -= weight * linalg.lu_solve(factors, np.column_stack([M, h * load / pole]))
    transition, state, outputs = transition.real.copy(), np.zeros(len(M)), []
    for _ in range(SAMPLES):
        outputs.append(C @ state)
        for _ in range(SUBSTEPS):
            state = transition @ np.append(state, 1)
    return np.array(outputs)


def plant_response(case):
    plant, outputs = case.simulated_plant(), []
    for _ in range(SAMPLES):
        outputs.append(plant.outputs)
        plant.advance([1.0])
    return np.array(outputs)


@pytest.mark.parametrize(("kind", "balanced"), [*((kind, None) for kind in MODELS), (oseen, True)])
def test_it_steps_reduces_and_is_learnt(kind, balanced, monkeypatch):
    model = kind()
    matrices = equations(model)
    if kind is stokes:
        matrices = with_mean_pressure(model, *matrices)
    exact = step_response(*matrices, model.step)
    sizes = abs(exact).max(axis=0)
    noise = 0.003 * sizes
    system = dt.form_system(
        model.space,
        parameters={"k": dt.Uniform(0.7, 2)},
        mass=lambda p: model.mass(p["k"]),
        stiffness=lambda p: model.stiffness(p["k"]),
        actuators={"u": model.actuator},
        sensors=model.sensors,
        bcs=model.bcs,
        noise=dt.Noise(list(noise**2)),
        initial=dt.Initial(),
        **model.more,
    )
    time, control = (
        dt.Time(model.step, (SAMPLES - 1) * model.step),
        dt.Control(limits={"u": (-1, 1)}),
    )
    case = dt.Case(system, time, dt.Inference(256), control, dt.Plant({"k": TRUTH}))
    case = case.varied(reduction=dt.Reduction(tolerance=0.02, balanced=balanced))

    for dense_up_to in (10**4, 0):  # the plant's two ways to step
        monkeypatch.setattr(simulated, "_DENSE_UP_TO", dense_up_to)
        assert abs((plant_response(case) - exact) / sizes).max() < 1e-6

    small = case.model.small
    assert small.states < 0.8 * system.states
    assert (case.model.basis.tests is not None) == bool(balanced)
    reduced = plant_response(dt.Case(small, time, plant=case.plant))
    assert abs((reduced - exact) / noise).max() < case.reduction.tolerance

    u = square_wave(SAMPLES, 3)
    z = np.column_stack([np.convolve(np.diff(u, prepend=0), each)[:SAMPLES] for each in exact.T])
    z += noise * np.random.default_rng(0).normal(size=z.shape)
    result = dt.fit(case, dt.Log(model.step * np.arange(SAMPLES), z, u[:, None]))
    assert abs(result.posterior.mean[0] - TRUTH) < 3.5 * result.posterior.std[0] < 0.1
    assert not result.summary["warnings"]
