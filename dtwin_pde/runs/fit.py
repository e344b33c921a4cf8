"""Learning from a recorded log."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.format_1 import current_learner
from dtwin_pde.core.sampling.drift_learner import learner_for
from dtwin_pde.core.sampling.learner import LearnerState
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.errors import Notes
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.runs import wording
from dtwin_pde.runs.bad_readings import describe_bad_readings, find_bad_readings, worth_screening
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.contents import Fields, Summary
from dtwin_pde.runs.experiments import (
    Logs,
    check_together,
    checked_logs,
    end_to_end,
    joined,
    signals_of,
    split_off,
    workload_of,
)
from dtwin_pde.runs.frames import mesh_arrays
from dtwin_pde.runs.input_timing import timing_advice
from dtwin_pde.runs.result import Result, Rows, stored_updates, update_row
from dtwin_pde.runs.summary import coefficient_arrays, modelled_outputs, summarize
from dtwin_pde.runs.validation import validate
from dtwin_pde.storage import State, restored, stored

_MOST_UPDATES = 5000  # with drift, each is a point of the parameters' path


def fit(
    case: Case,
    log: Logs,
    *,
    seed: int = 0,
    comm: Communicator | None = None,
    validate: Logs = (),
    hold_out: float = 0.0,
) -> Result:
    """Return the posterior of the parameters given a log, with checks of how well it fits.

    Several logs are experiments that share the parameters, each with its own initial state. The
    logs in `validate` are not fitted, but predicted; so is the share `hold_out` of each log's end.
    """
    job = Fit(case, log, seed, comm, validate=validate, hold_out=hold_out)
    while job.done < job.total:
        job.advance()
    return job.result()


@dataclass(frozen=True)
class _FitState:
    learner: LearnerState
    updates: dict[str, Array]


class Fit:
    """A fit that advances by one update at a time, and can be stored in between."""

    def __init__(
        self,
        case: Case,
        log: Logs,
        seed: int,
        comm: Communicator | None,
        basis: ReducedBasis | None = None,
        validate: Logs = (),
        hold_out: float = 0.0,
    ) -> None:
        self.case, self.seed, self.notes, self._ranks = case, seed, Notes(), Ranks(comm)
        self._logs = checked_logs(case, log, self.notes)
        self._held_out = checked_logs(case, validate, self.notes, "validation log")
        self._fitted_rows = [0] * len(self._held_out)
        if hold_out:
            pairs = split_off(self._logs, hold_out)
            self._logs = [head for head, _ in pairs]
            self._held_out += [whole for _, whole in pairs]
            self._fitted_rows += map(len, self._logs)
        check_together(case, self._logs, self._held_out, self.notes)
        workload = workload_of(case, self._logs + self._held_out, self.notes)
        signals = signals_of(case, self._logs + self._held_out, workload.step)
        self.model = case.model_for(workload, comm, basis, signals, self._logs + self._held_out)
        self._record = self.model.framing.record(self._logs, case.time.inputs)
        for held_out in self._held_out:
            self.model.record(held_out)  # so that a bad one is refused before the work
        self.log, self._timeline = (
            joined(self._logs),
            end_to_end([each.time for each in self._logs]),
        )
        self._spikes: list[dict[str, Any]] | None = None
        if case.log.spikes == "drop":
            z = np.where(self._screen(self._ranks), np.nan, self.log.z)
            self.log, self._record = replace(self.log, z=z), replace(self._record, z=z)
        whole = replace(case.inference, memory=limits.SAMPLES)  # the log is in memory anyway
        self._learner = learner_for(self.model, whole, seed, self._ranks)
        self._updates = Rows()
        self._updates.append(**update_row(self.posterior, self._timeline[0]))
        self.total = len(self.log)

    @property
    def done(self) -> int:
        return self._learner.samples

    @property
    def posterior(self) -> Posterior:
        return self._learner.posterior

    def advance(self) -> None:
        every, done = self.case.time.update_every, self.done
        window = min(max(done // 8, 4), 2000) if isinstance(every, str) else every + (done == 0)
        if self.case.system.drift and isinstance(every, str):
            window = min(window, max(self._learner.patience, self.total // _MOST_UPDATES))
        # On a fixed schedule it repeats what a twin would have done; otherwise only the end counts.
        rows = self._record[done : done + window]
        posterior = self._learner.learn(rows, review=not isinstance(every, str))
        if self.done == self.total:
            posterior = self._learner.confirm()
        self._updates.append(**update_row(posterior, self._timeline[self.done - 1]))

    def result(self) -> Result:
        return self._ranks.from_root(self._result)

    def snapshot(self) -> State:
        return stored(_FitState(self._learner.snapshot(), self._updates.arrays()))

    def restore(self, state: State) -> None:
        fit = restored(_FitState, state | {"learner": current_learner(state["learner"])})
        self._learner.restore(fit.learner)
        self._updates = stored_updates(fit.updates)

    def _result(self) -> Result:
        case, posterior, updates = self.case, self.posterior, self._updates.arrays()
        outputs = modelled_outputs(self._learner, self._record, self._timeline, updates)
        if (
            self._spikes is None
            and case.inference.screening
            and worth_screening(outputs.innovations)
        ):
            self._screen(Ranks())
        tests = [
            validate(self.model, posterior, log, rows, self.notes)
            for log, rows in zip(self._held_out, self._fitted_rows, strict=True)
        ]
        summary: dict[str, Any] = {
            "command": "fit",
            **summarize(case, self._learner, self._record, outputs, self.notes),
            "spikes": self._spikes or [],
            "logs": [{"name": log.name, "samples": len(log)} for log in self._logs],
            "validation": [scores for scores, _ in tests],
        }
        if not wording.explains(summary):
            for topic, advice in timing_advice(case, self._logs).items():
                self.notes.add(topic, advice)
                summary["warnings"].append(advice)
        fields: Fields | None = None
        if field := case.system.field:
            coefficients = coefficient_arrays(field, posterior, None)
            fields = {"mesh": mesh_arrays(field, field.parts[0]), "coefficients": coefficients}
        validation = [series for _, series in tests]
        result = Result(
            cast(Summary, summary),
            self.log,
            posterior,
            updates,
            outputs._asdict(),
            fields,
            validation,
        )
        return result.with_sources(case.inference.prior)

    def _screen(self, ranks: Ranks) -> Array:
        case = self.case
        marks = find_bad_readings(self.model, self._record, case.inference, ranks)
        dropped = case.log.spikes == "drop"
        self._spikes = describe_bad_readings(
            marks, self._logs, case.system.outputs, self.notes, dropped=dropped
        )
        return marks
