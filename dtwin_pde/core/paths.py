"""Simulated paths of a small nonlinear model."""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.nonlinear_route import NonlinearFilters
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.systems.linearisation import forcing_of, outputs
from dtwin_pde.systems.system import Matrices


class Paths:
    """`matrices` are one particle's, or one for each path. States have shape (paths, n)."""

    def __init__(self, matrices: Matrices, count: int, random: np.random.Generator | None) -> None:
        """Without `random`, there is no process noise."""
        assert matrices.nonlinear is not None
        plain = replace(matrices.nonlinear.source, sigma_points=False)
        self._matrices = replace(
            matrices,
            noise_root=matrices.noise_root if random else None,
            nonlinear=replace(matrices.nonlinear, source=plain),
        )
        self._filters, self._random = NonlinearFilters(self._matrices, count, "exact"), random

    def after(self, states: Array, sample: Sample) -> Array:
        filters = self._filters
        filters.mean, filters.root[:] = states[:, :, None].copy(), 0.0
        filters.predict(sample)
        if self._random and self._matrices.noise_root is not None:
            filters.mean += filters.root @ self._random.standard_normal(filters.mean.shape)
        return filters.mean[:, :, 0]

    @property
    def expected(self) -> Array:
        """The outputs after the last step, without its process noise."""
        return self._filters.sensed.expected[:, :, 0].copy()

    def outputs(self, states: Array, known: Array) -> Array:
        return outputs(self._matrices, states, forcing_of(self._matrices, known))
