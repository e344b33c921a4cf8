"""What the benchmarks share. Import it first: it gives BLAS one thread."""

from dtwin_pde.threads import use_one_thread

use_one_thread()

import json  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402
import tempfile  # noqa: E402
import time  # noqa: E402
import warnings  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402

import dtwin_pde as dt  # noqa: E402

ROOT = Path(__file__).parent.parent
DTWIN = [sys.executable, "-m", "dtwin_pde"]
warnings.simplefilter("ignore", dt.TwinWarning)


def mpirun(ranks):
    beside = Path(sys.executable).with_name("mpirun")
    return [beside if beside.exists() else "mpirun", "-n", str(ranks)]


def seconds(work, repeats=3):
    """Return the shortest of a few timings."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def peer(script, name, job):
    """Run a script of peers/ in its own environment."""
    environment = "particles" if script == "particles_peer" else "bench"
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "job.npz", **job)
        python = ROOT / f".venv-{environment}/bin/python"
        command = [python, ROOT / f"benchmarks/peers/{script}.py", name, path]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def simulated_log(case):
    return dt.run(case.varied(inference=dt.Inference(64))).log


def prior_draws(case, count):
    return case.system.parameters.sample(count, np.random.default_rng(1))


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print(
            "|",
            " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row),
            "|",
        )
    print(flush=True)
