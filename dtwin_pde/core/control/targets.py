"""The steady state that the feedback steers to, given set points and known disturbances."""

import numpy as np
from scipy import linalg

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.riccati import spectral_radius
from dtwin_pde.systems.covariance import square_root


class Feedforward:
    """The offset in u = K ŷ + offset.

    With set points, the target is the equilibrium that meets them with the least input. Without,
    it is the equilibrium of least cost under the known disturbances.

    A wrong model leaves the observer with corrections and residuals that do not average to zero.
    Their running means enter the target as constant loads, which removes the steady offset.
    The observer knows the input that was really applied, so limits cause no wind-up.
    """

    def __init__(self, designer: Designer, gains: Gains, origin: Array | float = 0.0) -> None:
        """Inputs are counted from `origin`."""
        held = None if gains.worked_around is None else gains.worked_around - origin
        twin, K = designer.sampled(gains.designed_at, designer.scheme, held, gains.signals), gains.K
        A, B, (inputs, states) = twin.A, twin.B, K.shape
        self._tracked = designer.objective.tracked
        self._loads, self._bias = twin.F, twin.D[self._tracked]
        self.averaging = max(1 - spectral_radius(A + B @ K), 1e-3) / 2

        scale = np.abs(np.eye(states) - A).max() / np.maximum(np.abs(B).max(axis=0), 1e-300)
        units = np.diag([*np.ones(states), *np.where(B.any(axis=0) & (scale > 0), scale, 1.0)])
        balance = np.hstack([np.eye(states) - A, -B]) @ units
        # The target is target @ (load, wanted outputs), plus any combination of `freedom`.
        target = units @ np.hstack(
            [linalg.pinv(balance), np.zeros((len(units), len(self._tracked)))]
        )
        freedom = units @ linalg.null_space(balance)
        state_cost = designer.state_weight(twin.C)
        if self._tracked:
            outputs = np.hstack([twin.C[self._tracked], np.zeros((len(self._tracked), inputs))])
            wanted = np.eye(target.shape[1])[states:]
            target = target + freedom @ linalg.pinv(outputs @ freedom) @ (wanted - outputs @ target)
            freedom, state_cost = freedom @ linalg.null_space(outputs @ freedom), 0 * state_cost
        if freedom.size:
            cost = square_root(linalg.block_diag(state_cost, designer.input_weight)).T
            target = target - freedom @ linalg.pinv(cost @ freedom) @ cost @ target
        self._from_load, self._from_wanted = np.split(
            target[states:] - K @ target[:states], [states], 1
        )
        self._target = np.split(target, [states], 1)

    def target_map(self) -> Array:
        """Return the matrix that takes (1, d) and the set points to the target's (y, u)."""
        from_load, from_wanted = self._target
        return np.hstack([from_load @ self._loads - from_wanted @ self._bias, from_wanted])

    def offset(self, known: Array, setpoint: Array, correction: Array, residual: Array) -> Array:
        wanted = setpoint - self._bias @ known - residual[self._tracked]
        return self._from_load @ (self._loads @ known + correction) + self._from_wanted @ wanted
