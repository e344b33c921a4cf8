"""Updates beside the loop, so that `step` never waits for one."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple, cast

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.learning import FAILURES, Amendment, LearningState, Lesson
from dtwin_pde.core.updater import Deliver, Prepare, Update, amended, update_of
from dtwin_pde.ranks import Communicator, Ranks, portable

_OF_THE_LOOP = ("gain", "range of")  # warnings under signals, which no update knows of
_POLL_SECONDS = 0.001


class _Task(NamedTuple):
    samples: list[Sample]
    amendments: list[Amendment]
    final: bool


class _Outcome(NamedTuple):
    lesson: Lesson
    state: LearningState
    notes: dict[str, str]


class _Prepared(NamedTuple):
    """An update that covers `learnt` pending samples, with a regulator that has seen `observed`."""

    update: Update
    outcome: _Outcome
    learnt: int
    observed: int


class RealtimeUpdater:
    """Rank 0 steps the twin. The other ranks call `work`; without any, a thread does the updates.

    An update covers the samples that had arrived when it began. The new observer then catches up
    on later ones, and replaces the old one at the next sample. Results depend on timing.
    """

    def __init__(self, prepare: Prepare, deliver: Deliver, comm: Communicator | None) -> None:
        self._world = comm if comm is not None and comm.size > 1 else None
        self._ranks = Ranks(comm).without_root()
        self.learning = prepare(self._ranks)
        self.pending: list[Sample] = []
        self._deliver = deliver
        self._thread = ThreadPoolExecutor(1)
        self._running: Future[_Prepared] | None = None
        self._state = self.learning.snapshot()
        self._amendments: list[Amendment] = []

    def take(self, sample: Sample) -> None:
        self.pending.append(sample)
        if self._running and self._running.done():
            self._finish()
        every = self.learning.learner.model.time.update_every
        due = self._amendments or isinstance(every, str) or len(self.pending) >= every
        if due and not self._running:
            self._start(final=False)

    def amend(self, samples: list[Sample], held: Array) -> None:
        self._amendments.append(amended(self.pending, self._state.learner.samples, samples, held))

    def drain(self, *, final: bool) -> None:
        self._finish()
        if self.pending or final:
            self._start(final=final)
            self._finish()

    def discard(self) -> None:
        with suppress(*FAILURES):
            self._finish()
        self.pending = []

    def snapshot(self) -> LearningState:
        """The learner may be busy, or on other ranks."""
        return self._state

    def restore(self, state: LearningState, pending: list[Sample]) -> None:
        self.learning.restore(state)
        self.pending = pending
        self._state = self.learning.snapshot()

    def work(self) -> None:
        """Do the updates that rank 0 asks for, until it closes."""
        assert self._world is not None
        while task := cast(_Task | None, _receive(self._world, 0)):
            outcome: _Outcome | Exception
            try:
                with self._ranks.together():
                    outcome = self._learn(task)
            except Exception as error:
                outcome = portable(error)
            if self._ranks.rank == 0:
                self._world.send(outcome, 0)

    def close(self) -> None:
        """Let a running update finish, and release the other ranks."""
        self._thread.shutdown()
        if self._world:
            _send_to_workers(self._world, None)

    def _start(self, *, final: bool) -> None:
        task, self._amendments = _Task(self.pending[:], self._amendments, final), []
        self._running = self._thread.submit(self._prepare, task)

    def _prepare(self, task: _Task) -> _Prepared:
        outcome = self._ask_workers(self._world, task) if self._world else self._learn(task)
        update, learnt = update_of(outcome.lesson, self.learning), len(task.samples)
        return _Prepared(update, outcome, learnt, self._catch_up(update, learnt))

    def _finish(self) -> None:
        running, self._running = self._running, None
        if running is None:
            return
        prepared, notes = running.result(), self.learning.notes
        self._catch_up(prepared.update, prepared.observed)
        self._deliver(prepared.update)
        self.pending = self.pending[prepared.learnt :]
        self._state = prepared.outcome.state
        for topic in notes | prepared.outcome.notes:
            if topic in prepared.outcome.notes or not topic.startswith(_OF_THE_LOOP):
                notes.revise(topic, prepared.outcome.notes.get(topic))

    def _catch_up(self, update: Update, seen: int) -> int:
        """Show what is new the pending samples from `seen` on, while more may be arriving."""
        followers = [each for each in (update.regulator, update.planner) if each]
        while followers and seen < len(self.pending):
            for follower in followers:
                follower.observe(self.pending[seen])
            seen += 1
        return seen

    def _learn(self, task: _Task) -> _Outcome:
        lesson = self.learning.learn(task.samples, task.amendments, final=task.final)
        return _Outcome(lesson, self.learning.snapshot(), dict(self.learning.notes))

    @staticmethod
    def _ask_workers(world: Communicator, task: _Task) -> _Outcome:
        _send_to_workers(world, task)
        outcome = _receive(world, 1)
        if isinstance(outcome, Exception):
            raise outcome
        return cast(_Outcome, outcome)


def _send_to_workers(world: Communicator, task: _Task | None) -> None:
    for rank in range(1, world.size):
        world.send(task, rank)


def _receive(world: Communicator, source: int) -> object:
    """Poll, because a blocking receive would spin on a core that the updates need."""
    while not world.iprobe(source):
        time.sleep(_POLL_SECONDS)
    return world.recv(source=source)
