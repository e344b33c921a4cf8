"""The statistical studies behind docs/results.md. Name some to run only those.

mpirun -n 2 python benchmarks/studies.py control placement
"""

import sys

from common import print_table

import numpy as np

import dtwin_pde as dt
from dtwin_pde.io.case_file import build_case, read_tables
from dtwin_pde.ranks import Ranks, world

COMM = world()
ODE_CASES = ["oscillator-stable", "oscillator-unstable", "two-mass-stable", "two-mass-unstable"]
PAPER_SAMPLER = {"inference.method": "paper"}
FEWER = {"inference.particles": 1000}


def study(name, runs, settings=None, **options):
    return dt.study(dt.load_case(name, settings), runs, comm=COMM, **options)


def costs(summary):
    return f"{summary['median_cost']:.4g} / {summary['q95_cost']:.4g}"


def control():
    yield [
        "median / 95th percentile of the cost",
        "LQG that knows σ",
        "twin",
        "ratio",
        "paper's observer",
    ]
    rows = [(name, name, {}) for name in ODE_CASES]
    rows.insert(
        2, ("the same, updates every 4 s", "oscillator-unstable", {"time.update_every": 16})
    )
    for label, name, settings in rows:
        ours = study(name, 100, settings).summary()
        paper = study(name, 100, settings | FEWER | {"control.observer": "luenberger"}).summary()
        yield [
            label,
            costs(ours["reference"]),
            costs(ours),
            ours["median_cost"] / ours["reference"]["median_cost"],
            costs(paper),
        ]


def calibration():
    yield [
        "truths from the prior",
        "sampler",
        "90% interval covers",
        "first five alone",
        "median error",
        "median std",
    ]
    for name, runs, ours, papers in (
        ("oscillator-stable", 200, {}, FEWER),
        ("oscillator-unstable", 200, {}, FEWER),
        ("heat-1d-unstable", 40, {}, {"inference.particles": 48}),  # it moves at all 100 updates
    ):
        for method, settings in (("exact", ours), ("paper's", PAPER_SAMPLER | papers)):
            table = study(name, runs, settings, truths=True).runs
            covered, errors = table["covered"], np.abs(table["mean"] - table["truth"])[:, :5]
            first = f"{covered[:, :5].mean():.1%}" if covered.shape[1] > 5 else ""
            yield [
                f"{name}, {runs}",
                method,
                f"{covered.mean():.1%}",
                first,
                np.median(errors),
                np.median(table["std"][:, :5]),
            ]


def schedule():
    yield [
        "median / 95th percentile of the cost",
        '"auto"',
        "median over that of the paper's interval",
    ]
    for name in ODE_CASES:
        fixed, auto = (
            study(name, 100, more).summary() for more in ({}, {"time.update_every": "auto"})
        )
        yield [name, costs(auto), auto["median_cost"] / fixed["median_cost"]]


def probing():
    yield ["case", "amplitude, budget", "RMS parameter error", "median cost"]
    for name in ODE_CASES[:3]:
        for amplitude, budget in ((0, 0), (1, 2), (3, 10)):
            settings = {"probing": {"amplitude": amplitude, "budget": budget}} if budget else {}
            summary = study(name, 100, FEWER | settings).summary()
            (errors,) = summary["parameters"].values()
            yield [
                name,
                f"{amplitude}, {budget}" if budget else "none",
                errors["rms_error"],
                summary["median_cost"],
            ]


def stabilisation():
    yield ["final over initial norm", "seeds 0 to 4", "without control"]
    for name in ("heat-1d-unstable", "plate-2d"):
        case = dt.load_case(name)
        case.build_model(COMM)
        runs = Ranks(COMM).map(lambda seed, case=case: dt.run(case, seed=seed).summary, range(5))
        ratios = ", ".join(f"{run['final_norm'] / run['initial_norm']:.4f}" for run in runs)
        yield [name, ratios, runs[0]["uncontrolled_final_norm"] / runs[0]["initial_norm"]]


def placement():
    """Every layout weighs the whole field in its cost, so that all plan the same inputs."""
    settings = {"inference": {"particles": 128, "max_effort": 1}, "time.update_every": 10}
    settings["reduction.tolerance"] = 0.2
    path, tables = read_tables(
        "plate-2d", settings | {"control": {"output_weight": 0, "state_weight": 2}}
    )
    case = build_case(path, tables)
    chosen, random = dt.place(case, 4, keep=[], comm=COMM), np.random.default_rng(0)
    prior = case.system.parameters.sample(10_000, random).std(axis=0)

    def errors(points):
        sensors = [{"name": f"S{k}", "point": list(point)} for k, point in enumerate(points)]
        runs = dt.study(
            build_case(path, tables | {"sensors": sensors}), 30, truths=True, comm=COMM
        ).runs
        return np.sqrt(np.mean((runs["mean"] - runs["truth"]) ** 2, axis=0)), np.sqrt(
            np.mean(runs["std"] ** 2, axis=0)
        )

    def row(label, values):
        return [label, *values, np.exp(np.mean(np.log(values / prior)))]

    yield ["four sensors, 30 truths", *chosen.names, "geometric mean, over the prior's std"]
    error, spread = errors(chosen.chosen)
    yield row("chosen: predicted std", chosen.spread[-1])
    yield row("chosen: posterior std", spread)
    yield row("chosen: RMS error", error)
    others = [
        row("", errors(random.choice(chosen.candidates, 4, replace=False).tolist())[0])[1:]
        for _ in range(10)
    ]
    yield ["median of ten random layouts: RMS error", *np.median(others, axis=0)]


if __name__ == "__main__":
    everything = [control, calibration, schedule, probing, stabilisation, placement]
    for name in sys.argv[1:] or [each.__name__ for each in everything]:
        header, *rows = {each.__name__: each for each in everything}[name]()
        if Ranks(COMM).rank == 0:
            print_table(header, rows)
