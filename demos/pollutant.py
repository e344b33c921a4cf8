"""Neutralise a spill in a channel whose flow speed is unknown.

Advection makes the system non-symmetric. The twin learns the speed from when the cloud passes
the sensors, and doses a neutraliser as it goes by.

    python demos/pollutant.py [CELLS ACROSS THE CHANNEL]
"""

import sys

from mpi4py import MPI

import dtwin_pde as dt

across = int(sys.argv[1]) if len(sys.argv) > 1 else 24

system = dt.pde_system(
    parameters={"speed": dt.Uniform(0.4, 1.0)},
    mesh={"rectangle": [[0, 4], [0, 1]], "cells": [4 * across, across]},
    diffusion=0.06,
    advection=["speed * (0.6 + 2.4 * x[1] * (1 - x[1]))", 0],
    boundary={"left": {"dirichlet": 0}},  # clean water flows in
    actuators=[
        dt.Actuator(name=f"dose{k}", box=[[x, x + 0.3], [0, 1]], smooth=0.2, gain=-3)
        for k, x in enumerate([1.5, 2.3], start=1)
    ],
    sensors=[
        dt.Sensor(name="upstream", point=[1.2, 0.5]),
        dt.Sensor(name="intake", box=[[3.0, 3.3], [0, 1]]),
    ],
    noise=dt.Noise(measurement_variance=4e-4),
    initial=dt.Initial("exp(-(x - 0.7)**2 / 0.1)", variance=0.01, correlation_length=0.8),
)
case = dt.Case(
    system,
    dt.Time(step=0.05, end=3, update_every=5),
    dt.Inference(particles=300),
    # The cost is the squared concentration in the whole channel, not just at the sensors.
    dt.Control(output_weight=0, state_weight=10, limits={"dose1": (0, 2), "dose2": (0, 2)}),
    dt.Plant({"speed": 0.85}, initial="1.1 * exp(-(x - 0.7)**2 / 0.1)"),
    name="pollutant",
)

result = dt.run(case, comm=MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 0:
    dt.save_result(result, "results/pollutant")
    print(result)
    print("Report:", dt.plot(result, "results/pollutant")[-1])
