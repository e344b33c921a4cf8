"""A square-root Kalman filter on BLAS and LAPACK, for one system."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.motion import Motion
from dtwin_pde.core.filters.record import Sample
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
    standardised errors of the sensors that were present. Small arrays multiply faster by `dot`.
    """

    def __init__(self, matrices: Matrices, scheme: str) -> None:
        self.matrices, self.scheme = matrices, scheme
        self.C, self.D, self.R = matrices.C[0], matrices.D[0], matrices.R[0]
        self.mean, self.root = matrices.mean[0, :, 0].copy(), matrices.root[0].copy()
        self.prediction, self.innovations = self.mean, np.empty(0)
        self._maps: dict[tuple[float, ...], tuple[Array, Array, Array | None]] = {}
        self._motion, self._varying = Motion(matrices, scheme), matrices.signals is not None
        self._run: tuple[float | tuple[float, ...], bytes] = (-1.0, b"")
        self._gains, self._variances = np.empty(0), np.empty(0)
        self._earlier: Array | None = None
        self._frozen, self._predictions = False, 0

    def advance(self, sample: Sample) -> float:
        """Take one sample, and return its log-likelihood given the earlier ones."""
        step, z = sample.step, sample.z
        present = z == z
        if sample.reset:
            self._reset(sample.reset)
        run = (self._motion.key(sample) if self._varying else step, present.tobytes())
        if run != self._run:
            if run[1] != self._run[1]:
                self._whiten(present)
            self._run, self._earlier, self._frozen = run, None, False
        noise_root = self.predict(sample) if step > 0 else None
        self.prediction = self.mean
        readings = self._whitener.dot((z - self.D.dot(sample.known))[present])
        if not self._frozen:
            self._observe()
            if noise_root is not None:
                self._check_convergence()
        deviance = self._constant
        for i, variance in enumerate(self._variances.tolist()):
            innovation = readings.item(i) - float(self._sensors[i].dot(self.mean))
            self.mean = self.mean + self._gains[i] * innovation
            readings[i] = error = innovation / math.sqrt(variance)
            deviance += error * error + math.log(variance)
        self.innovations = readings
        return -0.5 * deviance

    def predict(self, sample: Sample) -> Array | None:
        """Move the belief forward in time; return the root of the noise that was added."""
        transition, gain, noise_root = self.motion(sample)
        self.mean = transition.dot(self.mean) + gain.dot(sample.drive)
        if not self._frozen:
            self.root = transition.dot(self.root)
            if noise_root is None:
                self._predictions += 1
                if self._predictions % _FLUSH_EVERY == 0:
                    self.root[np.abs(self.root) < 1e-120] = 0.0  # subnormal numbers are slow
            else:
                self.root = triangular_root(np.hstack([self.root, noise_root]))
        return noise_root

    def motion(self, sample: Sample) -> tuple[Array, Array, Array | None]:
        """Return a step's transition, the gain of the sample's `drive`, and its noise's root."""
        key = self._motion.key(sample) if self._varying else sample.lengths
        if key not in self._maps:
            if len(self._maps) == _KEPT_STEPS:
                self._maps.pop(next(iter(self._maps)))
            step = self._motion.map(sample)
            noise_root = None if step.noise is None else square_root(step.noise[0])
            self._maps[key] = step.transition[0], step.gain[0], noise_root
        return self._maps[key]

    def expects(self, sample: Sample) -> Array:
        """Return the readings that it predicts for the next sample."""
        mean = self.mean
        if sample.step > 0:
            transition, gain, _ = self.motion(sample)
            mean = transition @ mean + gain @ sample.drive
        return self.C @ mean + self.D @ sample.known

    def errors(self, sample: Sample) -> Array:
        """Return how far the next sample's readings are from that, in standard deviations."""
        root = self.root
        if sample.step > 0:
            transition, _, noise_root = self.motion(sample)
            root = np.hstack([transition @ root, *([] if noise_root is None else [noise_root])])
        variances = ((self.C @ root) ** 2).sum(axis=1) + self.R.diagonal()
        return (sample.z - self.expects(sample)) / np.sqrt(variances)

    def respond(self, errors: Array, direct: Array) -> tuple[Array, Array]:
        """Follow the last row's correction, for columns of errors in the prediction and in z.

        Returns what they add to the `innovations`, and the errors that are left in the state.
        """
        added = self._whitener @ direct
        for i, variance in enumerate(self._variances):
            innovation = added[i] + self._sensors[i] @ errors
            errors = errors - np.outer(self._gains[i], innovation)
            added[i] = innovation / math.sqrt(variance)
        return added, errors

    def correction_gain(self, unused: Array | None = None) -> Array:
        """Return N of the last row, such that mean = prediction + N (z - C prediction - D d).

        `unused` marks sensors that have failed.
        """
        gain = np.zeros_like(self.C.T)
        kept = np.arange(len(self.C)) if unused is None else np.flatnonzero(~unused)
        seen = np.linalg.solve(self.R[np.ix_(kept, kept)], self.C[kept] @ self.root)
        gain[:, kept] = self.root @ seen.T
        return gain

    def outputs(self, state: Array, known: Array) -> Array:
        return self.C @ state + self.D @ known

    def sense_at(self, known: Array) -> None:
        """Bring C and D up to date with a belief that came from elsewhere. Here they are fixed."""

    def snapshot(self) -> FilterState:
        return FilterState(self.mean, self.root, self.innovations)

    def restore(self, state: FilterState) -> None:
        self.mean, self.root, self.innovations = state.mean, state.root, state.innovations
        self._earlier, self._frozen = None, False

    def rewind(self, mean: Array, root: Array) -> None:
        """Take back the last row, given the belief from before it."""
        self.restore(FilterState(mean, root, self.innovations))

    def _reset(self, reset: float) -> None:
        initial = Belief(self.matrices.mean, self.matrices.root)
        means, roots = Belief(self.mean[None, :, None], self.root[None]).after_reset(reset, initial)
        self.rewind(means[0, :, 0], roots[0])

    def _whiten(self, present: Array) -> None:
        factor = np.linalg.cholesky(self.R[np.ix_(present, present)])
        self._whitener = np.linalg.inv(factor)
        self._sensors = self._whitener @ self.C[present]
        self._constant = float(np.log(2 * np.pi * np.diagonal(factor) ** 2).sum())
        self._gains, self._variances = np.empty_like(self._sensors), np.empty(len(factor))

    def _observe(self) -> None:
        """Apply Potter's update to the root, one sensor after another."""
        for i, sensor in enumerate(self._sensors):
            seen = sensor.dot(self.root)
            variance = 1.0 + float(seen.dot(seen))
            covariance = self.root.dot(seen)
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
