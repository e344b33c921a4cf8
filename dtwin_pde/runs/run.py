"""The closed loop: a twin against a simulated plant, beside the same plant without control."""

import copy
from dataclasses import dataclass
from typing import cast

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.spill_over import spill_over_at
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.core.format_1 import named
from dtwin_pde.core.twin import Twin
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.errors import InputError, NumericalError
from dtwin_pde.plants.simulated import PlantState
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.contents import Fields, Summary
from dtwin_pde.runs.frames import comparable, frame, stored_frames
from dtwin_pde.runs.result import Result, Rows, stored_updates, update_row
from dtwin_pde.runs.summary import (
    alarm_entries,
    alarm_warnings,
    coefficient_arrays,
    modelled_outputs,
    summarize,
)
from dtwin_pde.runs.verdict import OVERFLOW, STOP_AT_GROWTH, Course, diverging, judge
from dtwin_pde.storage import State, restored, stored
from dtwin_pde.systems.log import Log

_FRAMES = 40
_STATES_KEPT = 12
_FAILURES = ("sensor", "actuator")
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
        self._uncontrolled = copy.copy(self._plant)
        self.model = case.build_model(comm, basis)
        settings = case.inference, case.control, case.probing
        self._twin = Twin(self.model, *settings, seed=seed, comm=comm)
        field, simulated = case.system.field, self._plant.system.field
        if field and simulated and not comparable(field, simulated):
            self._twin.notes.add(
                "frames",
                "The fields are not drawn: plant.system has other sub-spaces or components than "
                "the twin's system.",
            )
        self._samples, self._updates, self._frames = Rows(), Rows(), Rows()
        self._used: list[Sample] = []
        self._frame_every = -(-self.total // _FRAMES)
        self._peak, self._failure = 0.0, ""
        self._updates.append(**update_row(self._twin.posterior, 0.0), stabilizing=np.nan)

    def advance(self) -> None:
        twin, plant = self._twin, self._plant
        posterior, z, norm = twin.posterior, plant.measure(), plant.norm
        try:
            u = twin.step(z, d=plant.d)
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
        self._record(z, u, norm)
        twin.record_last(self._used)
        self.done += 1
        if norm > 2 * self._peak:
            self._peak = norm
            # Until the sensors can see it, a state may be growing to the loop's noise floor.
            growth = STOP_AT_GROWTH if plant.signal > _VISIBLE else STOP_AT_GROWTH**4
            if diverging(np.array(self._samples["norm"]), growth):
                self._failure, self.total = "The run was stopped early.", self.done
        if self.done < self.total:
            plant.advance(u)
            if not max(plant.norm, np.abs(plant.outputs).max()) < OVERFLOW / 10:
                self._failure, self.total = "The state of the plant overflowed.", self.done
            if self._samples["uncontrolled_norm"][-1] < OVERFLOW:
                self._uncontrolled.advance(np.zeros_like(u))

    def result(self) -> Result:
        return self._ranks.from_root(self._result)

    def snapshot(self) -> State:
        state = _RunState(
            twin=self._twin.snapshot(),
            plant=self._plant.snapshot(),
            uncontrolled=self._uncontrolled.snapshot(),
            samples=self._samples.arrays(),
            updates=self._updates.arrays(),
            frames=self._frames.arrays(),
            done=self.done,
            total=self.total,
            peak=self._peak,
            failure=self._failure,
            used=Record.of_samples(self._used) if self._used else None,
        )
        return stored(state)

    def restore(self, state: State) -> None:
        run = restored(_RunState, _from_format_1(state) if "rows" in state else state)
        self._twin.restore(run.twin)
        self._plant.restore(run.plant)
        self._uncontrolled.restore(run.uncontrolled)
        self._samples = Rows(run.samples)
        self._updates = stored_updates(run.updates)
        self._frames = Rows(run.frames)
        self.done, self.total = run.done, run.total
        self._peak = run.peak
        self._failure = run.failure
        if run.done and not run.used:  # earlier formats used every reading
            self._used = list(self.model.record(_log_of(dict(run.samples)), held=True))
        else:
            self._used = list(run.used or ())

    def _record(self, z: Array, u: Array, norm: float) -> None:
        twin, plant, free = self._twin, self._plant, self._uncontrolled
        field, simulated = self.case.system.field, plant.system.field
        state = twin.field_values if field else twin.state
        with np.errstate(all="ignore"):
            self._samples.append(
                time=plant.time,
                z=z,
                u=u,
                d=plant.d,
                norm=norm,
                twin_norm=np.sqrt(state @ (field.mass @ state if field else state)),
                uncontrolled_norm=np.fmin(free.norm, OVERFLOW),
                outputs=plant.outputs,
                twin_outputs=twin.outputs,
                uncontrolled_outputs=free.outputs,
            )
            if plant.varies:
                self._samples.append(truth=plant.truth)
            if plant.system.second_order:
                energies = [np.fmin(each.size, OVERFLOW) ** 2 / 2 for each in (plant, free)]
                self._samples.append(energy=energies[0], uncontrolled_energy=energies[1])
        if field and simulated:
            due = self.done % self._frame_every == 0 or self.done + 1 == self.total
            if due and comparable(field, simulated):
                self._frames.append(
                    time=plant.time,
                    plant=frame(simulated, simulated.values(plant.state, plant.acting)),
                    twin=frame(field, state),
                )
        elif not field and len(state) == len(plant.state) <= _STATES_KEPT:
            self._samples.append(
                states=plant.state, twin_states=state, uncontrolled_states=free.state
            )

    def _result(self) -> Result:
        case, twin, plant = self.case, self._twin, self._plant
        series, updates = self._samples.arrays(), self._updates.arrays()
        log, record = _log_of(series), Record.of_samples(self._used)
        norms, model = series["norm"], twin.model
        outcome = "diverged" if self._failure else judge(case, twin, plant, *_courses(series))
        learner = twin.updater.learning.learner
        outputs = (
            None if outcome == "diverged" else modelled_outputs(learner, record, log.time, updates)
        )
        summary = summarize(case, learner, record, outputs, twin.notes)
        summary["warnings"] += alarm_warnings(twin)
        stabilizing = updates["stabilizing"][-1]
        figures = {
            "command": "run",
            "verdict": outcome,
            "initial_norm": norms[0],
            "final_norm": norms[-1],
            "uncontrolled_final_norm": series["uncontrolled_norm"][-1],
            "cost": model.step * (norms @ norms + (log.u**2).sum()),
            "stabilizing_probability": None if np.isnan(stabilizing) else stabilizing,
            "truth": dict(zip(plant.system.parameters.names, plant.truth, strict=True)),
            "setpoint": dict(case.control.setpoint),
            **alarm_entries(twin),
        }
        if "energy" in series:
            figures["initial_energy"], figures["final_energy"] = series["energy"][[0, -1]]
            figures["uncontrolled_final_energy"] = series["uncontrolled_energy"][-1]
        if outcome == "diverged":
            figures["diagnosis"] = self._diagnosis(log, norms, stabilizing)
        result = Result(
            cast(Summary, figures | summary),
            log,
            twin.posterior,
            updates,
            series | (outputs._asdict() if outputs else {}),
            self._fields(),
        )
        return result.with_sources(case.inference.prior)

    def _fields(self) -> Fields | None:
        field, simulated = self.case.system.field, self._plant.system
        if field is None or simulated.field is None:
            return None
        alike = simulated.parameters.names == self._twin.posterior.names
        truth = self._plant.truth if alike else None
        fields = stored_frames(field, simulated.field, self._frames.arrays())
        return fields | {"coefficients": coefficient_arrays(field, self._twin.posterior, truth)}

    def _diagnosis(self, log: Log, norms: Array, stabilizing: float) -> str:
        system, limits = self.case.system, self.case.control.limits
        late = log.u[len(log) // 2 :]
        saturated = [
            name
            for name, values in zip(system.inputs, late.T, strict=True)
            if name in limits and np.isin(values, limits[name]).mean() > 0.5
        ]
        if not system.inputs:
            cause = "The system has no inputs, so nothing acts on it."
        elif failed := [alarm for alarm in self._twin.alarms if alarm.kind in _FAILURES]:
            cause = " ".join(map(str, failed[:3]))
        elif spilling := spill_over_at(self.model, self.case.control, self._twin.estimate):
            cause = spilling
        elif saturated:
            cause = f"{', '.join(saturated)} stayed at the limit: widen control.limits."
        elif "gain" in self._twin.notes and not stabilizing > 0.5:
            cause = "No stabilising gain was found: `dtwin check` names the mode at fault."
        elif len(self._updates["time"]) < 4:
            cause = "The parameters were hardly updated: lower time.update_every."
        else:
            cause = (
                "Check that the prior covers the truth, that time.step resolves the growth, and "
                "what `dtwin check` reports."
            )
        growth = f"The norm went from {norms[0]:.3g} to {norms[-1]:.3g} by time {log.time[-1]:g}."
        return " ".join(filter(None, [growth, self._failure, cause]))


def _log_of(series: dict[str, Array]) -> Log:
    """Take the log's columns out of the series."""
    return Log(series.pop("time"), series.pop("z"), series.pop("u"), series.pop("d"))


def _courses(series: dict[str, Array]) -> list[Course]:
    """Return the plant with control and without."""
    return [
        Course(
            np.sqrt(2 * series[f"{kind}energy"]) if "energy" in series else series[f"{kind}norm"],
            series[f"{kind}outputs"],
        )
        for kind in ("", "uncontrolled_")
    ]
