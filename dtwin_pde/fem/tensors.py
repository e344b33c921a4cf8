"""A diffusion that differs between directions: a diagonal, or a symmetric matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.prior_range import describe, far_points
from dtwin_pde.fem.requirements import at_points, when
from dtwin_pde.systems.coordinates import AXES
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.signals import thinned

_DEPTH, _DRAWS = 3.5, 64  # as for a scalar coefficient
_CHECKED_POINTS = 2_000
_POINTS_UNDER_SIGNALS = 100  # fewer, since a live twin checks each new value
_MATRICES_AT_ONCE, _MATRICES_UNDER_SIGNALS = 20_000, 500_000
_ROUND_OFF = 1e-12


def is_tensor(given: Any) -> bool:
    """Whether a coefficient, or its value in some region, is a list."""
    values = given.values() if isinstance(given, Mapping) else [given]
    return any(map(_is_list, values))


def as_rows(given: Any, size: int) -> Any:
    """Write one entry, a diagonal or rows as a full matrix; for a mapping, in each region."""
    if isinstance(given, Mapping):
        return {region: _rows(value, size) for region, value in given.items()}
    return _rows(given, size)


def _rows(given: Any, size: int) -> list[list[Any]]:
    rows = list(given) if _is_list(given) else [given] * size
    if len(rows) == size and not any(map(_is_list, rows)):
        return [[rows[i] if i == j else 0.0 for j in range(size)] for i in range(size)]
    if len(rows) == size and all(_is_list(row) and len(row) == size for row in rows):
        return [list(row) for row in rows]
    raise InputError(
        f"on this mesh, give one expression, a list of {size} for the axes, or {size} rows of "
        f"{size}"
    )


def check_definite(
    rows: list[list[Expression]],
    parameters: Parameters,
    points: Array,
    signals: Array | None = None,
) -> None:
    """Refuse a matrix that is not symmetric positive definite at the points, over the prior.

    `signals` has rows of the values that they take.
    """
    entries, size = [entry for row in rows for entry in row], len(rows)
    names = frozenset().union(*(entry.names for entry in entries))
    spatial, uncertain = not names.isdisjoint(AXES), not names.isdisjoint(parameters.names)
    most = _CHECKED_POINTS if signals is None else _POINTS_UNDER_SIGNALS
    points = points[:: 1 + len(points) // most] if spatial else points[:1]
    coefficients = [at_points(entry, parameters, points) for entry in entries]
    probes = far_points(parameters, names, _DEPTH, _DRAWS)[: None if uncertain else 1]
    if signals is not None:
        signals = thinned(signals, 1 + _MATRICES_UNDER_SIGNALS // (len(probes) * len(points)))
        every = np.repeat(signals, len(probes), axis=0)
        probes = parameters.with_signals(np.tile(probes, (len(signals), 1)), every)
    # One probe at a time names the first that fails; under signals they are too many for that.
    count = 1 if signals is None else 1 + _MATRICES_AT_ONCE // len(points)
    for batch in (probes[first : first + count] for first in range(0, len(probes), count)):
        values = np.column_stack([coefficient(batch).ravel() for coefficient in coefficients])
        matrices = values.reshape(-1, size, size)
        for needed, holds in _properties(matrices).items():
            if holds.all():
                continue
            first = int(np.argmin(holds))
            probe, point = batch[first // len(points)], points[first % len(points)]
            shown = [[float(f"{value:.6g}") for value in row] for row in matrices[first]]
            where = f" at {point[:size].tolist()}" if spatial else ""
            where += when(parameters, names, probe)
            if uncertain:
                where += f" for {describe(parameters, names, probe)}, which the prior allows"
            raise InputError(f"must be {needed}, but is {shown}{where}")


def _properties(matrices: Array) -> dict[str, Array]:
    finite = np.isfinite(matrices).all(axis=(1, 2))
    matrices = np.where(finite[:, None, None], matrices, 0.0)
    # Scaled to a unit diagonal, so that a weak direction keeps its digits beside a strong one.
    roots = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    roots = np.where(roots > 0, roots, 1.0)
    unit = matrices / roots[:, :, None] / roots[:, None, :]
    return {
        "finite": finite,
        "symmetric": np.abs(unit - unit.mT).max(axis=(1, 2)) <= _ROUND_OFF,
        "positive definite": np.linalg.eigvalsh(unit)[:, 0] > _ROUND_OFF,
    }


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
