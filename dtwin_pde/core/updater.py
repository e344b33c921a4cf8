"""Between the fast loop and the learning: samples go one way, and updates the other."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.regulator import Regulator
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.learning import Amendment, Learning, LearningState, Lesson
from dtwin_pde.core.planning.planner import Planner
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.core.sampling.schedule import Scouts
from dtwin_pde.ranks import Communicator, Ranks


class Update(NamedTuple):
    """What the loop adopts. A new regulator or planner has seen every sample that the old has."""

    posterior: Posterior
    narrowing: float
    regulator: Regulator | None
    planner: Planner | None = None


Prepare = Callable[[Ranks], Learning]
Deliver = Callable[[Update], None]


class Updater(Protocol):
    """Decides when and where `Learning` runs. It delivers only from within `take` and `drain`.

    Attributes:
        pending: the samples that no delivered update covers.
    """

    learning: Learning
    pending: list[Sample]

    def __init__(self, prepare: Prepare, deliver: Deliver, comm: Communicator | None) -> None: ...

    def take(self, sample: Sample) -> None: ...

    def amend(self, samples: list[Sample], held: Array) -> None:
        """Correct the last samples that it has taken, at the next `take`. See `Amendment`."""

    def drain(self, *, final: bool) -> None:
        """Deliver an update that covers every sample; a `final` one is checked more strictly."""

    def discard(self) -> None:
        """Drop the pending samples after a failure, so that they cannot cause it again."""

    def snapshot(self) -> LearningState:
        """Return the state as of the last update that was delivered."""

    def restore(self, state: LearningState, pending: list[Sample]) -> None: ...


def update_of(lesson: Lesson, learning: Learning) -> Update:
    regulator = Regulator(learning.designer, lesson.gains, lesson.belief) if lesson.gains else None
    if regulator:
        regulator.warm_up()
    planning, planned_for = learning.planning, lesson.planned_for
    planner = Planner(planning, *planned_for) if planning and planned_for else None
    return Update(lesson.posterior, lesson.narrowing, regulator, planner)


def amended(pending: list[Sample], learnt: int, samples: list[Sample], held: Array) -> Amendment:
    """Correct the pending samples in place, and return what the learner must be told."""
    if shared := min(len(pending), len(samples)):
        pending[-shared:] = samples[-shared:]
    return Amendment(learnt + len(pending) - len(samples), samples, held)


class InlineUpdater:
    """The sample that makes an update due waits for it, so results can be repeated."""

    def __init__(self, prepare: Prepare, deliver: Deliver, comm: Communicator | None) -> None:
        self.learning = prepare(Ranks(comm))
        self.pending: list[Sample] = []
        self._deliver = deliver
        self._scouts: Scouts | None = None
        self._amendments: list[Amendment] = []

    def take(self, sample: Sample) -> None:
        self.pending.append(sample)
        if self._amendments or self._due():
            self.drain(final=False)

    def amend(self, samples: list[Sample], held: Array) -> None:
        self._amendments.append(amended(self.pending, self.learning.learner.samples, samples, held))

    def drain(self, *, final: bool) -> None:
        if self.pending or final:
            lesson = self.learning.learn(self.pending, self._amendments, final=final)
            self.discard()
            self._deliver(update_of(lesson, self.learning))

    def discard(self) -> None:
        self.pending, self._amendments = [], []
        self._scouts = None

    def snapshot(self) -> LearningState:
        return self.learning.snapshot()

    def restore(self, state: LearningState, pending: list[Sample]) -> None:
        self.learning.restore(state)
        self.pending = pending
        self._scouts = None

    def _due(self) -> bool:
        learner = self.learning.learner
        every, last = learner.model.time.update_every, learner.samples + len(self.pending) - 1
        if not isinstance(every, str):
            return last > 0 and last % every == 0
        unseen = self.pending[-1:] if self._scouts else self.pending
        self._scouts = self._scouts or Scouts(learner)
        for sample in unseen:
            self._scouts.follow(sample)
        return self._scouts.moved()
