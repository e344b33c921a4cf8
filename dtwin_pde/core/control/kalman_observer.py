"""The time-varying Kalman filter as the virtual twin."""

from typing import ClassVar, Self

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.riccati import solve_riccati
from dtwin_pde.core.filters.extended import ExtendedFilter
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.systems.system import Matrices


class KalmanObserver(KalmanFilter):
    """The input uses the estimate after z: ŷ + N (z - C ŷ)."""

    default_scheme: ClassVar[str | None] = None
    fixed_gain: ClassVar[bool] = False

    def __init__(self, matrices: Matrices, scheme: str, L: Array | None) -> None:
        super().__init__(matrices, scheme)

    @staticmethod
    def steady_gains(twin: Sampled, variance: float) -> tuple[Array, Array | None]:
        noise = twin.Q + variance * np.eye(len(twin.A))
        covariance, transposed = solve_riccati(twin.A.T, twin.C.T, noise, twin.R)
        N = np.linalg.solve(twin.R + twin.C @ covariance @ twin.C.T, twin.C @ covariance).T
        return transposed.T, N

    def present_gains(self, twin: Sampled, unused: Array | None) -> tuple[Array, Array | None]:
        N = np.pad(self.correction_gain(unused), ((0, len(twin.A) - len(self.mean)), (0, 0)))
        return -twin.A @ N, N

    def take_over(self, earlier: Self) -> None:
        """The history has told it all that its predecessor knew."""


class ExtendedObserver(KalmanObserver, ExtendedFilter):
    """The same for a nonlinear model."""
