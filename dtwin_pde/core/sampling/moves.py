"""Metropolis moves that adapt to the particles, and run for a measured mixing time.

The proposal is a preconditioned Crank-Nicolson step about a Student t fitted to the particles.
At step size 1 it proposes almost independently of the current point, so a posterior that is
roughly Gaussian mixes in two sweeps in any dimension. Smaller steps make it a random walk.
Where one t fits badly, as on a curved ridge or several modes, a mixture on a straighter chart takes
its place. Each half of the particles moves by a fit to the other half, which keeps the move exact.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.sampling.proposals import Proposal
from dtwin_pde.core.sampling.target import Target

_ACCEPTANCE = 0.3  # that the step size aims at
_HOPELESS, _RETREAT = 0.01, 0.25  # so low a rate does not tell how far off the step size is
_SMALLEST_STEP = 1e-12
# The share of particles that draw afresh from a mixture. Some must, to pass between modes, and some
# must not, to reach where the mixture is thin.
_FEWEST_JUMPS, _FIRST_JUMPS, _MOST_JUMPS = 0.2, 0.5, 0.9
_GOOD_FIT = 0.6  # one t is kept if this share of its full steps is accepted
_MEASURABLE = 0.3  # a correlation with the start; a smaller one drowns in noise
_FORGOTTEN = 0.09  # with much more, particles trail a posterior that keeps moving
_TAILS = 0.05  # a few far particles must not decide the correlation
_SPREADING = 6 * _TAILS  # three times the share that a settled cloud has outside that range
_DRIFT = 6.0  # over the root of the particles: three standard errors of a resampled cloud's shift

Evaluate = Callable[[Array], Array]
"""Maps positions, shape (N, p), to the rows (old log-likelihood, its increment)."""


class Moved(NamedTuple):
    positions: Array
    likelihoods: Array
    step_size: float
    sweeps: int
    mixed: bool
    irregular: bool


def move(
    positions: Array,
    likelihoods: Array,
    evaluate: Evaluate,
    *,
    target: Target,
    temperature: float,
    step_size: float,
    max_sweeps: int,
    random: np.random.Generator,
) -> Moved:
    """Time how fast the particles forget their start, and sweep on at that rate until they have.

    The invariant density is N(0, I) · exp(likelihoods[0] + temperature · likelihoods[1]).
    """

    def log_density(points: Array, values: Array) -> Array:
        return values[0] + temperature * values[1] - 0.5 * np.einsum("ij,ij->i", points, points)

    count, density = len(positions), log_density(positions, likelihoods)
    halves = slice(None, count // 2), slice(count // 2, None)
    memory = _Memory(positions, density)
    widening = 1.0
    flexible = step_size < 1
    jump_share = _FIRST_JUMPS
    next_fit = 1
    for sweep in range(1, max_sweeps + 1):
        if sweep == next_fit:
            fits = [
                Proposal.fit(target, positions[other], positions[half], flexible=flexible).widened(
                    widening
                )
                for half, other in (halves, halves[::-1])
            ]
            next_fit = 2 * sweep if widening == 1 else sweep + 1
            widening = 1.0
        jumping = np.less(random.uniform(size=count), jump_share if flexible else 0.0)
        pairs = [
            fit.propose(positions[half], step_size, jumping[half], random)
            for fit, half in zip(fits, halves, strict=True)
        ]
        proposed, correction = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
        values = evaluate(proposed)
        proposed_density = log_density(proposed, values)
        accepted = proposed_density - density + correction > -random.exponential(size=count)
        positions = np.where(accepted[:, None], proposed, positions)
        likelihoods = np.where(accepted, values, likelihoods)
        density = np.where(accepted, proposed_density, density)

        rate = _share(accepted[~jumping])
        if flexible:
            jump_share = min(_FEWEST_JUMPS + 2 * _share(accepted[jumping]), _MOST_JUMPS)
            step_size = _adapted(step_size, rate)
        elif rate < _GOOD_FIT:
            flexible, next_fit = True, sweep + 1
        state = memory.judge(positions, density)
        if state is _State.DRIFTING:
            # Refitted to its own leading edge, a proposal would shrink before the cloud arrives.
            widening, next_fit = 1 + positions.shape[1] ** -0.5, sweep + 1
        elif state is _State.MIXED:
            break
    return Moved(positions, likelihoods, step_size, sweep, memory.timed, flexible)


class _State(Enum):
    MIXING = auto()
    DRIFTING = auto()
    MIXED = auto()


class _Memory:
    """How much the particles remember of their start, in each coordinate and in their density.

    Forgetting is not enough. Far from its target, a cloud's particles swap places quickly while the
    whole of it creeps on. So if it has moved or spread out, the timing begins again.
    """

    def __init__(self, positions: Array, density: Array) -> None:
        self._needed: float | None = None
        self._restart(np.column_stack([positions, density]))

    @property
    def timed(self) -> bool:
        return self._needed is not None

    def judge(self, positions: Array, density: Array) -> _State:
        """Take the particles after one more sweep."""
        features = np.column_stack([positions, density])
        now, count = features.clip(*self._range), len(features)
        variances = np.maximum(now.var(axis=0), 1e-300)
        spreading = np.mean(now != features, axis=0).max() > max(_SPREADING, 4 / count)
        shifts = (now - self._start).mean(axis=0)
        if spreading or np.any(count * shifts**2 > _DRIFT**2 * variances):
            self._restart(features)
            return _State.DRIFTING
        self._sweeps += 1
        left = 1 - np.min(((now - self._start) ** 2).mean(axis=0) / (2 * variances))
        if self._needed is None and left < _MEASURABLE:
            self._needed = max(self._sweeps * math.log(_FORGOTTEN, max(left, _FORGOTTEN)), 2)
        return _State.MIXED if self._needed and self._sweeps >= self._needed else _State.MIXING

    def _restart(self, features: Array) -> None:
        outer = int(_TAILS * len(features))
        self._range = np.sort(features, axis=0)[[outer, -1 - outer]]
        self._start = features.clip(*self._range)
        self._sweeps = 0
        self._needed = None


def _adapted(step_size: float, rate: float) -> float:
    step_size *= math.exp(2 * (rate - _ACCEPTANCE)) if rate > _HOPELESS else _RETREAT
    return min(max(step_size, _SMALLEST_STEP), 1.0)


def _share(accepted: Array) -> float:
    return float(accepted.mean()) if len(accepted) else _ACCEPTANCE
