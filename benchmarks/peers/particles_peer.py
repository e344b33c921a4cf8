"""The `particles` library's IBIS sampler on a job from speed.py. Prints one JSON object."""

import json
import sys
import time

import numpy as np
import particles
from numpy_filter import Filters
from particles import distributions, smc_samplers

job = dict(np.load(sys.argv[2]))


class Oscillator(smc_samplers.StaticModel):
    """Keeps the filters between rows, and runs the history in one pass for a move."""

    kept = None

    def logpyt(self, theta, t):
        if self.kept is None or self.kept[1].row != t or not np.array_equal(self.kept[0], theta):
            self.kept = theta.copy(), Filters(job, theta["damping"][:, None])
            self.kept[1].through(t)
        return self.kept[1].advance()

    def loglik(self, theta, t=None):
        return Filters(job, theta["damping"][:, None]).through(self.T if t is None else t + 1)


def posterior(seed):
    np.random.seed(seed)  # noqa: NPY002 (the library draws from the global generator)
    prior = distributions.StructDist({"damping": distributions.Uniform(-1, 1)})
    ibis = smc_samplers.IBIS(Oscillator(data=job["z"], prior=prior), wastefree=False, len_chain=4)
    sampler = particles.SMC(fk=ibis, N=int(job["particles"]), collect="off")
    sampler.run()
    mean = sampler.W @ sampler.X.theta["damping"]
    return [mean, np.sqrt(sampler.W @ (sampler.X.theta["damping"] - mean) ** 2)]


timings, values = [], []
for seed in range(job["seeds"]):
    start = time.perf_counter()
    values.append(posterior(seed))
    timings.append(time.perf_counter() - start)
print(json.dumps({"seconds": min(timings), "compile": timings[0] - min(timings), "values": values}))
