"""Keep the wake of a cylinder from shedding vortices, as it does above a Reynolds number of 45.7.

The Navier-Stokes equations are on Taylor-Hood elements, with the diameter and the inflow speed 1.
The Reynolds number is unknown. Body forces beside the cylinder act on the flow, and probes in the
wake read its velocity. The flow starts near the steady one, so the twin is linearised about that.

    python demos/cylinder.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, io, mesh
from ufl import div, dot, dx, grad, inner

import dtwin_pde as dt

MESH = Path(__file__).with_suffix(".xdmf")  # from meshes/cylinder.geo


def wake(initial: dt.Initial | None = None) -> dt.System:
    with io.XDMFFile(MPI.COMM_SELF, MESH, "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
        channel = file.read_mesh()
    velocity, pressure = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
    space = fem.functionspace(channel, mixed_element([velocity, pressure]))
    x, v = ufl.SpatialCoordinate(channel), ufl.TestFunctions(space)[0]

    def navier_stokes(y, test, sigma):
        (u, p), (v, q) = ufl.split(y), ufl.split(test)
        viscous = inner(grad(u), grad(v)) / sigma["Re"]
        return (viscous + inner(dot(grad(u), u), v) - p * div(v) - q * div(u)) * dx

    def held(component, value, where):
        facets = mesh.locate_entities_boundary(channel, 1, where)
        part = space.sub(0).sub(component)
        return fem.dirichletbc(value, fem.locate_dofs_topological(part, 1, facets), part)

    def on_cylinder(x):
        return np.hypot(x[0], x[1]) < 1

    def bump(centre):
        offset = x - ufl.as_vector(centre)
        return ufl.exp(-dot(offset, offset) / (2 * 0.25**2))

    return dt.form_system(
        space,
        names=["velocity", "pressure"],
        parameters={"Re": dt.Uniform(50, 80)},
        mass=inner(ufl.TrialFunctions(space)[0], v) * dx,
        residual=navier_stokes,
        bcs=[  # the flow slips along the top and the bottom, and leaves freely on the right
            held(0, 1.0, lambda x: np.isclose(x[0], -5)),
            held(1, 0.0, lambda x: np.isclose(x[0], -5) | np.isclose(abs(x[1]), 5)),
            held(0, 0.0, on_cylinder),
            held(1, 0.0, on_cylinder),
        ],
        actuators={
            "shear": (bump([0.3, 0.7]) - bump([0.3, -0.7])) * v[0] * dx(degree=6),
            "lift": bump([1.0, 0.0]) * v[1] * dx(degree=6),
        },
        sensors=[
            dt.Sensor(name="near", point=[1.5, 0], subspace="velocity", component=1),
            dt.Sensor(name="far", point=[3, 0], subspace="velocity", component=1),
            dt.Sensor(name="along", point=[3, 0], subspace="velocity", component=0),
            dt.Sensor(name="side", point=[2, 0.7], subspace="velocity", component=0),
        ],
        noise=dt.Noise(measurement_variance=1e-4),
        initial=initial or dt.Initial(mean={"velocity": [1, 0]}, steady=True),
    )


def from_steady_flow() -> dt.Case:
    disturbed = dt.Initial(
        mean={"velocity": [1, 0]}, steady=True, variance={"velocity": 1e-4}, correlation_length=1
    )
    return dt.Case(
        wake(disturbed),
        dt.Time(step=0.5, end=80, update_every=10),
        dt.Inference(particles=256),
        dt.Control(output_weight=0, state_weight={"velocity": 1}, input_weight=1),
        dt.Plant({"Re": 60}),  # it starts from a draw of the initial belief
        reduction=dt.Reduction(tolerance=0.2, linearize=True),
        name="cylinder",
    )


def energy_left(result: dt.Result) -> float:
    """Return the disturbance's energy in the last quarter of the run, over that without control."""
    last = result.log.time >= 0.75 * result.log.time[-1]
    held, free = (result.series[key][last] for key in ("deviation", "uncontrolled_deviation"))
    return float(held @ held / (free @ free))


if __name__ == "__main__":
    case = from_steady_flow()
    result = dt.run(case, comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        folder = Path("results", case.name)
        dt.save_result(result, folder)
        print(result)
        print(f"Energy of the disturbance: {energy_left(result):.2%} of that without control")
        print("Report:", dt.plot(result, folder)[-1])
        print("Animation:", folder / "fields_velocity_vorticity.gif")
