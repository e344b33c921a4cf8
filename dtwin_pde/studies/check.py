"""What a model is, and what will go wrong with it, before any run."""

from typing import Any, TypedDict, cast

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.riccati import reach
from dtwin_pde.core.control.spill_over import describe_spill_over, loop_radii
from dtwin_pde.core.filters.model import Model
from dtwin_pde.errors import InputError, Notes, NumericalError
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.limit_check import limit_report
from dtwin_pde.studies.limit_records import ControllerFindings, HoldingFindings, RecoveryFindings
from dtwin_pde.studies.spectrum import leading_eigenvalues, moved_by_round_off
from dtwin_pde.studies.steady_check import SteadyReport, steady_report
from dtwin_pde.studies.steady_prior import over_prior
from dtwin_pde.studies.steady_records import Course, Fold, Share, SteadyFindings
from dtwin_pde.systems.system import System

_LOST = 1e-6
_SPURIOUS = 1.0  # e-folds of growth in a run
_SPILL_OVER_DRAWS = 3  # beside the median; each costs a reference model


class Findings(TypedDict, total=False):
    """Eigenvalues are [real, imaginary]. What needs time.step is absent without it.

    A nonlinear model is judged by its tangents at the steady states. `steady_state` is that of the
    prior's median, and `folds` are the turning points of the `branches` through it.

    `holding` and `recovery` are absent where no limit could stand in their way. So they are if the
    disturbances have no values, and `limits_unchecked` then has the remedy.
    """

    case: str
    states: int
    parameters: list[str]
    inputs: list[str]
    outputs: list[str]
    disturbances: list[str]
    mesh: dict[str, object]
    eigenvalues: list[list[float]]
    eigenvalues_rough: bool
    period: float
    steady_state: SteadyFindings
    no_steady_state: Share
    branches: list[Course]
    folds: list[Fold]
    folds_without_control: list[Fold]
    likelihood_route: str
    growth_rate: list[float]
    reduction: dict[str, float]
    spill_over: list[dict[str, object]]
    stabilizable: bool
    detectable: bool
    problems: list[str]
    warnings: list[str]
    controller: ControllerFindings
    holding: HoldingFindings
    recovery: RecoveryFindings
    limits_unchecked: str


def check(case: Case, comm: Communicator | None = None) -> Findings:
    """Return what `dtwin check --json` prints. The ranks of `comm` share the work."""
    report = _report(case, comm)
    notes = case.model.notes.values() if "likelihood_route" in report else ()
    return cast(Findings, report | {"warnings": [*case.system.notes, *notes]})


def _report(case: Case, comm: Communicator | None) -> dict[str, Any]:
    system, ranks = case.system, Ranks(comm)
    steady = steady_report(case, ranks) if system.nonlinear else None
    model, unbuilt = _built(case, comm, steady)
    if steady:
        probes, rates = over_prior(case, model, steady, ranks)
    elif model:
        probes, rates = _linear_probes(model)
    small = None
    if model and model.basis and len(probes) and (probes[0] == system.parameters.median()).all():
        small = rates[0]
    linear = steady.tangent if steady else system
    spectrum, problems = ranks.from_root(lambda: _eigenvalues(linear, small))
    report = _outline(case) | spectrum
    if steady:
        report, problems = report | steady.findings, steady.problems + problems
    if model is None:
        return report | {"problems": problems + unbuilt}

    report["likelihood_route"] = model.route.description
    spurious = []
    if model.basis:
        report["reduction"] = {"states": model.small.states, "validation_error": model.basis.error}
        spurious = _spurious_growth(model, small, report["eigenvalues"])
        problems += spurious
    if period := system.period:
        factors = [1 + period * rate.astype(complex) for rate in rates]
        rates = [np.log(np.where(f == 0, 1e-300, f)) / period for f in factors]
    designer = Designer(model, case.control, Notes())
    if rates:
        growth = np.array([rate.real.max() for rate in rates])
        report["growth_rate"] = [growth.min(), growth.max()]
        problems += _blind_observer(case, growth)
        if model.basis and system.inputs:
            report["spill_over"], spilling = _spill_over(designer, ranks)
            problems += spilling
        verdicts, faults = _reach_and_sight(designer, probes)
        report, problems = report | verdicts, problems + faults
    problems += _sampling_problems(case, model, rates)
    growing = not spurious and any(rate.real.max() > 0 for rate in rates)
    limits, beyond = limit_report(case, designer, steady, ranks, growing=growing)
    return report | {"problems": problems + beyond, **limits}


def _outline(case: Case) -> dict[str, Any]:
    system = case.system
    report: dict[str, Any] = {
        "case": case.name,
        "states": system.states,
        "parameters": list(system.parameters.names),
        "inputs": list(system.inputs),
        "outputs": list(system.outputs),
        "disturbances": list(system.disturbances),
    }
    if field := system.field:
        mesh = {
            "dimension": field.dimension,
            "cells": len(field.cell_types),
            "measure": field.measure,
        }
        bounds = np.column_stack([field.points.min(axis=0), field.points.max(axis=0)])
        report["mesh"] = mesh | {
            "bounds": bounds[: field.dimension].tolist(),
            "regions": dict(field.regions),
        }
    if system.period:
        report["period"] = system.period
    return report


def _built(
    case: Case, comm: Communicator | None, steady: SteadyReport | None
) -> tuple[Model | None, list[str]]:
    """What is known of the steady states may be just what explains a failure, so keep it."""
    if case.time.step is None:
        return None, ["time.step is not set: only `fit` can use this case."]
    try:
        if case.plant:
            case.simulated_plant()
        return case.build_model(comm), []
    except (InputError, NumericalError) as error:
        if steady is None or (steady.steady and isinstance(error, InputError)):
            raise
        return None, [f"The case cannot be run: {str(error).rstrip('.')}."]


def _linear_probes(model: Model) -> tuple[Array, list[Array]]:
    """Return the median and other parameters at which the small model is defined, and its rates."""
    parameters = model.system.parameters
    probes = np.vstack([parameters.median(), parameters.probes(32)[-64:]])
    probes = probes[[model.small.evaluate(probe[None]).finite for probe in probes]]
    return probes, [np.linalg.eigvals(model.small.evaluate(p[None]).A[0]) for p in probes]


def _reach_and_sight(designer: Designer, probes: Array) -> tuple[dict[str, bool], list[str]]:
    system, report, problems = designer.model.system, {}, []
    for key, device in (
        ("stabilizable", "inputs cannot reach"),
        ("detectable", "sensors cannot see"),
    ):
        fault = _worst_mode(designer, probes, seen=key == "detectable")
        report[key] = fault is None
        if fault and (system.inputs or key == "detectable"):
            where, mode, share = fault
            extent = f"{share:.0%} of the points tried" if share > 0.1 else "near this value only"
            problems.append(
                f"Not {key.replace('z', 's')} at {system.parameters.describe(where)} ({extent}): "
                f"the {device} {mode}."
            )
    return report, problems


def _eigenvalues(system: System | None, hints: Array | None) -> tuple[dict[str, Any], list[str]]:
    """Return the leading ones at the prior's median, or the reason why there are none."""
    if system is None:
        return {"eigenvalues": []}, []
    median = system.parameters.median()
    try:
        values = leading_eigenvalues(system, median, hints)
        rough = moved_by_round_off(system, median, values)
    except NumericalError as error:
        return {"eigenvalues": []}, [f"No eigenvalues were found at the prior's median: {error}."]
    pairs = [[value.real, value.imag] for value in values.tolist()]
    return {"eigenvalues": pairs, "eigenvalues_rough": rough}, []


def _spurious_growth(
    model: Model, small: Array | None, eigenvalues: list[list[float]]
) -> list[str]:
    """A projection can make up a growing mode, which the twin would then fight."""
    if not eigenvalues or small is None:
        return []
    reduced, full = small.real.max(), eigenvalues[0][0]
    if (reduced - max(full, 0.0)) * model.step * model.workload.samples < _SPURIOUS:
        return []
    return [
        f"The reduced model has a growth rate of {reduced:.4g} at the prior's median, and the full "
        f"one of {full:.4g}. Do not trust it: lower reduction.tolerance, or set it to 0."
    ]


def _blind_observer(case: Case, growth: Array) -> list[str]:
    system = case.system
    certain = system.initial_covariance.zero and system.process_covariance.zero
    if not (certain and system.inputs and case.control.observer == "kalman"):
        return []
    if not growth.max() * (case.time.step or 0.0) > _LOST:
        return []
    return [
        "The plant may be unstable, but with a certain initial state and no process noise the "
        "sensors never correct the twin's state, so any error grows: give initial.variance or "
        "noise.process_variance."
    ]


def _spill_over(designer: Designer, ranks: Ranks) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the loops' spectral radii at the median and across the prior, and the worst case."""
    model, parameters = designer.model, designer.model.system.parameters
    points = [parameters.median()]
    if len(parameters):
        points += list(parameters.sample(_SPILL_OVER_DRAWS, np.random.default_rng(0)))
    try:
        loops = [radii for radii in ranks.map(lambda at: loop_radii(designer, at), points) if radii]
    except (InputError, NumericalError) as error:
        return [], [f"The loop was not checked for spill-over: {error}"]
    entries = [
        {
            "parameters": dict(zip(parameters.names, radii.parameters.tolist(), strict=True)),
            "reduced_radius": radii.reduced,
            "full_radius": radii.full,
            "spills": radii.spills,
        }
        for radii in loops
    ]
    worst = max((radii for radii in loops if radii.spills), key=lambda r: r.full, default=None)
    return entries, [describe_spill_over(model, worst)] if worst else []


def _worst_mode(
    designer: Designer, probes: Array, *, seen: bool
) -> tuple[Array, str, float] | None:
    """Search the prior for a mode that does not decay and is out of reach, or out of sight."""
    from scipy.optimize import minimize_scalar  # slow to import

    def weakest(parameters: Array) -> tuple[float, complex, Array]:
        sampled = designer.sampled(parameters, "exact")
        A, B = (sampled.A.T, sampled.C.T) if seen else (sampled.A, sampled.B)
        found: list[tuple[float, complex, Array]] = [(1.0, 0j, np.empty(0))]
        for eigenvalue in np.linalg.eigvals(A) if np.isfinite(A).all() else []:
            if abs(eigenvalue) > 0.9 and eigenvalue.imag >= 0:
                margin, shape = reach(A, B, eigenvalue)
                found.append((max(margin, 10 * (1 - abs(eigenvalue))), eigenvalue, shape))
        return min(found, key=lambda entry: entry[0])

    margins = np.array([weakest(probe)[0] for probe in probes])
    point = probes[
        np.argmax(margins < _LOST) if margins.min() < _LOST else np.argmin(margins)
    ].copy()
    for axis in range(min(len(point), 6) if margins.min() >= _LOST else 0):
        # Such values are often isolated, so look between the neighbouring probes.
        def along(offset: float, axis: int = axis) -> float:
            return weakest(point + offset * np.eye(len(point))[axis])[0]

        offsets = probes[:, axis] - point[axis]
        width = np.ptp(offsets) / 8
        bounds = max(offsets.min(), -width), min(offsets.max(), width)
        best = minimize_scalar(
            along, bounds=bounds, method="bounded", options={"xatol": 1e-9 * width}
        )
        point[axis] += best.x if best.fun < along(0.0) else 0.0
    margin, eigenvalue, shape = weakest(point)
    if margin >= _LOST:
        return None
    return point, _describe_mode(designer.model, eigenvalue, shape), float(np.mean(margins < _LOST))


def _describe_mode(model: Model, eigenvalue: complex, shape: Array) -> str:
    rate = np.round(np.log(complex(eigenvalue)), 7) / model.step + 0.0
    text = f"the mode with eigenvalue {rate.real:.4g}" + (
        f" ± {abs(rate.imag):.4g}i" if rate.imag else ""
    )
    sizes, field = np.abs(model.lifting @ shape[: model.small.states]), model.system.field
    if field:
        values = np.append(field.free, field.free[field.velocities])
        place = field.places[values[np.argmax(sizes)]]
        return f"{text}, which is largest at {place[: field.dimension].round(6).tolist()}"
    largest = np.flatnonzero(sizes > 0.3 * sizes.max())[:6] + 1
    return f"{text}, mainly in state(s) {', '.join(map(str, largest))}"


def _sampling_problems(case: Case, model: Model, rates: list[Array]) -> list[str]:
    per_step, problems = np.concatenate(rates or [np.zeros(1)]) * model.step, []
    if per_step.real.max() > 2:
        factor = np.exp(min(per_step.real.max(), 200))
        problems.append(f"A mode can grow {factor:.3g}-fold between two samples: lower time.step.")
    if np.any((np.abs(per_step.imag) > np.pi * (1 + 1e-9)) & (per_step.real > -0.5)):
        problems.append(
            "A lightly damped mode oscillates faster than the samples resolve: lower time.step."
        )
    schemes = {case.time.scheme, case.control.scheme}
    if "euler" in schemes and np.any((np.abs(1 + per_step) > 1) & (per_step.real < 0)):
        problems.append(
            'Forward Euler makes a stable mode unstable at this time.step: use "exact".'
        )
    if "crank-nicolson" in schemes and per_step.real.min() < -20:
        problems.append('Crank-Nicolson makes stiff modes ring at this time.step: use "exact".')
    if len(case.control.setpoint) > len(case.system.inputs):
        problems.append(
            "There are more set points than inputs: they are met in the least-squares sense."
        )
    if case.plant and case.plant.parameters is not None and case.plant.system is None:
        truth = case.plant.truth(case.system, 0)
        if not np.isfinite(case.system.parameters.log_density(truth[None]))[0]:
            problems.append("plant.parameters lies outside the prior, so the twin cannot learn it.")
    return problems
