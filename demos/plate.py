"""Stabilise a self-heating plate whose three conductivities are unknown.

This is `dtwin run plate-2d` with the loop written out, as it would be around your own plant.

    python demos/plate.py [PARTICLES]
"""

import sys

from mpi4py import MPI

import dtwin_pde as dt

particles = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
case = dt.load_case("plate-2d", {"inference.particles": particles})

# The twin gets the mesh and the priors. Only the plant knows the true conductivities.
twin = case.twin(seed=0, comm=MPI.COMM_WORLD)
plant, uncontrolled = case.simulated_plant(seed=0), case.simulated_plant(seed=0)

for _ in range(case.time.samples - 1):
    u = twin.step(plant.measure())
    plant.advance(u)
    uncontrolled.advance(0 * u)

if MPI.COMM_WORLD.rank == 0:
    posterior = twin.posterior
    for name, mean, std, truth in zip(
        posterior.names, posterior.mean, posterior.std, plant.truth, strict=True
    ):
        print(f"{name} = {mean:.3f} ± {std:.3f} (truth {truth})")
    print(f"final norm: {plant.norm:.3g} with control, {uncontrolled.norm:.3g} without")
