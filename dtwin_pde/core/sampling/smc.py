"""Exact sequential Monte Carlo: reweight by new samples, temper, resample, move."""

from dataclasses import dataclass, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.sampling.checks import fewest_particles
from dtwin_pde.core.sampling.cloud import Cloud
from dtwin_pde.core.sampling.modes import Mode, find_modes
from dtwin_pde.core.sampling.moves import move
from dtwin_pde.core.sampling.target import Target
from dtwin_pde.core.sampling.weights import effective_size
from dtwin_pde.errors import NumericalError

# Shares of effective particles. Longer stages save sweeps, and lose the tail that a posterior moves
# into. The gap between the two spares the next sample a stage of its own.
_RESAMPLE_BELOW, _TEMPER_TO = 0.5, 0.4
_OF_SURVIVORS = 0.7  # the share to aim at when most particles are impossible at any temperature
_MOST_BRANCHES = 16
_UNMIXED_STAGE = 8  # it has cost about that many ordinary ones
_SMALLEST_RISE, _BISECTIONS = -1024.0, 15  # as a power of 2; found to within 2%


@dataclass(frozen=True)
class Passage:
    """The way from the posterior given `old` to the posterior given `old` and `new`."""

    target: Target
    old: Record
    new: Record
    max_sweeps: int
    random: np.random.Generator

    def cross(self, cloud: Cloud, most_stages: int) -> Cloud | None:
        """Return the cloud on the far side, or None if that takes more stages of tempering.

        A stage whose moves do not mix counts several times.
        """
        increments = self.target.increments(cloud.positions, self.old, self.new)
        check_alive(cloud.log_weights + increments, len(self.old) + len(self.new))
        return self._climb(cloud, increments, 0.0, most_stages, 1 if self.old else _MOST_BRANCHES)

    def renew(self, cloud: Cloud, count: int) -> Cloud:
        """Resample a cloud that has seen `old` to `count` particles, and move them."""
        return self._renewed(cloud, np.zeros(len(cloud)), 0.0, count)[0]

    def _climb(
        self, cloud: Cloud, increments: Array, temperature: float, most_stages: int, branches: int
    ) -> Cloud | None:
        stages, unmixed = 0, cloud.unmixed
        while (stages := stages + 1) + _UNMIXED_STAGE * (cloud.unmixed - unmixed) <= most_stages:
            remaining = 1.0 - temperature
            rise = _rise(cloud.log_weights, increments, remaining)
            temperature = 1.0 if rise == remaining else temperature + rise
            cloud = cloud.reweighted(rise * increments)
            if temperature < 1.0 or cloud.effective < _RESAMPLE_BELOW * len(cloud):
                cloud, increments = self._renewed(cloud, increments, temperature, len(cloud))
            if temperature == 1.0:
                return replace(cloud, log_likelihood=cloud.log_likelihood + increments)
            if branches > 1 and cloud.irregular and not cloud.unmixed:
                modes = find_modes(cloud.positions, cloud.weights)
                if 1 < len(modes) <= branches:
                    share = branches // len(modes)
                    return self._branch(cloud, increments, temperature, most_stages, modes, share)
        return None

    def _branch(
        self,
        cloud: Cloud,
        increments: Array,
        temperature: float,
        most_stages: int,
        modes: tuple[Mode, ...],
        branches: int,
    ) -> Cloud | None:
        """Temper each mode by itself, or the first to narrow would starve the others."""
        fewest = 2 * fewest_particles(len(self.target.parameters))
        count, parts = min(max(len(cloud) // len(modes), fewest), len(cloud)), []
        for mode in modes:
            start = self._renewed(
                cloud.part(mode.members), increments[mode.members], temperature, count
            )
            if (part := self._climb(*start, temperature, most_stages, branches)) is None:
                return None
            parts.append(part)
        onward = replace(self, old=self.old + self.new, new=self.new[:0])
        return onward.renew(cloud.joined(parts).pooled(len(cloud), self.random), len(cloud))

    def _renewed(
        self, cloud: Cloud, increments: Array, temperature: float, count: int
    ) -> tuple[Cloud, Array]:
        cloud, parents = cloud.resampled(count, self.random)
        moved = move(
            cloud.positions,
            np.array([cloud.log_likelihood, increments[parents]]),
            lambda proposed: self.target.log_likelihoods(proposed, self.old, self.new),
            target=self.target,
            temperature=temperature,
            step_size=cloud.step_size,
            max_sweeps=self.max_sweeps,
            random=self.random,
        )
        cloud = replace(
            cloud,
            positions=moved.positions,
            log_likelihood=moved.likelihoods[0],
            step_size=moved.step_size,
            sweeps=cloud.sweeps + moved.sweeps,
            unmixed=cloud.unmixed + (not moved.mixed),
            irregular=moved.irregular,
        )
        return cloud, moved.likelihoods[1]


def check_alive(log_weights: Array, samples: int) -> None:
    if not np.isfinite(log_weights).any():
        raise NumericalError(
            f"No particle can explain the first {samples} samples: every likelihood is zero or "
            "has overflowed. Check the units of the data, the noise variances and the prior."
        )


def _rise(log_weights: Array, increments: Array, remaining: float) -> float:
    """Return the largest rise in temperature that leaves enough effective particles.

    Bisection on a fixed grid gives the same answer when the increments differ by round-off.
    """
    wanted = _TEMPER_TO * len(increments)
    if not np.isfinite(increments).all():
        alive = effective_size(np.where(np.isfinite(increments), log_weights, -np.inf))
        wanted = min(wanted, _OF_SURVIVORS * alive)
    increments = increments - increments.max()
    if effective_size(log_weights + remaining * increments) >= wanted:
        return remaining
    enough, too_much = _SMALLEST_RISE, 0.0
    for _ in range(_BISECTIONS):
        middle = (enough + too_much) / 2
        if effective_size(log_weights + remaining * 2.0**middle * increments) >= wanted:
            enough = middle
        else:
            too_much = middle
    return remaining * 2.0**enough
