"""The cylinder wake of demos/cylinder.py: its stability, and the closed loop from a cold cache.

python benchmarks/cylinder.py [steady | shedding] [SEED ...]
"""

import os
import resource
import runpy
import sys
import tempfile
import time
from unittest import mock

from common import ROOT, print_table

import numpy as np
from scipy.optimize import brentq

import dtwin_pde as dt
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.steady import before_start, steady_state

DEMO = runpy.run_path(str(ROOT / "demos/cylinder.py"))


def stability():
    system = DEMO["wake"]()

    def leading(reynolds):
        equations = Equations(system, np.array([reynolds], dtype=float))
        steady = steady_state(equations, before_start(system))
        slopes = equations.rates.slopes(steady.state, steady.forcing)[0]
        found = max(system.eigensolver(slopes, equations.M, 0.86j, 1), key=np.real)
        return f"{found.real:.4f} + {abs(found.imag):.4f}i", found.real

    critical = brentq(lambda reynolds: leading(reynolds)[1], 40, 50, xtol=0.005)
    return [
        ["critical Re", f"{critical:.2f}", "45.7"],
        ["eigenvalue at Re 60", leading(60)[0], "0.058 + 0.870i"],
    ]


def closed_loop(case, seed):
    """Return the result, and the milliseconds of each step that made no update."""
    timings, step = [], dt.Twin.step

    def timed(twin, *arguments, **options):
        posterior, start = twin.posterior, time.perf_counter()
        u = step(twin, *arguments, **options)
        if twin.posterior is posterior:
            timings.append(1e3 * (time.perf_counter() - start))
        return u

    with mock.patch.object(dt.Twin, "step", timed):
        return dt.run(case, seed=seed), timings


def runs(start, seeds, folder):
    """Only the first builds the model and draws the pictures, as the demo does."""
    case = None
    for seed in seeds:
        began, first = time.perf_counter(), case is None
        case = case or DEMO["STARTS"][start]()
        result, steps = closed_loop(case, seed)
        if first:
            dt.plot(result, folder)
        for warning in result.summary["warnings"]:
            print(f"Seed {seed}: {warning}\n")
        usage = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        (mean,), (std,) = result.posterior.mean, result.posterior.std
        yield [
            seed,
            case.model.small.states,
            f"{mean:.2f} ± {std:.2f}",
            f"{mean / result.summary['truth']['Re'] - 1:+.2%}",
            f"{DEMO['energy_left'](result):.2%}",
            len(result.summary["warnings"]),
            round(time.perf_counter() - began),
            sum(each.ru_maxrss for each in usage) / 2**20,
            *np.percentile(steps, [50, 99]),
        ]


start, *seeds = sys.argv[1:] or ["steady"]
with tempfile.TemporaryDirectory() as scratch:
    os.environ["DTWIN_CACHE_DIR"] = scratch
    header = ["seed", "states", "Re", "its error", "energy left", "warnings", "seconds", "peak GB"]
    header += ["median step, ms", "99th percentile"]
    print_table(header, list(runs(start, [*map(int, seeds)] or range(3), scratch)))
    print_table(["", "this mesh", "reference"], stability())
