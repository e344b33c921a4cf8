"""Covariances that depend on the parameters, and their square roots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.systems.parametric import ParametricMatrix, ScaledTerm, dense


def square_root(covariance: Array) -> Array:
    """Return S with S S' = covariance, for a stack. It is NaN where there is no such S."""
    finite = np.isfinite(covariance).all(axis=(-2, -1), keepdims=True)
    covariance = np.where(finite, covariance, 0.0)
    # Scaled to a unit diagonal, so that small variances keep their digits beside large ones.
    scale = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))[..., None]
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale.mT)
    valid = finite & (values[..., :1, None] > -1e-8)
    return np.where(valid, scale * vectors * np.sqrt(np.maximum(values, 0))[..., None, :], np.nan)


@dataclass(frozen=True)
class Covariance:
    """shapes · inner(σ) · shapes'. Tall `shapes` hold a smooth field without an n-by-n matrix."""

    inner: ParametricMatrix
    shapes: Matrix | None = None

    @property
    def zero(self) -> bool:
        return not self.inner.terms

    def projected(self, left: Matrix) -> Covariance:
        """Return the covariance of left' y."""
        left = left if self.shapes is None else self.shapes.T @ left
        return Covariance(self.inner.transformed(left, left))

    def root(self, parameters: Array) -> Array:
        """Return square roots, shape (N or 1, n, n), for a small system."""
        if self.shapes is not None:
            return self._expanded.root(parameters)
        match self.inner.terms:
            case () | (ScaledTerm(weight=None),):
                return self._unit_root
            case (ScaledTerm() as term,) if np.isfinite(self._unit_root).all():
                with np.errstate(invalid="ignore"):
                    return np.sqrt(term.weights(parameters))[:, :, None] * self._unit_root
        if self.inner.diagonal:
            with np.errstate(invalid="ignore"):
                return np.sqrt(self.inner.batch(parameters) * np.eye(self.inner.shape[0]))
        return square_root(self.inner.batch(parameters))

    def factor(self, parameters: Array) -> Matrix:
        """Return S, shape (n, k), with S S' equal to the covariance at one parameter vector."""
        inner = self.inner.at(parameters)
        if inner.count_nonzero() == np.count_nonzero(inner.diagonal()):
            root = sparse.diags_array(np.sqrt(inner.diagonal()))
        elif inner.shape[0] > limits.DENSE_STATES:
            raise InputError(f"a covariance of over {limits.DENSE_STATES:,} rows must be diagonal")
        else:
            root = square_root(inner.toarray())
        return root if self.shapes is None else self.shapes @ root

    @cached_property
    def _expanded(self) -> Covariance:
        assert self.shapes is not None
        return self.projected(np.eye(self.shapes.shape[0]))

    @cached_property
    def _unit_root(self) -> Array:
        matrices = [dense(term.matrix) for term in self.inner.terms if isinstance(term, ScaledTerm)]
        return square_root(sum(matrices, start=np.zeros(self.inner.shape)))[None]
