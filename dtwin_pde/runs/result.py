"""What a run or a fit leaves behind, in plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.runs import wording
from dtwin_pde.runs.contents import Fields, Summary
from dtwin_pde.runs.experiments import digest, end_to_end
from dtwin_pde.systems.log import Log

LEVELS = np.linspace(0.0, 1.0, 101).clip(0.001, 0.999)
"""The probabilities of the quantiles that are kept after each update."""


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `run` or `fit`.

    Attributes:
        summary: the content of summary.json.
        log: the samples, in the form that `fit` reads; of several logs, one after another.
        posterior: the final one.
        updates: one row for the prior and one for each update: time, mean, std, estimate,
            log_evidence, mean_error, log_evidence_error, quantiles (updates, 101, p) and, for a
            run, stabilizing.
        series: one row for each sample: predicted, simulated, innovations; for a run also norm,
            twin_norm, uncontrolled_norm, outputs, twin_outputs, uncontrolled_outputs and, for a
            small ODE, states, twin_states and uncontrolled_states; for a second-order system,
            energy and uncontrolled_energy; for a plant whose parameters vary, truth; for a
            nonlinear plant with a steady state to hold, deviation, uncontrolled_deviation and
            steady_inputs; with a schedule, setpoint. With limits on outputs or the field,
            limit_value has a column for each of the summary's `limits`; under predictive control so
            have the twin's limit_estimate, limit_low, limit_high, limit_margin and
            limit_holds_back, and planned says whether it had a plan.
        fields: for a PDE, the mesh, frames of the fields and the coefficients.
        validation: for each log that was held out: time, z, the rows that were fitted and that
            gave the start, and one_step and free_simulation, each the mean and the 90% band.
    """

    summary: Summary
    log: Log
    posterior: Posterior
    updates: dict[str, Array]
    series: dict[str, Array]
    fields: Fields | None = None
    validation: Sequence[dict[str, Array]] = ()

    @property
    def experiments(self) -> list[slice]:
        """The rows of each log."""
        lengths = [entry["samples"] for entry in self.summary.get("logs", [])] or [len(self.log)]
        return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]

    @property
    def timeline(self) -> Array:
        """The time of each sample, with the experiments end to end as in `updates`."""
        return end_to_end([self.log.time[rows] for rows in self.experiments])

    @property
    def digests(self) -> list[str]:
        """One for the measurements of each log that the posterior has learnt from itself."""
        return [digest(self.log.z[: self.posterior.samples][rows]) for rows in self.experiments]

    def with_sources(self, prior: Posterior | None) -> "Result":
        sources = (*(prior.sources if prior else ()), *self.digests)
        return replace(self, posterior=replace(self.posterior, sources=sources))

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
