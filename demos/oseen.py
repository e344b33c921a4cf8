"""Keep a shear layer from rolling up, by blowing and sucking through a wall.

The flow is linearised about the layer, on Taylor-Hood elements in a periodic channel. Its
viscosity is unknown, and its pressure is fixed only up to a constant. The default mesh has 21,000
unknowns.

    python demos/oseen.py [CELLS ACROSS THE CHANNEL]
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner

import dtwin_pde as dt

across = int(sys.argv[1]) if len(sys.argv) > 1 else 34
channel = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [2 * across, across])
facets = mesh.locate_entities_boundary(channel, 1, lambda x: x[0] > -1)
x, y, _ = mesh.compute_midpoints(channel, 1, facets).T
sides = np.select([x < 1e-9, x > 2 - 1e-9, y < 1e-9], [1, 2, 3], 4).astype(np.int32)

velocity, pressure = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
space = fem.functionspace(channel, mixed_element([velocity, pressure]))
(u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
layer = ufl.as_vector([ufl.tanh(8 * ufl.SpatialCoordinate(channel)[1] - 4), 0])
rest = fem.Function(space.sub(0).collapse()[0])
walls = fem.locate_dofs_topological((space.sub(0), rest.function_space), 1, facets[sides > 2])

system = dt.form_system(
    space,
    names=["velocity", "pressure"],
    parameters={"viscosity": dt.LogUniform(0.007, 0.02)},
    mass=inner(u, v) * dx,
    stiffness=lambda sigma: (
        sigma["viscosity"] * inner(grad(u), grad(v)) * dx
        + inner(dot(grad(u), layer) + dot(grad(layer), u), v) * dx(degree=6)
        - (p * div(v) + q * div(u)) * dx
    ),
    bcs=[fem.dirichletbc(rest, walls, space.sub(0))],
    facet_tags=mesh.meshtags(channel, 1, facets, sides),
    groups={"left": 1, "right": 2, "bottom": 3},
    periodic=[["left", "right"]],
    actuators=[
        dt.Actuator(
            name=wave, boundary="bottom", subspace="velocity", dirichlet=[0, f"{wave}(pi*x)"]
        )
        for wave in ("sin", "cos")
    ],
    sensors=[
        dt.Sensor(name="across", point=[0.5, 0.5], subspace="velocity", component=1),
        dt.Sensor(name="along", point=[1.0, 0.5], subspace="velocity", component=0),
        dt.Sensor(name="wall", point=[1.0, 1.0], subspace="pressure"),
    ],
    noise=dt.Noise(measurement_variance=1e-5),
    initial=dt.Initial(mean=0, variance={"velocity": 0.01}, correlation_length=0.4),
)
case = dt.Case(
    system,
    dt.Time(step=0.1, end=8, update_every=5),
    dt.Inference(particles=256),
    dt.Control(output_weight=0, state_weight={"velocity": 1}, input_weight=1),
    dt.Plant({"viscosity": 0.01}),  # it starts from a draw of the initial belief
    reduction=dt.Reduction(tolerance=0.02),
    name="oseen",
)

result = dt.run(case, comm=MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 0:
    dt.save_result(result, "results/oseen")
    print(result)
    print("Report:", dt.plot(result, "results/oseen")[-1])
