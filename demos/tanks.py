"""Fit two cascaded tanks that overflow, and predict a second experiment from its input alone.

The data are dataBenchmark.csv by Schoukens, Mattsson, Wigren and Noël, doi:10.4121/12960104.v1.
The models are fitted to the Est columns, and the evidence chooses one. Its simulation of the Val
columns starts from the levels that were fitted for Est, and so uses none of their readings.

    python demos/tanks.py dataBenchmark.csv [MODEL ...]
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import dtwin_pde as dt

# The parameters of tanks.toml that each model fixes.
MODELS = {
    "torricelli": {"power1": 0.5, "power2": 0.5, "idle": 0, "droop": 0, "taper": 0},
    "powers": {"droop": 0, "taper": 0},
    "taper": {"droop": 0},
    "full": {},
}

if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(MODELS):
    sys.exit(f"usage: tanks.py dataBenchmark.csv [{' | '.join(MODELS)} ...]")
table = np.genfromtxt(sys.argv[1], delimiter=",", skip_header=1, usecols=range(4))
fitted, held_out = (
    dt.Log(4.0 * np.arange(len(table)), table[:, [2 + k]], table[:, [k]], name=name)
    for k, name in enumerate(("Est", "Val"))
)

results = {}
warnings.simplefilter("ignore", dt.TwinWarning)  # the chosen model's are printed below
for name in sys.argv[2:] or MODELS:
    fixed = {f"parameters.{key}": value for key, value in MODELS[name].items()}
    case = dt.load_case(Path(__file__).with_suffix(".toml"), fixed)
    results[name] = dt.fit(case, fitted, validate=held_out)
    summary = results[name].summary
    error = summary["rms_error"]["free_simulation"]["level"]
    print(f"{name}: log-evidence {summary['log_evidence']:.0f}, RMS error on Est {error:.3f}")

best = max(results, key=lambda name: results[name].summary["log_evidence"])
dt.save_result(results[best], "results/tanks")
print(results[best], *results[best].summary["warnings"], sep="\n")
error = results[best].summary["validation"][0]["rms_error"]["free_simulation"]["level"]
print(f"{best}: RMS error on Val {error:.3f}")
