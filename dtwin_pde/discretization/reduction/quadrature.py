"""Empirical quadrature: a few points with non-negative weights stand in for the whole mesh.

Each point adds a semi-definite matrix, so a stiffness matrix stays semi-definite.
"""

import numpy as np
from scipy import linalg

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.elimination import solved
from dtwin_pde.systems.parametric import FieldTerm, dense
from dtwin_pde.systems.system import System

_CANDIDATES = 8_000  # points, drawn by importance; with MOST_ROWS they bound the memory of a fit
MOST_ROWS = 4_096  # conditions, of which a rule may meet at most half exactly
_CHUNK = 4_096
_UNTYPICAL = 0.02  # the weight of states unlike the snapshots, which keeps every mode stiff
_MOST_ROUNDS = 100
_NEW_POINTS, _GROWTH = 4, 6  # a round adds this many, and one for every so many that it has


class GreedyRule:
    """Picks few of the `candidates`, whose `columns` sum to a `target` of size 1 or less."""

    def __init__(self, candidates: Array, columns: Array, target: Array) -> None:
        self._candidates, self._columns, self._target = candidates, columns, target
        self._norms = np.maximum(np.linalg.norm(self._columns, axis=1), 1e-300)
        self._columns /= self._norms[:, None]
        self._active, self._weights = np.empty(0, dtype=int), np.empty(0)

    def refine(self, tolerance: float) -> tuple[Array, Array]:
        """Add points until the relative residual is below `tolerance`; return points and scales."""
        for _ in range(_MOST_ROUNDS):
            residual = self._target - self._weights @ self._columns[self._active]
            if np.linalg.norm(residual) < tolerance or 2 * len(self._active) > len(self._target):
                break
            gains = self._columns @ residual
            gains[self._active] = 0.0
            best = np.argsort(-gains)[: _NEW_POINTS + len(self._active) // _GROWTH]
            self._solve(np.append(self._active, best[gains[best] > 0]))
        if not len(self._active):
            return self._candidates[:1], np.zeros(1)
        return self._candidates[self._active], self._weights / self._norms[self._active]

    def _solve(self, active: Array) -> None:
        """Least squares on the active points, dropping those whose weight is not positive."""
        columns = self._columns[active]
        gram, moments = columns @ columns.T + 1e-13 * np.eye(len(active)), columns @ self._target
        kept = np.arange(len(active))
        while len(kept):
            factor = linalg.cho_factor(gram[np.ix_(kept, kept)], check_finite=False)
            weights = linalg.cho_solve(factor, moments[kept], check_finite=False)
            negative = np.count_nonzero(weights <= 0)
            if not negative:
                self._active, self._weights = active[kept], weights
                return
            kept = np.sort(kept[np.argsort(weights)[1 + negative // 3 :]])


class QuadratureFit(GreedyRule):
    """Matches a' T(σ) b for sampled σ and random a = left_mix · ξ, b = right_mix · ξ."""

    def __init__(self, term: FieldTerm, samples: Array, left_mix: Array, right_mix: Array) -> None:
        random = np.random.default_rng(0)
        rows = min(MOST_ROWS, 3 * term.size) // len(samples) * len(samples) + len(samples)
        sample_of_row = np.arange(rows) % len(samples)
        left = left_mix @ random.normal(size=(left_mix.shape[1], rows))
        right = right_mix @ random.normal(size=(right_mix.shape[1], rows))

        exact, importance = _sum_over_mesh(term, samples, left.std(axis=1), right.std(axis=1))
        candidates, columns = drawn_points(importance, random), []
        for chunk in np.array_split(candidates, 1 + len(candidates) // 256):
            part = term.at_points(chunk, np.ones(len(chunk)))
            tests = (dense(part.left) @ left).reshape(len(chunk), -1, rows)
            trials = (dense(part.right) @ right).reshape(len(chunk), -1, rows)
            density = (tests * (part.local[:, 0] @ trials)).sum(axis=1)
            columns.append(density * part.weights(samples).T[:, sample_of_row])
        target = np.array(
            [
                left[:, row] @ exact[sample] @ right[:, row]
                for row, sample in enumerate(sample_of_row)
            ]
        )

        # Every sample counts alike, however large its coefficient.
        squares = np.bincount(sample_of_row, target**2)
        scale = 1 / np.sqrt(np.maximum(squares, 1e-300) * len(samples))[sample_of_row]
        scaled = np.concatenate(columns)
        scaled *= scale
        super().__init__(candidates, scaled, target * scale)


def drawn_points(importance: Array, random: np.random.Generator) -> Array:
    """Return as many points as a fit can hold, drawn by their importance."""
    lottery = importance / random.exponential(size=len(importance))
    return np.sort(np.argsort(-lottery)[:_CANDIDATES])


def typical_mix(vectors: Array, coordinates: Array, modes: Array, energy: Matrix) -> Array:
    """Return columns that mix to states like the snapshots, with a little of every basis vector.

    `modes` are the snapshots' scaled principal directions, and have these `coordinates`.
    """
    sizes = np.sqrt(np.einsum("ij,ij->j", modes, energy @ modes))
    energies = np.einsum("ij,ij->j", vectors, energy @ vectors)
    typical = coordinates / np.sqrt(sizes * sizes[0])
    return np.hstack([typical, np.diag(_UNTYPICAL / np.sqrt(energies))])


def field_fit(key: str, term: FieldTerm, samples: Array, tests: Array, trials: Array) -> GreedyRule:
    """`key` begins with the name of the term's matrix. The mixes are those of `trial_states`."""
    name = key.split()[0]
    left = np.eye(term.left.shape[1]) if name == "C" else tests
    right = trials if name in ("M", "A", "C") else np.eye(term.right.shape[1])
    return QuadratureFit(term, samples, left, right)


def trial_states(projected: System, mix: Array) -> tuple[Array, Array]:
    """Return the left and the right mix for all unknowns, given that of the differential ones."""
    if projected.states == len(mix):
        return mix, mix
    median = projected.parameters.median()
    found = solved(projected, median[None])
    free, forced = found.from_state()[0] @ mix, found.from_forcing()[0]
    forced = forced * np.linalg.norm(free) / max(float(np.linalg.norm(forced)), 1e-300)
    right = np.hstack([free, forced])
    # Each further equation counts as much as an average differential one.
    sizes = abs(projected.A.at(median)) @ np.linalg.norm(right, axis=1)
    typical = np.mean(sizes[: len(mix)] * np.linalg.norm(mix, axis=1))
    return linalg.block_diag(mix, np.diag(typical / np.maximum(sizes[len(mix) :], 1e-300))), right


def _sum_over_mesh(
    term: FieldTerm, samples: Array, left_sizes: Array, right_sizes: Array
) -> tuple[Array, Array]:
    """Return the exact matrix for each sample, and how much each point adds to them."""
    shape = (len(left_sizes), len(right_sizes))
    sizes = np.outer(left_sizes, right_sizes).ravel()
    exact, importance = np.zeros((len(samples), len(sizes))), np.empty(term.size)
    for first in range(0, term.size, _CHUNK):
        chunk = np.arange(first, min(first + _CHUNK, term.size))
        part = term.at_points(chunk, np.ones(len(chunk)))
        weights, stack = part.weights(samples), part.stack().reshape(len(chunk), -1)
        exact += weights @ stack
        importance[chunk] = np.abs(weights).mean(axis=0) * (np.abs(stack) @ sizes)
    return exact.reshape(-1, *shape), importance
