"""Redraw the five experiments of Guth, Kunisch, Rodrigues and Schröder, beside our defaults.

Each experiment runs twice on the same noise: with the paper's observer and sampler, and with the
Kalman filter and exact sequential Monte Carlo.

    python demos/paper_figures.py [PARTICLES]
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import dtwin_pde as dt

EXPERIMENTS = [
    "oscillator-stable",
    "oscillator-unstable",
    "two-mass-stable",
    "two-mass-unstable",
    "heat-1d",
]
METHODS = {"paper": {"control.observer": "luenberger", "inference.method": "paper"}, "default": {}}
size = {"inference.particles": int(sys.argv[1]), "inference.max_effort": 1} if sys.argv[1:] else {}
folder = Path("results/paper")

figure = Figure((10, 12), layout="constrained")
for name, (norms, estimates) in zip(EXPERIMENTS, figure.subplots(5, 2), strict=True):
    for method, settings in METHODS.items():
        result = dt.run(dt.load_case(name, settings | size))
        dt.plot(result, folder / name / method)  # trajectories, densities, fields, coefficient

        time, quantiles = result.updates["time"], result.updates["quantiles"][:, :, 0]
        label = f"{method}: cost {result.summary['cost']:.3g}"
        norms.semilogy(result.log.time, result.series["norm"], label=label)
        estimates.step(time, result.updates["mean"][:, 0], where="post", label=method)
        estimates.fill_between(time, quantiles[:, 5], quantiles[:, 95], step="post", alpha=0.25)
        print(f"{name}, {label}")
    parameter, truth = next(iter(result.summary["truth"].items()))
    estimates.axhline(truth, color="black", linestyle="--", label="truth")
    norms.set(title=name, xlabel="time", ylabel="norm of the state")
    estimates.set(title="posterior mean and 90% interval", xlabel="time", ylabel=parameter)
    norms.legend()
    estimates.legend()

figure.savefig(folder / "comparison.png")
print("Pictures:", folder)
