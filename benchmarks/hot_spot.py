"""How often the heat sink gets too hot where it has no sensor, over truths from the prior.

mpirun -n 2 python benchmarks/hot_spot.py [TRUTHS]
"""

import sys
from dataclasses import replace

from common import ROOT, print_table

import numpy as np

import dtwin_pde as dt
from dtwin_pde.core.informed import UNLEARNING
from dtwin_pde.ranks import Ranks, world

sys.path.append(str(ROOT / "demos"))
from heat_sink import SENSORS, fins

LIMIT = 4.0
LAST = 20  # samples that count as the end of a run
KNOWING = "predictive, knows σ"
CHANGES = {
    "predictive, at confidence 0.95": {},
    "predictive, at σ̂ alone": {"confidence": 0.5},
    "Riccati, clipped": {"method": "riccati"},
    KNOWING: {},
}


def pressed_heat_sink(resolution=1):
    """The only sensor is on a fin. At its set point, the base under the chip would be too hot."""
    initial = dt.Initial(mean=1, variance=0.25, correlation_length=3)
    return dt.Case(
        fins(resolution, SENSORS[1:], initial),
        dt.Time(step=2, end=160, update_every=5),
        dt.Inference(particles=256),
        dt.Control(
            setpoint={"fin": LIMIT},
            limits={"cooler": (0, 15)},
            method="mpc",
            field_limits=(-np.inf, LIMIT),
        ),
        dt.Plant(disturbances={"chip": "6 + 2 * (t > 70)"}),
    )


def play(case, name, seed):
    """Return the plant's hottest value, the input, the fin's error and whether the limit binds."""
    plant, control, rows = case.simulated_plant(seed), replace(case.control, **CHANGES[name]), []
    if name == KNOWING:
        twin = dt.Twin(case.model.knowing(plant.truth), UNLEARNING, control)
    else:
        twin = dt.Twin(case.model, case.inference, control, seed=seed)
    for _ in range(case.time.samples):
        u = twin.step(plant.measure(), d=plant.d)
        hottest = plant.system.field.values(plant.state, plant.acting).max()
        binding = any(margin.binding for margin in twin.margins)
        rows.append([hottest, u[0], plant.outputs[0] - LIMIT, binding])
        plant.advance(u)
    return np.array(rows)


def figures(runs, knowing):
    """The limit binds where the controller that knows σ comes within 5% of it, or it is passed."""
    hottest, u, error, _ = np.moveaxis(runs, 2, 0)
    over, binds = hottest > LIMIT, (knowing[:, :, 0] > 0.95 * LIMIT) | (hottest > LIMIT)
    late = [
        np.mean(each[:, -LAST:] ** 2) / np.mean(knowing[:, -LAST:, column] ** 2)
        for column, each in ((1, u), (2, error))
    ]
    gaps = [np.mean(LIMIT - hottest[:, part]) for part in (slice(5, 10), slice(-LAST, None))]
    return f"{over.sum() / binds.sum():.1%}", (hottest - LIMIT).max(), *gaps, *late


if __name__ == "__main__":
    comm, seeds = world(), range(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
    case = pressed_heat_sink()
    case.build_model(comm)
    played = {
        name: np.array(Ranks(comm).map(lambda seed, name=name: play(case, name, seed), seeds))
        for name in CHANGES
    }
    if Ranks(comm).rank == 0:
        header = [f"{len(seeds)} truths", "over the limit, where it binds", "worst excess, K"]
        header += ["mean gap, early", "at the end", "cooling effort at the end", "squared error"]
        print_table(
            header, [[name, *figures(runs, played[KNOWING])] for name, runs in played.items()]
        )
