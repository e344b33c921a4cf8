"""The closed loop: a twin against a simulated plant, beside the same plant without control."""

from dataclasses import asdict, dataclass
from typing import cast

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.core.format_1 import named
from dtwin_pde.core.twin import Twin
from dtwin_pde.discretization.integrator import BlowUpError
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.errors import InputError, NumericalError
from dtwin_pde.plants.simulated import PlantState
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.contents import Summary
from dtwin_pde.runs.divergence import likely_cause
from dtwin_pde.runs.holding import Held
from dtwin_pde.runs.limit_counts import LimitWatch
from dtwin_pde.runs.limit_verdict import limit_entries
from dtwin_pde.runs.recording import Recording, courses
from dtwin_pde.runs.result import Result, Rows, stored_updates, update_row
from dtwin_pde.runs.summary import (
    alarm_entries,
    alarm_warnings,
    modelled_outputs,
    summarize,
)
from dtwin_pde.runs.uncontrolled import Ending, Uncontrolled
from dtwin_pde.runs.verdict import OVERFLOW, STOP_AT_GROWTH, diverging, judge
from dtwin_pde.storage import State, restored, stored
from dtwin_pde.systems.log import Log

_VISIBLE = 100.0  # standard deviations of the noise


def run(case: Case, *, seed: int = 0, comm: Communicator | None = None) -> Result:
    """Run the closed loop to `time.end`. If it diverges, it stops early and the summary says so."""
    job = Run(case, seed, comm)
    while job.done < job.total:
        job.advance()
    return job.result()


def planned_samples(case: Case) -> int:
    if case.time.samples is None:
        raise InputError("a simulation needs time.step and time.end")
    return case.time.samples


@dataclass(frozen=True)
class _RunState:
    twin: State
    plant: PlantState
    uncontrolled: PlantState
    samples: dict[str, Array]
    updates: dict[str, Array]
    frames: dict[str, Array]
    done: int
    total: int
    peak: float
    failure: str
    used: Record | None = None
    held: Held | None = None
    ending: Ending | None = None
    uncontrolled_ending: Ending | None = None


def _from_format_1(state: State) -> State:
    plants = named("plant uncontrolled", state["plants"])
    return {
        "twin": state["twin"],
        **{key: named("sample state", plant) for key, plant in plants.items()},
        **named("samples updates frames", state["rows"]),
        **named("done total peak failure", state["progress"]),
    }


class Run:
    """A run that advances by one sample at a time, and can be stored in between.

    Every rank simulates the same plant, so measurements need not be sent.
    """

    def __init__(
        self, case: Case, seed: int, comm: Communicator | None, basis: ReducedBasis | None = None
    ) -> None:
        self.case, self.seed, self._ranks = case, seed, Ranks(comm)
        self.total, self.done = planned_samples(case), 0
        self._plant = case.simulated_plant(seed)
        self._limits = LimitWatch(case, self._plant)
        nonlinear = self._plant.system.nonlinear
        resting = case.operation.inputs if nonlinear else np.zeros(len(case.system.inputs))
        self._uncontrolled = Uncontrolled(self._plant, resting)
        self.model = case.build_model(comm, basis)
        settings = case.inference, case.control, case.probing
        self._twin = Twin(self.model, *settings, seed=seed, comm=comm)
        self._recording = Recording(case, self._twin, self._plant, self._uncontrolled, self.total)
        self._updates = Rows()
        self._ending: Ending | None = None
        self._used: list[Sample] = []
        self._peak, self._failure = 0.0, ""
        # From rest, the answer to a change that is seen coming grows like an instability.
        control = case.control
        self._anticipates = control.method == "mpc" and bool(control.schedule or control.forecast)
        self._updates.append(**update_row(self._twin.posterior, 0.0), stabilizing=np.nan)

    def advance(self) -> None:
        twin, plant = self._twin, self._plant
        posterior, z, norm = twin.posterior, plant.measure(), plant.norm
        try:
            u = twin.step(z, d=plant.d)
            limits = self._limits.row(twin, plant)
            if self.done + 1 == self.total:
                twin.confirm()
        except NumericalError as error:
            if not self.done:
                raise
            self._failure, self.total = str(error), self.done
            return
        if twin.posterior is not posterior:
            stabilizing = twin.stabilizing_probability()
            self._updates.append(**update_row(twin.posterior, plant.time), stabilizing=stabilizing)
        self._recording.record(z, u, norm, last=self.done + 1 == self.total)
        self._recording.samples.append(**limits)
        twin.record_last(self._used)
        self.done += 1
        if norm > 2 * self._peak and not self._anticipates:
            self._peak = norm
            # Until the sensors can see it, a state may be growing to the loop's noise floor.
            growth = STOP_AT_GROWTH if plant.signal > _VISIBLE else STOP_AT_GROWTH**4
            if diverging(np.array(self._recording.samples["norm"]), growth):
                self._failure, self.total = "The run was stopped early.", self.done
        if self.done < self.total:
            try:
                plant.advance(u)
            except BlowUpError as error:
                self._failure, self.total, self._ending = str(error), self.done, Ending.of(error)
                self._recording.end_early()
                return
            if not max(plant.norm, np.abs(plant.outputs).max()) < OVERFLOW / 10:
                self._failure, self.total = "The state of the plant overflowed.", self.done
            self._uncontrolled.advance()

    def result(self) -> Result:
        return self._ranks.from_root(self._result)

    def snapshot(self) -> State:
        state = _RunState(
            twin=self._twin.snapshot(),
            plant=self._plant.snapshot(),
            uncontrolled=self._uncontrolled.plant.snapshot(),
            samples=self._recording.samples.arrays(),
            updates=self._updates.arrays(),
            frames=self._recording.frames.arrays(),
            done=self.done,
            total=self.total,
            peak=self._peak,
            failure=self._failure,
            used=Record.of_samples(self._used) if self._used else None,
            held=self._recording.held,
            ending=self._ending,
            uncontrolled_ending=self._uncontrolled.ending,
        )
        return stored(state)

    def restore(self, state: State) -> None:
        run = restored(_RunState, _from_format_1(state) if "rows" in state else state)
        self._twin.restore(run.twin)
        self._plant.restore(run.plant)
        self._uncontrolled.plant.restore(run.uncontrolled)
        self._uncontrolled.ending = run.uncontrolled_ending
        self._recording.held, self._ending = run.held, run.ending
        self._recording.samples = Rows(run.samples)
        self._updates = stored_updates(run.updates)
        self._recording.frames = Rows(run.frames)
        self.done, self.total = run.done, run.total
        self._peak = run.peak
        self._failure = run.failure
        if run.done and not run.used:  # earlier formats used every reading
            self._used = list(self.model.record(_log_of(dict(run.samples)), held=True))
        else:
            self._used = list(run.used or ())

    def _result(self) -> Result:
        case, twin, plant = self.case, self._twin, self._plant
        series, updates = self._recording.samples.arrays(), self._updates.arrays()
        log, record = _log_of(series), Record.of_samples(self._used)
        norms, model, ending = series["norm"], twin.model, self._uncontrolled.ending
        sizes, efforts = series.get("deviation", norms), log.u - series.get("steady_inputs", 0.0)
        outcome = (
            "diverged" if self._failure else judge(case, twin, plant, *courses(series, ending))
        )
        if plant.memory and plant.memory.chattered is not None:
            twin.notes.add(
                "chatter",
                f"From time {plant.memory.chattered:g}, a switch in the plant's rates went back "
                "and forth without end, as at sticking friction. The simulation averages over "
                "that, to about 1% of the motion in a step. To keep time.tolerance, smooth the "
                "switch: tanh(x / width) for sign(x).",
            )
        learner = twin.updater.learning.learner
        outputs = (
            None if outcome == "diverged" else modelled_outputs(learner, record, log.time, updates)
        )
        summary = summarize(case, learner, record, outputs, twin.notes)
        limits, broken = limit_entries(case, twin, self._limits, series, log.time)
        summary["warnings"] = [*broken, *summary["warnings"], *alarm_warnings(twin)]
        stabilizing = updates["stabilizing"][-1]
        figures = {
            "command": "run",
            "verdict": outcome,
            "initial_norm": norms[0],
            "final_norm": norms[-1],
            "uncontrolled_final_norm": _last_known(series["uncontrolled_norm"]),
            "cost": model.step * (sizes @ sizes + (efforts**2).sum()),
            "stabilizing_probability": None if np.isnan(stabilizing) else stabilizing,
            "truth": dict(zip(plant.system.parameters.names, plant.truth, strict=True)),
            "setpoint": dict(case.control.setpoint),
            **limits,
            **alarm_entries(twin),
        }
        for key in (key for key in ("energy", "deviation") if key in series):
            figures[f"initial_{key}"], figures[f"final_{key}"] = series[key][[0, -1]]
            figures[f"uncontrolled_final_{key}"] = _last_known(series[f"uncontrolled_{key}"])
        for name, end in (("ending", self._ending), ("uncontrolled_ending", ending)):
            if end:
                figures[name] = asdict(end)
        if outcome == "diverged":
            figures["diagnosis"] = self._diagnosis(log, norms, stabilizing)
        result = Result(
            cast(Summary, figures | summary),
            log,
            twin.posterior,
            updates,
            series | (outputs._asdict() if outputs else {}),
            self._recording.fields(),
        )
        return result.with_sources(case.inference.prior)

    def _diagnosis(self, log: Log, norms: Array, stabilizing: float) -> str:
        cause = likely_cause(self.case, self._twin, log, len(self._updates["time"]), stabilizing)
        if self._ending:  # a rate that is undefined is a fault of the model, not of the control
            return self._failure + f" {cause}" * (self._ending.kind == "blow-up")
        growth = f"The norm went from {norms[0]:.3g} to {norms[-1]:.3g} by time {log.time[-1]:g}."
        return " ".join(filter(None, [growth, self._failure, cause]))


def _log_of(series: dict[str, Array]) -> Log:
    """Take the log's columns out of the series."""
    return Log(series.pop("time"), series.pop("z"), series.pop("u"), series.pop("d"))


def _last_known(series: Array) -> float:
    return series[~np.isnan(series)][-1]
