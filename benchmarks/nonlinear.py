"""Coverage and the filter's error on a noisy pendulum. Name some parts to run only those.

mpirun -n 2 python benchmarks/nonlinear.py coverage filters
"""

import sys

from common import print_table

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

import dtwin_pde as dt
from dtwin_pde.ranks import Ranks, world

RANKS = Ranks(world())
STEP, SAMPLES, START, TRUTHS = 0.25, 60, 2.0, 100
BOOTSTRAP_PARTICLES, BOOTSTRAP_PARTS = 50_000, 10
# The reading, its variance, the process variance of the speed, and the initial variance.
SETTINGS = {
    "angle": ("angle", 0.01, 0.01, 0.01),
    "sine, mild": ("sin(angle)", 0.01, 0.01, 0.01),
    "sine, wide start": ("sin(angle)", 0.05, 0.05, 0.3),
}


def pendulum(reading, variance, process, initial, method="auto"):
    system = dt.matrix_system(
        parameters={"gravity": dt.Uniform(0.5, 2), "damping": dt.Uniform(0.05, 0.5)},
        states=["angle", "speed"],
        rates=["speed", "-gravity * sin(angle) - damping * speed"],
        measurements=[reading],
        noise=dt.Noise(variance, [0, process]),
        initial=dt.Initial([START, 0], initial),
    )
    time = dt.Time(STEP, filter=method, update_every=SAMPLES)
    return dt.Case(system, time, dt.Inference(500), plant=dt.Plant())


def experiment(case, seed):
    plant, z = case.simulated_plant(seed), []
    for _ in range(SAMPLES):
        z.append(plant.measure())
        plant.advance([])
    return plant.truth, np.array(z)


def coverage():
    yield ["readings", "90% intervals that cover gravity", "damping"]
    for name in list(SETTINGS)[:2]:
        case = pendulum(*SETTINGS[name])

        def covered(seed, case=case):
            (truth, z), twin = experiment(case, seed), case.twin(seed)
            for reading in z:
                twin.step(reading)
            low, high = twin.posterior.quantile([0.05, 0.95])
            return (low < truth) & (truth < high)

        shares = np.mean(RANKS.map(covered, range(TRUTHS)), axis=0)
        yield [name, *(f"{share:.0%}" for share in shares)]


def bootstrap(parameters, z, reading, variance, process, initial):
    """A plain particle filter on Heun's method for the SDE. It shares no code with the package."""
    (gravity, damping), random, count = parameters, np.random.default_rng(0), BOOTSTRAP_PARTICLES
    state = [[START], [0]] + np.sqrt(initial) * random.normal(size=(2, count))
    step, total = STEP / BOOTSTRAP_PARTS, 0.0

    def rates(y):
        return np.array([y[1], -gravity * np.sin(y[0]) - damping * y[1]])

    for value in z[:, 0]:
        expected = state[0] if reading == "angle" else np.sin(state[0])
        weights = norm.logpdf(value, expected, np.sqrt(variance))
        total += logsumexp(weights) - np.log(count)
        shares = np.exp(weights - logsumexp(weights)).cumsum()
        places = (random.random() + np.arange(count)) / count
        state = state[:, np.searchsorted(shares, places).clip(max=count - 1)]
        for _ in range(BOOTSTRAP_PARTS):
            kicked = state + [[0], [np.sqrt(process * step)]] * random.normal(size=count)
            first = rates(state)
            state = kicked + step / 2 * (first + rates(kicked + step * first))
    return total


def filters():
    yield ["readings", "filter", "mean error", "as reported", "its spread", "as reported", "warned"]
    for name, setting in SETTINGS.items():
        for method in ("extended", "sigma-points"):
            case = pendulum(*setting, method)
            z = experiment(case, 0)[1]
            result = dt.fit(case, dt.Log(STEP * np.arange(SAMPLES), z, np.empty((SAMPLES, 0))))
            draws, report = result.posterior.draws(8), result.summary["likelihood"]
            exact = RANKS.map(
                lambda draw, z=z, setting=setting: bootstrap(draw, z, *setting), draws
            )
            errors = case.model.log_likelihood(draws, z) - exact
            warned = any("is an approximation" in text for text in result.summary["warnings"])
            figures = errors.mean(), report["bias"], errors.std(ddof=1), report["error"]
            yield [name, method, *figures, "yes" if warned else "no"]


if __name__ == "__main__":
    everything = {part.__name__: part for part in (coverage, filters)}
    for name in sys.argv[1:] or everything:
        header, *rows = everything[name]()
        if RANKS.rank == 0:
            print_table(header, rows)
