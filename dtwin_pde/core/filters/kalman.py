"""A square-root Kalman filter on BLAS and LAPACK, for one system."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.systems.covariance import square_root
from dtwin_pde.systems.system import Matrices

_KEPT_STEPS = 16
_FLUSH_EVERY = 16


@dataclass(frozen=True)
class FilterState:
    mean: Array
    root: Array
    innovations: Array


class KalmanFilter:
    """The belief N(mean, root root') about one system, frozen once its gains have converged.

    After `advance`, `prediction` is the mean before the row was used, and `innovations` are the
    standardised errors of the sensors that were present.
    """

    def __init__(self, matrices: Matrices, scheme: str) -> None:
        self.matrices, self.scheme = matrices, scheme
        self.C, self.D, self.R = matrices.C[0], matrices.D[0], matrices.R[0]
        self.mean, self.root = matrices.mean[0, :, 0].copy(), matrices.root[0].copy()
        self.prediction, self.innovations = self.mean, np.empty(0)
        self._maps: dict[float, tuple[Array, Array, Array | None]] = {}
        self._run: tuple[float, bytes] = (-1.0, b"")
        self._gains, self._variances = np.empty(0), np.empty(0)
        self._earlier: Array | None = None
        self._frozen, self._predictions = False, 0

    def advance(self, sample: Sample) -> float:
        """Take one sample, and return its log-likelihood given the earlier ones."""
        step, z = sample.step, sample.z
        present = z == z
        run = (step, present.tobytes())
        if run != self._run:
            if run[1] != self._run[1]:
                self._whiten(present)
            self._run, self._earlier, self._frozen = run, None, False
        noise_root = self.predict(step, sample.forcing) if step > 0 else None
        self.prediction = self.mean
        readings = self._whitener @ (z - self.D @ sample.known)[present]
        if not self._frozen:
            self._observe()
            if noise_root is not None:
                self._check_convergence()
        deviance = self._constant
        for i, variance in enumerate(self._variances):
            innovation = readings[i] - self._sensors[i] @ self.mean
            self.mean = self.mean + self._gains[i] * innovation
            readings[i] = innovation / math.sqrt(variance)
            deviance += readings[i] ** 2 + math.log(variance)
        self.innovations = readings
        return -0.5 * deviance

    def predict(self, step: float, forcing: Array) -> Array | None:
        """Move the belief forward in time; return the root of the noise that was added."""
        transition, gain, noise_root = self.map(step, ramps=len(forcing) > self.matrices.G.shape[2])
        self.mean = transition @ self.mean + gain @ forcing
        if not self._frozen:
            self.root = transition @ self.root
            if noise_root is None:
                self._predictions += 1
                if self._predictions % _FLUSH_EVERY == 0:
                    self.root[np.abs(self.root) < 1e-120] = 0.0  # subnormal numbers are slow
            else:
                self.root = triangular_root(np.hstack([self.root, noise_root]))
        return noise_root

    def map(self, step: float, *, ramps: bool = False) -> tuple[Array, Array, Array | None]:
        """Return the transition, the gain of the forcing and the root of the noise."""
        if step not in self._maps:
            if len(self._maps) == _KEPT_STEPS:
                self._maps.pop(next(iter(self._maps)))
            discrete = discretize(self.matrices, step, self.scheme, ramps=ramps)
            noise_root = None if discrete.noise is None else square_root(discrete.noise[0])
            self._maps[step] = discrete.transition[0], discrete.gain[0], noise_root
        return self._maps[step]

    def correction_gain(self) -> Array:
        """Return N of the last row, such that mean = prediction + N (z - C prediction - D d)."""
        return self.root @ np.linalg.solve(self.R, self.C @ self.root).T

    def snapshot(self) -> FilterState:
        return FilterState(self.mean, self.root, self.innovations)

    def restore(self, state: FilterState) -> None:
        self.mean, self.root, self.innovations = state.mean, state.root, state.innovations

    def _whiten(self, present: Array) -> None:
        factor = np.linalg.cholesky(self.R[np.ix_(present, present)])
        self._whitener = np.linalg.inv(factor)
        self._sensors = self._whitener @ self.C[present]
        self._constant = float(np.log(2 * np.pi * np.diagonal(factor) ** 2).sum())
        self._gains, self._variances = np.empty_like(self._sensors), np.empty(len(factor))

    def _observe(self) -> None:
        """Apply Potter's update to the root, one sensor after another."""
        for i, sensor in enumerate(self._sensors):
            seen = sensor @ self.root
            variance = 1.0 + seen @ seen
            covariance = self.root @ seen
            shrink = -1 / (variance + math.sqrt(variance))
            # In place only on our own copy: a snapshot may hold the root of the last row.
            self.root = blas.dger(shrink, seen, covariance, a=self.root.T, overwrite_a=i > 0).T
            self._gains[i], self._variances[i] = covariance / variance, variance

    def _check_convergence(self) -> None:
        deviations = np.sqrt(np.einsum("ij,ij->i", self.root, self.root))
        now = np.vstack([deviations, self._gains])
        if self._earlier is not None:
            change = np.abs(now - self._earlier)
            self._frozen = bool((change <= 1e-12 * (deviations + np.abs(now))).all())
        self._earlier = now


def triangular_root(wide: Array) -> Array:
    """Return a square S with S S' = wide wide'."""
    return np.triu(lapack.dgeqrf(wide.T)[0][: len(wide)]).T
