"""Kill twenty runs at random moments, resume them on one to three ranks, and compare."""

import json
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from common import DTWIN, mpirun

import numpy as np


def command(folder, ranks):
    run = [
        "run",
        "two-mass-unstable",
        "--no-plots",
        "--resume",
        "--checkpoint-every",
        "0",
        "--out",
        folder,
    ]
    return [*(mpirun(ranks) if ranks > 1 else []), *DTWIN, *run]


def finish(folder, ranks):
    subprocess.run(command(folder, ranks), check=True, capture_output=True)
    summary = json.loads((folder / "summary.json").read_text())
    return np.array(
        [
            summary["cost"],
            summary["final_norm"],
            summary["log_evidence"],
            *summary["parameters"]["stiffness"].values(),
        ]
    )


if __name__ == "__main__":
    random, differences, midway = np.random.default_rng(0), [], 0
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        whole = finish(Path(scratch) / "whole", 1)
        duration = time.perf_counter() - start
        for trial in range(20):
            folder = Path(scratch) / str(trial)
            with subprocess.Popen(
                command(folder, 1), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            ) as process:
                time.sleep(random.uniform(0.05, 0.9) * duration)
                os.kill(process.pid, signal.SIGKILL)
            midway += (folder / "checkpoint.npz").exists() and not (
                folder / "summary.json"
            ).exists()
            differences.append(np.abs(finish(folder, 1 + trial % 3) / whole - 1).max())
    print(f"{midway} of 20 killed midway; largest relative difference {max(differences):.1g}")
    assert max(differences) < 1e-8
