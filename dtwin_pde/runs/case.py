"""A system with all its settings: what a case file describes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import ClosedLoop
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.control.settings import Control, Probing
from dtwin_pde.core.filters.framing import Framing
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.settings import Time
from dtwin_pde.core.sampling.inherited import Inherited
from dtwin_pde.core.sampling.settings import Inference
from dtwin_pde.core.training.plan import Course, Plan, bare
from dtwin_pde.core.training.trainer import trained_basis
from dtwin_pde.core.twin import Twin
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.discretization.reduction.provision import find_basis
from dtwin_pde.discretization.reduction.reach import beyond_reach
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.discretization.reduction.settings import Reduction
from dtwin_pde.errors import InputError, Notes, about, check_count, unknown
from dtwin_pde.plants.settings import Plant
from dtwin_pde.plants.simulated import SimulatedPlant
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.runs.log_format import LogFormat
from dtwin_pde.streams import Purpose, stream
from dtwin_pde.systems.log import Log, sample
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.signal_ranges import check_ranges, planned
from dtwin_pde.systems.system import System

_OPEN_ENDED_SAMPLES = 1000
_LEAD_ROWS = 100
_TRAINED_FOR = ("control", "plant", "probing")
_MOST_PLANNED = 100_000  # samples, of which a training run follows a few hundred means
_FINER_PLANT = 4  # times the twin's parts of a step, so that the twin's error shows


class _Tables(TypedDict, total=False):
    system: System
    time: Time
    inference: Inference
    control: Control
    plant: Plant | None
    probing: Probing | None
    reduction: Reduction
    log: LogFormat
    name: str
    source: str


@dataclass(frozen=True, eq=False)
class Case:
    """Each field is one table of a case file. Use `varied` to change one.

    `source` is the text of the case as it was run, if it came from a file.
    """

    system: System
    time: Time = field(default_factory=Time)
    inference: Inference = field(default_factory=Inference)
    control: Control = field(default_factory=Control)
    plant: Plant | None = None
    probing: Probing | None = None
    reduction: Reduction = field(default_factory=Reduction)
    log: LogFormat = field(default_factory=LogFormat)
    name: str = "case"
    source: str = ""

    def __post_init__(self) -> None:
        system = self.system
        Objective(system, self.control)
        trained = system.disturbances if system.nonlinear else ()
        check_ranges(system, {k: v for k, v in self.reduction.ranges.items() if k not in trained})
        if self.inference.prior:
            with about("inference.prior"):
                Inherited(self.inference.prior, system.parameters)
        entries = self.inference.particles * len(system.parameters)
        check_count(
            "inference.particles times the parameters",
            entries,
            least=0,
            most=limits.PARTICLES_TIMES_PARAMETERS,
        )
        channels = ("time", *system.inputs, *system.outputs, *system.disturbances)
        for name in self.log.columns.keys() - channels:
            with about("log.columns"):
                raise unknown("channel", name, channels)

    @cached_property
    def model(self) -> Model:
        """The likelihood: that of the last `build_model`, which is called if it has not been."""
        return self.build_model()

    def build_model(
        self, comm: Communicator | None = None, basis: ReducedBasis | None = None
    ) -> Model:
        """Return `model`. This is the step that reduces a large system, or reads it from the cache.

        The ranks of `comm` share the work; a stored `basis` replaces it.
        """
        if basis or not all(Ranks(comm).gather(lambda: "model" in vars(self))):
            vars(self)["model"] = self.model_for(self._workload(), comm, basis)
        self.system.note_changes(self.model.notes)
        self._check_reach()
        return self.model

    def model_for(
        self,
        workload: Workload,
        comm: Communicator | None,
        basis: ReducedBasis | None,
        signals: Array | None = None,
        logs: Sequence[Log] = (),
    ) -> Model:
        """Like `build_model`, for other signals than the settings foretell, such as a log's.

        `signals` has rows of the values of those that coefficients depend on. A nonlinear
        system is trained on the `logs` if there are any, and otherwise on its closed loop.
        """
        rows = self._foretold() if signals is None else signals
        system = planned(
            self.system, workload.step, self.time.substeps, self.reduction.ranges, rows
        )
        if basis is None and system.nonlinear and self.reduction.applies_to(system):
            basis = trained_basis(self._plan(workload, logs), Ranks(comm))
        elif basis is None:
            basis = find_basis(system, workload, self.reduction, Ranks(comm))
        operation = self.operation if system.nonlinear else None
        return Model(system, self.time, self.reduction, workload, basis, operation=operation)

    @cached_property
    def operation(self) -> Operation:
        """Where a nonlinear plant is to be held at the start."""
        system = self.system
        if self.plant and self.plant.disturbances:
            disturbances = self.plant.disturbance_values(system, np.zeros(1))[0]
        elif system.initial_drive is not None:
            disturbances = system.initial_drive[len(system.inputs) + 1 :]
        else:
            ranges = [self.reduction.ranges.get(name, (0.0,)) for name in system.disturbances]
            disturbances = np.array([np.mean(ends) for ends in ranges])
        return Objective(system, self.control).operation(disturbances)

    def varied(self, **changes: Unpack[_Tables]) -> Case:
        """Return a copy with other settings. It keeps the reduced model if that still fits."""
        case = replace(self, **changes)
        same_system = changes.keys().isdisjoint(("system", "time", "reduction"))
        same_system &= not self.system.nonlinear or changes.keys().isdisjoint(_TRAINED_FOR)
        if "model" in vars(self) and same_system and case._workload() == self._workload():
            before, after = self._foretold(), case._foretold()
            if before is None or after is None or np.array_equal(before, after, equal_nan=True):
                vars(case)["model"] = self.model
        return case

    def twin(self, seed: int = 0, *, comm: Communicator | None = None) -> Twin:
        """Return a new twin. With an mpi4py communicator, its ranks share the particles."""
        settings = (self.inference, self.control, self.probing)
        return Twin(self.build_model(comm), *settings, seed=seed, comm=comm)

    def simulated_plant(self, seed: int = 0) -> SimulatedPlant:
        if self.plant is None or self.time.step is None:
            raise InputError(
                "a simulation needs time.step and a [plant] table with the true parameters and "
                "initial state; an empty [plant] draws them from the prior"
            )
        drawn, parameters = None, (self.plant.system or self.system).parameters
        if self.inference.prior and self.plant.parameters is None:
            random, inherited = (
                stream(seed, Purpose.TRUTH),
                Inherited(self.inference.prior, parameters),
            )
            latent = inherited.redrawn(random.standard_normal((1, len(parameters))), random)
            drawn = parameters.from_latent(latent)[0]
        system, plant, step = self.system, self.plant, float(self.time.step)
        simulated = plant.system or system
        simulated.note_changes(Notes())
        if simulated.signals:
            finer = _FINER_PLANT * self.time.substeps
            simulated = planned(simulated, step, finer, {}, self._foretold(simulated))
            plant = replace(plant, system=simulated)
        if simulated.nonlinear:
            exact = replace(simulated.nonlinear, tolerance=self.time.tolerance)
            plant = replace(plant, system=replace(simulated, nonlinear=exact))
        return SimulatedPlant(system, plant, step, seed, drawn)

    def closed_loop(self, truth: ArrayLike, estimate: ArrayLike) -> ClosedLoop:
        """Return F(σ, σ̂): the plant at `truth` under the steady Riccati gains of `estimate`."""
        names = self.system.parameters.names
        designer = Designer(self.model, self.control, Notes())
        return designer.steady_loop(
            sample("truth", truth, names), sample("estimate", estimate, names)
        )

    def _check_reach(self) -> None:
        """A nonlinear basis is trained about the first set points, and may not suit later ones."""
        system, basis = self.system, self.model.basis
        if not self.control.schedule or basis is None or basis.reach is None:
            return
        asked = [self.control.setpoint_values(name) or [np.nan] for name in system.outputs]
        z = np.array([(min(values), max(values)) for values in asked]).T
        if cause := beyond_reach(system, basis.reach, np.full((2, system.G.shape[1]), np.nan), z):
            text = f"In control.schedule, {cause}The reduced model may be inexact there."
            self.model.notes.add("schedule", text)

    def _plan(self, workload: Workload, logs: Sequence[Log]) -> Plan:
        system, operation = bare(self.system), self.operation
        framing, width = Framing(system, workload.step), system.G.shape[1]
        records = [framing.record([log], self.time.inputs) for log in logs]
        if not logs:
            times = workload.step * np.arange(min(workload.samples, _MOST_PLANNED))
            u, d = (np.tile(w, (len(times), 1)) for w in (operation.inputs, operation.disturbances))
            if self.plant and self.plant.disturbances:
                d = self.plant.disturbance_values(system, times)
            unread = np.full((len(times), len(system.outputs)), np.nan)
            records = [framing.record([Log(times, unread, u, d)], "commanded")]
        return Plan(
            system,
            workload,
            self.reduction,
            Objective(system, self.control),
            operation,
            tuple(Course.of(record, width) for record in records),
            bool(logs),
            self.time.tolerance,
            self.probing.amplitude if self.probing else 0.0,
        )

    def _foretold(self, system: System | None = None) -> Array | None:
        """Return the signals' values in a simulated run, with NaN for those that it leaves open."""
        system, step = system or self.system, self.time.step or 0.0
        if system.signals is None:
            return None
        times = step * np.arange(self.time.samples or _OPEN_ENDED_SAMPLES)
        disturbances = np.full((len(times), len(system.disturbances)), np.nan)
        if self.plant and self.plant.disturbances:
            disturbances = self.plant.disturbance_values(system, times)
        middles = times + (0.0 if system.period else step / 2)
        rows = system.signals.at(disturbances, middles if self.time.end else np.nan)
        if system.initial_time is None or system.initial_drive is None:
            return rows
        lead = np.linspace(system.initial_time, 0, _LEAD_ROWS, endpoint=False)
        before = np.tile(system.initial_drive, (len(lead), 1))
        early = system.signals.at(before, lead - lead[0] / (2 * len(lead)))
        return np.vstack([np.where(np.isnan(rows[0]), np.nan, early), rows])

    def _workload(self) -> Workload:
        """Return what the limits, disturbances and set points tell of the signals to come."""
        if self.time.step is None:
            raise InputError("time.step is missing: give the time between samples")
        bounds = [self.control.limits.get(name, (0.0,)) for name in self.system.inputs]
        inputs = [max((abs(b) for b in pair if np.isfinite(b)), default=0.0) for pair in bounds]
        disturbances = np.zeros(len(self.system.disturbances))
        if self.plant and self.plant.disturbances:
            times = np.linspace(0, self.time.end or 0, 101)
            disturbances = np.abs(self.plant.disturbance_values(self.system, times)).max(axis=0)
        setpoints = [
            max(map(abs, self.control.setpoint_values(name)), default=0.0)
            for name in self.system.outputs
        ]
        variances = self.system.measurement_covariance.at(self.system.parameters.median())
        return Workload(
            float(self.time.step),
            self.time.samples or _OPEN_ENDED_SAMPLES,
            tuple(map(float, (*inputs, 1.0, *disturbances))),
            float(np.max(setpoints / np.sqrt(variances.diagonal()))),
        )
