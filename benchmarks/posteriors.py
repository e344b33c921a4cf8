"""The sampler against grid posteriors, on generated problems of six difficult kinds.

mpirun -n 2 python benchmarks/posteriors.py [accuracy] [errors] [--problems N] [--family NAME]
"""

import argparse
import sys
from functools import cache

from common import ROOT, print_table

import numpy as np

import dtwin_pde as dt
from dtwin_pde.ranks import Ranks, world

sys.path.insert(0, str(ROOT / "tests"))
from grid_problems import FAMILIES, generate, grid_answer, misses

RANKS = Ranks(world())
SETTINGS = {"defaults": {}, "500 particles": {"particles": 500}}
SEEDS, REPEATED, SHORTER = 12, 18, 1000


@cache
def solved(number, most_rows):
    problem = generate(number, most_rows)
    return problem, grid_answer(problem)


def attempt(number, settings, seed, most_rows=10_000):
    problem, answer = solved(number, most_rows)
    posterior = dt.fit(problem.case(**settings), problem.log, seed=seed).posterior
    mean, evidence = misses(posterior, answer)
    right = mean <= 0.2 and abs(evidence) <= 1
    if not (right and posterior.converged):
        print(number, problem.label, settings, mean, evidence, posterior.problem, file=sys.stderr)
    stated = posterior.log_evidence_error
    return right, not posterior.converged, mean, evidence, stated


def shuffled(numbers):
    """Deal the families evenly to the ranks."""
    return np.random.default_rng(0).permutation(numbers).tolist()


def accuracy(numbers):
    yield ["settings", "family", "right", "wrong, flagged", "wrong, silent", "right, flagged",
           "worst mean, sd", "worst log-evidence"]  # fmt: skip
    numbers = shuffled(numbers)
    table = np.array(RANKS.map(lambda n: [attempt(n, s, n) for s in SETTINGS.values()], numbers))
    families = np.array(FAMILIES)[np.array(numbers) % len(FAMILIES)]
    for column, label in enumerate(SETTINGS):
        for family in ("all", *(name for name in FAMILIES if name in families)):
            rows = table[(families == family) | (family == "all"), column]
            right, flagged = rows[:, :2].T.astype(bool)
            kinds = (~right & flagged, ~right & ~flagged, right & flagged)
            worst = np.abs(rows[:, 2:4]).max(axis=0)
            yield [label, family, f"{right.sum()} of {len(rows)}", *map(np.sum, kinds), *worst]


def errors(numbers):
    """The stated error of the log-evidence, against its spread over seeds."""
    yield ["settings", "problems, seeds", "spread over stated: least", "median", "most",
           "RMS miss of the grid over stated: median", "most"]  # fmt: skip
    numbers = shuffled(numbers[:REPEATED])
    for label, settings in SETTINGS.items():

        def repeats(number, settings=settings):
            return [attempt(number, settings, seed, SHORTER)[3:] for seed in range(SEEDS)]

        missed, stated = np.array(RANKS.map(repeats, numbers)).transpose(2, 0, 1)
        stated = np.sqrt((stated**2).mean(axis=1))
        spread, total = missed.std(axis=1, ddof=1), np.sqrt((missed**2).mean(axis=1))
        ratios = [
            *np.quantile(spread / stated, [0, 0.5, 1]),
            *np.quantile(total / stated, [0.5, 1]),
        ]
        yield [label, f"{len(numbers)}, {SEEDS}", *ratios]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "errors"])
    parser.add_argument("--family", choices=FAMILIES, action="append")
    parser.add_argument("--problems", type=int, default=200)
    arguments = parser.parse_args()
    wanted = arguments.family or FAMILIES
    numbers = [n for n in range(arguments.problems) if FAMILIES[n % len(FAMILIES)] in wanted]
    for name in arguments.parts:
        part = {"accuracy": accuracy, "errors": errors}[name]
        header, *rows = part(numbers)
        if RANKS.rank == 0:
            print_table(header, rows)
