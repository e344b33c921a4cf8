"""Time the likelihood of nonlinear ODEs against dynamax's extended Kalman filter, on one core.

dynamax takes a map from one sample to the next. It gets the fewest Runge-Kutta steps with which
the answers agree, and the noise that a step adds at the mean state.
"""

import os
from functools import partial

from common import peer, print_table, prior_draws, seconds

import numpy as np

import dtwin_pde as dt
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.systems.linearisation import linearised

SAMPLES, PARTICLES = 1000, 2000
AGREE = 1e-4  # for every particle, of the log-likelihood's size plus 1 for each sample

MODELS = {
    "pendulum": (
        {"g": dt.Uniform(9, 10.5), "c": dt.Uniform(0.1, 0.3)},
        {"a": "w", "w": "-g * sin(a) - c * w + u"},
        [1.5, 0],
    ),
    "lorenz": (
        {"s": dt.Uniform(9.8, 10.2), "r": dt.Uniform(27.5, 28.5)},
        {"a": "s * (b - a)", "b": "a * (r - c) - b + u", "c": "a * b - 8 / 3 * c"},
        [-5, -7, 20],
    ),
    "reactor": (
        {"k": dt.Uniform(0.08, 0.12), "h": dt.Uniform(6, 8)},
        {"T": "-2 * T + h * k * c * exp(T) + u", "c": "1 - c - k * c * exp(T)"},
        [0.5, 0.8],
    ),
}


def case_of(model, step, intensity, discrete):
    parameters, rates, start = MODELS[model]
    if discrete:
        rates = {name: f"{name} + {step} * ({rate})" for name, rate in rates.items()}
    system = dt.matrix_system(
        parameters=parameters,
        states=list(rates),
        rates=list(rates.values()),
        measurements=list(rates)[:1],
        noise=dt.Noise(0.01, intensity * (step if discrete else 1)),
        initial=dt.Initial(start, 0.01),
        period=step if discrete else None,
    )
    return dt.Case(system, dt.Time(step, filter="extended"), plant=dt.Plant())


def row(model, step, intensity, discrete=False):
    case = case_of(model, step, intensity, discrete)
    plant, u, z, states = case.simulated_plant(), np.sin(np.arange(SAMPLES) / 9)[:, None], [], []
    for held in u:
        z.append(plant.measure())
        states.append(plant.state)
        plant.advance(held)
    parameters = prior_draws(case, PARTICLES)
    work = partial(case.model.log_likelihood, parameters, z, u)
    values, ours = work(), seconds(work, 5)

    matrices = case.model.small.evaluate(case.system.parameters.median()[None])
    tangent = linearised(matrices, np.mean(states, axis=0)[None], np.eye(2)[1])
    noise = discretize(tangent, step).noise
    job = {
        "model": model,
        "step": step,
        "mean": matrices.mean[0, :, 0],
        "P": matrices.root[0] @ matrices.root[0].T,
        "Q": 0 * matrices.root[0] if noise is None else noise[0],
        "R": matrices.R[0],
        "z": z,
        "u": u,
        "parameters": parameters,
    }
    for parts in (0,) if discrete else (1, 2, 4):
        answer = peer("dynamax_extended", "extended", job | {"parts": parts})
        error = (abs(values - answer["values"]) / (abs(values) + SAMPLES)).max()
        if error < AGREE:
            break
    assert error < AGREE, (model, error)
    kind = "discrete time" if discrete else f"{parts} Runge-Kutta step(s)"
    label = f"{model}, {'with' if intensity else 'no'} process noise"
    each = 1e9 / SAMPLES / PARTICLES
    ratio = f"**{answer['seconds'] / ours:.0f}**"
    return [label, kind, ours * each, f"{answer['seconds'] * each:,.0f}", ratio, f"{error:.0e}"]


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    print_table(
        ["model", "dynamax's map", "ours, ns", "dynamax, ns", "ratio", "relative difference"],
        [
            row("pendulum", 0.01, 0.01),
            row("pendulum", 0.05, 0.0),
            row("pendulum", 0.02, 0.01, discrete=True),
            row("reactor", 0.05, 0.0),
            row("lorenz", 0.01, 1.0, discrete=True),
        ],
    )
