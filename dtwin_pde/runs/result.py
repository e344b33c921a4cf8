"""What a run or a fit leaves behind, in plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.runs import wording
from dtwin_pde.runs.contents import Fields, Summary
from dtwin_pde.systems.log import Log

LEVELS = np.linspace(0.0, 1.0, 101).clip(0.001, 0.999)
"""The probabilities of the quantiles that are kept after each update."""


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `run` or `fit`.

    Attributes:
        summary: the content of summary.json.
        log: the samples, in the form that `fit` reads.
        posterior: the final one.
        updates: one row for the prior and one for each update: time, mean, std, estimate,
            log_evidence, mean_error, log_evidence_error, quantiles (updates, 101, p) and, for a
            run, stabilizing.
        series: one row for each sample: predicted and simulated outputs; for a run also norm,
            twin_norm, uncontrolled_norm, outputs, twin_outputs, uncontrolled_outputs and, for a
            small ODE, states, twin_states and uncontrolled_states; for a second-order system,
            energy and uncontrolled_energy.
        fields: for a PDE, the mesh, frames of the fields and the coefficients.
    """

    summary: Summary
    log: Log
    posterior: Posterior
    updates: dict[str, Array]
    series: dict[str, Array]
    fields: Fields | None = None

    def __str__(self) -> str:
        lines = [
            f"{name} = {mean} ± {std}" for name, mean, std, *_ in wording.estimates(self.summary)[1]
        ]
        return "\n".join([*lines, *wording.findings(self.summary)])


class Rows:
    """Named columns that grow by one row at a time."""

    def __init__(self, arrays: dict[str, Array] | None = None) -> None:
        self._columns = {name: list(array) for name, array in (arrays or {}).items()}

    def append(self, **row: Any) -> None:
        for name, value in row.items():
            self._columns.setdefault(name, []).append(value)

    def __getitem__(self, name: str) -> list[Any]:
        return self._columns[name]

    def arrays(self) -> dict[str, Array]:
        return {name: np.array(column) for name, column in self._columns.items()}


def update_row(posterior: Posterior, time: float) -> dict[str, Any]:
    return {
        "time": time,
        "mean": posterior.mean,
        "std": posterior.std,
        "estimate": posterior.estimate,
        "log_evidence": posterior.log_evidence,
        "quantiles": posterior.quantile(LEVELS),
        "mean_error": posterior.mean_error,
        "log_evidence_error": posterior.log_evidence_error,
    }


def stored_updates(arrays: dict[str, Array]) -> Rows:
    """Return the updates of a checkpoint. Format 1 did not know their errors."""
    unknown = {
        f"{key}_error": np.full_like(arrays[key], np.nan) for key in ("mean", "log_evidence")
    }
    return Rows(unknown | arrays)
