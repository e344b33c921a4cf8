"""An initial belief whose spread is given as functions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dtwin_pde as dt


def test_functions_give_the_initial_covariance():
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ramp, level = fem.Function(space), fem.Function(space)
    ramp.interpolate(lambda x: 2 * x[0])
    level.x.array[:] = 0.5

    def rod(**more):
        return dt.form_system(
            space,
            parameters={"k": dt.Uniform(1, 2)},
            mass=u * v * ufl.dx,
            stiffness=lambda p: p["k"] * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            sensors=[dt.Sensor(name="T", point=[0.75])],
            noise=dt.Noise(0.1),
            initial=dt.Initial(variance=[ramp, level], **more),
        )

    model, variance = dt.Case(rod(), dt.Time(0.1)).model, 1.5**2 + 0.5**2 + 0.1
    expected = -(np.log(2 * np.pi * variance) + 1 / variance) / 2
    assert model.log_likelihood([[1.5]], [[1.0]]) == pytest.approx(expected)
    with pytest.raises(dt.InputError, match="leave out correlation_length"):
        rod(correlation_length=1)
    level.x.array[:] = 1.0
    with pytest.warns(dt.TwinWarning, match=r"initial\.variance has changed"):
        model.log_likelihood([[1.5]], [[1.0]])
