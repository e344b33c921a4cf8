"""Keep the wake of a cylinder from shedding vortices, as it does above a Reynolds number of 45.7.

The Navier-Stokes equations are on Taylor-Hood elements, with the diameter and the inflow speed 1.
The Reynolds number is unknown. Body forces beside the cylinder act on the flow, and probes in the
wake read its velocity.

    python demos/cylinder.py [steady | shedding]

From near the steady flow, a twin that is linearised about it will do. From developed shedding it
must be nonlinear. That is slower, and it warns that the states it can afford are too few.
"""

import sys
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, io, mesh
from ufl import div, dot, dx, grad, inner

import dtwin_pde as dt

MESH = Path(__file__).with_suffix(".xdmf")  # from meshes/cylinder.geo
TRUTH = {"Re": 60}
CONTROL = dt.Control(output_weight=0, state_weight={"velocity": 1}, input_weight=1)


@cache
def taylor_hood() -> fem.FunctionSpace:
    with io.XDMFFile(MPI.COMM_SELF, MESH, "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
        channel = file.read_mesh()
    velocity, pressure = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
    return fem.functionspace(channel, mixed_element([velocity, pressure]))


def wake(initial: dt.Initial | None = None, process_variance: float = 0.0) -> dt.System:
    space = taylor_hood()
    channel = space.mesh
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
        noise=dt.Noise(measurement_variance=1e-4, process_variance={"velocity": process_variance}),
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
        CONTROL,
        dt.Plant(TRUTH),  # it starts from a draw of the initial belief
        reduction=dt.Reduction(tolerance=0.2, linearize=True),
        name="cylinder",
    )


def shedding(system: dt.System, reynolds: float) -> np.ndarray:
    """Return the flow at each sample of about one period, once it has settled after a kick."""
    kicked = dt.Plant({"Re": reynolds}, initial={"velocity": [1, "exp(-(x - 2)**2 - y**2)"]})
    plant = dt.Case(system, dt.Time(step=0.5, tolerance=1e-4), plant=kicked).simulated_plant()
    flows = []
    while plant.time < 55:
        plant.advance([0, 0])
        flows.append(system.field.values(plant.state, plant.acting))
    return np.array(flows[-15:])


def from_shedding() -> dt.Case:
    """The twin knows that the wake sheds, but neither its phase nor its Reynolds number."""
    system = wake()
    flows = np.vstack([shedding(system, reynolds) for reynolds in (52, 65, 78)])
    mean = flows.mean(axis=0)
    spread = [system.field.function(row) for row in (flows - mean) / np.sqrt(len(flows))]
    return dt.Case(
        wake(dt.Initial(mean, spread), process_variance=2e-5),  # for what the reduction leaves out
        dt.Time(step=0.5, end=80, update_every=10, tolerance=1e-4),
        dt.Inference(particles=64, max_effort=1),
        CONTROL,
        dt.Plant(TRUTH, initial=shedding(system, TRUTH["Re"])[-1], system=system),
        reduction=dt.Reduction(tolerance=0.5, max_states=56),
        name="cylinder-shedding",
    )


STARTS = {"steady": from_steady_flow, "shedding": from_shedding}


def energy_left(result: dt.Result) -> float:
    """Return the disturbance's energy in the last quarter of the run, over that without control."""
    last = result.log.time >= 0.75 * result.log.time[-1]
    held, free = (result.series[key][last] for key in ("deviation", "uncontrolled_deviation"))
    return float(held @ held / (free @ free))


if __name__ == "__main__":
    start = sys.argv[1] if len(sys.argv) > 1 else "steady"
    if start not in STARTS:
        sys.exit(__doc__)
    case = STARTS[start]()
    result = dt.run(case, comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        folder = Path("results", case.name)
        dt.save_result(result, folder)
        print(result)
        print(f"Energy of the disturbance: {energy_left(result):.2%} of that without control")
        print("Report:", dt.plot(result, folder)[-1])
        print("Animation:", folder / "fields_velocity_vorticity.gif")
