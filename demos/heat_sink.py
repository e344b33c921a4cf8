"""Keep a chip cool on a 3-D heat sink whose convection coefficient and capacity are unknown.

The field is the temperature above the air, in kelvin; lengths are in centimetres.

    python demos/heat_sink.py [CELLS ACROSS A FIN]
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dtwin_pde as dt

SENSORS = [dt.Sensor(name="base", point=[1.3, 1.4, 0]), dt.Sensor(name="fin", point=[0.1, 3.5, 2])]
INITIAL = dt.Initial(mean=10, variance=4, correlation_length=3)


def fins(resolution, sensors=SENSORS, initial=INITIAL):
    # A base with five fins, cut out of a box. Each rank holds the whole mesh.
    cells = resolution * np.array([13, 12, 10])
    block = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [2.6, 4, 2]], cells)
    everything = np.arange(6 * cells.prod(), dtype=np.int32)
    x, _, z = mesh.compute_midpoints(block, 3, everything).T
    metal = mesh.create_submesh(block, 3, everything[(z < 0.4) | (x % 0.6 < 0.2)])[0]

    space = fem.functionspace(metal, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    conduction = 2.0 * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx

    # The chip is a known disturbance, and a thermoelectric cooler beside it is the actuator.
    along = ufl.SpatialCoordinate(metal)
    chip = ufl.exp(-((along[0] - 1.3) ** 2 + (along[1] - 1.4) ** 2 + along[2] ** 2) / 0.3)
    return dt.form_system(
        space,
        parameters={"convection": dt.LogUniform(0.002, 0.02), "capacity": dt.Uniform(1.5, 3.5)},
        mass=lambda p: p["capacity"] * y * v * ufl.dx,
        stiffness=lambda p: conduction + p["convection"] * y * v * ufl.ds,
        disturbances={"chip": 3 * chip * v * ufl.dx},
        actuators=[dt.Actuator(name="cooler", box=[[0.7, 1.9], [2.2, 3.4], [0, 0.2]], gain=-3.5)],
        sensors=sensors,
        noise=dt.Noise(measurement_variance=0.04),
        initial=initial,
    )


def heat_sink(resolution):
    return dt.Case(
        fins(resolution),
        dt.Time(step=2, end=160, update_every=5),
        dt.Inference(particles=500),
        dt.Control(setpoint={"base": 5}, limits={"cooler": (0, 15)}),
        dt.Plant(
            {"convection": 0.005, "capacity": 2.9}, 12, disturbances={"chip": "5 + 2 * (t > 70)"}
        ),
        name="heat-sink",
    )


if __name__ == "__main__":
    result = dt.run(heat_sink(int(sys.argv[1]) if len(sys.argv) > 1 else 2), comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        dt.save_result(result, "results/heat-sink")
        print(result)
        print("Report:", dt.plot(result, "results/heat-sink")[-1])
