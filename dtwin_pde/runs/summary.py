"""The parts of a result that a run and a fit share."""

from importlib import metadata
from typing import Any, cast

import numpy as np

from dtwin_pde import __version__
from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.sampling.doubts import note_doubts, prior_conflicts
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.errors import Notes
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.contents import Mesh
from dtwin_pde.runs.diagnostics import assess_fit, assess_learning, assess_numerics
from dtwin_pde.systems.field import Field

_COEFFICIENT_DRAWS = 200


def summarize(
    case: Case,
    model: Model,
    record: Record,
    posterior: Posterior,
    seed: int,
    notes: Notes,
    *,
    assess: bool = True,
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the summary, and the outputs of the model at the estimate."""
    system = case.system
    summary: dict[str, Any] = {
        "case": case.name,
        "seed": seed,
        "samples": len(record),
        **posterior_entries(posterior),
        "estimate": dict(zip(posterior.names, posterior.estimate.tolist(), strict=True)),
        "prior_conflicts": prior_conflicts(posterior, system.parameters),
        "inputs": list(system.inputs),
        "outputs": list(system.outputs),
        "disturbances": list(system.disturbances),
        "states": system.states,
    }
    series: dict[str, Array] = {}
    note_doubts(posterior, system.parameters, notes, final=True)
    summary |= assess_numerics(model, record[: max(posterior.samples, 1)], posterior, notes)
    if assess:
        quality, series = assess_fit(model, record, posterior.estimate, notes)
        summary |= quality | assess_learning(posterior, system.parameters, notes)
    summary["warnings"] = [*system.notes, *model.notes.values(), *notes.values()]
    summary["versions"] = _versions(pde=system.field is not None)
    summary["settings"] = case.source
    return summary, series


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


def mesh_arrays(field: Field) -> Mesh:
    return cast(Mesh, {name: getattr(field, name) for name in Mesh.__annotations__})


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
