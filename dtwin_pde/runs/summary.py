"""The parts of a result that a run and a fit share."""

from dataclasses import asdict
from importlib import metadata
from typing import Any

import numpy as np

from dtwin_pde import __version__
from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.sampling.doubts import note_doubts, note_inheritance, prior_conflicts
from dtwin_pde.core.sampling.learner import Learner
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.core.twin import Twin
from dtwin_pde.errors import Notes
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.diagnostics import assess_fit, assess_learning, assess_numerics
from dtwin_pde.runs.replay import Replay, replay
from dtwin_pde.systems.field import Field

_COEFFICIENT_DRAWS = 200
_WARNED_ALARMS = 10


def summarize(
    case: Case, learner: Learner, record: Record, outputs: Replay | None, notes: Notes
) -> dict[str, Any]:
    """Return the summary. Without the model's `outputs`, it does not judge the fit."""
    system, model, posterior = case.system, learner.model, learner.posterior
    summary: dict[str, Any] = {
        "case": case.name,
        "seed": learner.seed,
        "samples": len(record),
        **posterior_entries(posterior),
        "estimate": dict(zip(posterior.names, posterior.estimate.tolist(), strict=True)),
        "prior_conflicts": prior_conflicts(posterior, system.parameters),
        "inputs": list(system.inputs),
        "outputs": list(system.outputs),
        "disturbances": list(system.disturbances),
        "states": system.states,
        "drifting": [posterior.names[j] for j in system.drift.columns],
    }
    note_doubts(posterior, system.parameters, notes, final=True)
    note_inheritance(posterior, learner.inherited, system.drift.columns, notes)
    summary |= assess_numerics(learner, record, notes)
    if outputs:
        summary |= assess_fit(record, outputs, system.outputs, notes, summary.get("likelihood"))
        summary |= assess_learning(posterior, system.parameters, notes)
    summary["warnings"] = [*system.notes, *model.notes.values(), *notes.values()]
    summary["versions"] = _versions(pde=system.field is not None)
    summary["settings"] = case.source
    return summary


def modelled_outputs(
    learner: Learner, record: Record, times: Array, updates: dict[str, Array]
) -> Replay:
    """Return the outputs at the last estimate or, with drift, at that of each update."""
    estimates = [(len(record), learner.posterior.estimate)]
    if learner.model.system.drift and len(updates["time"]) > 1:
        ends = np.searchsorted(times, updates["time"][1:], side="right")
        estimates = list(zip(ends.tolist(), updates["estimate"][1:], strict=True))
    return replay(learner.model, record, estimates)


def alarm_entries(twin: Twin) -> dict[str, Any]:
    return {"alarms": list(map(asdict, twin.alarm_history)), "alarm_count": twin.alarm_count}


def alarm_warnings(twin: Twin) -> list[str]:
    """Return a line for the first alarm of each kind and subject."""
    firsts = {(alarm.kind, alarm.subject): alarm for alarm in reversed(twin.alarm_history)}
    alarms = sorted((a for a in firsts.values() if a.kind != "prior"), key=lambda a: a.raised)
    return [f"At time {alarm.raised:g}: {alarm}" for alarm in alarms[:_WARNED_ALARMS]]


def posterior_entries(posterior: Posterior) -> dict[str, Any]:
    """Return the moments and the evidence, with the sampler's own account of their accuracy."""
    return {
        "parameters": posterior.summary(),
        "log_evidence": posterior.log_evidence,
        "log_evidence_error": posterior.log_evidence_error,
        "sampler": {
            "converged": posterior.converged,
            "problem": posterior.problem,
            "particles": len(posterior.weights),
            "mean_error": dict(zip(posterior.names, posterior.mean_error.tolist(), strict=True)),
        },
    }


def coefficient_arrays(field: Field, posterior: Posterior, truth: Array | None) -> dict[str, Any]:
    """Return each uncertain coefficient's posterior mean, spread and 90% band, cell by cell."""
    draws, described = posterior.draws(_COEFFICIENT_DRAWS), {}
    for name, pieces in field.coefficients.items():
        keys = ["mean", "std", "q05", "q95"] + ([] if truth is None else ["truth"])
        table = np.zeros((len(keys), len(field.cell_types)))
        for cells, coefficient in pieces:
            for chunk in np.array_split(np.arange(len(cells)), 1 + len(cells) // 20_000):
                here = coefficient.at_points(chunk)
                values = here(draws)
                if (values == values[:, :1]).all():
                    values = values[:, :1]
                rows = [
                    values.mean(axis=0),
                    values.std(axis=0),
                    *np.quantile(values, [0.05, 0.95], 0),
                ]
                table[:4, cells[chunk]] = rows
                if truth is not None:
                    table[4, cells[chunk]] = here(truth[None])[0]
        described[name] = dict(zip(keys, table, strict=True))
    return described


def _versions(*, pde: bool) -> dict[str, str]:
    versions = {"dtwin_pde": __version__}
    for package in ("numpy", "scipy", "numba", *(["fenics-basix"] if pde else [])):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions
