"""The best use of planned set points and forecast disturbances, where no limit is in the way."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.control.targets import Feedforward
from dtwin_pde.core.planning.outlook import Ahead


class Convolution:
    """Maps a sequence s to the sums of kernel[lag] · s[k - lag]."""

    def __init__(self, kernel: Array) -> None:
        self._length = len(kernel)
        self._padded = 1 << (2 * len(kernel) - 1).bit_length()
        self._spectrum = np.fft.rfft(kernel, self._padded, axis=0)

    def __call__(self, sequence: Array) -> Array:
        product = self._spectrum @ np.fft.rfft(sequence, self._padded, axis=0)[:, :, None]
        return np.fft.irfft(product[:, :, 0], self._padded, axis=0)[: self._length]


class Preview:
    """What is known ahead moves the state off its target by δ_k in step k. The input then adds

        -S⁻¹ B' Σ_j (A + B K)'^j X δ_(k+j),      with S = R + B'XB.

    With set points, the target moves with them and with the disturbances. Without, it is the last
    one, and the disturbances until then are loads.
    """

    def __init__(
        self, designer: Designer, gains: Gains, twin: Sampled, X: Array, horizon: int
    ) -> None:
        K, states = gains.K, len(twin.A)
        target = Feedforward(designer, gains).target_map()
        self._tracking = bool(designer.objective.tracked)
        self._offsets = (target[states:] - K @ target[:states]).T
        pull = X @ (target[:states] if self._tracking else twin.F)
        steer = -np.linalg.solve(designer.input_weight + twin.B.T @ X @ twin.B, twin.B.T)
        closed, kernel = (twin.A + twin.B @ K).T, []
        for _ in range(horizon):
            kernel.append(steer @ pull)
            pull = closed @ pull
        self._anticipation = Convolution(np.array(kernel))

    def offsets(self, ahead: Ahead) -> Array:
        """Return what to add to the present offset of the Riccati law, at each step."""
        demands = np.hstack(ahead)
        if self._tracking:
            aimed, moves = demands[:-1], demands[:-1] - demands[1:]
        else:
            aimed, moves = demands[-1:], demands[:-1] - demands[-1]
        return (aimed - demands[0]) @ self._offsets + self._anticipation(moves[::-1])[::-1]
