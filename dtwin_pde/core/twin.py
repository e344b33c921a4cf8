"""The digital twin: it takes measurements and returns inputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.core.control import spill_over
from dtwin_pde.core.control.closed_loop import ClosedLoop
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.probing import Prober
from dtwin_pde.core.control.regulator import Regulator
from dtwin_pde.core.control.schedule import Pairs
from dtwin_pde.core.control.settings import Control, Probing
from dtwin_pde.core.field_estimate import (
    Function,
    Moment,
    deviations,
    field_values,
    has_point_values,
)
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.core.forecast import Forecast, Plan, forecast
from dtwin_pde.core.format_1 import current_twin
from dtwin_pde.core.learning import FAILURES, Learning, LearningState
from dtwin_pde.core.loop import Loop, LoopState
from dtwin_pde.core.monitor import Monitor, MonitorState
from dtwin_pde.core.monitoring.alarms import Alarm
from dtwin_pde.core.older_beliefs import less_jumps
from dtwin_pde.core.planning.planner import Margin, Planner
from dtwin_pde.core.sampling.drift_learner import learner_for
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.core.sampling.settings import Inference
from dtwin_pde.core.updater import InlineUpdater, Update, Updater
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.storage import State, restored, stored
from dtwin_pde.streams import Purpose, stream
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.log import sample, table

_DRAWS = 256  # of the posterior, for a forecast or a spread


@dataclass(frozen=True)
class _TwinState(LearningState):
    loop: LoopState
    pending: Record | None
    notes: dict[str, str]
    monitor: MonitorState | None = None
    jumps: bool = False


class Twin:
    """Learns the parameters, reconstructs the state and steers the plant, sample by sample.

    Get one from `Case.twin`. With a communicator, every rank makes the same calls with the same
    values, and gets the same answers.

    It joins a fast `Loop` to an `Updater`, which learns in line or beside it.

    Attributes:
        notes: the warnings that hold now, by topic.
    """

    def __init__(
        self,
        model: Model,
        inference: Inference,
        control: Control,
        probing: Probing | None = None,
        *,
        seed: int = 0,
        comm: Communicator | None = None,
        updater: type[Updater] = InlineUpdater,
    ) -> None:
        self.model = model
        self.notes = Notes()
        self._seed = seed
        designer = Designer(model, control, self.notes)
        spill_over.warn_of_spill_over(model, control, self.notes, Ranks(comm))

        def prepare(ranks: Ranks) -> Learning:
            learner = learner_for(model, inference, seed, ranks)
            designer.design(learner.posterior)
            return Learning(learner, designer, probing=probing is not None)

        self.updater = updater(prepare, lambda update: self._loop.adopt(update), comm)
        self._learner = self.updater.learning.learner
        gains = designer.snapshot().gains
        prober = Prober(probing, len(model.system.inputs), model.step, seed) if probing else None
        self._monitor = Monitor(self.updater)
        planner = None
        if planning := self.updater.learning.planning:
            planner = Planner(planning, gains, planning.draws(self._learner, gains, None))
        elif designer.objective.bounds:
            self.notes.add(
                "limits",
                "The limits on outputs and on the field are watched but not kept: that takes "
                'control.method = "mpc".',
            )
        regulator = Regulator(designer, gains, None)
        regulator.warm_up()
        start = Update(self._learner.posterior, 1.0, regulator, planner)
        stepping = Ranks(comm if isinstance(self.updater, InlineUpdater) else None)
        self._loop: Loop = Loop(start, prober, self._monitor, stepping)

    def step(
        self,
        z: ArrayLike | None,
        *,
        time: float | None = None,
        d: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        setpoint: Mapping[str, float] | None = None,
        schedule: Mapping[str, Pairs] | None = None,
        forecast: Mapping[str, Pairs] | None = None,
    ) -> Array:
        """Take the measurement made now, and return the input to hold until the next sample.

        A reading that nothing plausible explains is left out, and raises one of the `alarms`.

        Args:
            z: one value for each output; NaN or None means missing.
            time: the time of this sample, if it is not `time.step` after the last.
            d: the known disturbances from now on. After the first sample, None means unchanged.
            applied: the input that really acted since the last sample, if not the one returned.
            setpoint: new values for outputs that have a set point. They go before what a schedule
                has for now, and last until its next entry.
            schedule: later values of set points, as in {"T1": [[300, 50], [600, 40]]}. Each is
                held from its time on. A name's pairs stay until they are replaced; [] cancels them.
            forecast: such pairs for disturbances, for "mpc" to plan by. Only those of later times
                count: what holds now is `d`.

        Raises:
            InputError: an argument is malformed. The twin is then unchanged.
        """
        loop, monitor = self._loop, self._monitor
        self.model.system.note_changes(self.model.notes)
        try:
            self.updater.take(loop.accept(z, time, d, applied, setpoint, schedule, forecast))
            if self._blown_up():
                self.updater.drain(final=False)
            monitor.conclude(loop.posterior, self.time)
            u = loop.command()
        except FAILURES as error:
            if not monitor.enabled:
                raise
            self.updater.discard()
            monitor.fail(error)
            monitor.conclude(loop.posterior, self.time)
        return loop.hold_safe() if monitor.safe else u

    def update(self) -> Posterior:
        """Learn from all samples so far, now. `step` does this by itself on its schedule."""
        self.updater.drain(final=False)
        self._monitor.conclude(self.posterior, self.time)
        return self.posterior

    def confirm(self) -> Posterior:
        """Update, and check the posterior as strictly as `fit` does. Call it before you report one.

        It may take several times as long as an update.
        """
        if self.samples:
            self.updater.drain(final=True)
            self._monitor.conclude(self.posterior, self.time)
        return self.posterior

    @property
    def posterior(self) -> Posterior:
        """The parameters as of the last update."""
        return self._loop.posterior

    @property
    def alarms(self) -> list[Alarm]:
        """What is wrong now."""
        return self._monitor.alarms.active

    @property
    def alarm_history(self) -> list[Alarm]:
        """The present alarms and the last thousand that were cleared, oldest first."""
        return self._monitor.alarms.history

    @property
    def alarm_count(self) -> int:
        """How many alarms have been raised in all."""
        return self._monitor.alarms.count

    @property
    def margins(self) -> list[Margin]:
        """Under predictive control, one for each side of each limit on an output or the field.

        It is empty after a sample at which no plan was found.
        """
        return self._loop.planner.margins if self._loop.planner else []

    @property
    def samples(self) -> int:
        """How many samples it has seen."""
        return self._loop.clock.samples

    @property
    def time(self) -> float:
        """The time of the last sample."""
        return self._loop.clock.time

    @property
    def estimate(self) -> Array:
        """σ̂: the parameters of the virtual twin."""
        return self._loop.regulator.gains.estimate

    @property
    def gain(self) -> Array:
        """K in u = K ŷ, for the state of `model.small`."""
        return self._loop.regulator.gains.K

    @property
    def state(self) -> Array:
        """The estimate of the plant's state at the last sample, at full order."""
        mean, now = self._loop.regulator.observer.mean, self._moment()
        return self.model.lift(mean, now.acting, np.append(self.estimate, now.signals), now.time)

    @property
    def field_values(self) -> Array:
        """That estimate as all unknowns of a PDE's space, Dirichlet values included."""
        self._field()
        mean = self._loop.regulator.observer.mean
        return field_values(self.model, mean, self.estimate, self._moment())

    @overload
    def function(self, *, spread: Literal[False] = False) -> Function: ...

    @overload
    def function(self, *, spread: Literal[True]) -> tuple[Function, Function]: ...

    def function(self, *, spread: bool = False) -> Function | tuple[Function, Function]:
        """Return the estimate at the last sample as a new dolfinx function on the model's space.

        For a second-order system it is the displacement.

        Args:
            spread: also return each component's standard deviation about it, from the uncertainty
                of the parameters and of the state. That takes about as long as a forecast.
        """
        field, values = self._field(), self.field_values
        if not spread:
            return field.function(values)
        self._need_a_sample()
        if not has_point_values(field):
            raise InputError(
                "a spread needs an element whose unknowns are values at nodes, such as Lagrange "
                "or DG; for others, function() gives the estimate alone"
            )
        draws = self._learner.drawn_beliefs(_DRAWS, self._pending())
        rows, now = sparse.eye_array(len(values)), self._moment(self._elapsed())
        widths = deviations(self.model, self.estimate, values, draws, now, rows)
        return field.function(values), field.function(widths)

    @property
    def outputs(self) -> Array:
        """The estimate of the outputs at the last sample, without noise."""
        observer = self._loop.regulator.observer
        return observer.outputs(
            self.model.without_sensor_noise(observer.mean), self._loop.last.known
        )

    def closed_loop(self, parameters: ArrayLike) -> ClosedLoop:
        """Return the loop that the present gains close around a plant with these parameters."""
        values = sample("parameters", parameters, self.posterior.names)
        self._need_a_sample()
        return self._loop.regulator.closed_loop(values, self._monitor.unused)

    def stabilizing_probability(self) -> float:
        """Return the posterior probability that the present gains, held fixed, stabilise."""
        self._need_a_sample()
        unused, ranks = self._monitor.unused, self._learner.ranks
        return self._loop.regulator.stabilizing_probability(self.posterior, unused, ranks)

    def forecast(self, u: ArrayLike, *, d: ArrayLike | None = None, level: float = 0.9) -> Forecast:
        """Predict the outputs under planned inputs, shape (steps, inputs), from the last sample on.

        Without `d` the disturbances stay as they are. The twin itself is left unchanged.
        """
        system = self.model.system
        planned = table("u", u, system.inputs, None)
        self._need_a_sample()
        if not len(planned) or not 0 < level < 1:
            raise InputError("a forecast needs at least one planned step, and 0 < level < 1")
        known = np.tile(self._loop.known, (len(planned), 1))
        if d is not None:
            known[:, 1:] = table("d", d, system.disturbances, len(planned))
        draws = self._learner.drawn_beliefs(_DRAWS, self._pending())
        random = stream(self._seed, Purpose.FORECAST, self.samples)
        plan = Plan(self.time, np.hstack([planned, known]), self._loop.past)
        return forecast(self.model, draws, plan, level, random)

    def record_last(self, used: list[Sample]) -> None:
        """Append the last sample as the twin used it, and correct earlier ones as the twin did."""
        if amended := self._monitor.amended:
            used[-len(amended) :] = amended
        used.append(self._loop.last)

    def snapshot(self) -> State:
        """Return the whole state as nested dictionaries of numbers, text and arrays."""
        learnt = vars(self.updater.snapshot())
        loop, notes = self._loop.snapshot(), dict(self.notes)
        pending, monitor = self._pending(), self._monitor.snapshot()
        return stored(
            _TwinState(
                **learnt, loop=loop, pending=pending, notes=notes, monitor=monitor, jumps=True
            )
        )

    def restore(self, state: State) -> None:
        """Continue from the `snapshot` of a twin of the same case and seed."""
        twin = restored(_TwinState, current_twin(state))
        if self.model.system.G_rate and not twin.jumps:
            learner, loop = less_jumps(self.model, twin.learner, twin.loop)
            twin = replace(twin, learner=learner, loop=loop)
        self.updater.restore(twin, list(twin.pending or ()))
        self._loop.restore(twin.loop, self._learner.posterior, twin.designer.gains)
        self._monitor.restore(twin.monitor, self.posterior, self.samples)
        if planner := self._loop.planner:
            self._monitor.hear(planner.troubles(), self.time)
        # The snapshot may come from a release that did not look for spill-over.
        found = {topic: text for topic, text in self.notes.items() if topic == spill_over.TOPIC}
        self.notes.clear()
        self.notes.update(twin.notes | found)

    def _blown_up(self) -> bool:
        """A nonlinear model may end at σ̂ while the plant goes on. An early update mends that."""
        waits = self.model.nonlinear and isinstance(self.updater, InlineUpdater)
        return bool(waits) and not np.isfinite(self._loop.regulator.observer.mean).all()

    def _pending(self) -> Record | None:
        return Record.of_samples(self.updater.pending) if self.updater.pending else None

    def _field(self) -> Field:
        if self.model.system.field is None:
            raise InputError("this model is made of matrices and has no mesh; use twin.state")
        return self.model.system.field

    def _moment(self, elapsed: float = 0.0) -> Moment:
        system, last = self.model.system, self._loop.last
        acting = last.known
        if not system.feedthrough:
            acting = np.append(acting, last.forcing[: len(system.inputs)])
        signals = np.empty(0)
        if system.signals and self.samples:
            signals = system.signals.at(self._loop.known, self.time)
        return Moment(acting, signals, elapsed, self.time)

    def _elapsed(self) -> float:
        """Samples that have been forgotten are taken to have been `time.step` apart."""
        records = [each for each in (self._learner.history, self._pending()) if each]
        forgotten = self.samples - sum(map(len, records))
        return float(sum(each.steps.sum() for each in records) + forgotten * self.model.step)

    def _need_a_sample(self) -> None:
        if not self.samples:
            raise InputError("the twin has seen no sample yet: call step first")
