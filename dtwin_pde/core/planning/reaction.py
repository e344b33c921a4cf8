"""The feedback that a plan counts on, when it works out how far the plant may stray from it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.riccati import DISCOUNT, solve_riccati, spectral_radius
from dtwin_pde.core.planning.ensemble import Draws
from dtwin_pde.errors import NotStabilizableError

_GENTLER = (1.0, 30.0, 1e3, 3e4, 1e6)  # factors on the input weight
_SHARE = 0.3  # of an input's room, which its answer to noise may take
_DOUBLINGS = 12


class Reaction(NamedTuple):
    """An observer corrects its state by N · innovation, and the input answers by K.

    Q and R are the noise of the process and of the sensors, averaged over the draws.
    """

    K: Array
    N: Array
    Q: Array
    R: Array


def reaction(
    designer: Designer, stack: Sampled, K: Array, draws: Draws | None, steady: Array | None = None
) -> Reaction:
    """`stack` is the system at σ̂, followed by those of any draws.

    A gain whose answer to noise alone would not fit within the input limits promises too much, so
    a gentler one takes its place. `steady` is the input that it will be near, if that is known.
    """
    A, B, C = stack.A[0], stack.B[0], stack.C[0]
    Q, R = (np.nanmean(noise, axis=0) for noise in (stack.Q, stack.R))
    N, expected = np.zeros_like(C.T), np.zeros_like(A)
    with suppress(NotStabilizableError):
        P = solve_riccati(DISCOUNT * A.T, C.T, Q + _mismatch(stack, draws), R)[0]
        N = np.linalg.solve(R + C @ P @ C.T, C @ P).T
        expected = N @ R @ N.T + N @ C @ Q @ C.T @ N.T
    for factor in _GENTLER:
        if factor > 1 or not spectral_radius(A + B @ K) < 1:
            weights = designer.state_weight(C), factor * designer.input_weight
            with suppress(NotStabilizableError):
                K = solve_riccati(DISCOUNT * A, DISCOUNT * B, *weights)[1]
        if _fits(designer, A + B @ K, K, expected, steady):
            break
    return Reaction(K, N, Q, R)


def accumulated(transition: Array, added: Array, doublings: int = _DOUBLINGS) -> Array:
    """Return the sum of T^k · added · T'^k over 2^doublings terms, or until it grows too large."""
    for _ in range(doublings):
        if not 1e-10 < np.abs(transition).max(initial=0.0) < 1e6:
            break
        added, transition = added + transition @ added @ transition.T, transition @ transition
    return added


def _mismatch(stack: Sampled, draws: Draws | None) -> Array | float:
    """Return the covariance of a step's error from σ. The twin will learn, so it does react."""
    if draws is None:
        return 0.0
    (states, inputs), known = stack.B.shape[1:], len(draws.root)
    columns = np.pad(np.column_stack([draws.means[0], draws.root]), ((0, states - known), (0, 0)))
    errors = np.broadcast_to(stack.A @ columns, (len(draws.means), *columns.shape)).copy()
    errors[:, :, 0] += stack.B @ draws.forcing[:inputs] + stack.F @ draws.forcing[inputs:]
    errors = np.nan_to_num(errors[1:] - errors[0])
    return (errors @ errors.mT).mean(axis=0)


def _fits(designer: Designer, closed: Array, K: Array, news: Array, steady: Array | None) -> bool:
    objective, width = designer.objective, ndtri(designer.control.confidence)
    states, change = accumulated(closed, news), K @ closed - K
    inputs = np.einsum("ij,jk,ik->i", K, states, K)
    changes = np.diagonal(change @ states @ change.T + K @ news @ K.T)
    room = (objective.high - objective.low) / 2
    if steady is not None:
        nearer = np.minimum(steady - objective.low, objective.high - steady)
        room = np.where(nearer > 0, nearer, room)
    rooms = room, objective.rates * designer.model.step
    return all(
        (width**2 * variances <= (_SHARE * room) ** 2).all()
        for variances, room in zip((inputs, changes), rooms, strict=True)
    )
