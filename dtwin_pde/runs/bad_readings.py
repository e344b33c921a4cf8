"""The readings of a log that a twin would have rejected."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.extended import filter_of
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.core.monitoring.health import Failure
from dtwin_pde.core.monitoring.jury import Jury, jurors
from dtwin_pde.core.monitoring.recovery import RECOVERED
from dtwin_pde.core.monitoring.screen import Screen
from dtwin_pde.core.sampling.checks import fewest_particles
from dtwin_pde.core.sampling.learner import Learner
from dtwin_pde.core.sampling.settings import Inference
from dtwin_pde.errors import Notes, first_few
from dtwin_pde.ranks import Ranks
from dtwin_pde.systems.log import Log

_PARTICLES = 256
_SURPRISING = 4.5  # standard deviations; the screen rejects nothing below it
_ROUGH = 9.0  # times the median change; six standard deviations of white noise
_SECOND_LOOKS = 2
_LISTED, _NAMED = 1000, 5


def worth_screening(innovations: Array) -> bool:
    """Bad readings can inflate a fitted noise until they look small, but they still stand out."""
    for column in innovations.T:
        values = column[~np.isnan(column)]
        changes = np.abs(np.diff(values))
        if len(changes) and (
            np.abs(values).max() > _SURPRISING or changes.max() > _ROUGH * np.median(changes)
        ):
            return True
    return False


def find_bad_readings(model: Model, record: Record, inference: Inference, ranks: Ranks) -> Array:
    """Return marks of the shape of z.

    A small twin goes through the rows in order, so that no bad one can bend the model first. The
    rows are then judged again by what it has learnt from them all, which catches the earliest.
    """
    particles = max(_PARTICLES, fewest_particles(len(model.system.parameters)))
    quick = Inference(particles, memory=limits.SAMPLES, max_effort=1, prior=inference.prior)
    learner = Learner(model, quick, 0, ranks)
    marks = _Pass(learner, learning=True).marks(record)
    for look in range(_SECOND_LOOKS):
        if look:
            learner = Learner(model, quick, 0, ranks)
            learner.learn(replace(record, z=np.where(marks, np.nan, record.z)), review=False)
        earlier, marks = marks, _Pass(learner, learning=False).marks(record)
        if not (marks & ~earlier).any():
            break
    return marks


def describe_bad_readings(
    marks: Array, logs: Sequence[Log], outputs: Sequence[str], notes: Notes, *, dropped: bool
) -> list[dict[str, Any]]:
    """Warn of them, and return the summary's entries for the first thousand."""
    found, stretches = list[dict[str, Any]](), list[str]()
    for log, own in zip(logs, np.split(marks, np.cumsum([len(log) for log in logs])), strict=False):
        where = {"log": log.name} if len(logs) > 1 else {}
        for j, i in np.argwhere(own)[: _LISTED - len(found)]:
            row = {} if log.rows is None else {"row": int(log.rows[j])}
            entry = {"output": outputs[i], "time": float(log.time[j]), "value": float(log.z[j, i])}
            found.append(entry | row | where)
        stretches += [
            f"{text} of {log.name}" if where else text for text in _stretches(own, log, outputs)
        ]
    if found:
        listed = first_few(stretches, _NAMED, "; ")
        action = "They were left out." if dropped else 'To leave them out, set log.spikes = "drop".'
        notes.add(
            "spikes",
            f"No plausible parameter and state explain {marks.sum()} reading(s), as in spikes or "
            f"from a failed sensor: {listed}. {action}",
        )
    return found


def _stretches(marks: Array, log: Log, outputs: Sequence[str]) -> Iterator[str]:
    edges = np.diff(marks.T.astype(int), prepend=0, append=0)
    for (i, first), (_, end) in zip(np.argwhere(edges > 0), np.argwhere(edges < 0), strict=True):
        if end - first == 1:
            row = "" if log.rows is None else f" (row {log.rows[first]})"
            yield f"{outputs[i]} = {log.z[first, i]:g} at time {log.time[first]:g}{row}"
        else:
            rows = "" if log.rows is None else f" (rows {log.rows[first]} to {log.rows[end - 1]})"
            yield f"{outputs[i]} from time {log.time[first]:g} to {log.time[end - 1]:g}{rows}"


class _Pass:
    """Screens each experiment, with a learner that either follows it or has finished."""

    def __init__(self, learner: Learner, *, learning: bool) -> None:
        self._learner, self._model, self._learning = learner, learner.model, learning
        self._history: Record | None = None
        self._pending: list[Sample] = []

    def marks(self, record: Record) -> Array:
        return np.vstack([self._of_one(experiment) for experiment in record.experiments()])

    def _of_one(self, record: Record) -> Array:
        learner, inputs = self._learner, len(self._model.system.inputs)
        self._history, marks = None, np.zeros(record.z.shape, dtype=bool)
        screen = Screen(self._model, learner.posterior.estimate, self._jury, live=False)
        watcher, pardoned = self._watcher(), marks.copy()
        for j, sample in enumerate(record):
            away = screen.health.failure > Failure.STUCK
            used = screen.examine(sample, sample.forcing[:inputs], watcher)
            if used is not sample:
                marks[j] = np.isnan(used.z) & ~np.isnan(sample.z)
            if amended := screen.amended:
                rows = slice(j - len(amended), j)
                marks[rows] = np.isnan([each.z for each in amended]) & ~np.isnan(record.z[rows])
                pardoned[rows] &= screen.health.recanted is None
            for i in np.flatnonzero(away & (screen.health.failure == Failure.NONE)):
                pardoned[np.flatnonzero(marks[: j + 1, i])[-RECOVERED:], i] = True
            if screen.pardoned is not None:
                pardoned[screen.pardoned : j + 1, ~screen.failed] = True
            self._pending.append(used)
            if amended or len(self._pending) > j // 4 or j + 1 == len(record):
                new, self._pending = Record.of_samples(self._pending), []
                history = self._history + new if self._history else new
                if amended:
                    history = history[: j - len(amended)] + Record.of_samples([*amended, used])
                if self._learning:
                    learner.learn(new, review=False)
                    learner.amend(learner.samples - 1 - len(amended or ()), amended or [])
                self._history, screen.estimate = history, learner.posterior.estimate
                screen.dismiss_jury()
                watcher = self._watcher()
        return marks & ~pardoned

    def _watcher(self) -> KalmanFilter:
        model, estimate = self._model, self._learner.posterior.estimate[None]
        belief = model.belief(estimate, self._history, None) if self._history else None
        return filter_of(model.small.evaluate(estimate, initial=belief), model.time.scheme)

    def _jury(self) -> Jury:
        posterior = self._learner.posterior
        jury = Jury(self._model, posterior.particles[jurors(posterior)], None, self._history)
        for sample in self._pending:
            jury.note(sample)
        return jury
