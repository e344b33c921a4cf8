"""What the model gives for a record: one step ahead, and from the inputs alone."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.extended import filter_of
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.runs.free_simulation import free_outputs
from dtwin_pde.systems.system import Matrices

_ROWS_FOR_INITIAL_STATE = 1000

Estimates = Sequence[tuple[int, Array]]
"""Each holds up to its row, and the last one to the end. Constant parameters need only one."""


class Replay(NamedTuple):
    """All have the shape of z. The innovations are standardised, and NaN where z is."""

    predicted: Array
    simulated: Array
    innovations: Array


def replay(model: Model, record: Record, estimates: Estimates) -> Replay:
    with np.errstate(all="ignore"):
        parts = [
            (*_predicted(model, rows, estimates), _simulated(model, rows, estimates))
            for rows in record.experiments()
        ]
    predicted, innovations, simulated = map(np.vstack, zip(*parts, strict=True))
    return Replay(predicted, simulated, innovations)


def _along(
    model: Model, record: Record, estimates: Estimates
) -> Iterator[tuple[KalmanFilter, Sample]]:
    filter_ = None
    for matrices, rows in _stretches(model, record, estimates):
        earlier, filter_ = filter_, filter_of(matrices, model.time.scheme)
        if earlier:
            filter_.restore(earlier.snapshot())
        yield from ((filter_, sample) for sample in rows)


def _stretches(
    model: Model, record: Record, estimates: Estimates
) -> Iterator[tuple[Matrices, Record]]:
    first = 0
    for number, (end, estimate) in enumerate(estimates, start=1):
        rows, first = record[first : end if number < len(estimates) else None], end
        if len(rows):
            yield model.small.evaluate(estimate[None]), rows


def _predicted(model: Model, record: Record, estimates: Estimates) -> tuple[Array, Array]:
    predicted, innovations = np.empty_like(record.z), np.full_like(record.z, np.nan)
    for j, (filter_, sample) in enumerate(_along(model, record, estimates)):
        filter_.advance(sample)
        predicted[j] = filter_.C @ filter_.prediction + filter_.D @ sample.known
        innovations[j, ~np.isnan(sample.z)] = filter_.innovations
    return predicted, innovations


def _simulated(model: Model, record: Record, estimates: Estimates) -> Array:
    """Start from the initial state that fits best."""
    if model.small.nonlinear:
        return free_outputs(list(_stretches(model, record, estimates)))

    def outputs(state: Array, rows: Record) -> Array:
        """The first column of `state` is driven; the others are directions that decay freely."""
        values = []
        for filter_, sample in _along(model, rows, estimates):
            if sample.step > 0:
                transition, gain, _ = filter_.motion(sample)
                state = transition @ state
                state[:, 0] += gain @ sample.drive
            values.append(filter_.C @ state)
            values[-1][:, 0] += filter_.D @ sample.known
        return np.array(values)

    first = next(_along(model, record, estimates))[0]
    start, root = first.mean, first.root
    if root.any():
        early = record[:_ROWS_FOR_INITIAL_STATE]
        responses = outputs(np.column_stack([start, root]), early)
        responses[:, :, 0] = early.z - responses[:, :, 0]
        rows = (responses / np.sqrt(np.diagonal(first.R))[:, None]).reshape(-1, len(root) + 1)
        rows = rows[np.abs(rows[:, 1:]).max(axis=1) < 1e10]
        rows = np.vstack([rows[np.isfinite(rows[:, 0])], np.eye(len(root) + 1)[1:]])
        start = start + root @ np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
    return outputs(start[:, None], record)[:, :, 0]
