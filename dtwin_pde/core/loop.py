"""The fast loop: from a measurement to an input, in a time that the particles do not affect."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dtwin_pde.arrays import Array
from dtwin_pde.core.clock import Clock
from dtwin_pde.core.control.agenda import Agenda, bridged, foreseen
from dtwin_pde.core.control.design import Gains
from dtwin_pde.core.control.probing import Prober
from dtwin_pde.core.control.regulator import Regulator, RegulatorState
from dtwin_pde.core.control.schedule import TRACKED, Pairs, read_table
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.core.monitor import Monitor
from dtwin_pde.core.planning.outlook import Ahead, Situation
from dtwin_pde.core.planning.planner import Planner, PlannerState
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.core.signal_guard import SignalGuard
from dtwin_pde.core.updater import Update
from dtwin_pde.errors import InputError, NumericalError, check_number, unknown
from dtwin_pde.ranks import Ranks
from dtwin_pde.systems.log import sample


@dataclass(frozen=True)
class LoopState:
    clock: Clock
    regulator: RegulatorState
    u: Array
    known: Array
    setpoint: Array
    narrowing: float
    probing_spent: float
    last: Record | None = None
    reported: Array | None = None
    planner: PlannerState | None = None
    began: float = 0.0
    agenda: Agenda | None = None


class Loop:
    """Checks each sample, observes it and commands an input. It learns nothing, but adopts updates.

    Attributes:
        posterior: that of the last update.
        known: (1, d) as of the last sample, without the values that the monitor doubts.
        last: that sample.
        planner: under predictive control. `ranks` are all that step this loop.
    """

    def __init__(
        self, start: Update, prober: Prober | None, monitor: Monitor, ranks: Ranks
    ) -> None:
        assert start.regulator is not None
        self.monitor = monitor
        self.posterior = start.posterior
        self.regulator = regulator = start.regulator
        self.planner: Planner | None = start.planner
        self._ranks = ranks
        self._began = 0.0
        self.clock = Clock()
        self._prober = prober
        self._narrowing = 1.0
        self._model = regulator.designer.model
        self._objective = regulator.designer.objective
        self._setpoint = self._objective.setpoint.copy()
        self._agenda = self._objective.agenda
        self._notes = regulator.designer.notes
        self._u = np.zeros(len(self._model.system.inputs))
        self._acted = self._u
        self._paced = bool(np.isfinite(self._objective.rates).any())
        self.known = np.eye(1 + len(self._model.system.disturbances))[0]
        self._reported = self.known
        self.last = self._before_any()
        self._guard: SignalGuard | None = None
        if self._model.system.signals:
            self._guard = SignalGuard(self._model, self._notes, screening=monitor.enabled)

    def accept(
        self,
        z: ArrayLike | None,
        time: float | None,
        d: ArrayLike | None,
        applied: ArrayLike | None,
        setpoint: Mapping[str, float] | None,
        schedule: Mapping[str, Pairs] | None,
        forecast: Mapping[str, Pairs] | None,
    ) -> Sample:
        """Check the arguments of `Twin.step`; only then move the clock, and screen and observe.

        Returns the sample as the twin may use it.
        """
        system, monitor, known = self._model.system, self.monitor, self._reported
        readings = sample("z", z, system.outputs, missing=True)
        acted = self._u if applied is None else sample("applied", applied, system.inputs)
        if d is not None or not self.clock.samples:
            known = np.concatenate([[1.0], sample("d", d, system.disturbances)])
        clock, step = self.clock.tick(time, self._model.step)
        wanted, agenda = self._setpoint, self._agenda
        if schedule is not None or forecast is not None:
            agenda = agenda.revised(self._news(schedule, forecast))
        if not agenda.empty:
            wanted = self._changed(wanted, agenda.due(clock.time, self._model.step))
            agenda = agenda.after(clock.time, self._model.step)
        if setpoint is not None:
            wanted = self._changed(wanted, setpoint)
        if self._guard:
            self._guard.check(known, clock.time)
        framing, watcher, later = self._model.framing, self.regulator.watcher, self.clock.samples
        if later:
            drive = np.concatenate([monitor.acting(acted), self._reported])
            accepted = framing.next_sample(step, drive, known, readings, self.past, clock.time)
        else:
            acted, believed = monitor.vet_first(acted, known)
            drive = np.concatenate([acted, self._reported])
            accepted = framing.first_sample(clock.time, drive, believed, readings)

        self.clock, self._reported = clock, known
        self._setpoint, self._agenda = wanted, agenda
        if later:
            accepted, acted = monitor.vet(accepted, acted, self._u, watcher)
        self.known = accepted.known[: len(known)]
        if self._guard:
            self._guard.watch(self.known, clock.time)
        self.last = monitor.admit(accepted, acted, watcher)
        self.regulator.follow(self.last)
        if self.planner:
            self.planner.observe(self.last, watcher)
        self._acted = acted if later else accepted.forcing[: len(acted)]
        self._began = self._began if later else clock.time
        return self.last

    @property
    def past(self) -> Array:
        """That of the next sample."""
        last = self.last
        return self._model.framing.past_after(last) if self.clock.samples > 1 else last.past

    def command(self) -> Array:
        u = self.regulator.law.command(self.known, self._setpoint)
        probe = (
            self._prober.signal(self.clock.samples - 1, self._narrowing) if self._prober else None
        )
        if not all(map(math.isfinite, u.tolist())):
            raise NumericalError(f"The state estimate overflowed at time {self.clock.time:g}.")
        low, high = self._range()
        if self.planner:
            u = self.planner.command(self._situation(u, probe), (low, high), self._ranks)
            self.monitor.hear(self.planner.troubles(), self.clock.time)
        else:
            if probe is not None:
                u += probe
            if self._agenda.forecast:
                self._notes.add(
                    "forecast", 'The forecast is unused: it takes control.method = "mpc".'
                )
        self._u = np.minimum(np.maximum(u, low), high)
        return self._u.copy()

    def hold_safe(self) -> Array:
        self._u = self._objective.safe
        return self._u.copy()

    def adopt(self, update: Update) -> None:
        self.posterior = update.posterior
        self._narrowing = update.narrowing
        if update.regulator:
            update.regulator.take_over(self.regulator)
            self.regulator = update.regulator
            self.regulator.observer.sense_at(self.last.known)
        if update.planner and self.planner:
            update.planner.take_over(self.planner)
            self.planner = update.planner

    def snapshot(self) -> LoopState:
        spent = self._prober.spent if self._prober else 0.0
        signals = self._u, self.known, self._setpoint
        regulator, last = self.regulator.snapshot(), Record.of_samples([self.last])
        planning = self.planner.snapshot() if self.planner else None, self._began, self._agenda
        return LoopState(
            self.clock, regulator, *signals, self._narrowing, spent, last, self._reported, *planning
        )

    def restore(self, state: LoopState, posterior: Posterior, gains: Gains) -> None:
        self.posterior = posterior
        self.regulator = Regulator(self.regulator.designer, gains, None)
        self.regulator.restore(state.regulator)
        self.clock = state.clock
        self.known = state.known
        self._reported = state.known if state.reported is None else state.reported
        self._u = state.u
        self.last = next(iter(state.last)) if state.last else self._before_any()
        self.regulator.observer.sense_at(self.last.known)
        self._setpoint = state.setpoint
        self._narrowing = state.narrowing
        if self._prober:
            self._prober.spent = state.probing_spent
        if self.planner and state.planner:
            self.planner = self.planner.restored(gains, state.planner)
        self._began = state.began
        self._agenda = state.agenda or self._objective.agenda

    def _range(self) -> tuple[Array, Array]:
        """Return where the next input may lie. Its limits come before those on its rate."""
        low, high = self._objective.low, self._objective.high
        if not self._paced:
            return low, high
        step = self.last.step if self.clock.samples > 1 else self._model.step
        change = self._objective.rates * step
        return (self._acted - change).clip(low, high), (self._acted + change).clip(low, high)

    def _situation(self, riccati: Array, probe: Array | None) -> Situation:
        return Situation(
            self.regulator,
            self.last,
            self.known,
            self._setpoint,
            riccati,
            np.zeros(len(riccati)) if probe is None else probe,
            self._acted,
            self.clock.time - self._began,
            self._ahead,
        )

    def _ahead(self, horizon: int) -> Ahead | None:
        if self._agenda.empty:
            return None
        clock, step, names = self.clock, self._model.step, self._model.system.disturbances
        # Counted as the clock will count them, so that "t >= 7" flips at the same sample.
        counts = clock.samples - 1 - clock.origin_sample + np.arange(horizon + 1)
        times, tracked = clock.origin + counts * step, self._objective.tracked_names
        setpoints = foreseen(self._agenda.schedule, tracked, self._setpoint, times, step)
        known = foreseen(self._agenda.forecast, ("", *names), self.known, times, step)
        for row, column in np.argwhere(~np.isfinite(known))[:1]:
            self._notes.add(
                "forecast",
                f"control.forecast.{names[column - 1]} is not finite at time {times[row]:g}. "
                "Wherever that is so, the plan expects the value before to stay.",
            )
            known = bridged(known)
        if (setpoints == self._setpoint).all() and (known == self.known).all():
            return None
        return Ahead(known, setpoints)

    def _before_any(self) -> Sample:
        known = np.append(self.known, self._u) if self._model.system.feedthrough else self.known
        return Sample(0.0, np.append(self._u, self.known), known, np.empty(0))

    def _news(
        self, schedule: Mapping[str, Pairs] | None, forecast: Mapping[str, Pairs] | None
    ) -> Agenda:
        tracked, loads = self._objective.tracked_names, self._model.system.disturbances
        return Agenda(
            {} if schedule is None else read_table("schedule", schedule, TRACKED, tracked),
            {} if forecast is None else read_table("forecast", forecast, "disturbance", loads),
        )

    def _changed(self, setpoint: Array, values: Mapping[str, float]) -> Array:
        names, wanted = self._objective.tracked_names, setpoint.copy()
        if not isinstance(values, Mapping):
            raise InputError("setpoint must map names of outputs to values")
        for name, value in values.items():
            if name not in names:
                raise unknown(TRACKED, name, names)
            check_number(f"the set point of {name}", value)
            wanted[names.index(name)] = value
        return wanted
