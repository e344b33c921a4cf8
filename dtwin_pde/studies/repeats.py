"""Many closed-loop runs of a case, each beside an LQG controller that knows the parameters."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.spill_over import warn_of_spill_over
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.core.informed import UNLEARNING, InformedTwin
from dtwin_pde.core.twin import Twin
from dtwin_pde.errors import InputError, Notes, NumericalError, TwinWarning, check_count
from dtwin_pde.plants.settings import Plant
from dtwin_pde.plants.simulated import SimulatedPlant
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.diagnostics import assess_numerics
from dtwin_pde.runs.holding import Held, held_state
from dtwin_pde.runs.run import planned_samples
from dtwin_pde.runs.uncontrolled import Uncontrolled
from dtwin_pde.runs.verdict import OVERFLOW, Course, judge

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
    alarmed: float
    coverage: float | None
    parameters: dict[str, dict[str, float]]


@dataclass(frozen=True)
class Study:
    """The outcome of `study`.

    `runs` has one row for each run: seed, cost, stabilized, reference_cost, reference_stabilized,
    converged, numerically_sound and alarms, and with shape (runs, p): truth, mean, std and covered.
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
            "alarmed": float(np.mean(runs["alarms"] > 0)),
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
    warn_of_spill_over(case.build_model(comm), case.control, Notes(), ranks)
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
        free = _without_control(case, plant)
    cost, stabilized, used = _play(case, twin, plant, free)
    reference_cost, reference_stabilized, _ = _play(case, *_reference(case, seed), free)
    truth = plant.truth
    low, high = twin.posterior.quantile([0.05, 0.95])
    return {
        "seed": seed,
        "cost": cost,
        "stabilized": stabilized,
        "reference_cost": reference_cost,
        "reference_stabilized": reference_stabilized,
        "truth": truth,
        "mean": twin.posterior.mean,
        "std": twin.posterior.std,
        "covered": (low <= truth) & (truth <= high),
        "converged": twin.posterior.converged,
        "numerically_sound": _numerically_sound(twin, used),
        "alarms": twin.alarm_count,
    }


def _reference(case: Case, seed: int) -> tuple[Twin, SimulatedPlant]:
    """Return the controller that knows the parameters, and the same plant without its faults."""
    plant = case.varied(plant=replace(case.plant or Plant(), faults=())).simulated_plant(seed)
    control = replace(case.control, observer="kalman", scheme=None)
    if plant.varies or case.system.signals or case.system.nonlinear:
        return InformedTwin(case.model, control), plant
    return Twin(case.model.knowing(plant.truth), UNLEARNING, control), plant


def _numerically_sound(twin: Twin, used: list[Sample]) -> bool:
    if not (used and twin.posterior.samples):
        return True
    learner = twin.updater.learning.learner
    return assess_numerics(learner, Record.of_samples(used), twin.notes)["numerically_sound"]


def _play(
    case: Case, twin: Twin, plant: SimulatedPlant, free: Course
) -> tuple[float, bool, list[Sample]]:
    """Return the cost, whether the plant was stabilised, and the samples as the twin used them."""
    squares, sizes, outputs, used = 0.0, [], [], list[Sample]()
    held = None
    try:
        for left in reversed(range(planned_samples(case))):
            held = _held(case, plant, held)
            norm = held.distance(plant) if held else plant.norm
            sizes.append(norm if held else plant.size)
            outputs.append(plant.outputs)
            if not max(norm, np.abs(plant.outputs).max()) < OVERFLOW / 10:
                return OVERFLOW, False, used
            if isinstance(twin, InformedTwin):
                twin.tell(plant.truth)
            u = twin.step(plant.measure(), d=plant.d)
            twin.record_last(used)
            effort = u - held.inputs if held else u
            squares += norm**2 + effort @ effort
            if left:
                plant.advance(u)
        twin.confirm()
    except NumericalError:
        return OVERFLOW, False, used
    outcome = judge(case, twin, plant, Course(np.array(sizes), np.array(outputs)), free)
    return twin.model.step * squares, outcome == "stabilised", used


def _without_control(case: Case, plant: SimulatedPlant) -> Course:
    sizes, outputs, held = [], [], None
    resting = case.operation.inputs if case.system.nonlinear else np.zeros(len(case.system.inputs))
    free = Uncontrolled(plant, resting)
    for _ in range(planned_samples(case)):
        held = _held(case, free.plant, held)
        sizes.append(free.size(held.distance(free.plant) if held else free.plant.size))
        outputs.append(free.values(free.plant.outputs))
        free.advance()
    return Course(np.array(sizes), np.array(outputs))


def _held(case: Case, plant: SimulatedPlant, last: Held | None) -> Held | None:
    """Return the steady state from which a nonlinear plant's cost counts, if it has one."""
    if plant.system.nonlinear and (last or not plant.sample):
        with suppress(NumericalError):
            return held_state(plant, case.control, last)
    return last


def _performance(costs: Array, stabilized: Array) -> Performance:
    median, high = np.quantile(costs, [0.5, 0.95])
    return {
        "median_cost": float(median),
        "q95_cost": float(high),
        "stabilized": float(stabilized.mean()),
    }
