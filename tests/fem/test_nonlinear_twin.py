"""The twin of a nonlinear PDE on bases made by hand, so that only the filter and the loop count."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.linalg import eigh
from scipy.stats import norm
from ufl import TestFunction, TrialFunction, dx

import dtwin_pde as dt
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.spill_over import loop_radii
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.errors import Notes
from dtwin_pde.systems.nonlinear_terms import QuadraticTerm

STEP, SAMPLES = 0.1, 8


@pytest.fixture(scope="module")
def burgers():
    """Its input is a Dirichlet value, which the nonlinear term reads."""
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 14), ("Lagrange", 1))

    def end(place, value):
        nodes = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], place))
        return fem.dirichletbc(value, nodes, space)

    return dt.form_system(
        space,
        parameters={"nu": dt.LogUniform(0.05, 0.2)},
        mass=TrialFunction(space) * TestFunction(space) * dx,
        residual=lambda y, v, p: (p["nu"] * y.dx(0) * v.dx(0) + y * y.dx(0) * v) * dx,
        bcs=[end(1, 0.0)],
        actuators={"wall": end(0, 1.0)},
        sensors=[dt.Sensor(name="middle", point=[0.5]), dt.Sensor(name="near", point=[0.05])],
        noise=dt.Noise(1e-6),
        initial=dt.Initial("sin(pi*x)"),
    )


def on_modes(system, count):
    control = dt.Control(setpoint={"middle": 0.5}, input_weight=1e-3)
    time = dt.Time(STEP, tolerance=1e-9)
    case = dt.Case(system, time, control=control, plant=dt.Plant({"nu": 0.08}))
    median = system.parameters.median()
    modes = eigh(-system.A.at(median).toarray(), system.mass(median).toarray())[1]
    case.build_model(basis=ReducedBasis(modes[:, :count], {}, 0.0, 0, 0))
    return case


def test_a_tensor_follows_the_plant_through_jumps_of_a_wall(burgers):
    case, u = on_modes(burgers, burgers.states), np.cos(2.0 * np.arange(SAMPLES))[:, None]
    assert QuadraticTerm in map(type, case.model.small.nonlinear.loads.terms)
    plant, z = case.simulated_plant(), []
    for held in u:
        z.append(plant.outputs)
        plant.advance(held)
    perfect = 2 * SAMPLES * norm.logpdf(0, scale=1e-3)
    assert case.model.log_likelihood([[0.08]], z, u)[0] == pytest.approx(perfect, abs=0.01)


def test_the_loop_is_tried_on_the_full_tangent(burgers):
    whole, coarse = (
        loop_radii(Designer(case.model, case.control, Notes()), np.array([0.08]))
        for case in (on_modes(burgers, burgers.states), on_modes(burgers, 2))
    )
    assert whole.full == pytest.approx(whole.reduced, abs=1e-4)
    assert abs(coarse.full - coarse.reduced) > 1e-3
