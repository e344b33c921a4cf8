"""When to start a costly fight against an instability that is in doubt, and when to give it up.

A mistake counts by the factor by which it raises the cost. The expected cost itself would be no
guide: the unstable draws are so dear that they dominate it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.control.riccati import solve_riccati, spectral_radius
from dtwin_pde.core.filters.model import Model
from dtwin_pde.errors import NotStabilizableError

TOPIC = "waiting"
NOTE = (
    "The plant may be unstable, but the data have not shown it yet, and fighting that would cost "
    "much if it is not. The twin uses a gentle gain until they tell."
)

_GROWTH = 4.0  # of the cost-to-go while a mode doubles, which is about what makes it show
_DOUBT = 0.05  # the least that is worth a wait; the last few per cent take long to dispel
_DRAWS = 48  # enough to resolve that share
_SOLVED = 5  # of the calm draws, to find a typical gain among them
_NEUTRAL = 1 + 1e-6  # round-off moves a double eigenvalue by 1e-8
_GAIN_MARGIN = 2.0  # a Riccati gain still stabilises when it is clipped to half


@dataclass(frozen=True)
class Dilemma:
    """The choice between a strong gain and a gentle one, for a linear model without signals.

    Attributes:
        twin: the model at `estimate`.
        Q, R: the weights of its state and its input.
        plants: returns a stack of models at so many posterior draws. It is seldom called.
    """

    model: Model
    objective: Objective
    estimate: Array
    twin: Sampled
    Q: Array
    R: Array
    plants: Callable[[int], Sampled]

    def gain_to_wait_with(self, K: Array, last: Array | None) -> Array | None:
        """Return a gentle gain, if it is too early to go from the `last` gain to K.

        A draw is *calm* if it has fewer growing modes than σ̂. There, K multiplies the running cost
        of the gentle gain. Where the gentle gain does not stabilise, waiting multiplies the
        cost-to-go, until the mode has doubled and the next update has come.
        """
        if not self._far_stronger(K, 0 * K) or (last is not None and self._stabilizes(last)):
            return None
        if not (feared := _growing_modes(self.twin.A)):
            return None
        A, B = self._draws()
        calm = _growing_modes(A) < feared
        if calm.sum() <= _DOUBT * len(A):
            return None
        gentle = self._typical_gain(A[calm], B[calm])
        if gentle is None or not self._far_stronger(K, gentle):
            return None
        every, radii = self.model.time.update_every, _radii(A + B @ gentle)
        with np.errstate(over="ignore"):
            until_update = radii[radii > _NEUTRAL] ** (2 if isinstance(every, str) else 2 * every)
            growths = _GROWTH * until_update
            waiting = float(growths.sum()) * self._effort(gentle)
        if not waiting < calm.sum() * self._effort(K):
            return None
        return gentle if not len(growths) or self._recovers(K, growths.mean()) else None

    def should_persist(self, K: Array, last: Array) -> bool:
        """Whether it is too early to drop the `last` gain for a far gentler K.

        The price of starting has been paid, so only the growth is at stake. Without this, a
        posterior that wavers would pay that price again and again.
        """
        if not self._far_stronger(last, K):
            return False
        A, B = self._draws()
        abandoned = (_radii(A + B @ last) < 1) & (_radii(A + B @ K) > _NEUTRAL)
        return bool(_GROWTH * abandoned.sum() > len(A))

    def _effort(self, K: Array) -> float:
        """The highest running cost of a state of unit size."""
        return float(np.linalg.eigvalsh(self.Q + K.T @ self.R @ K)[-1])

    def _far_stronger(self, K: Array, other: Array) -> bool:
        return self._effort(K) > _GROWTH * self._effort(other)

    def _stabilizes(self, K: Array) -> bool:
        return spectral_radius(self.twin.A + self.twin.B @ K) < 1

    def _recovers(self, K: Array, growth: float) -> bool:
        """Whether limited inputs can bring back an initial state whose cost has grown so much."""
        objective = self.objective
        start = self.model.small.evaluate(self.estimate[None])
        states = np.hstack([start.mean[0], start.root[0]])
        asked = np.sqrt(growth) * np.linalg.norm(K[:, : len(states)] @ states, axis=1)
        room = np.min([objective.high, -objective.low, objective.rates * self.model.step], axis=0)
        return bool((asked < _GAIN_MARGIN * room).all())

    def _draws(self) -> tuple[Array, Array]:
        plants = self.plants(_DRAWS)
        count = max(len(plants.A), len(plants.B))
        A, B = (np.broadcast_to(M, (count, *M.shape[1:])) for M in (plants.A, plants.B))
        defined = np.isfinite(A).all(axis=(1, 2)) & np.isfinite(B).all(axis=(1, 2))
        return A[defined], B[defined]

    def _typical_gain(self, A: Array, B: Array) -> Array | None:
        gains = []
        for index in range(0, len(A), len(A) // _SOLVED + 1):
            with suppress(NotStabilizableError):
                gains.append(solve_riccati(A[index], B[index], self.Q, self.R)[1])
        return sorted(gains, key=self._effort)[(len(gains) - 1) // 2] if gains else None


def _growing_modes(A: Array) -> Array:
    return (np.abs(np.linalg.eigvals(A)) > _NEUTRAL).sum(axis=-1)


def _radii(stack: Array) -> Array:
    return np.abs(np.linalg.eigvals(stack)).max(axis=1)
