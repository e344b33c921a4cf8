"""Many closed-loop runs of a case, each beside a controller that knows the parameters."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NotRequired, TypedDict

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
from dtwin_pde.runs.limit_counts import LimitWatch
from dtwin_pde.runs.result import Rows
from dtwin_pde.runs.run import planned_samples
from dtwin_pde.runs.uncontrolled import Uncontrolled
from dtwin_pde.runs.verdict import OVERFLOW, Course, judge
from dtwin_pde.studies.violations import BY_LIMIT, Violations, broken_promises, counts, pooled

_CHECKS = {
    "converged": "the sampler did not converge",
    "numerically_sound": "the reduction or the time scheme moved the posterior, which spoils the "
    "errors and the coverage",
}


class Performance(TypedDict):
    median_cost: float
    q95_cost: float
    stabilized: float
    limits: NotRequired[list[Violations]]
    samples_without_plan: NotRequired[int]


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

    With `limits` on outputs or the field it has, with shape (runs, limits): samples_over,
    samples_binding, samples_at_stake and worst_excess; under predictive control also
    samples_without_plan; and each of those with "reference_" in front.

    `confidence` is that of predictive control, and None for the Riccati input.
    """

    names: tuple[str, ...]
    runs: dict[str, Array]
    limits: tuple[str, ...] = ()
    confidence: float | None = None

    def table(self) -> tuple[list[str], list[list[float]]]:
        """Return a header, and a flat row for each run."""
        columns = {key: values for key, values in self.runs.items() if values.ndim == 1}
        wide = [key for key, values in self.runs.items() if values.ndim == 2]
        by_parameter = [key for key in wide if key not in BY_LIMIT]
        for names, keys in ((self.names, by_parameter), (self.limits, BY_LIMIT)):
            for j, name in enumerate(names):
                columns |= {f"{name} {key}": self.runs[key][:, j] for key in keys}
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
            **self._performance(""),
            "reference": self._performance("reference_"),
            "converged": float(runs["converged"].mean()),
            "numerically_sound": float(runs["numerically_sound"].mean()),
            "alarmed": float(np.mean(runs["alarms"] > 0)),
            "coverage": float(runs["covered"].mean()) if self.names else None,
            "parameters": parameters,
        }

    @property
    def reference(self) -> str:
        """What to call the controller that knows σ."""
        return f"{'LQG' if self.confidence is None else 'MPC'} that knows σ"

    def _performance(self, prefix: str) -> Performance:
        median, high = np.quantile(self.runs[f"{prefix}cost"], [0.5, 0.95])
        found: Performance = {
            "median_cost": float(median),
            "q95_cost": float(high),
            "stabilized": float(self.runs[f"{prefix}stabilized"].mean()),
        }
        if self.limits:
            found["limits"] = pooled(self.limits, self.runs, prefix)
        if (missed := self.runs.get(f"{prefix}samples_without_plan")) is not None:
            found["samples_without_plan"] = int(missed.sum())
        return found


class _Played(NamedTuple):
    """`used` has the samples as the twin used them, and `limits` the series of a `LimitWatch`."""

    cost: float
    stabilized: bool
    used: list[Sample]
    limits: Rows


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
    watch = LimitWatch(case, case.simulated_plant(seed))
    rows: list[dict[str, Any]] = []
    batch = ranks.size * max(1, runs // (20 * ranks.size))
    for first in range(seed, seed + runs, batch):
        with warnings.catch_warnings(action="ignore", category=TwinWarning):
            rows += ranks.map(
                lambda each: _one_run(case, each, watch),
                range(first, min(first + batch, seed + runs)),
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
    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    limits, control = _told_apart([str(bound) for bound in watch.bounds]), case.control
    for text in broken_promises(limits, columns, control) if limits else ():
        warnings.warn(text, TwinWarning, stacklevel=2)
    confidence = control.confidence if control.method == "mpc" else None
    return Study(case.system.parameters.names, columns, limits, confidence)


def _told_apart(names: list[str]) -> tuple[str, ...]:
    return tuple(
        name if names.count(name) == 1 else f"{name} ({names[:k].count(name) + 1})"
        for k, name in enumerate(names)
    )


def _one_run(case: Case, seed: int, watch: LimitWatch) -> dict[str, Any]:
    twin, plant = case.twin(seed), case.simulated_plant(seed)
    with np.errstate(all="ignore"):
        free = _without_control(case, plant)
    played = _play(case, twin, plant, free, watch)
    reference = _play(case, *_reference(case, seed), free, watch)
    truth = plant.truth
    low, high = twin.posterior.quantile([0.05, 0.95])
    return {
        "seed": seed,
        "cost": played.cost,
        "stabilized": played.stabilized,
        "reference_cost": reference.cost,
        "reference_stabilized": reference.stabilized,
        "truth": truth,
        "mean": twin.posterior.mean,
        "std": twin.posterior.std,
        "covered": (low <= truth) & (truth <= high),
        "converged": twin.posterior.converged,
        "numerically_sound": _numerically_sound(twin, played.used),
        "alarms": twin.alarm_count,
        **counts(watch, played.limits, ""),
        **counts(watch, reference.limits, "reference_"),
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
    case: Case, twin: Twin, plant: SimulatedPlant, free: Course, watch: LimitWatch
) -> _Played:
    squares, sizes, outputs, used = 0.0, [], [], list[Sample]()
    held, limits = None, Rows()
    try:
        for left in reversed(range(planned_samples(case))):
            held = _held(case, plant, held)
            norm = held.distance(plant) if held else plant.norm
            sizes.append(norm if held else plant.size)
            outputs.append(plant.outputs)
            if not max(norm, np.abs(plant.outputs).max()) < OVERFLOW / 10:
                return _Played(OVERFLOW, False, used, limits)
            if isinstance(twin, InformedTwin):
                twin.tell(plant.truth)
            u = twin.step(plant.measure(), d=plant.d)
            limits.append(**watch.row(twin, plant))
            twin.record_last(used)
            effort = u - held.inputs if held else u
            squares += norm**2 + effort @ effort
            if left:
                plant.advance(u)
        twin.confirm()
    except NumericalError:
        return _Played(OVERFLOW, False, used, limits)
    outcome = judge(case, twin, plant, Course(np.array(sizes), np.array(outputs)), free)
    return _Played(twin.model.step * squares, outcome == "stabilised", used, limits)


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
