"""The bundled case runaway-2d for seeds 0 to 4: whether it is held, and what is learnt.

python benchmarks/runaway.py
"""

import time

from common import print_table

import numpy as np

import dtwin_pde as dt

case = dt.load_case("runaway-2d")
start = time.perf_counter()
basis = case.model.basis
points = sum(len(chosen) for chosen, _ in basis.rules.values())
print(
    f"{case.system.states} unknowns become {case.model.small.states} states and {points} points, "
    f"with an error of {basis.error:.2g} noise standard deviations, "
    f"in {time.perf_counter() - start:.1f} s\n"
)

rows = []
for seed in range(5):
    start = time.perf_counter()
    result = dt.run(case, seed=seed)
    summary, posterior = result.summary, result.posterior
    truth = np.array([summary["truth"][name] for name in posterior.names])
    rows.append(
        [
            seed,
            summary["initial_deviation"],
            summary["final_deviation"],
            summary["uncontrolled_ending"]["time"],
            float(abs((posterior.mean - truth) / posterior.std).max()),
            summary["reduction"]["log_likelihood_error"],
            len(summary["warnings"]),
            time.perf_counter() - start,
        ]
    )
header = "first distance", "last distance", "ignition without control", "error of σ in sd"
print_table(["seed", *header, "error of log-likelihood", "warnings", "seconds"], rows)
