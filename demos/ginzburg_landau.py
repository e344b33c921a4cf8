"""Stabilise the Ginzburg-Landau model of a wake, with one sensor, one actuator and an unknown μ.

    q' = -(2 + 0.4i) qₓ + (1 - i) qₓₓ + (μ - 0.04 - 0.005 x²) q

The parts of the complex q share a mixed element, and both devices touch the real part only. The
flow is far from normal, and unstable above μ = 0.398.

    python demos/ginzburg_landau.py [CELLS]
"""

import sys

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh

import dtwin_pde as dt


def wake(cells):
    line = mesh.create_interval(MPI.COMM_SELF, cells, [-25, 25])
    cubic = basix.ufl.element("Lagrange", line.basix_cell(), 3)
    space = fem.functionspace(line, basix.ufl.mixed_element([cubic, cubic]))
    q, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(line)[0]
    ends = mesh.locate_entities_boundary(line, 0, lambda x: abs(x[0]) > 24.99)
    held = [(fem.locate_dofs_topological(space.sub(k), 0, ends), space.sub(k)) for k in (0, 1)]

    def times(number, pair):
        return ufl.as_matrix([[number.real, -number.imag], [number.imag, number.real]]) * pair

    def stiffness(p):
        transport = ufl.dot(times(2 + 0.4j, q.dx(0)), v) + ufl.dot(times(1 - 1j, q.dx(0)), v.dx(0))
        return (transport - (p["mu"] - 0.04 - 0.005 * x**2) * ufl.dot(q, v)) * ufl.dx

    def bump(centre):
        return ufl.exp(-((x - centre) ** 2) / 0.32) * v[0] * ufl.dx(degree=12)

    system = dt.form_system(
        space,
        names=("real", "imaginary"),
        parameters={"mu": dt.Uniform(0.35, 0.47)},
        mass=ufl.dot(q, v) * ufl.dx,
        stiffness=stiffness,
        bcs=[fem.dirichletbc(0.0, dofs, part) for dofs, part in held],
        actuators={"force": bump(-1.12)},
        sensors={"probe": bump(1.09)},
        noise=dt.Noise(measurement_variance=1e-4),
        initial=dt.Initial(mean=0, variance=0.01, correlation_length=3),
    )
    return dt.Case(
        system,
        dt.Time(step=0.5, end=60, update_every=10),
        dt.Inference(particles=200),
        dt.Control(output_weight=0, state_weight=1, input_weight=10, limits={"force": (-3, 3)}),
        plant=dt.Plant({"mu": 0.41}),  # it starts from a draw of the initial belief
        reduction=dt.Reduction(tolerance=0.01),
        name="ginzburg_landau",
    )


if __name__ == "__main__":
    result = dt.run(wake(int(sys.argv[1]) if len(sys.argv) > 1 else 100), comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        dt.save_result(result, "results/ginzburg_landau")
        print(result)
        print("Report:", dt.plot(result, "results/ginzburg_landau")[-1])
