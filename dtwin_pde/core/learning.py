"""The slow work of an update: a new posterior, its checks, and gains and a state to go with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core import tangent_range
from dtwin_pde.core.control.design import Designer, DesignerState, Gains
from dtwin_pde.core.control.regulator import Regulator
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.core.model_error import REDUCTION_TOPIC, Envelope, reduction_error, reduction_warning
from dtwin_pde.core.monitoring.review import Review
from dtwin_pde.core.planning.ensemble import Draws
from dtwin_pde.core.planning.planner import Planning
from dtwin_pde.core.sampling.doubts import note_doubts, note_inheritance
from dtwin_pde.core.sampling.learner import Learner, LearnerState
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.errors import NumericalError

FAILURES = (NumericalError, np.linalg.LinAlgError)


class Amendment(NamedTuple):
    """What a failed device has made wrong: the samples from index `first` on, as they should be.

    `held` has the value of each failed actuator, and NaN for the others.
    """

    first: int
    samples: list[Sample]
    held: Array


class Lesson(NamedTuple):
    """The outcome, as data that can be sent to another rank. `gains` is None if σ̂ has stayed.

    `planned_for` has what a new planner needs, if one is due.
    """

    posterior: Posterior
    narrowing: float
    gains: Gains | None = None
    belief: Belief | None = None
    planned_for: tuple[Gains, Draws | None] | None = None


@dataclass(frozen=True)
class LearningState:
    learner: LearnerState
    designer: DesignerState
    envelope: Envelope | None
    review: Review | None = field(default=None, kw_only=True)


class Learning:
    """It touches nothing that the fast loop uses, so it may run beside it. It is collective."""

    def __init__(self, learner: Learner, designer: Designer, *, probing: bool) -> None:
        self.learner = learner
        self.designer = designer
        self.notes = designer.notes
        self.planning = Planning(designer) if designer.control.method == "mpc" else None
        self._probing = probing
        self._envelope = Envelope.of(learner.model) if learner.model.basis else None
        self._review = Review() if learner.settings.screening else None

    def learn(
        self, samples: list[Sample], amendments: Sequence[Amendment], *, final: bool
    ) -> Lesson:
        """If it fails, it is left as it was."""
        before = self.snapshot()
        try:
            for first, corrected, held in amendments:
                self.learner.amend(first, corrected)
                self.designer.held = None if np.isnan(held).all() else held
            if amendments and self._review:  # the posteriors that it remembers were wrong
                self._review = Review()
            lesson = self._lesson(samples, final=final, anew=bool(amendments))
            if self.planning and (lesson.gains or self.planning.hedges):
                gains = self.designer.snapshot().gains
                draws = self.planning.draws(self.learner, gains, lesson.belief)
                lesson = lesson._replace(planned_for=(gains, draws))
            if self._review and samples:
                stabilizing = partial(self._stabilizing, lesson, samples)
                system = self.learner.model.system
                self._review = self._review.after(system, lesson.posterior, stabilizing)
        except FAILURES:
            self.restore(before)
            raise
        return lesson

    def snapshot(self) -> LearningState:
        parts = self.learner.snapshot(), self.designer.snapshot(), self._envelope
        return LearningState(*parts, review=self._review)

    def restore(self, state: LearningState) -> None:
        self.learner.restore(state.learner)
        self.designer.restore(state.designer)
        self._envelope = state.envelope or self._envelope
        self._review = state.review or self._review

    def _lesson(self, samples: list[Sample], *, final: bool, anew: bool) -> Lesson:
        learner = self.learner
        earlier = learner.posterior.estimate
        if samples:
            learner.learn(Record.of_samples(samples))
        posterior = learner.confirm() if final else learner.posterior
        note_doubts(posterior, learner.model.system.parameters, self.notes, final=final)
        note_inheritance(
            posterior, learner.inherited, learner.model.system.drift.columns, self.notes
        )
        self._watch_reduction(posterior)
        self._watch_range(len(samples))
        narrowing = learner.narrowing() if self._probing else 1.0
        anew = anew or self.designer.snapshot().gains.waiting  # the odds may move without σ̂
        if not anew and np.array_equal(posterior.estimate, earlier):
            return Lesson(posterior, narrowing)

        def design() -> tuple[DesignerState, dict[str, str]]:
            self.designer.design(posterior)
            return self.designer.snapshot(), dict(self.notes)

        def refilter() -> Belief:
            fixed = self.designer.observer.fixed_gain  # then only the watcher uses it
            return learner.belief(None if fixed else self.designer.scheme)

        design_and_notes, belief = learner.ranks.side_by_side(design, refilter)
        designed, notes = design_and_notes
        self.notes.update(notes)
        self.designer.restore(designed)
        return Lesson(posterior, narrowing, designed.gains, belief)

    def _stabilizing(self, lesson: Lesson, samples: list[Sample]) -> float | None:
        """The gains of a sample that lacks some of the working sensors would say nothing."""
        if self.designer.snapshot().gains.waiting:  # on purpose, and a note says so
            return None
        missing = np.isnan([sample.z for sample in samples])
        if missing[-1].all() or (missing[-1] != missing.all(axis=0)).any():
            return None
        belief = lesson.belief or self.learner.belief(self.designer.scheme)
        regulator = Regulator(self.designer, self.designer.snapshot().gains, belief)
        if self.learner.model.small.signals or self.designer.points:
            regulator.observer.sense_at(samples[-1].known)
            regulator.law.observe(samples[-1])  # so that its gain is for their present values
        return regulator.stabilizing_probability(lesson.posterior, missing[-1], self.learner.ranks)

    def _watch_range(self, new: int) -> None:
        model, topic = self.learner.model, tangent_range.TOPIC
        if new and model.nonlinear and not model.small.nonlinear and topic not in self.notes:
            self.notes.revise(topic, tangent_range.range_warning(self.learner, new))

    def _watch_reduction(self, posterior: Posterior) -> None:
        learner, envelope = self.learner, self._envelope
        model, history = learner.model, learner.history
        if envelope and history and envelope.left_by(model, history, posterior):
            cause = Envelope.of(model).left_by(model, history, posterior) or ""
            error = reduction_error(model, history, posterior, learner.initial(), learner.ranks)
            self.notes.revise(REDUCTION_TOPIC, reduction_warning(model, error, cause))
            self._envelope = envelope.widened(model, history, posterior)
