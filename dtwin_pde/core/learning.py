"""The slow work of an update: a new posterior, its checks, and gains and a state to go with it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtwin_pde.core.control.design import Designer, DesignerState, Gains
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.core.filters.routes import Belief
from dtwin_pde.core.model_error import REDUCTION_TOPIC, Envelope, reduction_error, reduction_warning
from dtwin_pde.core.sampling.doubts import note_doubts
from dtwin_pde.core.sampling.learner import Learner, LearnerState
from dtwin_pde.core.sampling.posterior import Posterior


class Lesson(NamedTuple):
    """The outcome, as data that can be sent to another rank. `gains` is None if σ̂ has stayed."""

    posterior: Posterior
    narrowing: float
    gains: Gains | None = None
    belief: Belief | None = None


@dataclass(frozen=True)
class LearningState:
    learner: LearnerState
    designer: DesignerState
    envelope: Envelope | None


class Learning:
    """It touches nothing that the fast loop uses, so it may run beside it. It is collective."""

    def __init__(self, learner: Learner, designer: Designer, *, probing: bool) -> None:
        self.learner = learner
        self.designer = designer
        self.notes = designer.notes
        self._probing = probing
        self._envelope = Envelope.of(learner.model) if learner.model.basis else None

    def learn(self, samples: list[Sample], *, final: bool) -> Lesson:
        learner = self.learner
        earlier = learner.posterior.estimate
        if samples:
            learner.learn(Record.of_samples(samples))
        posterior = learner.confirm() if final else learner.posterior
        note_doubts(posterior, learner.model.system.parameters, self.notes, final=final)
        self._watch_reduction(posterior)
        narrowing = learner.narrowing() if self._probing else 1.0
        if np.array_equal(posterior.estimate, earlier):
            return Lesson(posterior, narrowing)

        def design() -> tuple[DesignerState, dict[str, str]]:
            self.designer.design(posterior)
            return self.designer.snapshot(), dict(self.notes)

        def refilter() -> Belief | None:
            return (
                None if self.designer.observer.fixed_gain else learner.belief(self.designer.scheme)
            )

        design_and_notes, belief = learner.ranks.side_by_side(design, refilter)
        designed, notes = design_and_notes
        self.notes.update(notes)
        self.designer.restore(designed)
        return Lesson(posterior, narrowing, designed.gains, belief)

    def snapshot(self) -> LearningState:
        return LearningState(self.learner.snapshot(), self.designer.snapshot(), self._envelope)

    def restore(self, state: LearningState) -> None:
        self.learner.restore(state.learner)
        self.designer.restore(state.designer)
        self._envelope = state.envelope or self._envelope

    def _watch_reduction(self, posterior: Posterior) -> None:
        learner, envelope = self.learner, self._envelope
        model, history = learner.model, learner.history
        if envelope and history and envelope.left_by(model, history, posterior):
            cause = Envelope.of(model).left_by(model, history, posterior) or ""
            error = reduction_error(model, history, posterior, learner.initial(), learner.ranks)
            self.notes.revise(REDUCTION_TOPIC, reduction_warning(error, cause))
            self._envelope = envelope.widened(model, history, posterior)
