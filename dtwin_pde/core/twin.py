"""The digital twin: it takes measurements and returns inputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import ClosedLoop, count_stable
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.probing import Prober
from dtwin_pde.core.control.regulator import Regulator
from dtwin_pde.core.forecast import Forecast, forecast
from dtwin_pde.core.inference.doubts import note_doubts
from dtwin_pde.core.inference.learner import Learner
from dtwin_pde.core.inference.posterior import Posterior
from dtwin_pde.core.inference.record import Record, Row, is_nominal
from dtwin_pde.core.inference.schedule import Scouts
from dtwin_pde.core.model import Belief, Model
from dtwin_pde.core.model_error import REDUCTION_TOPIC, Envelope, reduction_error, reduction_warning
from dtwin_pde.core.ranks import Ranks
from dtwin_pde.core.settings import Control, Inference, Probing
from dtwin_pde.core.streams import Purpose, stream
from dtwin_pde.errors import InputError, Notes, NumericalError, check_number, unknown
from dtwin_pde.systems.log import sample, table

_FORECAST_DRAWS = 256
_STABILITY_DRAWS = 48


class Twin:
    """Learns the parameters, reconstructs the state and steers the plant, sample by sample.

    Get one from `Case.twin`. With a communicator, every rank makes the same calls with the same
    values, and gets the same answers.

    Attributes:
        posterior: the parameters as of the last update.
        samples: how many samples it has seen.
        time: the time of the last one.
    """

    def __init__(
        self,
        model: Model,
        inference: Inference,
        control: Control,
        probing: Probing | None = None,
        *,
        seed: int = 0,
        comm: Any = None,
    ) -> None:
        system = model.system
        self.model, self.notes, self._seed = model, Notes(), seed
        self._ranks = Ranks(comm)
        self._learner = Learner(model, inference, seed, self._ranks)
        self._designer = Designer(model, control, self.notes)
        self._objective = self._designer.objective
        self._prober = probing and Prober(probing, len(system.inputs), model.step, seed)
        self.posterior, self._narrowing = self._learner.posterior, 1.0
        self._regulator = Regulator(self._designer, self._designer.design(self.posterior), None)
        self._envelope = Envelope.of(model) if model.basis else None
        self._scouts: Scouts | None = None
        self._pending: list[Row] = []
        self.samples, self.time = 0, 0.0
        self._clock = (0.0, 0)
        self._setpoint = self._objective.setpoint.copy()
        self._u = np.zeros(len(system.inputs))
        self._known = np.eye(1 + len(system.disturbances))[0]

    def step(
        self,
        z: Any,
        *,
        time: float | None = None,
        d: Any = None,
        applied: Any = None,
        setpoint: Mapping[str, float] | None = None,
    ) -> Array:
        """Take the measurement made now, and return the input to hold until the next sample.

        Args:
            z: one value for each output; NaN or None means missing.
            time: the time of this sample, if it is not `time.step` after the last.
            d: the known disturbances from now on. After the first sample, None means unchanged.
            applied: the input that really acted since the last sample, if not the one returned.
            setpoint: new values for outputs that have a set point.

        Raises:
            InputError: an argument is malformed. The twin is then unchanged.
        """
        wanted = self._setpoint if setpoint is None else self._new_setpoint(setpoint)
        row = self._accept(z, time, d, applied)
        self._setpoint = wanted
        self._regulator.observe(row)
        self._pending.append(row)
        self._after_sample(row)
        u = self._regulator.command(self._known, wanted)
        if self._prober:
            u += self._prober.signal(self.samples - 1, self._narrowing)
        if not np.isfinite(u).all():
            raise NumericalError(f"The state estimate overflowed at time {self.time:g}.")
        self._u = np.minimum(np.maximum(u, self._objective.low), self._objective.high)
        return self._u.copy()

    def update(self) -> Posterior:
        """Learn from all samples so far, now. `step` does this by itself on its schedule."""
        if self._pending:
            self._update_now(final=False)
        return self.posterior

    def confirm(self) -> Posterior:
        """Update, and check the posterior as strictly as `fit` does. Call it before you report one.

        It may take several times as long as an update.
        """
        if self.samples:
            self._update_now(final=True)
        return self.posterior

    @property
    def estimate(self) -> Array:
        """σ̂: the parameters of the virtual twin."""
        return self._regulator.gains.estimate

    @property
    def gain(self) -> Array:
        """K in u = K ŷ, for the state of `model.small`."""
        return self._regulator.gains.K

    @property
    def state(self) -> Array:
        """The estimate of the plant's state at the last sample, at full order."""
        return self.model.lifting @ self._regulator.observer.mean

    @property
    def outputs(self) -> Array:
        """The estimate of the outputs at the last sample, without noise."""
        observer = self._regulator.observer
        return observer.C @ observer.mean + observer.D @ self._known

    def closed_loop(self, parameters: Any) -> ClosedLoop:
        """Return the loop that the present gains close around a plant with these parameters."""
        values = sample("parameters", parameters, self.posterior.names)
        self._need_a_sample()
        return self._regulator.closed_loop(values)

    def stabilizing_probability(self) -> float:
        """Return the posterior probability that the present gains, held fixed, stabilise."""
        self._need_a_sample()
        plants = self.posterior.draws(_STABILITY_DRAWS)

        def mine() -> float:
            own = plants[self._ranks.share(len(plants))]
            if not len(own):
                return 0.0
            stack = self._regulator.closed_loop(own).F  # of one, if A and B are known
            return count_stable(stack) * len(own) / len(stack)

        return sum(self._ranks.gather(mine)) / len(plants)

    def forecast(self, u: Any, *, d: Any = None, level: float = 0.9) -> Forecast:
        """Predict the outputs under planned inputs, shape (steps, inputs), from the last sample on.

        Without `d` the disturbances stay as they are. The twin itself is left unchanged.
        """
        system = self.model.system
        planned = table("u", u, system.inputs, None)
        self._need_a_sample()
        if not len(planned) or not 0 < level < 1:
            raise InputError("a forecast needs at least one planned step, and 0 < level < 1")
        known = np.tile(self._known, (len(planned), 1))
        if d is not None:
            known[:, 1:] = table("d", d, system.disturbances, len(planned))
        later = Record.of_rows(self._pending) if self._pending else None
        draws = self._learner.drawn_beliefs(_FORECAST_DRAWS, later)
        random = stream(self._seed, Purpose.FORECAST, self.samples)
        return forecast(self.model, draws, self.time, np.hstack([planned, known]), level, random)

    def snapshot(self) -> dict[str, Any]:
        """Return the whole state as nested dictionaries of numbers, text and arrays."""
        return {
            **self._slow_snapshot(),
            "regulator": self._regulator.snapshot(),
            "pending": list(Record.of_rows(self._pending).arrays) if self._pending else [],
            "notes": dict(self.notes),
            "clock": [self.samples, self.time, *self._clock],
            "signals": [self._u, self._known, self._setpoint],
            "probing": [self._narrowing, self._prober.spent if self._prober else 0.0],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from the `snapshot` of a twin of the same case and seed."""
        self._learner.restore(state["learner"])
        self.posterior, self._scouts = self._learner.posterior, None
        self._regulator = Regulator(self._designer, self._designer.restore(state["designer"]), None)
        self._regulator.restore(state["regulator"])
        if envelope := state.get("envelope"):
            self._envelope = Envelope(**envelope)
        self._pending = list(Record(*state["pending"])) if state["pending"] else []
        self.notes.clear()
        self.notes.update(state["notes"])
        self.samples, self.time, origin, first = state["clock"]
        self._clock = (origin, first)
        self._u, self._known, self._setpoint = state["signals"]
        self._narrowing, spent = state["probing"]
        if self._prober:
            self._prober.spent = spent

    def _need_a_sample(self) -> None:
        if not self.samples:
            raise InputError("the twin has seen no sample yet: call step first")

    def _slow_snapshot(self) -> dict[str, Any]:
        return {
            "learner": self._learner.snapshot(),
            "designer": self._designer.snapshot(),
            "envelope": self._envelope and asdict(self._envelope),
        }

    def _accept(self, z: Any, time: float | None, d: Any, applied: Any) -> Row:
        """Check a sample, and only then move the clock."""
        system, step = self.model.system, self.model.step
        z = sample("z", z, system.outputs, missing=True)
        applied = self._u if applied is None else sample("applied", applied, system.inputs)
        known = self._known
        if d is not None or not self.samples:
            known = np.concatenate([[1.0], sample("d", d, system.disturbances)])
        if time is not None:
            check_number("time", time)
            elapsed = time - self.time
            if self.samples and elapsed <= 0:
                raise InputError(f"time must increase, but went from {self.time!r} to {time!r}")
            step = step if is_nominal(elapsed, step, time) else elapsed
            self._clock = (float(time), self.samples)
        row = (step if self.samples else 0.0, np.concatenate([applied, self._known]), known, z)
        self.time = self._clock[0] + (self.samples - self._clock[1]) * self.model.step
        self.samples, self._known = self.samples + 1, known
        return row

    def _new_setpoint(self, values: Mapping[str, float]) -> Array:
        names, wanted = list(self._designer.control.setpoint), self._setpoint.copy()
        if not isinstance(values, Mapping):
            raise InputError("setpoint must map names of outputs to values")
        for name, value in values.items():
            if name not in names:
                raise unknown("output with a set point in control.setpoint", name, names)
            check_number(f"the set point of {name}", value)
            wanted[names.index(name)] = value
        return wanted

    def _after_sample(self, row: Row) -> None:
        if self._due(row):
            self.update()

    def _due(self, row: Row) -> bool:
        every = self.model.time.update_every
        if not isinstance(every, str):
            return self.samples > 1 and (self.samples - 1) % every == 0
        rows = [row] if self._scouts else self._pending
        self._scouts = self._scouts or Scouts(self._learner)
        return [self._scouts.moved(each) for each in rows][-1]

    def _update_now(self, *, final: bool) -> None:
        self.posterior, self._narrowing, design = self._learn(self._pending, final)
        self._pending, self._scouts = [], None
        if design:
            self._adopt(Regulator(self._designer, *design))

    def _learn(
        self, rows: list[Row], final: bool
    ) -> tuple[Posterior, float, tuple[Gains, Belief | None] | None]:
        """Do the slow work of an update. It touches nothing that the fast loop uses."""
        earlier = self._learner.posterior.estimate
        if rows:
            self._learner.learn(Record.of_rows(rows))
        posterior = self._learner.confirm() if final else self._learner.posterior
        note_doubts(posterior, self.model.system.parameters, self.notes, final=final)
        self._watch_reduction(posterior)
        narrowing = self._learner.narrowing() if self._prober else 1.0
        if np.array_equal(posterior.estimate, earlier):
            return posterior, narrowing, None

        def gains() -> tuple[dict[str, Any], dict[str, str]]:
            self._designer.design(posterior)
            return self._designer.snapshot(), dict(self.notes)

        def belief() -> Belief | None:
            kalman = self._designer.control.observer == "kalman"
            return self._learner.belief(self._designer.scheme) if kalman else None

        # Neither needs the other, so two ranks do them side by side.
        (design, notes), state = self._ranks.map(lambda task: task(), [gains, belief])
        self.notes.update(notes)
        return posterior, narrowing, (self._designer.restore(design), state)

    def _watch_reduction(self, posterior: Posterior) -> None:
        model, history, envelope = self.model, self._learner.history, self._envelope
        if envelope and history and envelope.left_by(model, history, posterior):
            cause = Envelope.of(model).left_by(model, history, posterior) or ""
            error = reduction_error(model, history, posterior, self._learner.initial(), self._ranks)
            self.notes.revise(REDUCTION_TOPIC, reduction_warning(error, cause))
            self._envelope = envelope.widened(model, history, posterior)

    def _adopt(self, regulator: Regulator) -> None:
        regulator.take_over(self._regulator)
        self._regulator = regulator
