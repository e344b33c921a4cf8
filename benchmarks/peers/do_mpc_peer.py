"""do-mpc on a linear plant: its input at each of the given states, and the time of a step."""

import json
import os
import sys
import time
import warnings

import numpy as np

warnings.simplefilter("ignore")
answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)  # IPOPT prints its banner

import do_mpc  # noqa: E402

job = dict(np.load(sys.argv[2]))
model = do_mpc.model.Model("discrete")
y = model.set_variable("_x", "y", (len(job["A"]), 1))
u = model.set_variable("_u", "u", (job["B"].shape[1], 1))
model.set_rhs("y", job["A"] @ y + job["B"] @ u)
model.setup()

controller = do_mpc.controller.MPC(model)
controller.settings.n_horizon, controller.settings.t_step = int(job["horizon"]), 1.0
controller.settings.use_terminal_bounds = True
controller.settings.supress_ipopt_output()
if sys.argv[1] == "strict":
    controller.settings.nlpsol_opts |= {"ipopt.tol": 1e-13, "ipopt.bound_relax_factor": 0.0}
off, effort = model.x["y"] - job["state"], model.u["u"] - job["input"]
controller.set_objective(
    lterm=off.T @ job["Q"] @ off + effort.T @ job["R"] @ effort, mterm=off.T @ job["X"] @ off
)
controller.set_rterm(u=np.zeros(len(job["input"])))
controller.bounds["lower", "_u", "u"], controller.bounds["upper", "_u", "u"] = job["limits"]
controller.bounds["upper", "_x", "y"] = job["highest"]
controller.setup()
controller.x0 = job["states"][0]
controller.set_initial_guess()

inputs, timings = [], []
for state in job["states"]:
    start = time.perf_counter()
    inputs.append(controller.make_step(state[:, None]).ravel().tolist())
    timings.append(time.perf_counter() - start)
print(json.dumps({"seconds": timings, "inputs": inputs}), file=answers, flush=True)
