"""The 3-D heat sink at about 10,000 and at over 100,000 unknowns, each from a cold reduction."""

import os
import resource
import sys
import tempfile
import time

from common import ROOT, print_table

import numpy as np

from dtwin_pde.core.learning import Learning
from dtwin_pde.runs.run import Run

sys.path.append(str(ROOT / "demos"))
from heat_sink import heat_sink


def measure(resolution):
    start, learn, timings = time.perf_counter(), Learning.learn, []

    def timed(learning, samples, *, final):
        before = time.perf_counter()
        lesson = learn(learning, samples, final=final)
        timings.append(time.perf_counter() - before)
        return lesson

    case = heat_sink(resolution)
    case.model.warm_up()
    reduced, job = time.perf_counter(), Run(case, 0, None)
    Learning.learn = timed
    while job.done < job.total:
        job.advance()
    Learning.learn = learn
    summary = job.result().summary
    return [
        f"{case.system.states:,}",
        case.model.small.states,
        f"{reduced - start:.0f} s",
        f"{time.perf_counter() - start:.0f} s",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB",
        f"{1e3 * np.median(timings):.0f} ms",
        f"{max(timings):.1f} s",
        summary["reduction"]["log_likelihood_error"],
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["DTWIN_CACHE_DIR"]:
        header = [
            "unknowns",
            "reduced states",
            "assembly and reduction",
            "whole run",
            "peak memory",
            "median update",
            "longest update",
            "log-likelihood error",
        ]
        print_table(header, [measure(2), measure(5)])
