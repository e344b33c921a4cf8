"""The twin's watch over its plant and over itself: the screen, the reviews, and their alarms."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.monitoring.alarms import Alarms, AlarmsState, Finding
from dtwin_pde.core.monitoring.jury import Jury, jurors
from dtwin_pde.core.monitoring.reports import Reports, Witness
from dtwin_pde.core.monitoring.screen import Screen, ScreenState
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.core.updater import Updater

_VAGUE = 100.0  # times the largest state that the twin has reason to expect


@dataclass(frozen=True)
class MonitorState:
    screen: ScreenState
    alarms: AlarmsState
    failure: str | None
    restarting: bool
    reports: Reports | None = None


class Monitor:
    """Without `inference.screening` it passes every sample, and only a plan raises alarms.

    Attributes:
        safe: whether the inputs must be the safe ones.
        unused: which sensors have failed, if any has.
    """

    def __init__(self, updater: Updater) -> None:
        learning = updater.learning
        self.enabled = learning.learner.settings.screening
        self.alarms = Alarms()
        self.safe = False
        self.unused: Array | None = None
        self._updater, self._model = updater, learning.learner.model
        self._has_safe_inputs = bool(learning.designer.control.safe)
        self._posterior = learning.learner.posterior
        self._screen = Screen(self._model, self._posterior.estimate, self._convene)
        self._reports: Reports | None = None
        self._doubts: list[Finding] = []
        self._doubts_changed = False
        self._of_plan: list[Finding] = []
        self._failure: str | None = None
        self._restarting = False
        self._overriding = False

    @property
    def amended(self) -> list[Sample] | None:
        return self._screen.amended

    def acting(self, commanded: Array) -> Array:
        """Return the inputs that have reached the plant, as far as it can tell."""
        held = self._screen.health.acting
        return np.where(np.isnan(held), commanded, held) if self._overriding else commanded

    def vet_first(self, applied: Array, known: Array) -> tuple[Array, Array]:
        """Return the applied inputs and (1, d) of the first sample, without codes."""
        if not self.enabled:
            return applied, known
        self._reports = reports = Reports.starting_with(applied, known)
        self._note_doubts()
        return reports.used[: len(applied)], reports.steering(known)

    def vet(
        self, sample: Sample, applied: Array, commanded: Array, watcher: KalmanFilter
    ) -> tuple[Sample, Array]:
        """Return a later sample, and its applied inputs, without bad values of u and d."""
        reports = self._reports
        if not self.enabled or (reports and reports.routine(sample, applied, commanded)):
            return sample, applied
        inputs = len(applied)
        reported = np.append(applied, sample.forcing[inputs:])
        known = sample.known[: len(reported) - inputs]
        self._reports = reports = reports or Reports.starting_with(applied, reported[inputs:])
        z = np.where(self._screen.failed | self._restarting, np.nan, sample.z)

        def framed(drive: Array, known: Array) -> Sample:
            acting = np.append(self.acting(drive[:inputs]), drive[inputs:])
            return self._model.framing.with_drive(sample, acting, known)

        def heard(drive: Array) -> Sample:
            """A value that is left out of the step must not reach the readings directly either."""
            lasts = np.abs(known - reported[inputs:]) < np.abs(known - drive[inputs:])
            return framed(drive, np.where(lasts, drive[inputs:], known))._replace(z=z)

        witness = Witness(heard, watcher, self._convene, self._screen.gates)
        reports.take(reported, known, commanded, witness)
        self._note_doubts()
        return framed(reports.used, reports.steering(known)), reports.used[:inputs]

    def admit(self, sample: Sample, commanded: Array, watcher: KalmanFilter) -> Sample:
        """Return the sample as the twin may use it, and show that to the watcher."""
        if not self.enabled:
            watcher.advance(sample)
            return sample
        if self._restarting:
            sample, self._restarting = sample._replace(reset=-self._vagueness()), False
            self._updater.amend([], self._screen.health.acting.copy())  # so that it updates now
        screen = self._screen
        used = screen.examine(sample, commanded, watcher)
        if screen.amended is not None:
            self._updater.amend(screen.amended, screen.health.acting.copy())
        return used

    def fail(self, error: Exception) -> None:
        """Go to the safe inputs until an update has succeeded, and learn the state afresh."""
        self._failure, self._restarting = str(error), True
        self._screen.start_over()

    def conclude(self, posterior: Posterior, time: float) -> None:
        """Bring the alarms up to date, after a sample or an update."""
        updated = posterior is not self._posterior
        if not self.enabled or (self._screen.quiet and not (updated or self._doubts_changed)):
            return
        if updated:
            self._follow(posterior)
            self._failure = self._failure if self._restarting else None
        self._take_stock()
        self.alarms.revise(self._findings(), time)
        self._doubts_changed = False

    def hear(self, findings: list[Finding], time: float) -> None:
        """Raise and clear the planner's alarms, with screening or without."""
        if findings != self._of_plan:
            self._of_plan = findings
            self.alarms.revise(self._findings() if self.enabled else self._of_plan, time)

    def snapshot(self) -> MonitorState:
        parts = self._screen.snapshot(), self.alarms.snapshot()
        return MonitorState(*parts, self._failure, self._restarting, copy.copy(self._reports))

    def restore(self, state: MonitorState | None, posterior: Posterior, samples: int) -> None:
        """Checkpoints of earlier formats have no state."""
        self._follow(posterior)
        self._reports = copy.copy(state.reports) if state else None
        self._note_doubts()
        if state:
            self._screen.restore(state.screen)
            self.alarms.restore(state.alarms)
            self._failure, self._restarting = state.failure, state.restarting
            self._take_stock()
        elif samples:
            self._screen.start_over()

    def _follow(self, posterior: Posterior) -> None:
        self._posterior, self._screen.estimate = posterior, posterior.estimate
        self._screen.dismiss_jury()

    def _note_doubts(self) -> None:
        doubts = list(self._reports.findings(self._model.system)) if self._reports else []
        self._doubts_changed |= doubts != self._doubts
        self._doubts = doubts

    def _take_stock(self) -> None:
        failed = self._screen.failed
        self.unused = failed if failed.any() else None
        coasts = not self._has_safe_inputs and self._screen.health.experienced
        self.safe = self._failure is not None or (bool(failed.all()) and not coasts)
        self._overriding = not np.isnan(self._screen.health.acting).all()

    def _findings(self) -> Iterator[Finding]:
        system, review = self._model.system, self._updater.snapshot().review
        if review:
            yield from review.findings(system)
        yield from self._screen.findings()
        yield from self._doubts
        yield from self._of_plan
        if self._failure is not None:
            text = "The twin has failed, and holds the safe inputs while it starts again."
            yield Finding("twin", "", f"{text} {self._failure}")
        if self.unused is not None and self.unused.all():
            remedy = "holds the safe inputs" if self.safe else "steers by its model alone"
            yield Finding("blind", "", f"No sensor is left, so the twin {remedy}.")

    def _convene(self) -> Jury:
        """The learner may be busy, so this reads what it last delivered."""
        chosen = jurors(self._posterior)
        origin = self._updater.snapshot().learner.origin(chosen)
        jury = Jury(self._model, self._posterior.particles[chosen], *origin)
        for sample in self._updater.pending:
            jury.note(sample)
        return jury

    def _vagueness(self) -> float:
        """Return a spread of the state that covers the initial belief, and a large reading."""
        matrices = self._model.small.evaluate(self._posterior.estimate[None])
        if matrices.nonlinear:  # a vague belief would mislead its tangent
            return float(np.nan_to_num(np.abs(matrices.mean).max() / _VAGUE)) or 1 / _VAGUE
        unit = np.sqrt(matrices.R[0].diagonal()).max() / np.abs(matrices.C).max()
        sizes = np.abs(matrices.mean).max(), np.abs(matrices.root).max(), _VAGUE * unit
        return _VAGUE * float(np.nan_to_num(max(sizes), nan=1.0, posinf=1.0))
