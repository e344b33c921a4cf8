"""The values that a system's signals will take, and draws from them for a reduction."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about, unknown
from dtwin_pde.systems.parameters import NOMINAL, Parameters
from dtwin_pde.systems.priors import Uniform
from dtwin_pde.systems.signals import Signals, thinned
from dtwin_pde.systems.system import System

Ranges = Mapping[str, Sequence[float]]

_KEPT_ROWS = 20_000
_BOX_ROWS, _MOST_CORNER_AXES = 1024, 8
_FEWEST_LEVELS, _MOST_LEVELS = 1024, 2**15
_COMPARED_ROWS, _ROUND_OFF = 16, 1e-7
_AT_EACH_END = 0.06  # of the draws: a fan is often off, or at full speed


def check_ranges(system: System, stated: Ranges) -> None:
    with about("reduction.ranges"):
        for name in stated.keys() - system.parameters.signals:
            raise unknown("signal in a coefficient", name, system.parameters.signals)


def planned(
    system: System, step: float, substeps: int, stated: Ranges, rows: Array | None = None
) -> System:
    """Return the system with what is known of its signals; refuse values that it cannot take.

    `rows` are values that they will take, with NaN for a signal that nothing foretells.
    """
    signals = system.signals
    if signals is None:
        return system
    rows = np.full((1, len(signals.names)), np.nan) if rows is None else rows
    ranges: dict[str, tuple[float, float]] = {}
    for name, column in zip(signals.names, rows.T, strict=True):
        if len(values := np.append(column[~np.isnan(column)], stated.get(name, ()))):
            ranges[name] = float(values.min()), float(values.max())
    visited = rows[~np.isnan(rows).any(axis=1)]
    visited = thinned(
        visited[np.sort(np.unique(visited, axis=0, return_index=True)[1])], _KEPT_ROWS
    )
    if stated and len(ranges) == len(signals.names):
        visited = np.vstack([visited, _box(np.array(list(ranges.values())))])
    if len(visited):
        signals.check(visited)
    middle = [np.mean(ranges.get(name, NOMINAL)) for name in signals.names]
    candidates = np.vstack([middle, visited[:1], np.multiply(middle, 0.5), np.multiply(middle, 2)])
    signals = replace(
        signals,
        typical=candidates[np.argmax(signals.finite(candidates))],
        step=step,
        substeps=substeps,
        ranges=ranges,
        visited=visited if len(visited) else None,
    )
    return replace(system, signals=signals)


def over_ranges(system: System, pinned: Array | None = None) -> System:
    """Return the system with its signals as further parameters, so that draws cover both.

    With `pinned`, every draw has these values of the parameters proper.
    """
    signals = system.signals
    if signals is None:
        return system
    if absent := [name for name in signals.names if name not in signals.ranges]:
        example = ", ".join(f"{name} = [0, {2 if name != 't' else 100}]" for name in absent)
        raise InputError(
            f"the coefficients depend on {', '.join(absent)}, and a reduced model must be built "
            f"for the values to come; state them, as in reduction.ranges = {{ {example} }}"
        )
    return replace(
        system, parameters=_WithSignals(system.parameters, signals, pinned), signals=None
    )


def with_signals_of(system: System, small: System) -> System:
    """Undo `over_ranges`, for a system that was made from its result."""
    if system.signals is None:
        return small
    return replace(small, parameters=system.parameters, signals=system.signals)


def check_small(small: System) -> None:
    """Refuse signals that solving for algebraic unknowns has carried to where they cannot stand."""
    signals, parameters = small.signals, small.parameters
    if signals is None:
        return
    known = [signals.ranges.get(name, (0.0, 0.0)) for name in signals.names]
    ends = [(low, high) if low < high else (low, 2 * abs(low) + 2) for low, high in known]
    rows = np.vstack([signals.typical, _box(np.array(ends))[-_COMPARED_ROWS:], _extremes(signals)])
    values = parameters.with_signals(np.tile(parameters.probes(1)[-1], (len(rows), 1)), rows)
    for effect, matrix in (
        ("a sensor reads an algebraic unknown, such as a pressure, that follows", small.C),
        ("a sensor reads an algebraic unknown, such as a pressure, that follows", small.H),
        ("the mass, once the algebraic unknowns are solved for, follows", small.M),
        (
            "the initial state, once the algebraic unknowns are solved for, follows",
            small.initial_mean,
        ),
    ):
        stack = np.empty(0) if matrix is None else matrix.batch(values)
        if len(stack) > 1 and len(stack := stack[np.isfinite(stack).all(axis=(1, 2))]):
            sizes = np.abs(stack).max(axis=(0, 2), initial=0.0)
            if matrix is small.H:  # it may be all round-off, so the noise gives its scale
                noise = small.measurement_covariance.at(values[0]).diagonal()
                sizes = np.maximum(sizes, np.sqrt(noise))
            if (np.ptp(stack, axis=0) > _ROUND_OFF * sizes[:, None]).any():
                raise InputError(
                    f"{effect} {' or '.join(signals.names)} at once. Only the rates of change of "
                    "the state may depend on time and disturbances"
                )


def _extremes(signals: Signals) -> Array:
    """Return the known rows at which a term is smallest or largest, which draws may miss."""
    if signals.visited is None:
        return np.empty((0, len(signals.names)))
    sums = np.column_stack([each.sum(axis=1) for each in signals.weights(signals.visited)])
    chosen = np.unique([sums.argmin(axis=0), sums.argmax(axis=0)])
    return thinned(signals.visited[chosen], _COMPARED_ROWS)


class _WithSignals(Parameters):
    """For drawing only: each signal has a uniform variable, which a table maps to its range."""

    def __init__(self, parameters: Parameters, signals: Signals, pinned: Array | None) -> None:
        levels = dict.fromkeys(signals.names, Uniform(0, 1))
        super().__init__({**parameters.priors, **parameters.known, **levels})
        self._first, self._pinned = len(parameters), pinned
        self._tables = [_quantiles(signals, j) for j in range(len(signals.names))]

    def from_latent(self, latent: Array) -> Array:
        values = super().from_latent(latent)
        if self._pinned is not None:
            values[:, : self._first] = self._pinned
        for j, table in enumerate(self._tables, start=self._first):
            values[:, j] = np.interp(values[:, j], *table)
        return values


def _quantiles(signals: Signals, j: int) -> tuple[Array, Array]:
    """Return levels and their values. Half of the draws go where the coefficients change.

    Draws that were only uniform would miss a source that is on for a moment of a long run.
    """
    low, high = signals.ranges[signals.names[j]]
    count = 2 * (high - low) / signals.step if signals.columns[j] is None and signals.step else 0
    values = np.linspace(low, high, int(np.clip(count, _FEWEST_LEVELS, _MOST_LEVELS)))
    rows = np.tile(signals.typical, (len(values), 1))
    rows[:, j] = values
    changes = np.zeros(len(values) - 1)
    for weights in signals.weights(rows):
        own = np.abs(np.diff(np.where(np.isfinite(weights), weights, 0.0), axis=0)).max(axis=1)
        changes += own / max(own.sum(), 1e-300)
    shares = np.cumsum([0.0, *(1 / len(changes) + changes / max(changes.sum(), 1e-300))])
    return _AT_EACH_END + (1 - 2 * _AT_EACH_END) * shares / shares[-1], values


def _box(ends: Array) -> Array:
    """Return the corners and inner points of a box, whose `ends` have shape (signals, 2)."""
    shares = np.random.default_rng(0).uniform(size=(_BOX_ROWS, len(ends)))
    if len(ends) <= _MOST_CORNER_AXES:
        shares = np.vstack([list(itertools.product((0.0, 1.0), repeat=len(ends))), shares])
    return ends[:, 0] + shares * (ends[:, 1] - ends[:, 0])
