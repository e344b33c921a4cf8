"""Mixtures of Student t distributions fitted to particles, and steps that leave them invariant."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array

_FREEDOM = 12.0
_FITTED_POINTS = 2000
_ROUNDS = 3


@dataclass(frozen=True)
class Mixture:
    """Shapes: shares (K,), centres (K, p), roots of the scale matrices (K, p, p)."""

    shares: Array
    centres: Array
    roots: Array

    @classmethod
    def fit(cls, points: Array, pieces: int) -> Mixture:
        """Fit up to `pieces` components. Points that have collapsed give the prior instead."""
        count, size = points.shape
        if count <= size + 1 or points.var(axis=0).min() < 1e-28:
            return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
        if pieces > 1:
            points = points[:: 1 + count // _FITTED_POINTS]
        membership = np.ones((1, len(points)))
        mixture = cls._of(points, membership)
        for _ in range(int(math.log2(pieces))):
            # Halve each piece across its longest axis, and let the points change sides.
            axes = np.linalg.svd(mixture.roots)[0][:, :, :1]
            side = ((points - mixture.centres[:, None]) @ axes)[:, :, 0] > 0
            membership = np.vstack([membership * side, membership * ~side])
            for _ in range(_ROUNDS):
                mixture = cls._of(points, membership)
                membership = mixture._membership(mixture._whiten(points)[1], sharpness=4)[0]
        return mixture

    @classmethod
    def _of(cls, points: Array, membership: Array) -> Mixture:
        counts = membership.sum(axis=1)
        kept = counts >= min(2 * points.shape[1] + 2, counts.max())
        weights = membership[kept] / counts[kept, None]
        centres = weights @ points
        offsets = points - centres[:, None]
        covariances = (weights[:, :, None] * offsets).mT @ offsets
        roots = np.linalg.cholesky(covariances + 1e-10 * np.diag(points.var(axis=0)))
        return cls(counts[kept] / counts[kept].sum(), centres, roots)

    def propose(
        self, points: Array, step_size: float, jumping: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return proposals, and log q(points) - log q(proposals) for this mixture q.

        A point takes a preconditioned Crank-Nicolson step within its own piece. Where `jumping`
        is set, it draws afresh from the whole mixture.
        """
        (count, size), everyone = points.shape, np.arange(len(points))
        whites, radii = self._whiten(points)
        membership, log_density = self._membership(radii)
        odds = np.cumsum(np.where(jumping, self.shares[:, None], membership), axis=0)
        piece = (odds[:-1] < random.uniform(size=count)).sum(axis=0)
        radius = np.where(jumping, _FREEDOM, radii[piece, everyone])
        scale = np.sqrt(radius / random.chisquare(_FREEDOM + size * ~jumping))
        steps = np.where(jumping, 1.0, step_size)[:, None]
        noise = scale[:, None] * random.standard_normal((count, size))
        moved = np.sqrt(1 - steps**2) * whites[piece, everyone] + steps * noise
        proposed = (self.centres[:, None] + moved @ self.roots.mT)[piece, everyone]
        return proposed, log_density - self._membership(self._whiten(proposed)[1])[1]

    def _whiten(self, points: Array) -> tuple[Array, Array]:
        whites = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).mT
        return whites, _FREEDOM + np.einsum("knp,knp->kn", whites, whites)

    def _membership(self, radii: Array, sharpness: float = 1.0) -> tuple[Array, Array]:
        """Return each piece's share of each point, and the log-density up to a constant."""
        heights = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(
            axis=1
        )
        logs = heights[:, None] - (_FREEDOM + self.centres.shape[1]) / 2 * np.log(radii)
        if len(logs) == 1:
            return np.ones_like(logs), logs[0]
        largest = logs.max(axis=0)
        densities = np.exp(sharpness * (logs - largest))
        total = densities.sum(axis=0)
        return densities / total, largest + np.log(total)
