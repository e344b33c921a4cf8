"""Case files with Dirichlet inputs, flux sensors, signals and algebraic unknowns."""

import numpy as np
import pytest
from scipy import io
from scipy.stats import norm
from support import closed_loop

import dtwin_pde as dt
from dtwin_pde.io.checkpoints import Checkpoints

fenicsx = pytest.mark.fenicsx

WALL = """
parameters.k = { prior = "uniform", low = 0.5, high = 2 }
actuators = [{ name = "plate", boundary = "left", dirichlet = true }]
sensors = [{ name = "q", boundary = "left", flux = true }, { name = "T", point = [0.5] }]
noise.measurement_variance = [1e-4, 1e-6]
initial.mean = "20 * (1 - x)"
time = { step = 0.05, end = 1 }
inference.particles = 100
plant.parameters.k = 1.2

[pde]
mesh = { interval = [0, 1], cells = 80 }
diffusion = "k"
boundary.right.dirichlet = 0
"""

LINKED = """
parameters.b = { prior = "uniform", low = 0.2, high = 2 }
noise.measurement_variance = 1e-6
time = { step = 0.25, end = 1 }
plant.parameters.b = 1

[system]
M = { file = "M.mtx" }
A = [["-b", 0, 1], [0, -0.5, -1], [1, -1, 0]]
B = [[1], [0], [0]]
C = [[1, 0, 0], [0, 0, 1]]
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text, overrides=None):
        io.mmwrite(tmp_path / "M.mtx", np.diag([1.0, 2, 0]))
        (tmp_path / "case.toml").write_text(text)
        return dt.load_case(tmp_path / "case.toml", overrides)

    return loaded


def misfit(case, truth, z, u):
    """Return the root mean square of the errors, in standard deviations of the noise."""
    noise = np.sqrt(case.system.measurement_covariance.at(np.array([truth])).diagonal())
    found = case.model.log_likelihood([[truth]], z, u[:, None])[0]
    return np.sqrt(abs(2 * (norm.logpdf(0 * z, 0, noise).sum() - found) / z.size))


def after(case, *inputs):
    plant = case.simulated_plant()
    for u in inputs:
        plant.advance([u])
    return plant.outputs


@fenicsx
@pytest.mark.parametrize("inputs", ["held", "linear"])
def test_a_wall_that_steps_or_ramps_from_its_initial_value_follows_the_fourier_series(load, inputs):
    time, waves = 0.05 * np.arange(12), np.pi * np.arange(1, 5000)
    rates, ramps = 1.2 * waves**2, inputs == "linear"
    rise = time if ramps else 1.0 * (time > 0)
    decay = np.exp(-np.outer(time, rates))
    modes = (1 - decay) / rates if ramps else decay * rise[:, None]
    flux = 1.2 * (20 + rise + 2 * modes.sum(axis=1))
    middle = (20 + rise) / 2 - modes @ (2 * np.sin(waves / 2) / waves)
    case, u = load(WALL, {"time.inputs": inputs}), 20 + (time if ramps else 1 + 0 * time)
    assert misfit(case, 1.2, np.column_stack([flux, middle]), u) < 0.1
    assert after(case) == pytest.approx([24, 10])


@fenicsx
def test_the_fluxes_through_a_wall_with_a_film_add_up_to_a_point_source(load):
    changes = {
        "pde.boundary.right": {"robin": 3, "ambient": 5},
        "actuators": [{"name": "wire", "point": [0.31], "gain": 2}],
        "pde.boundary.left": {"dirichlet": 20},
        "sensors": [{"name": s, "boundary": s, "flux": True} for s in ("left", "right")],
    }
    resistance = 1 / 1.2 + 1 / 3
    leaving = (15 + 8 * 0.31 / 1.2) / resistance
    case = load(WALL, changes | {"time.step": 50, "time.end": 50})
    assert after(case, 4) == pytest.approx([leaving - 8, -leaving])


@fenicsx
def test_a_layer_without_capacity_is_a_film(load):
    gap = load(WALL, {"pde.capacity": "x > 0.25", "initial.mean": 0})
    film = {
        "pde.mesh": {"interval": [0.25, 1], "cells": 60},
        "pde.boundary.left.robin": "4 * k",
        "actuators": [{"name": "plate", "boundary": "left", "gain": "4 * k"}],
        "initial.mean": 0,
    }
    np.testing.assert_allclose(after(gap, 1, -2), after(load(WALL, film), 1, -2))


@fenicsx
def test_a_twin_with_signals_and_a_dirichlet_input_goes_on_alike_from_a_checkpoint(load, tmp_path):
    changes = {
        "pde.mesh.cells": 44,
        "pde.disturbances": ["fan"],
        "pde.advection": ["fan * (1 + sin(t))"],
        "sensors": [{"name": "T", "point": [0.5]}],
        "noise.measurement_variance": 0.1,
        "control.setpoint.T": 15,
        "time": {"step": 0.05, "end": 0.5, "substeps": 2, "update_every": 4},
        "reduction.ranges.fan": [0, 3],
        "plant.disturbances.fan": "1 + (t > 0.2)",
    }
    case = load(WALL, changes)
    assert case.model.basis
    assert case.model.small.signals.ranges["fan"] == (0, 3)
    twin, plant = case.twin(), case.simulated_plant()
    closed_loop(twin, plant, 6)
    checkpoints = Checkpoints(tmp_path, "serve", case, 0, 0)
    checkpoints.start(twin.snapshot(), case.model.basis)

    again = load(WALL, changes)
    again.build_model(basis=checkpoints.stored_basis())
    resumed, other = again.twin(), again.simulated_plant()
    resumed.restore(checkpoints.load())
    other.restore(plant.snapshot())
    np.testing.assert_allclose(closed_loop(resumed, other, 5), closed_loop(twin, plant, 5), 1e-9)


def test_two_linked_masses_from_a_file_move_as_one(load):
    """3 v' = u - (b + 0.5) v, and the link's force is 2 v' + 0.5 v."""
    time = 0.25 * np.arange(6)
    speed = (1 - np.exp(-time / 2)) / 1.5
    force = -(2 * (1 - 1.5 * speed) / 3 + 0.5 * speed) * (time > 0)
    assert misfit(load(LINKED), 1.0, np.column_stack([speed, force]), np.ones(6)) < 1e-5


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0, 0, 0], r"the pencil \(A, M\) is singular"),
        ([1, "-b", 0], "a constraint.* changes with the parameters"),
        ([1, "-1 - (t > 5)", 0], "a constraint.* cannot depend on t"),
        ([1, "-u", 0], "An input acts only through B"),
    ],
)
def test_a_constraint_is_refused_with_its_cause(load, row, message):
    with pytest.raises(dt.InputError, match=message):
        load(LINKED, {"system.A": [["-b", 0, 1], [0, -0.5, -1], row]})


@fenicsx
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pde.boundary.left.dirichlet": "plate"}, "with dirichlet = true, as the value"),
        ({"pde.boundary.left.robin": 3}, "'plate' sets the value there"),
        ({"pde.boundary.left": "periodic"}, r"join two sides in \[pde\]"),
        ({"pde.periodic": [["left", "right"]], "pde.geometry": "spherical"}, "x is the radius"),
        ({"actuators.plate.gain": "log(k - 1)"}, "'plate': dirichlet: it is not finite at k"),
        ({"sensors.q.lag": 0.1}, "can have no lag"),
        ({"pde.capacity": 0}, "0 everywhere"),
        ({"pde.capacity": "x < k / 2"}, "positive for all parameters or 0 for all"),
    ],
)
def test_a_mistake_at_a_wall_is_refused_with_its_cause(load, changes, message):
    with pytest.raises(dt.InputError, match=message):
        load(WALL, changes)


@fenicsx
def test_readings_that_would_depend_on_the_mesh_are_pointed_out(load):
    with pytest.warns(dt.TwinWarning, match="the value of plate before the first sample depends"):
        load(WALL, {"initial.mean": "k"})
    assert not load(WALL, {"initial.mean": "k", "initial.inputs.plate": 1}).system.notes
    outside = {"pde.disturbances": ["air"], "pde.boundary.right.dirichlet": "air"}
    assert not load(WALL, outside).system.notes
    with pytest.warns(dt.TwinWarning, match=r"q reads a flux beside .* that follow air"):
        load(WALL, outside | {"sensors.q.boundary": "right"})
