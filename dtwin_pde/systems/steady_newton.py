"""Newton's method, damped by how far the correction at a trial point strays from its forecast.

That test does not depend on the units of the equations (Deuflhard, Newton Methods for Nonlinear
Problems). A factorisation is used again for as long as the corrections shrink quickly.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.steady_balance import Balance, Tangent, stray
from dtwin_pde.systems.steady_pull import Pull

Correction = Callable[[Array, Array], Array]

TOLERANCE = 1e-10  # of each unknown's size
STRAY = 0.75  # of a step's length
QUICK = 0.25  # the ratio of two corrections, up to which the Jacobian is kept
STALLED = 1e-7  # of an unknown's size: a correction below this may be round-off
ROUND_OFF = 1e-14  # likewise for unknowns that are all about 0, and so have no size
LEAST_DAMPING = 1e-4

_MOST_JACOBIANS = 80  # a triple root takes about 60
_LONG = 0.1  # of the unknowns' sizes: such a step may pass over the nearest solution
_FIRST_DAMPING = 1e-12  # the least at the start, where the Jacobian may be all but singular
_FORGOTTEN = 1e-10  # of the largest value that an unknown has had
_MOST_RETREATS = 12
_TRIES_EVERY = 10  # implicit steps, and as many Jacobians for each try


def newton(balance: Balance, point: Array, most: int = _MOST_JACOBIANS) -> Array | None:
    """Return the solution that the iteration leads to from this point, if any."""
    best = None
    with suppress(NumericalError), np.errstate(all="ignore"):
        for found in _solutions(balance, point, most):
            best = found
    return best


def relaxed(balance: Balance, point: Array, steps: int) -> Array | None:
    """Follow the motion by ever longer implicit steps, which also cross where rates are flat."""
    at = balance.steady(point)
    slopes = balance.rates.slopes(at.state, at.forcing, balance.time)[0]
    rates = abs(slopes.diagonal() / balance.mass.diagonal())
    shift = np.median(rates[usable]) if (usable := np.isfinite(rates) & (rates > 0)).any() else 1.0
    residual = balance.residual(point)
    for count in range(1, steps + 1):
        try:
            tangent = Tangent(balance, point, shift)
        except NumericalError:
            return None
        step = tangent.correction(residual)
        after, sizes = balance.residual(point + step), balance.sizes(point, point + step)
        left = after.copy()
        left[: balance.states] -= shift * (balance.mass @ step[: balance.states])
        if not step.any() or stray(tangent.correction(left), step, sizes) <= STRAY:
            point, residual, shift = point + step, after, shift / 3
        else:
            shift *= 5
        if count % _TRIES_EVERY == 0 and newton(balance, point, _TRIES_EVERY) is not None:
            return newton(balance, point)
    return None


def _solutions(balance: Balance, point: Array, most: int) -> Iterator[Array]:
    """Yield ever better ones.

    An unknown that tends to 0 has no size but that of the way there. It may as well be tending to
    a tiny value, so such a solution serves only if no better one follows.
    """
    residual, seen = balance.residual(point), abs(point)
    square, damping = len(balance.tracked) == balance.free, 1.0
    pull = Pull(1, balance.free, optional=balance.free > len(balance.tracked))
    regular, retreats = None, _MOST_RETREATS
    for count in range(most):
        if not np.isfinite(residual).all():
            return
        tangent, fresh = Tangent(balance, point), True
        if tangent.singular and regular is not None and retreats and residual.any():
            # The step may have overshot into a flat stretch, as that of an empty tank.
            point, retreats = (point + regular) / 2, retreats - 1
            residual = balance.residual(point)
            continue
        regular = None if tangent.singular else point
        correction = _correction(balance, tangent, pull, point, residual)
        step, noise = correction(point, residual), tangent.noise(point)
        while True:
            sizes = balance.sizes(point, point + step, noise, _FORGOTTEN * seen)
            error, wide = abs(step / sizes).max(), np.maximum(sizes, seen)
            trusted = fresh or (square and not tangent.singular)
            if trusted and abs(step / wide).max() <= TOLERANCE and tangent.solves(residual, wide):
                yield point + step
            if error <= TOLERANCE and trusted:
                return
            if error <= TOLERANCE:
                break
            least = 1.0 if not fresh else LEAST_DAMPING if count else _FIRST_DAMPING
            taken = _damped(balance, correction, point, step, sizes, min(1, 8 * damping), least)
            if taken is None and fresh:
                nothing = abs(step).max() <= ROUND_OFF and not (tangent.singular or balance.free)
                if nothing or (error <= STALLED and tangent.solves(residual, wide)):
                    yield point
                return
            if taken is None:
                break
            damping, residual, following = taken
            point, fresh = point + damping * step, False
            seen = np.maximum(seen, abs(point))
            if damping < 1 or stray(following, step, sizes) > QUICK:
                break
            step = following


def _correction(
    balance: Balance, tangent: Tangent, pull: Pull, point: Array, residual: Array
) -> Correction:
    """Return the map from points and their residuals to steps, for the tangent at this one."""
    states, given, spare = (
        balance.states,
        balance.operation.inputs,
        balance.free - len(balance.tracked),
    )
    if not spare:
        return lambda _, residual: tangent.correction(residual)
    errors = np.zeros_like(residual)
    errors[states:] = residual[states:] if spare < 0 else 0.0
    asked = tangent.correction(errors, point[states:] - given)
    excess = (1 - pull.shares(np.zeros(1, int), point[None, states:], asked[None, states:])) * asked
    return lambda point, residual: tangent.correction(residual, point[states:] - given) - excess


def _damped(
    balance: Balance,
    correction: Correction,
    point: Array,
    step: Array,
    sizes: Array,
    damping: float,
    least: float,
) -> tuple[float, Array, Array] | None:
    """Return the share of the step to take, and the residual and the correction after it."""
    length = abs(step / sizes).max()

    def tried(share: float) -> tuple[float, Array, Array] | None:
        residual = balance.residual(trial := point + share * step)
        if not np.isfinite(residual).all():
            return None
        following = correction(trial, residual)
        foreseen = stray(following - (1 - share) * step, share * step, sizes) <= STRAY
        return (share, residual, following) if foreseen else None

    while damping >= least:
        if taken := tried(damping):
            # Rates of exactly 0 may be those of a flat stretch beyond it, as in an empty tank.
            doubtful = damping * length > _LONG or (length > STALLED and not taken[1].all())
            if not doubtful or tried(damping / 2):
                return taken
        damping /= 2 if damping > 0.1 else 4
    return None
