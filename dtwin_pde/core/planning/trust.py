"""How far the tangents along one track can be trusted, on the way to a better one."""

from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.programme import PlanningError
from dtwin_pde.core.planning.sweeps import forward, matvec
from dtwin_pde.core.planning.task import Task
from dtwin_pde.core.planning.track import Track

_TRIALS = 8
_NEAR, _FAR = 1e-3, 2e-2  # the share of a state's range by which tangents may err, now and last
_OF_DOUBT, _OF_TOLERANCE = 0.1, 10.0  # and of its standard deviation, and of `time.tolerance`
_TRUSTED, _SLIGHT = 0.5, 0.02  # errors that allow a step, as a share of it or of the range
_SHRINK = 0.2, 0.8  # the range of factors on a step that was too long


class Stride(NamedTuple):
    """A `share` of the proposed `change` leads to `track`. The tangents may hold all the way."""

    track: Track
    change: Array
    share: float
    holds: bool


class Trust:
    """It compares the model's states and outputs. `closed` are the transitions under feedback."""

    def __init__(self, task: Task, track: Track, closed: Array) -> None:
        self._task, self._track, self._closed = task, track, closed
        self._states, self._outputs = task.models.layout.states, slice(len(task.models.R))

    def stride(self, step: Array, earlier: Stride | None) -> Stride:
        task, change, share = self._task, self._compared(step), 1.0
        if task.steps:
            return Stride(task.track(self._track.states + step), change, share, True)
        allowed = _NEAR + _FAR * task.grid.checks[:, None] / task.grid.horizon
        for _ in range(_TRIALS):
            trial = task.track(self._track.states + share * step)
            if not trial.finite:
                share *= _SHRINK[0]
                continue
            errors, (ranges, blur) = np.abs(self._errors(trial, step, share)), self._scales(trial)
            if share == 1 and (errors <= allowed * ranges + blur).all():
                return Stride(trial, change, share, True)
            error, size = ((each / (ranges + blur)).max() for each in (errors, np.abs(change)))
            trusted = max(_TRUSTED * share * size, _SLIGHT) / error
            steadying = _steadying(change, earlier, ranges + blur) if share == 1 else 1.0
            if trusted >= 1 and steadying == 1:
                return Stride(trial, change, share, False)
            share = min(steadying, 1.0 if trusted >= 1 else share * np.clip(trusted, *_SHRINK))
        raise PlanningError("the model is too far from linear along any plan that was tried")

    def _compared(self, step: Array) -> Array:
        """Return what a small change of x does to them."""
        seen = matvec(self._track.readouts[:, self._outputs], step)
        return np.hstack([step[:, : self._states], seen])

    def _errors(self, trial: Track, step: Array, share: float) -> Array:
        """Return how far they would be from their prediction, if the plan were followed."""
        track = self._track
        errors = self._compared(forward(self._closed, trial.gaps - (1 - share) * track.gaps))
        expected = track.watched + share * matvec(track.readouts, step)
        errors[:, self._states :] += (trial.watched - expected)[:, self._outputs]
        return errors

    def _scales(self, trial: Track) -> tuple[Array, Array]:
        """Return their ranges over both tracks, and the errors that are too small to matter."""
        regulator, states, outputs = self._task.now.regulator, self._states, self._outputs
        nonlinear, root = regulator.designer.model.small.nonlinear, regulator.watcher.root
        assert nonlinear is not None
        both = self._track, trial
        values = np.block([[each.states[:, :states], each.watched[:, outputs]] for each in both])
        roots = np.vstack([root, trial.readouts[0, outputs, :states] @ root])
        ranges, blur = np.ptp(values, axis=0), _OF_DOUBT * np.linalg.norm(roots, axis=1)
        blur += _OF_TOLERANCE * nonlinear.tolerance * np.abs(values).max(axis=0)
        if nonlinear.alike:
            ranges[:states], blur[:states] = ranges[:states].max(), blur[:states].max()
        return ranges, blur + 1e-300


def _steadying(change: Array, earlier: Stride | None, scales: Array) -> float:
    """Where steps swing to and fro, return the share that their secant takes to the middle."""
    if earlier is None:
        return 1.0
    new, old = change / scales, earlier.change / scales
    if not (new * old).sum() < 0:
        return 1.0
    return float(earlier.share * np.linalg.norm(old) / np.linalg.norm(old - new))
