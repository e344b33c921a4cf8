"""Damp the vibration of an elastic cantilever whose stiffness is unknown.

The space is vector-valued, and the equation is of second order in time.

    python demos/cantilever.py [CELLS THROUGH THE DEPTH]
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dtwin_pde as dt

depth = int(sys.argv[1]) if len(sys.argv) > 1 else 4
beam = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 0.1]], [10 * depth, depth])
space = fem.functionspace(beam, ("Lagrange", 2, (2,)))
y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
clamped = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))


def elastic(modulus, poisson=0.3):
    """Plane stress."""
    strain = ufl.sym(ufl.grad(y))
    stress = strain + poisson / (1 - poisson) * ufl.tr(strain) * ufl.Identity(2)
    return modulus / (1 + poisson) * ufl.inner(stress, ufl.grad(v)) * ufl.dx


system = dt.form_system(
    space,
    parameters={"modulus": dt.Uniform(2000, 6000)},
    mass=ufl.inner(y, v) * ufl.dx,
    stiffness=lambda p: elastic(p["modulus"]),
    damping=elastic(3.0),  # giving a damping form makes the system second order
    bcs=[fem.dirichletbc(np.zeros(2), clamped, space)],
    actuators=[dt.Actuator(name="force", box=[[0.8, 0.9], [0, 0.1]], component=1, gain=200)],
    sensors=[dt.Sensor(name="tip", point=[1, 0.05], component=1)],
    noise=dt.Noise(measurement_variance=1e-5),
    initial=dt.Initial(mean=0, velocity=[0, "x**2"]),  # it has just been struck
)
case = dt.Case(
    system,
    dt.Time(step=0.04, end=4, update_every=5),
    dt.Inference(particles=300),
    plant=dt.Plant({"modulus": 3000}, initial=0, velocity=[0, "x**2"]),
    name="cantilever",
)

result = dt.run(case, comm=MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 0:
    dt.save_result(result, "results/cantilever")
    print(result)
    print("Report:", dt.plot(result, "results/cantilever")[-1])
