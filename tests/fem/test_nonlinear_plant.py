"""Nonlinear PDE plants, against SciPy on equations that are written out here."""

import copy

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from nonlinear_grids import assert_matches, grid_answer
from scipy import linalg
from scipy.integrate import solve_ivp
from scipy.stats import norm
from support import rod

import dtwin_pde as dt
from dtwin_pde.discretization.integrator import BlowUpError, Integrator
from dtwin_pde.plants.simulated import PlantState
from dtwin_pde.storage import restored, stored
from dtwin_pde.systems.equations import Equations

CELLS, TIMES = 5, 0.05 * np.arange(21)


def radiating_rod():
    system = rod(
        parameters={"k": dt.Uniform(0.7, 1.4), "emissivity": dt.Uniform(0.3, 0.8)},
        mesh={"interval": [0, 1], "cells": CELLS},
        state="T",
        boundary={"right": {"neumann": "-emissivity * T**4"}},
        sensors=[dt.Sensor(name="cold", point=[1.0]), dt.Sensor(name="warm", point=[0.0])],
        noise=dt.Noise(4e-4),
        initial=dt.Initial(2.0),
    )
    return dt.Case(
        system, dt.Time(0.05), dt.Inference(1000), plant=dt.Plant({"k": 1, "emissivity": 0.5})
    )


def rod_ends(k, emissivity):
    """Return shape (parameters, times, 2), by linear elements."""
    steps, means = np.diff(np.eye(CELLS + 1), axis=0), abs(np.diff(np.eye(CELLS + 1), axis=0))
    inverse = np.linalg.inv((3 * means.T @ means + steps.T @ steps) / (12 * CELLS))

    def rates(_, y):
        y = y.reshape(CELLS + 1, -1)
        loads = -k * CELLS * (steps.T @ steps @ y)
        loads[-1] -= emissivity * y[-1] ** 4
        return (inverse @ loads).ravel()

    start = np.full((CELLS + 1) * np.size(k), 2.0)
    found = solve_ivp(rates, (0, 1), start, t_eval=TIMES, rtol=1e-7, atol=1e-7).y
    return found.reshape(CELLS + 1, -1, len(TIMES))[[-1, 0]].transpose(1, 2, 0)


def test_the_radiating_rods_plant_posterior_and_evidence_match_scipy():
    case, z = radiating_rod(), []
    plant = case.simulated_plant()
    for expected in rod_ends(1, 0.5)[0]:
        assert plant.outputs == pytest.approx(expected, abs=3e-4)
        z.append(plant.measure())
        plant.advance([])
    result = dt.fit(case, dt.Log(TIMES, np.array(z), np.empty((len(z), 0))))
    answer = grid_answer(
        [(0.7, 1.4), (0.3, 0.8)], lambda *p: norm.logpdf(z, rod_ends(*p), 0.02).sum((1, 2)), 40
    )
    assert_matches(result, answer)


def test_ignition_is_placed_and_timed_and_a_restart_repeats_it():
    """Insulated, the middle would blow up at exactly 1 / 10."""
    system = rod(
        parameters={},
        diffusion=1e-3,
        state="T",
        source="10 * exp(T)",
        initial=dt.Initial("-(x - 0.5)**2"),
    )
    case = dt.Case(system, dt.Time(0.03), plant=dt.Plant())
    plant, resumed = case.simulated_plant(), case.simulated_plant()
    plant.advance([])
    resumed.restore(restored(PlantState, copy.deepcopy(stored(plant.snapshot()))))
    other = copy.copy(plant)
    for each in (other, other, plant, resumed, plant, resumed):
        each.advance([])
    assert np.array_equal(plant.state, resumed.state)
    assert np.array_equal(plant.state, other.state)
    with pytest.raises(BlowUpError, match=r"blows up .* near \(0.5\)") as caught:
        plant.advance([])
    assert caught.value.time == pytest.approx(0.1, rel=2e-3)


def test_a_driven_flow_and_its_pressure_match_the_flow_without_divergence():
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    elements = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    space = fem.functionspace(square, mixed_element(elements))
    inlet = mesh.locate_entities_boundary(square, 1, lambda x: x[0] < 1e-9)

    def residual(y, test, _):
        (u, p), (v, q) = ufl.split(y), ufl.split(test)
        inertia = ufl.inner(ufl.dot(ufl.grad(u), u), v)
        viscous = 0.1 * ufl.inner(ufl.grad(u), ufl.grad(v))
        return (viscous + inertia - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx

    system = dt.form_system(
        space,
        mass=ufl.inner(ufl.TrialFunctions(space)[0], ufl.TestFunctions(space)[0]) * ufl.dx,
        residual=residual,
        parameters={},
        actuators=[dt.Actuator(name="jet", boundary=1, subspace=0, dirichlet=["y", "y**2"])],
        facet_tags=mesh.meshtags(square, 1, np.sort(inlet), np.ones(len(inlet), np.int32)),
        sensors=[dt.Sensor(name="p", point=[0.4, 0.4], subspace=1)],
        noise=dt.Noise(1.0),
        initial=dt.Initial(),
    )
    equations, forcing, slope = Equations(system, np.empty(0)), np.ones(2), np.array([2.0, 0])
    integrator = Integrator(equations, 1e-6)
    start = integrator.jumped(np.zeros(system.states), forcing * [0, 1], forcing, 0.0)
    found = integrator.advance(start, forcing, 0.3, 0.0, slope=slope)

    d, c = system.blocks.differential.toarray(), system.blocks.multipliers.toarray()
    A, G = equations.rates.on_state, equations.rates.on_forcing
    saddle = linalg.lu_factor(
        np.block([[d.T @ equations.M @ d, -d.T @ A @ c], [c.T @ A @ d, 0 * c.T @ c]])
    )

    def solved(t, velocity, slope):
        loads = (
            equations.rates(d @ velocity, np.array([1 + 2 * t, 1]))
            + system.G_rate.at(np.empty(0)) @ slope
        )
        return np.split(
            linalg.lu_solve(saddle, np.append(d.T @ loads, -c.T @ G @ slope)), [d.shape[1]]
        )

    path = solve_ivp(
        lambda t, y: solved(t, y, slope)[0], (0, 0.3), d.T @ start, rtol=1e-7, atol=1e-8
    )
    assert d.T @ found == pytest.approx(path.y[:, -1], abs=5e-4)
    assert c.T @ found == pytest.approx(solved(0.3, d.T @ found, 0 * slope)[1], abs=1e-9)


def test_an_algebraic_unknown_feels_its_nonlinear_load():
    """Cahn and Hilliard's potential follows from the concentration, which stays uniform here."""
    line = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    space = fem.functionspace(line, mixed_element([element("P", "interval", 1)] * 2))

    def residual(y, test, _):
        (c, potential), (v, w) = ufl.split(y), ufl.split(test)
        flux = potential.dx(0) * v.dx(0) + potential * v
        return (flux + (potential - c**3) * w - c.dx(0) * w.dx(0)) * ufl.dx

    system = dt.form_system(
        space,
        mass=ufl.TrialFunctions(space)[0] * ufl.TestFunctions(space)[0] * ufl.dx,
        residual=residual,
        parameters={},
        sensors=[dt.Sensor(name="potential", point=[0.4], subspace=1)],
        noise=dt.Noise(1.0),
        initial=dt.Initial([2.0, 0.0]),
    )
    plant = dt.Case(system, dt.Time(0.1), plant=dt.Plant()).simulated_plant()
    for _ in range(4):
        assert plant.outputs == pytest.approx((1 / 4 + 2 * plant.time) ** -1.5, rel=1e-3)
        plant.advance([])


@pytest.mark.parametrize("seed", range(3))
def test_faint_noise_does_not_avert_an_ignition_just_after_half_a_step(seed):
    system = rod(
        parameters={}, diffusion=1, state="T", source="10 * exp(T)", noise=dt.Noise(1, 1e-8)
    )
    plant = dt.Case(system, dt.Time(0.198), plant=dt.Plant()).simulated_plant(seed)
    with pytest.raises(BlowUpError) as caught:
        plant.advance([])
    assert caught.value.time == pytest.approx(0.1, rel=2e-3)
