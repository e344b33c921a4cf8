"""Steps of a small nonlinear system: by SciPy's solvers or, in discrete time, by its own map."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.integrator_failures import (
    Motion,
    check_bounded,
    failure,
    undefined,
)
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.parametric import dense

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

_MARGIN = 0.1  # of the tolerance, since the errors of many steps add up
_FINEST = 1e-13  # SciPy accepts no relative tolerance much below this
_NEAR_ZERO = 1e-3  # of a state's first size: below that, its error is no longer relative
_NEGLIGIBLE = 1e-12  # of the largest state
_ROUND_OFF = 1e-14
_ROUND, _ROUNDS = 16, 1500  # steps between two looks at what holds the solver back, and looks
_STIFF = 1.5  # the step times the fastest decay; the explicit method is stable up to 3.3
_PROBES = 48  # Euler steps in which a switch must go back and forth to count as chatter
_SLIDING_STEPS = 128
_GAMMA = 1 - np.sqrt(0.5)

Function = Callable[[float, Array], Array]


class MapSteps:
    """For y' = (y⁺ - y) / period."""

    def __init__(self, equations: Equations, period: float) -> None:
        self._period, self._inverse = period, np.linalg.inv(dense(equations.M))

    def advance(self, motion: Motion, state: Array) -> Array:
        for elapsed in self._period * np.arange(round(motion.length / self._period)):
            rates = motion.rates(state, elapsed)
            if np.isnan(rates).any():
                raise undefined(motion, state, elapsed, int(np.argmax(np.isnan(rates))))
            check_bounded(motion, np.where(np.isinf(rates), rates, state), elapsed + self._period)
            state = state + self._period * (self._inverse @ rates)
        return state


class OdeSteps:
    """By Dormand and Prince's explicit method and, once the problem proves stiff, by Radau's."""

    def __init__(self, equations: Equations, tolerance: float) -> None:
        system = equations.system
        self._inverse = np.linalg.inv(dense(equations.M)) if system.M else None
        self._tolerance = max(_MARGIN * tolerance, _FINEST)
        self._switches = bool(system.nonlinear and system.nonlinear.jumps(system.states))

    def advance(self, motion: Motion, state: Array) -> tuple[Array, bool]:
        """Return the last state, and whether a switch chattered on the way."""
        from scipy.integrate import RK45, Radau  # slow to import

        def rates(elapsed: float, state: Array) -> Array:
            return self._without_mass(motion.rates(state, elapsed))

        def jacobian(elapsed: float, state: Array) -> Array:
            slopes = self._without_mass(dense(motion.jacobian(state, elapsed)))
            return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

        length, relative, first = motion.length, self._tolerance, rates(0.0, state)
        if not np.isfinite(first).all():
            raise failure(motion, state, 0.0, np.zeros_like(state))
        largest = abs(state).max() or length * abs(first).max() or 1.0
        floor = relative * (_NEAR_ZERO * abs(state) + _NEGLIGIBLE * largest)
        solver = RK45(rates, 0.0, state, length, rtol=relative, atol=floor, first_step=length)
        for _ in range(_ROUNDS):
            start = solver.t
            stuck = not _stepped(solver)
            elapsed, state, step = solver.t, solver.y, (solver.t - start) / _ROUND
            if solver.status == "finished":
                return state, False
            check_bounded(motion, state, elapsed)
            slopes = jacobian(elapsed, state)
            decay = -np.linalg.eigvals(slopes).real.min()
            if self._switches and step * decay < _STIFF:
                probe = max(step, _ROUND_OFF * length)
                if _chatters(rates, state, elapsed, probe):
                    return _slid(rates, slopes, state, elapsed, length), True
            if stuck:
                break
            # A rate that is a difference of large terms has their round-off.
            noise = _ROUND_OFF * (abs(slopes) @ abs(state)) / (1 / length + abs(slopes.diagonal()))
            if isinstance(solver, RK45):
                options = {"rtol": relative, "atol": floor + noise}
                options["first_step"] = min(solver.step_size, length - elapsed)
                if step * decay > _STIFF:
                    solver = Radau(rates, elapsed, state, length, jac=jacobian, **options)
                else:
                    solver = RK45(rates, elapsed, state, length, **options)
        raise failure(motion, state, elapsed, rates(elapsed, state))

    def _without_mass(self, loads: Array) -> Array:
        return loads if self._inverse is None else self._inverse @ loads


def _stepped(solver: "OdeSolver") -> bool:
    """Take a round of steps, and return whether none failed."""
    try:
        for _ in range(_ROUND):
            if solver.status == "running":
                solver.step()
    except ValueError:  # Radau's linear algebra refuses a rate that is not finite
        return False
    return bool(solver.status != "failed")


def _chatters(rates: Function, state: Array, elapsed: float, step: float) -> bool:
    """Whether a rate jumps up and down within steps that would resolve any smooth motion."""
    seen = np.empty((_PROBES, len(state)))
    for k in range(_PROBES):
        seen[k] = rates(elapsed + k * step, state)
        state = state + step * seen[k]
    changes, spans = np.diff(seen, axis=0), np.ptp(seen, axis=0)
    large = (abs(changes) > 0.9 * spans) & (spans > np.sqrt(_ROUND_OFF) * abs(seen).max(axis=0))
    return bool(((large & (changes > 0)).any(axis=0) & (large & (changes < 0)).any(axis=0)).any())


def _slid(rates: Function, slopes: Array, state: Array, start: float, end: float) -> Array:
    """Take short, equal steps of Verwer's Rosenbrock method, which average over the switching."""
    step = (end - start) / _SLIDING_STEPS
    inverse = np.linalg.inv(np.eye(len(state)) - _GAMMA * step * slopes)
    for elapsed in start + step * np.arange(_SLIDING_STEPS):
        first = inverse @ rates(elapsed, state)
        second = inverse @ (rates(elapsed + step, state + step * first) - 2 * first)
        state = state + step * (1.5 * first + 0.5 * second)
    return state
