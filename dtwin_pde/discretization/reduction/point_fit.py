"""An empirical quadrature for a nonlinear term, fitted to its values and slopes at snapshots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.reduction.quadrature import MOST_ROWS, GreedyRule, drawn_points
from dtwin_pde.discretization.reduction.reduced_terms import Unsampled
from dtwin_pde.systems.nonlinear_terms import NOW, PointTerm

_FEWEST_ROWS, _ROWS_PER_UNKNOWN = 600, 48
_LEAST_ROWS = 8  # at each snapshot, which costs an evaluation at full order
_WEIGHTS = np.array([1.0, 0.3, 0.1])  # of values, and of slopes by the state and by the forcing
_KINDS = np.array([0, 1, 0, 1, 0, 1, 0, 2])


class Snapshot(NamedTuple):
    """All unknowns of a projected system, and what else its terms depend on."""

    unknowns: Array
    forcing: Array
    time: float
    parameters: Array


def point_fit(
    unsampled: Unsampled, snapshots: Sequence[Snapshot], left_mix: Array, right_mix: Array
) -> GreedyRule:
    """Match a' f(q) and a' f'(q) b for random a = left_mix · ξ and b = right_mix · ξ."""
    term = unsampled.term
    rows = max(_ROWS_PER_UNKNOWN * len(right_mix), _FEWEST_ROWS)
    rows = max(min(rows, MOST_ROWS, 3 * term.points), _LEAST_ROWS)
    chosen = np.unique(np.linspace(0, len(snapshots) - 1, rows // _LEAST_ROWS).round()).astype(int)
    kinds = np.resize(_KINDS, rows // len(chosen))

    def shares(points: PointTerm) -> Iterator[Array]:
        return _shares(
            unsampled, points, [snapshots[k] for k in chosen], kinds, left_mix, right_mix
        )

    sums, importance = [], np.zeros(term.points)
    for share in shares(term):
        sums.append(share.sum(axis=0))
        importance += (abs(share) / np.maximum(abs(share).sum(axis=0), 1e-300)).sum(axis=1)
    target = np.array(sums)
    scales = np.zeros_like(target)
    for kind, weight in enumerate(_WEIGHTS):
        # A large snapshot counts no more than a usual one, and a small one less.
        sizes = np.linalg.norm(target[:, kinds == kind], axis=1)
        if sizes.any():
            sizes = np.maximum(sizes, np.median(sizes[sizes > 0]))
            scales[:, kinds == kind] = (weight / sizes / np.sqrt(len(sizes)))[:, None]
    candidates = drawn_points(importance, np.random.default_rng(0))
    columns = np.hstack(list(shares(term.at_points(candidates, np.ones(len(candidates))))))
    columns *= scales.ravel()
    return GreedyRule(candidates, columns, (target * scales).ravel())


def _shares(
    unsampled: Unsampled,
    term: PointTerm,
    snapshots: Sequence[Snapshot],
    kinds: Array,
    left_mix: Array,
    right_mix: Array,
) -> Iterator[Array]:
    """Yield what each point adds to each condition of a snapshot. Every call has the same ones."""
    (_, source, left, right), random = unsampled, np.random.default_rng(0)
    shape, size = (len(term.expressions), term.points, len(kinds)), len(right_mix)
    local = replace(term, tests=sparse.eye_array(term.tests.shape[0], format="csr"))
    for unknowns, forcing, time, parameters in snapshots:
        lift = source.lifted(parameters[None], len(forcing))[0]
        q = right @ np.concatenate([unknowns, lift @ forcing])
        symbols = {**source.symbols(parameters[None]), NOW: np.float64(time)}
        moves = np.zeros((right.shape[1], len(kinds)))
        moves[:size] = right_mix @ random.normal(size=(right_mix.shape[1], len(kinds)))
        moves[size:] = lift @ random.normal(size=(len(forcing), len(kinds)))
        moves[:size, kinds == 2], moves[size:, kinds != 2] = 0.0, 0.0
        tests = left @ (left_mix @ random.normal(size=(left_mix.shape[1], len(kinds))))
        with np.errstate(all="ignore"):
            densities = local.sparse_slope(q, symbols) @ (right @ moves)
            densities[:, kinds == 0] = local.densities(q[None], symbols).reshape(-1, 1)
            share = (densities * (term.tests @ tests)).reshape(shape).sum(axis=0)
        # The projection of a snapshot may lie where the term is undefined.
        yield np.where(np.isfinite(share), share, 0.0)
