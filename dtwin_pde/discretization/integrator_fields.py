"""Steps of a large, stiff system, whose mass may be singular.

The method is Kennedy and Carpenter's ESDIRK4(3)6L[2]SA: of order 4, L-stable and stiffly accurate.
Factorisations are the cost, so steps are the stretch over a power of 2, and a Jacobian is kept for
as long as that pays.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.integrator_failures import Motion, check_bounded, failure
from dtwin_pde.discretization.integrator_norm import ErrorNorm
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.sparse_solvers import Solver

_GAMMA = 1 / 4
_TIMES = np.array([0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1])
_ROWS = (
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
)
_EMBEDDED = (
    4586570599 / 29645900160,
    0,
    178811875 / 945068544,
    814220225 / 1159782912,
    -3700637 / 11593932,
    61727 / 225920,
)
_ERROR = np.array([*_ROWS[-1], _GAMMA]) - _EMBEDDED
# With F = (M - γhJ)⁻¹ M, this times (I - F) F of the embedded estimate is near the true error of a
# linear mode, however stiff. The estimate itself is up to that many times too small.
_TRUE_ERROR = 16
_PREDICTED_FROM = ([0], [0, 1], [0, 1, 2], [0, 2, 3], [0, 3, 4])
_PREDICTORS = [
    np.linalg.solve(np.vander(_TIMES[stages] - time, increasing=True).T, np.eye(len(stages))[0])
    for stages, time in zip(_PREDICTED_FROM, _TIMES[1:], strict=True)
]

_FINEST = 36  # halvings of the stretch
_MOST_ATTEMPTS = 4000
_KEPT = 4  # factorisations
_NEWTON_ERROR = 0.03  # of the allowed error
_MOST_ITERATIONS = 7
_SLOW = 0.7  # a contraction at which Newton's method is given up
_FACTORISATION = 40  # what one costs, in iterations
_DOUBLE_BELOW = 0.06  # of the allowed error; a step twice as long has up to 16 times the share
_MOST_FILTERS = 12


@dataclass(frozen=True)
class Anchor:
    """Where the Jacobian was taken."""

    state: Array
    forcing: Array
    time: float


@dataclass(frozen=True)
class Memory:
    """What an integrator carries from one stretch to the next.

    Attributes:
        first_step: the one to try first, or 0 for the whole stretch.
        wasted: the iterations that a fresh Jacobian might have saved so far.
        chattered: when a switch in an ODE first went back and forth.
    """

    first_step: float = 0.0
    anchor: Anchor | None = None
    wasted: int = 0
    chattered: float | None = None


class _Step(NamedTuple):
    change: Array
    error: float
    wasted: int


class FieldSteps:
    """It keeps only what it could compute again from a `Memory`, and changes nothing in place."""

    def __init__(self, equations: Equations, norm: ErrorNorm) -> None:
        self._equations, self._norm, self._M = equations, norm, equations.M
        self._evolving = equations.system.blocks.differential
        self._anchor: Anchor | None = None
        self._jacobian: Matrix
        self._solvers: dict[float, Solver] = {}

    def advance(self, motion: Motion, state: Array, memory: Memory) -> tuple[Array, Memory]:
        length, anchor, wasted = motion.length, memory.anchor, memory.wasted
        level = int(np.clip(np.round(np.log2(length / (memory.first_step or length))), 0, _FINEST))
        done, speeds, rates = 0.0, np.zeros_like(state), motion.rates(state, 0.0)
        fresh = False
        for _ in range(_MOST_ATTEMPTS):
            share, elapsed = 0.5**level, done * length
            if level > _FINEST or not np.isfinite(rates).all():
                break
            if anchor is None or wasted > _FACTORISATION:
                anchor = Anchor(state, motion.forcing_at(elapsed), motion.time + elapsed)
                fresh, wasted = True, 0
            step = self._attempt(motion, anchor, state, rates, elapsed, share * length)
            if step is None and not fresh:
                anchor = None
                continue
            if step is None or not step.error <= 1:
                level += 1
                continue
            doubles = step.error < _DOUBLE_BELOW and step.wasted <= 2 * len(_ROWS)
            if not done:
                first_step = share * length * (2 if doubles else 1)
            state, done, fresh = state + step.change, done + share, False
            speeds, wasted = step.change / (share * length), wasted + step.wasted
            if done == 1:
                return state, replace(memory, first_step=first_step, anchor=anchor, wasted=wasted)
            check_bounded(motion, state, done * length)
            rates = motion.rates(state, done * length)
            if doubles and done % (2 * share) == 0:
                level -= 1
        raise failure(motion, state, done * length, speeds * self._norm.differential)

    def _attempt(
        self, motion: Motion, anchor: Anchor, state: Array, rates: Array, start: float, step: float
    ) -> _Step | None:
        """Return None if a stage cannot be solved for.

        Stage i solves  M z = known + γ h f(y + z).  It iterates on the remainder f(y + z) - J z,
        which is not stiff, so that the earlier stages predict it well.
        """
        try:
            solver = self._solver(anchor, step)
        except NumericalError:
            return None
        norm, jacobian, weight = self._norm, self._jacobian, _GAMMA * step
        slopes, remainders = np.empty((2, len(_TIMES), len(state)))
        slopes[0], remainders[0] = self._evolving @ (self._evolving.T @ rates), rates
        wasted, contraction = 0, 0.5
        for i, row in enumerate(_ROWS, start=1):
            known = step * (row @ slopes[:i])
            remainder = _PREDICTORS[i - 1] @ remainders[_PREDICTED_FROM[i - 1]]
            change, last = solver.solve(known + weight * remainder), np.inf
            allowed = _NEWTON_ERROR * norm.allowed(state, change / _TIMES[i])
            for iteration in range(_MOST_ITERATIONS + 1):
                found = motion.rates(state + change, start + _TIMES[i] * step) - jacobian @ change
                if iteration == _MOST_ITERATIONS or not np.isfinite(found).all():
                    return None
                correction = solver.solve(weight * (found - remainder))
                change, remainder = change + correction, found
                size = (norm.sizes(correction) / allowed).max()
                if iteration:
                    contraction = max(size / last, contraction / 2 if i > 1 else 0.0)
                if not contraction < _SLOW:
                    return None
                if size * contraction / (1 - contraction) <= 1:
                    break
                wasted, last = wasted + 1, size
            slopes[i], remainders[i] = (self._M @ change - known) / weight, remainder
        error = solver.solve(step * (_ERROR @ slopes))
        error = _TRUE_ERROR * (error - solver.solve(self._M @ error))
        ratio = (norm.sizes(error) / norm.allowed(state, change)).max()
        left = round((motion.length - start - step) / weight)
        return _Step(change, self._surviving(error, ratio, solver, left), wasted)

    def _surviving(self, error: Array, ratio: float, solver: Solver, parts: int) -> float:
        """Return what diffusion leaves of an error after further `parts` of length γ h.

        So the thin layer that follows a jump of an input is resolved only as far as it is still
        seen at the next sample. The factor is 1 for a wave, although the solve damps that too.
        """
        for _ in range(0 if self._norm.oscillates else min(parts, _MOST_FILTERS)):
            if not ratio > _DOUBLE_BELOW:
                break
            load = self._M @ error
            error = solver.solve(load)
            factor = (error @ (self._M @ error)) / (error @ load)
            if not 0 < factor < 0.9:  # no longer worth a solve
                break
            ratio *= factor
        return ratio

    def _solver(self, anchor: Anchor, step: float) -> Solver:
        if anchor is not self._anchor:
            self._jacobian = self._equations.rates.slopes(
                anchor.state, anchor.forcing, anchor.time
            )[0]
            self._jacobian.data = np.nan_to_num(self._jacobian.data, posinf=0.0, neginf=0.0)
            self._anchor, self._solvers = anchor, {}
        others = [(key, solver) for key, solver in self._solvers.items() if key != step]
        solver = self._solvers.get(step) or self._equations.system.factorize(
            self._M - _GAMMA * step * self._jacobian
        )
        self._solvers = dict([*others[1 - _KEPT :], (step, solver)])
        return solver
