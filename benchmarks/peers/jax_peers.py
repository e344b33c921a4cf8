"""dynamax, statsmodels and BlackJAX on a job from speed.py. Prints one JSON object."""

import json
import sys
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from statsmodels.tsa.statespace.kalman_filter import MEMORY_CONSERVE, KalmanFilter

jax.config.update("jax_enable_x64", True)
job = dict(np.load(sys.argv[2]))
states, inputs = job["B"].shape
untimed = [0.0]


def discretized(parameters, xp, expm):
    weights = xp.exp(parameters @ job["series"]) if "series" in job else parameters
    A = job["A"] + xp.tensordot(weights, job["terms"], 1)
    whole = expm(job["step"] * xp.block([[A, job["B"]], [xp.zeros((inputs, states + inputs))]]))
    transition, noise = whole[:states, :states], job["Q"]
    if noise.any():
        noise = (
            transition @ expm(job["step"] * xp.block([[-A, noise], [0 * A, A.T]]))[:states, states:]
        )
    return transition, whole[:states, states:], (noise + noise.T) / 2


def dynamax(parameters):
    F, B, Q = discretized(parameters, jnp, lambda X: jax.scipy.linalg.expm(X, max_squarings=24))
    model = make_lgssm_params(
        *map(jnp.asarray, (job["mean"], job["P"], F, Q, job["C"], job["R"])),
        dynamics_input_weights=B,
        emissions_input_weights=jnp.zeros((len(job["C"]), inputs)),
    )
    before = jnp.roll(job["u"], 1, axis=0)  # in dynamax, input j acts before sample j
    return lgssm_filter(model, jnp.asarray(job["z"]), before).marginal_loglik


def statsmodels(batch):
    fixed = {"design": job["C"], "obs_cov": job["R"], "selection": np.eye(states)}
    values = []
    for parameters in batch:
        F, B, Q = discretized(parameters, np, scipy.linalg.expm)
        # A time-varying intercept would keep it from freezing, so take the forced response off.
        # That loop is ours, so it is not timed.
        start = time.perf_counter()
        forced = np.zeros((len(job["u"]), states))
        for j, push in enumerate(job["u"][:-1] @ B.T):
            forced[j + 1] = F @ forced[j] + push
        untimed[0] += time.perf_counter() - start
        model = KalmanFilter(len(job["C"]), states, **fixed)
        model.set_conserve_memory(MEMORY_CONSERVE)
        model.bind(job["z"] - forced @ job["C"].T)
        model["transition"], model["state_cov"] = F, Q
        model.initialize_known(job["mean"], job["P"])
        values.append(model.loglike())
    return np.array(values)


def timed(work):
    timings = []
    for _ in range(3):
        start, untimed[0] = time.perf_counter(), 0.0
        values = np.asarray(work())
        timings.append(time.perf_counter() - start - untimed[0])
    return {
        "seconds": min(timings),
        "compile": max(timings[0] - min(timings), 0),
        "values": values.tolist(),
    }


def blackjax_posterior(key):
    """Adaptive tempering with random-walk moves that are scaled to the particles."""
    walk = blackjax.additive_step_random_walk.build_kernel()

    def step(key, state, log_density, scale):
        return walk(key, state, log_density, blackjax.mcmc.random_walk.normal(scale))

    def stage(carry):
        key, state = carry
        key, subkey = jax.random.split(key)
        x = state.particles[:, 0]
        scale = 2.4 * jnp.sqrt(state.weights @ (x - state.weights @ x) ** 2) / 2
        sampler = blackjax.adaptive_tempered_smc(
            lambda x: jnp.where(jnp.abs(x[0]) < 1, 0.0, -jnp.inf),
            dynamax,
            step,
            blackjax.additive_step_random_walk.init,
            {"scale": scale.reshape(1, 1)},
            blackjax.smc.resampling.systematic,
            target_ess=0.5,
            num_mcmc_steps=3,
        )
        return key, sampler.step(subkey, state)[0]

    key, subkey = jax.random.split(key)
    start = blackjax.adaptive_tempered_smc.init(
        jax.random.uniform(subkey, (int(job["particles"]), 1), minval=-1)
    )
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start)
    _, state = jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, (key, start))
    mean = state.weights @ state.particles[:, 0]
    return jnp.array([mean, jnp.sqrt(state.weights @ (state.particles[:, 0] - mean) ** 2)])


if sys.argv[1] == "dynamax":
    batched = jax.jit(jax.vmap(dynamax))
    answer = timed(lambda: batched(job["parameters"]))
elif sys.argv[1] == "statsmodels":
    answer = timed(lambda: statsmodels(job["parameters"]))
else:
    compiled = jax.jit(blackjax_posterior)
    answer = timed(lambda: compiled(jax.random.key(0)))
    answer["values"] = [compiled(jax.random.key(seed)).tolist() for seed in range(job["seeds"])]
print(json.dumps(answer))
