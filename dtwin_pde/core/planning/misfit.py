"""What a model that keeps missing its readings will go on missing."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtri

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.planning.outlook import Outlook

_RATE = 0.1  # so it remembers some ten samples
_BY_CHANCE = 1e-3


@dataclass(frozen=True)
class Misfit:
    """Running means of the filter's corrections, its residuals and its standardised errors."""

    correction: Array
    residual: Array
    errors: Array

    @classmethod
    def none(cls, states: int, outputs: int) -> Misfit:
        return cls(np.zeros(states), np.zeros(outputs), np.zeros(outputs))

    def after(self, sample: Sample, watcher: KalmanFilter) -> Misfit:
        if sample.reset or not sample.step:  # the correction is then a jump, and no lasting load
            return Misfit.none(len(self.correction), len(self.errors))
        present, errors = sample.z == sample.z, self.errors.copy()
        errors[present] += _RATE * (watcher.innovations - errors[present])
        residual = sample.z - watcher.C @ watcher.mean - watcher.D @ sample.known
        return Misfit(
            self.correction + _RATE * (watcher.mean - watcher.prediction - self.correction),
            self.residual + _RATE * np.where(present, residual - self.residual, 0.0),
            errors,
        )

    def effect(self, outlook: Outlook) -> Array | None:
        """Return what it would add to the watched quantities, if chance cannot explain it."""
        size, usual = float(self.errors @ self.errors), _usual(len(self.errors))
        if not size > usual:
            return None
        effect = outlook.pushed(self.correction)
        effect[:, : len(self.residual)] += self.residual
        return (1 - usual / size) * effect


@cache
def _usual(outputs: int) -> float:
    return float(chdtri(outputs, _BY_CHANCE)) * _RATE / (2 - _RATE)
