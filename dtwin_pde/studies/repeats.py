"""Many closed-loop runs of a case, each beside an LQG controller that knows the parameters."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.twin import Twin
from dtwin_pde.errors import InputError, NumericalError, TwinWarning, check_count
from dtwin_pde.plants.simulated import Plant, SimulatedPlant
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.diagnostics import assess_numerics
from dtwin_pde.runs.result import Rows
from dtwin_pde.runs.run import planned_samples
from dtwin_pde.runs.verdict import OVERFLOW, Course, judge
from dtwin_pde.systems.log import Log

_CHECKS = {
    "converged": "the sampler did not converge",
    "numerically_sound": "the reduction or the time scheme moved the posterior, which spoils the "
    "errors and the coverage",
}


class Performance(TypedDict):
    median_cost: float
    q95_cost: float
    stabilized: float


class StudySummary(Performance):
    """`reference` is for the controller that knows σ. Shares are of all runs."""

    runs: int
    reference: Performance
    converged: float
    numerically_sound: float
    coverage: float | None
    parameters: dict[str, dict[str, float]]


@dataclass(frozen=True)
class Study:
    """The outcome of `study`.

    `runs` has one row for each run: seed, cost, stabilized, reference_cost, reference_stabilized,
    converged and numerically_sound, and with shape (runs, p): truth, mean, std and covered.
    """

    names: tuple[str, ...]
    runs: dict[str, Array]

    def table(self) -> tuple[list[str], list[list[float]]]:
        """Return a header, and a flat row for each run."""
        columns = {key: values for key, values in self.runs.items() if values.ndim == 1}
        for j, name in enumerate(self.names):
            columns |= {f"{name} {key}": v[:, j] for key, v in self.runs.items() if v.ndim == 2}
        return list(columns), [
            list(row) for row in zip(*(v.tolist() for v in columns.values()), strict=True)
        ]

    def summary(self) -> StudySummary:
        runs = self.runs
        errors = runs["mean"] - runs["truth"]
        parameters = {
            name: {
                "rms_error": float(np.sqrt(np.mean(errors[:, j] ** 2))),
                "median_error": float(np.median(np.abs(errors[:, j]))),
                "rms_std": float(np.sqrt(np.mean(runs["std"][:, j] ** 2))),
                "coverage": float(runs["covered"][:, j].mean()),
            }
            for j, name in enumerate(self.names)
        }
        return {
            "runs": len(runs["seed"]),
            **_performance(runs["cost"], runs["stabilized"]),
            "reference": _performance(runs["reference_cost"], runs["reference_stabilized"]),
            "converged": float(runs["converged"].mean()),
            "numerically_sound": float(runs["numerically_sound"].mean()),
            "coverage": float(runs["covered"].mean()) if self.names else None,
            "parameters": parameters,
        }


def study(
    case: Case,
    runs: int = 20,
    *,
    truths: bool = False,
    seed: int = 0,
    comm: Communicator | None = None,
    progress: Callable[[int], None] | None = None,
) -> Study:
    """Repeat a case for the seeds `seed`, `seed` + 1, ..., with whole runs shared among ranks.

    With `truths`, each run draws its parameters and its initial state from the prior.
    `progress` is called with the number of runs done.
    """
    check_count("the number of runs", runs, most=1_000_000)
    ranks = Ranks(comm)
    planned_samples(case)
    case.build_model(comm)
    if truths:
        case = case.varied(
            plant=replace(case.plant or Plant(), parameters=None, initial=None, velocity=None)
        )
    if (
        case.plant
        and case.plant.system
        and case.plant.system.parameters.names != case.system.parameters.names
    ):
        raise InputError("a study needs plant.system to have the parameters of the twin's system")
    rows: list[dict[str, Any]] = []
    batch = ranks.size * max(1, runs // (20 * ranks.size))
    for first in range(seed, seed + runs, batch):
        with warnings.catch_warnings(action="ignore", category=TwinWarning):
            rows += ranks.map(
                lambda each: _one_run(case, each), range(first, min(first + batch, seed + runs))
            )
        if progress:
            progress(len(rows))
    for check, failure in _CHECKS.items():
        if doubtful := sum(not row[check] for row in rows):
            warnings.warn(
                f"In {doubtful} of {runs} runs {failure}. "
                "`dtwin run` with the seed of one says why.",
                TwinWarning,
                stacklevel=2,
            )
    return Study(
        case.system.parameters.names, {key: np.array([row[key] for row in rows]) for key in rows[0]}
    )


def _one_run(case: Case, seed: int) -> dict[str, Any]:
    twin, plant = case.twin(seed), case.simulated_plant(seed)
    with np.errstate(all="ignore"):
        free = _without_control(case, copy.copy(plant))
    logged = Rows()
    cost, stabilized = _play(case, twin, copy.copy(plant), free, logged)
    control = replace(case.control, observer="kalman", scheme=None)
    informed = Twin(case.model.knowing(plant.truth), case.inference, control)
    reference_cost, reference_stabilized = _play(case, informed, plant, free, Rows())
    low, high = twin.posterior.quantile([0.05, 0.95])
    return {
        "seed": seed,
        "cost": cost,
        "stabilized": stabilized,
        "reference_cost": reference_cost,
        "reference_stabilized": reference_stabilized,
        "truth": plant.truth,
        "mean": twin.posterior.mean,
        "std": twin.posterior.std,
        "covered": (low <= plant.truth) & (plant.truth <= high),
        "converged": twin.posterior.converged,
        "numerically_sound": _numerically_sound(twin, logged),
    }


def _numerically_sound(twin: Twin, logged: Rows) -> bool:
    columns, learnt = logged.arrays(), twin.posterior.samples
    if not (columns and learnt):
        return True
    record = twin.model.record(Log(**columns), held=True)[:learnt]
    return assess_numerics(twin.model, record, twin.posterior, twin.notes)["numerically_sound"]


def _play(
    case: Case, twin: Twin, plant: SimulatedPlant, free: Course, logged: Rows
) -> tuple[float, bool]:
    """Return the cost and whether the plant was stabilised. The samples are added to `logged`."""
    squares, sizes, outputs = 0.0, [], []
    try:
        for _ in range(planned_samples(case)):
            norm = plant.norm
            sizes.append(plant.size)
            outputs.append(plant.outputs)
            if not max(norm, np.abs(plant.outputs).max()) < OVERFLOW / 10:
                return OVERFLOW, False
            z = plant.measure()
            u = twin.step(z, d=plant.d)
            logged.append(time=plant.time, z=z, u=u, d=plant.d)
            squares += norm**2 + u @ u
            plant.advance(u)
        twin.confirm()
    except NumericalError:
        return OVERFLOW, False
    outcome = judge(case, twin, plant, Course(np.array(sizes), np.array(outputs)), free)
    return twin.model.step * squares, outcome == "stabilised"


def _without_control(case: Case, plant: SimulatedPlant) -> Course:
    sizes, outputs = [], []
    for _ in range(planned_samples(case)):
        sizes.append(plant.size)
        outputs.append(plant.outputs)
        if sizes[-1] < OVERFLOW:
            plant.advance(np.zeros(len(case.system.inputs)))
    return Course(np.array(sizes), np.array(outputs))


def _performance(costs: Array, stabilized: Array) -> Performance:
    median, high = np.quantile(costs, [0.5, 0.95])
    return {
        "median_cost": float(median),
        "q95_cost": float(high),
        "stabilized": float(stabilized.mean()),
    }
