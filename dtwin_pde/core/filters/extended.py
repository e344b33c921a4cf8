"""The Gaussian filter of one nonlinear system, with all that a `KalmanFilter` offers."""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.motion import Motion
from dtwin_pde.core.filters.nonlinear_route import NonlinearFilters, after_reset
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.systems.covariance import square_root
from dtwin_pde.systems.linearisation import forcing_of, linearised, outputs
from dtwin_pde.systems.system import Matrices


class ExtendedFilter(KalmanFilter):
    """It predicts as the particles do. C, D and R are the tangent's at the last prediction."""

    def __init__(self, matrices: Matrices, scheme: str) -> None:
        super().__init__(replace(matrices, nonlinear=None), scheme)
        assert matrices.nonlinear is not None
        self.matrices, self._bent = matrices, matrices.nonlinear.readings is not None
        self._sampled = matrices.nonlinear.source.sigma_points
        self._lanes = NonlinearFilters(matrices, 1, scheme)
        self._middle = self.mean

    def advance(self, sample: Sample) -> float:
        if sample.reset:
            self._reset(sample.reset)
        before = self.mean
        self.predict(sample)
        self._middle = (before + self.mean) / 2
        if self._bent:
            self._take_tangent(sample.known)
        if not (np.isfinite(self.root).all() and np.isfinite(self.R).all()):
            self.mean, self.root = np.nan * self.mean, np.zeros_like(self.root)
            self.R = self.matrices.R[0]
        return super().advance(sample._replace(step=0.0, reset=0.0))

    def predict(self, sample: Sample) -> None:
        ahead = self._ahead(sample)
        self.mean, self.root = ahead.mean[0, :, 0], ahead.root[0]

    def motion(self, sample: Sample) -> tuple[Array, Array, Array | None]:
        """Return the map of the tangent halfway through the sample that it has just taken."""
        width, time = self.matrices.G.shape[2], sample.time - sample.step / 2
        tangent = linearised(self.matrices, self._middle[None], sample.forcing[:width], time)
        step = Motion(tangent, self.scheme).map(sample)
        noise_root = None if step.noise is None else square_root(step.noise[0])
        return step.transition[0], step.gain[0], noise_root

    def expects(self, sample: Sample) -> Array:
        return self._ahead(sample).sensed.expected[0, :, 0].copy()

    def errors(self, sample: Sample) -> Array:
        expected, seen, noise, _ = (each[0] for each in self._ahead(sample).sensed)
        return (sample.z - expected[:, 0]) / np.sqrt((seen**2).sum(axis=1) + noise.diagonal())

    def outputs(self, state: Array, known: Array) -> Array:
        return outputs(self.matrices, state[None], forcing_of(self.matrices, known))[0]

    def sense_at(self, known: Array) -> None:
        if self._bent:
            self._ahead(Sample(0.0, np.empty(0), known, np.empty(0)))
            self._take_tangent(known)

    def _ahead(self, sample: Sample) -> NonlinearFilters:
        lanes = self._lanes
        lanes.mean, lanes.root = self.mean[None, :, None].copy(), self.root[None].copy()
        lanes.predict(sample)
        return lanes

    def _take_tangent(self, known: Array) -> None:
        expected, seen, noise, C = (each[0].copy() for each in self._lanes.sensed)
        if self._sampled and np.isfinite(self.root).all():
            C += (seen - C @ self.root) @ np.linalg.pinv(self.root)
        self.C, self.R, self.D = C, noise, np.zeros((len(C), len(known)))
        self.D[:, 0] = expected[:, 0] - C @ self.mean
        self._run = (-1.0, b"?")  # so that they are whitened again

    def _reset(self, reset: float) -> None:
        means, roots = after_reset(self.matrices, self.mean[None, :, None], self.root[None], reset)
        self.rewind(means[0, :, 0], roots[0])


def filter_of(matrices: Matrices, scheme: str) -> KalmanFilter:
    """Return the filter of one system."""
    return (ExtendedFilter if matrices.nonlinear else KalmanFilter)(matrices, scheme)
