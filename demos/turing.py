"""Keep a Turing pattern from forming, when the activator's rate of growth is unknown.

Two species on a mixed element, linearised about their uniform state. Their reaction alone is
stable. The inhibitor diffuses faster, and that makes a few patterns grow.

    python demos/turing.py [CELLS ALONG THE TRAY]
"""

import sys

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh

import dtwin_pde as dt

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 30
tray = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 0.7]], [cells, round(0.7 * cells)])
linear = basix.ufl.element("Lagrange", tray.basix_cell(), 1)
space = fem.functionspace(tray, basix.ufl.mixed_element([linear, linear]))
(a, h), (v, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)


def stiffness(p):
    diffusion = 0.025 * ufl.dot(ufl.grad(a), ufl.grad(v)) + 0.3 * ufl.dot(ufl.grad(h), ufl.grad(w))
    reaction = (p["growth"] * a - 2 * h) * v + (2 * a - 2 * h) * w
    return (diffusion - reaction) * ufl.dx


corners = {
    "left": [[0, 0.25], [0, 0.2]],
    "right": [[0.75, 1], [0, 0.2]],
    "top": [[0, 0.25], [0.4, 0.6]],
}
system = dt.form_system(
    space,
    names=("activator", "inhibitor"),
    parameters={"growth": dt.Uniform(0.9, 1.3)},
    mass=(a * v + h * w) * ufl.dx,
    stiffness=stiffness,
    actuators=[
        dt.Actuator(name=name, box=box, subspace="activator") for name, box in corners.items()
    ],
    sensors=[
        dt.Sensor(name=f"A{k + 1}", point=point, subspace="activator")
        for k, point in enumerate([[0.05, 0.65], [0.95, 0.65], [0.95, 0.3]])
    ],
    noise=dt.Noise(measurement_variance=1e-4),
    initial=dt.Initial(mean=0, variance=0.01, correlation_length=0.3),
)
case = dt.Case(
    system,
    dt.Time(step=0.2, end=20, update_every=5),
    dt.Inference(particles=200),
    dt.Control(
        output_weight=0, state_weight={"activator": 100}, limits=dict.fromkeys(corners, (-3, 3))
    ),
    plant=dt.Plant({"growth": 1.15}),  # it starts from a draw of the initial belief
    name="turing",
)

result = dt.run(case, comm=MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 0:
    dt.save_result(result, "results/turing")
    print(result)
    print("Report:", dt.plot(result, "results/turing")[-1])
