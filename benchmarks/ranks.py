"""How the updates of plate-2d scale over ranks, and a projection to a cluster."""

import json
import pickle
import subprocess
import sys
import time

from common import mpirun, print_table

import numpy as np

import dtwin_pde as dt
from dtwin_pde.ranks import Ranks, world

LATENCY, BANDWIDTH = 5e-6, 1e9  # assumed: seconds for each level of an all-gather, bytes a second


def measure(particles):
    """Print the seconds in updates, those of them in shared work, and what the ranks exchange."""
    case, comm = dt.load_case("plate-2d", {"inference.particles": particles}), world()
    twin, plant = case.twin(comm=comm), case.simulated_plant()
    case.model.warm_up()
    tally, gather = (
        dict.fromkeys(("seconds", "shared", "exchanges", "bytes", "updates"), 0),
        Ranks.gather,
    )

    def counted(self, work):
        start = time.perf_counter()
        results = gather(self, work)
        if work.__name__ == "mine":  # the particles; the design is shared by two ranks at most
            tally["shared"] += time.perf_counter() - start
        tally["exchanges"] += 1
        tally["bytes"] += len(pickle.dumps(results))
        return results

    Ranks.gather = counted
    for _ in range(case.time.samples):
        z, posterior = plant.measure(), twin.posterior
        comm.barrier()
        start = time.perf_counter()
        u = twin.step(z)
        if twin.posterior is not posterior:
            tally["seconds"] += time.perf_counter() - start
            tally["updates"] += 1
        plant.advance(u)
    if comm.rank == 0:
        print(
            json.dumps(
                tally | {"figures": [*twin.posterior.mean, twin.posterior.log_evidence, plant.norm]}
            )
        )


def launch(ranks, particles):
    return subprocess.Popen(
        [*mpirun(ranks), sys.executable, __file__, str(particles)], stdout=subprocess.PIPE
    )


def finish(process):
    return json.loads(process.communicate()[0])


def projected(run, particles, ranks):
    blocks = -(-particles // 8)
    talking = run["exchanges"] * LATENCY * np.log2(ranks) + run["bytes"] / BANDWIDTH
    return run["seconds"] / (
        run["seconds"] - run["shared"] + run["shared"] * -(-blocks // ranks) / blocks + talking
    )


def main():
    pairs = [[finish(launch(ranks, 1000)) for ranks in (1, 2)] for _ in range(4)]
    one, two = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*pairs, strict=True))
    side_by_side = max(finish(process)["seconds"] for process in [launch(1, 1000), launch(1, 1000)])
    few = [finish(launch(ranks, 100))["figures"] for ranks in (1, 8)]
    rows = [
        [
            "two ranks against one",
            f"**{one['seconds'] / two['seconds']:.2f}** ({two['seconds']:.1f} s on two)",
        ],
        [
            "the machine's limit: two separate runs side by side",
            f"{2 * one['seconds'] / side_by_side:.2f}",
        ],
        [
            "largest relative difference of 8 ranks from 1",
            f"{np.abs(np.divide(*few) - 1).max():.1g}",
        ],
    ]
    print_table(["updates of plate-2d", "measured"], rows)
    rows = []
    for particles, run in ((1000, one), (4096, finish(launch(1, 4096)))):
        size, calls = run["bytes"] / run["updates"], run["exchanges"] / run["updates"]
        traffic = f"{size / 1e3:.0f} kB in {calls:.1f} exchanges"
        rows.append(
            [
                particles,
                f"{1 - run['shared'] / run['seconds']:.1%}",
                traffic,
                *(projected(run, particles, k) for k in (64, 1024)),
            ]
        )
    print_table(
        [
            "particles",
            "serial share",
            "received per update",
            "projected gain, 64 ranks",
            "1,024 ranks",
        ],
        rows,
    )


if __name__ == "__main__":
    measure(int(sys.argv[1])) if len(sys.argv) > 1 else main()
