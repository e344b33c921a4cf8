"""The leading eigenvalues of a system at full order."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.eigensolvers import arpack_eigenvalues, rough_eigenvalues
from dtwin_pde.discretization.reduction.projection import ordinary
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.system import System

LEADING = 6
_DENSE_UP_TO = 500  # states
_MOST_SEARCHES = 10  # each costs a factorisation
_SAME = 1e-7  # of an eigenvalue's size
_SHAKE, _FIRM = 1e-14, 1e-6  # relative changes of A, and of an eigenvalue that can be trusted
_INFINITE = 1e6  # times the distance of a target's nearest eigenvalue: round-off of θ = 0


def leading_eigenvalues(system: System, parameters: Array, hints: Array | None = None) -> Array:
    """Return the rightmost finite λ of A y = λ M y. A conjugate pair or a repeated one comes once.

    For a discrete-time model they are the largest factors per period. Signals have typical values.

    Args:
        hints: where to look in a large system too, such as a reduced model's eigenvalues.
    """
    fixed = system.at(parameters)
    if system.period or system.states <= _DENSE_UP_TO:
        return _dense(_rates(fixed, parameters), system.period)[:LEADING]

    A, M = fixed.A.at(parameters), fixed.mass(parameters)
    if not (np.isfinite(A.data).all() and np.isfinite(M.data).all()):
        raise NumericalError("the matrices are not finite")
    guesses = rough_eigenvalues(A, M, system.factorize)
    if hints is not None:
        guesses = np.concatenate([guesses, hints[np.isfinite(hints)]])
    return _search(partial(system.eigensolver or arpack_eigenvalues, A, M), _rightmost(guesses))


def moved_by_round_off(system: System, parameters: Array, leading: Array) -> bool:
    """Whether the first of them comes out otherwise when the last digits of A change.

    Pure transport has such eigenvalues, and no solver can then tell where they are.
    """
    fixed, random = system.at(parameters), np.random.default_rng(0)
    if system.period or system.states <= _DENSE_UP_TO:
        rates = _rates(fixed, parameters)
        again = _dense(rates * random.normal(1, _SHAKE, rates.shape), system.period)
    else:
        A, nearest = fixed.A.at(parameters).copy(), system.eigensolver or arpack_eigenvalues
        A.data *= random.normal(1, _SHAKE, A.data.shape)
        target = complex(leading[0] + _offset(leading[0], leading))
        again = _upper(nearest(A, fixed.mass(parameters), target, LEADING))
    return bool(np.abs(again - leading[0]).min(initial=np.inf) > _FIRM * np.abs(leading).max())


def _rates(fixed: System, parameters: Array) -> Array:
    rates = ordinary(fixed).evaluate(parameters[None]).A[0]
    if not np.isfinite(rates).all():
        raise NumericalError("the matrices are not finite")
    return rates


def _dense(rates: Array, period: float | None) -> Array:
    values = np.linalg.eigvals(rates).astype(complex)
    if period:
        factors = _distinct(1 + period * values)
        return _by_falling(np.abs(factors), factors)
    return _rightmost(values)


def _search(nearest: Callable[[complex, int], Array], guesses: Array) -> Array:
    """Look around each guess that could be among the leading ones, and trust none of them."""
    found, waiting = np.empty(0, complex), guesses
    discs: list[tuple[complex, float]] = []  # in each of them, all eigenvalues are known
    tried: list[tuple[complex, float]] = []
    # The slowest modes come first: they lead when many have the same real part.
    guess = guesses[np.argmin(np.abs(guesses))] if len(guesses) else None
    while guess is not None and len(discs) < _MOST_SEARCHES:
        target = complex(guess + _offset(guess, guesses))
        values = _upper(nearest(target, 2 * LEADING))
        distances = np.abs(values - target)
        finite = distances < _INFINITE * distances.min(initial=np.inf)
        new = values[finite & _outside(values, discs, 1 - 1e-4)]
        found = _rightmost(np.concatenate([found, new]))
        discs.append((target, distances[finite].max(initial=0.0)))
        # A branch of the spectrum may go on to the right, past the edge of this disc.
        waiting = _rightmost(np.concatenate([waiting, found[:1]]))
        # A repeated eigenvalue can fill a disc's whole count, and then lies on its edge.
        tried.append((guess, _SAME * abs(guess)))
        waiting = waiting[_outside(waiting, discs, 0.9) & _outside(waiting, tried, 1.0)]
        if len(found) >= LEADING:
            waiting = waiting[waiting.real > found[LEADING - 1].real + _SAME * np.abs(waiting)]
        guess = waiting[0] if len(waiting) else None
    if not len(found):
        raise NumericalError("the iteration did not converge")
    return found[:LEADING]


def _offset(guess: complex, guesses: Array) -> float:
    """A target right on an eigenvalue would cost the others their digits."""
    gaps = np.sort(np.abs(guesses - guess))
    gaps = gaps[gaps > 1e-3 * abs(guess) + 1e-9 * gaps[:LEADING].max()]
    return 0.2 * float(np.median(gaps[:3]) if len(gaps) else abs(guess) or 1.0)


def _outside(values: Array, discs: list[tuple[complex, float]], share: float) -> Array:
    outside = np.ones(len(values), dtype=bool)
    for centre, radius in discs:
        outside &= np.abs(values - centre) > share * radius
    return outside


def _upper(values: Array) -> Array:
    return values.real + 1j * np.abs(values.imag)


def _rightmost(values: Array) -> Array:
    distinct = _distinct(values)
    return _by_falling(distinct.real, distinct)


def _distinct(values: Array) -> Array:
    """Return each value or conjugate pair once, with parts that are only round-off set to 0."""
    if not len(values):
        return values
    values = _upper(values[np.argsort(np.abs(values))])
    noise = 1e-10 * (np.abs(values) + np.abs(values[:LEADING]).max())
    real, imaginary = (np.where(abs(part) > noise, part, 0) for part in (values.real, values.imag))
    kept = np.empty(0, complex)
    for value in real + 1j * imaginary:
        if not np.any(np.abs(kept - value) <= _SAME * abs(value)):
            kept = np.append(kept, value)
    return kept


def _by_falling(growth: Array, values: Array) -> Array:
    """Sort by growth. Where that is the same, as under uniform damping, slow ones come first."""
    order = np.argsort(-growth)
    growth, values = growth[order], values[order]
    ranks = np.cumsum(-np.diff(growth, prepend=np.inf) > 1e-9 * np.abs(values))
    return values[np.lexsort((values.imag, ranks))]
