"""The smallest uses of Numba's kernels, so that each is compiled by one process only."""

import numpy as np

import dtwin_pde as dt


def likelihood(**equations):
    system = dt.matrix_system(
        parameters={"a": dt.Uniform(1, 2)}, noise=dt.Noise(1), initial=dt.Initial(1), **equations
    )
    return dt.Case(system, dt.Time(0.1)).model.log_likelihood([[1.5]], np.ones((3, 1)))


def linear():
    for size in (1, 8):  # the small route and the modal one
        A = [["-a" if i == j else 0 for i in range(size)] for j in range(size)]
        likelihood(A=A, C=np.ones((1, size)))


def nonlinear():
    likelihood(states=["y"], rates=["-a * y**3"], measurements=["y"])


SHARES = {"gw0": linear, "gw1": nonlinear}
"""By the name of the pytest-xdist worker."""
