"""dynamax's extended Kalman filter on a job from extended_filter.py. Prints one JSON object."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

jax.config.update("jax_enable_x64", True)
job = dict(np.load(sys.argv[2]))
step, parts = float(job["step"]), int(job["parts"])

MODELS = {
    "pendulum": lambda y, p, u: jnp.array([y[1], -p[0] * jnp.sin(y[0]) - p[1] * y[1] + u[0]]),
    "lorenz": lambda y, p, u: jnp.array(
        [p[0] * (y[1] - y[0]), y[0] * (p[1] - y[2]) - y[1] + u[0], y[0] * y[1] - 8 / 3 * y[2]]
    ),
    "reactor": lambda y, p, u: jnp.array(
        [
            -2 * y[0] + p[1] * p[0] * y[1] * jnp.exp(y[0]) + u[0],
            1 - y[1] - p[0] * y[1] * jnp.exp(y[0]),
        ]
    ),
}


def likelihood(parameters):
    def rates(state, held):
        return MODELS[str(job["model"])](state, parameters, held)

    def advance(state, held):
        """So many classical Runge-Kutta steps or, with none, one of Euler's."""
        if not parts:
            return state + step * rates(state, held)
        part = step / parts
        for _ in range(parts):
            first = rates(state, held)
            second = rates(state + part / 2 * first, held)
            third = rates(state + part / 2 * second, held)
            fourth = rates(state + part * third, held)
            state = state + part / 6 * (first + 2 * second + 2 * third + fourth)
        return state

    model = ParamsNLGSSM(job["mean"], job["P"], advance, job["Q"], lambda y, _: y[:1], job["R"])
    before = jnp.roll(job["u"], 1, axis=0)  # in dynamax, input j acts before sample j
    # No field is asked for, so that it stores nothing along the way.
    found = extended_kalman_filter(model, jnp.asarray(job["z"]), before, output_fields=[])
    return found.marginal_loglik


batched, timings = jax.jit(jax.vmap(likelihood)), []
for _ in range(4):
    start = time.perf_counter()
    values = np.asarray(batched(job["parameters"]))
    timings.append(time.perf_counter() - start)
print(json.dumps({"seconds": min(timings), "values": values.tolist()}))
