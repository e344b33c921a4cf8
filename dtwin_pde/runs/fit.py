"""Learning from a recorded log."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.format_1 import current_learner
from dtwin_pde.core.sampling.learner import Learner, LearnerState
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.contents import Fields, Summary
from dtwin_pde.runs.result import Result, Rows, stored_updates, update_row
from dtwin_pde.runs.spikes import find_spikes
from dtwin_pde.runs.summary import coefficient_arrays, mesh_arrays, summarize
from dtwin_pde.storage import State, restored, stored
from dtwin_pde.systems.log import Log, checked_log


def fit(case: Case, log: Log, *, seed: int = 0, comm: Communicator | None = None) -> Result:
    """Return the posterior of the parameters given a log, with checks of how well it fits."""
    job = Fit(case, log, seed, comm)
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
        log: Log,
        seed: int,
        comm: Communicator | None,
        basis: ReducedBasis | None = None,
    ) -> None:
        self.case, self.seed, self.notes = case, seed, Notes()
        log = checked_log(case.system, case.time.step, log.z, log.u, log.d, log.time)
        silent = np.array(case.system.outputs)[np.isnan(log.z).all(axis=0)]
        if len(silent) == len(case.system.outputs):
            raise InputError("the log holds no measurement")
        if len(silent):
            self.notes.add("silent", f"The log holds no value of {', '.join(silent)}.")
        self.log, self._spikes = self._without_spikes(log)
        spacing = float(np.median(np.diff(log.time))) if len(log) > 1 else case.time.step or 1.0
        step = case.time.step or spacing
        if not step / 5 < spacing < 5 * step:
            self.notes.add(
                "spacing",
                f"The rows of the log are about {spacing:.3g} apart, but time.step is {step:g}. "
                "The log's own times are used: check that they are in the model's unit of time.",
            )
        samples = int(np.clip((log.time[-1] - log.time[0]) / step + 1.5, 2, limits.SAMPLES))
        sizes = (*np.abs(log.u).max(axis=0), 1.0, *np.abs(log.d).max(axis=0))
        workload = Workload(float(step), samples, tuple(map(float, sizes)))
        self.model = case.model_for(workload, comm, basis)
        self._ranks, self._record = Ranks(comm), self.model.record(self.log)
        whole = replace(case.inference, memory=limits.SAMPLES)  # the log is in memory anyway
        self._learner = Learner(self.model, whole, seed, self._ranks)
        self._updates = Rows()
        self._updates.append(**update_row(self.posterior, log.time[0]))
        self.total = len(log)

    @property
    def done(self) -> int:
        return self._learner.samples

    @property
    def posterior(self) -> Posterior:
        return self._learner.posterior

    def advance(self) -> None:
        every, done = self.case.time.update_every, self.done
        window = min(max(done // 8, 4), 2000) if isinstance(every, str) else every + (done == 0)
        # On a fixed schedule it repeats what a twin would have done; otherwise only the end counts.
        rows = self._record[done : done + window]
        posterior = self._learner.learn(rows, review=not isinstance(every, str))
        if self.done == self.total:
            posterior = self._learner.confirm()
        self._updates.append(**update_row(posterior, self.log.time[self.done - 1]))

    def result(self) -> Result:
        return self._ranks.from_root(self._result)

    def snapshot(self) -> State:
        return stored(_FitState(self._learner.snapshot(), self._updates.arrays()))

    def restore(self, state: State) -> None:
        fit = restored(_FitState, state | {"learner": current_learner(state["learner"])})
        self._learner.restore(fit.learner)
        self._updates = stored_updates(fit.updates)

    def _result(self) -> Result:
        posterior, field = self.posterior, self.case.system.field
        summary, series = summarize(
            self.case, self.model, self._record, posterior, self.seed, self.notes
        )
        summary = {"command": "fit", **summary, "spikes": self._spikes}
        fields: Fields | None = None
        if field:
            coefficients = coefficient_arrays(field, posterior, None)
            fields = {"mesh": mesh_arrays(field), "coefficients": coefficients}
        return Result(
            cast(Summary, summary), self.log, posterior, self._updates.arrays(), series, fields
        )

    def _without_spikes(self, log: Log) -> tuple[Log, list[dict[str, Any]]]:
        marks, names = find_spikes(log.z), self.case.system.outputs
        found = [
            {"output": names[i], "time": float(log.time[j]), "value": float(log.z[j, i])}
            for j, i in np.argwhere(marks)
        ]
        dropping = self.case.log.spikes == "drop"
        if found:
            listed = ", ".join(
                "{output} = {value:g} at time {time:g}".format(**s) for s in found[:5]
            )
            action = (
                "They were left out." if dropping else 'To leave them out, set log.spikes = "drop".'
            )
            self.notes.add(
                "spikes", f"The log has {len(found)} isolated spike(s): {listed}. {action}"
            )
        return replace(log, z=np.where(marks & dropping, np.nan, log.z)), found
