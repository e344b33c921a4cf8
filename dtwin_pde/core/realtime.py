"""A twin whose parameter updates run beside its loop, so that `step` never waits for one."""

from __future__ import annotations

import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from dtwin_pde.core.control.regulator import Regulator
from dtwin_pde.core.inference.posterior import Posterior
from dtwin_pde.core.inference.record import Row
from dtwin_pde.core.ranks import Ranks, portable
from dtwin_pde.core.twin import Twin

_POLL_SECONDS = 0.001


class _Prepared(NamedTuple):
    """An update that covers `learnt` pending rows, with a regulator that has seen `observed`."""

    posterior: Posterior
    narrowing: float
    regulator: Regulator | None
    learnt: int
    observed: int
    slow_state: dict[str, Any]
    notes: dict[str, str]


class RealtimeTwin(Twin):
    """Rank 0 calls `step`. The other ranks call `work`; without any, a thread does the updates.

    An update covers the samples that had arrived when it began. The new observer then catches up
    on later ones, and replaces the old one at the next sample. Results depend on timing.
    """

    def __init__(self, *settings: Any, seed: int = 0, comm: Any = None) -> None:
        self._world: Any = comm if comm is not None and comm.size > 1 else None
        super().__init__(*settings, seed=seed, comm=Ranks(comm).without_root().comm)
        self._thread = ThreadPoolExecutor(1)
        self._update: Future[_Prepared] | None = None
        self._slow_state = super()._slow_snapshot()

    def work(self) -> None:
        """Do the updates that rank 0 asks for, until it closes."""
        while (task := self._receive(0)) is not None:
            try:
                with self._ranks.together():
                    outcome = self._learn_and_snapshot(*task)
            except Exception as error:
                outcome = portable(error)
            if self._ranks.rank == 0:
                self._world.send(outcome, 0)

    def close(self) -> None:
        """Let a running update finish, and release the other ranks."""
        self._thread.shutdown()
        if self._world:
            self._send(None)

    def update(self) -> Posterior:
        """Wait until all samples so far have been learnt."""
        while self._update or self._pending:
            self._update = self._update or self._thread.submit(self._prepare, len(self._pending))
            self._finish_update()
        return self.posterior

    def confirm(self) -> Posterior:
        self.update()
        if self.samples:
            self._update = self._thread.submit(self._prepare, 0, final=True)
            self._finish_update()
        return self.posterior

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._slow_state = super()._slow_snapshot()

    def _slow_snapshot(self) -> dict[str, Any]:
        """Return the state as of the last finished update; the learner may be busy or elsewhere."""
        return self._slow_state

    def _after_sample(self, row: Row) -> None:
        if self._update and self._update.done():
            self._finish_update()
        every = self.model.time.update_every
        if not self._update and len(self._pending) >= (1 if isinstance(every, str) else every):
            self._update = self._thread.submit(self._prepare, len(self._pending))

    def _prepare(self, count: int, *, final: bool = False) -> _Prepared:
        task = self._pending[:count], final
        if self._world:
            self._send(task)
            outcome = self._receive(1)
            if isinstance(outcome, Exception):
                raise outcome
        else:
            outcome = self._learn_and_snapshot(*task)
        (posterior, narrowing, design), state, notes = outcome
        regulator, seen = design and Regulator(self._designer, *design), count
        while regulator and seen < len(self._pending):
            regulator.observe(self._pending[seen])
            seen += 1
        return _Prepared(posterior, narrowing, regulator, count, seen, state, notes)

    def _finish_update(self) -> None:
        assert self._update is not None
        future, self._update = self._update, None
        update = future.result()
        self.posterior, self._narrowing = update.posterior, update.narrowing
        if update.regulator:
            for row in self._pending[update.observed :]:
                update.regulator.observe(row)
            self._adopt(update.regulator)
        self._pending, self._slow_state = self._pending[update.learnt :], update.slow_state
        for topic in self.notes | update.notes:
            self.notes.revise(topic, update.notes.get(topic))

    def _learn_and_snapshot(self, rows: list[Row], final: bool) -> Any:
        return self._learn(rows, final), super()._slow_snapshot(), dict(self.notes)

    def _send(self, message: tuple[list[Row], bool] | None) -> None:
        for rank in range(1, self._world.size):
            self._world.send(message, rank)

    def _receive(self, source: int) -> Any:
        """Poll, because a blocking receive would spin on a core that the updates need."""
        while not self._world.iprobe(source):
            time.sleep(_POLL_SECONDS)
        return self._world.recv(source=source)
