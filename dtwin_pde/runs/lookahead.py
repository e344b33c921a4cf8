"""What later readings say about the state at each row, to guide a particle filter there.

It comes from the tangent along the most likely path, which Gauss-Newton steps find. A poor one
makes the particle filter noisy, but does not bias it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.nonlinear_route import NonlinearFilters, after_reset
from dtwin_pde.core.filters.record import RESTART, Record, Sample
from dtwin_pde.systems.system import System, where_possible

_TRUSTED = 10.0  # of the filter's standard deviations: a wild path is slow to integrate from
_NUDGE = 1e-4  # of a state: smaller differences would show the steps' error


class Guide(NamedTuple):
    """The function exp(pull' d - d' curvature d / 2) of d = y - centre. Vectors are columns."""

    centre: Array
    pull: Array
    curvature: Array

    def log(self, states: Array) -> Array:
        offsets = states - self.centre
        return (offsets * (self.pull - self.curvature @ offsets / 2)).sum(axis=(-2, -1))

    def on_draws(self, means: Array, roots: Array) -> tuple[Array, Array]:
        """For y = mean + root ξ, return the precision of ξ under it, and that times ξ's mean."""
        precision = np.eye(roots.shape[-1]) + roots.mT @ (self.curvature @ roots)
        return precision, roots.mT @ (self.pull - self.curvature @ (means - self.centre))


class Swarm:
    """`count` single states for each of the `draws`. Arrays have those two as their first axes."""

    def __init__(
        self,
        system: System,
        draws: Array,
        count: int,
        initial: Belief | None,
        *,
        noisy: bool = True,
    ) -> None:
        assert system.nonlinear is not None
        self._shape = len(draws), count
        system = replace(system, nonlinear=replace(system.nonlinear, sigma_points=False))
        matrices = system.evaluate(np.repeat(draws, count, axis=0), initial=initial)
        self._matrices = matrices if noisy else replace(matrices, noise_root=None)
        self._filters = NonlinearFilters(self._matrices, len(draws) * count, "exact")
        self._R = system.measurement_covariance.batch(draws)[:, None]

    def moved(self, states: Array, sample: Sample) -> Belief:
        """Return the law of the state at a row, given that at the row before."""
        filters = self._at(states)
        if sample.reset:
            belief = after_reset(self._matrices, filters.mean, filters.root, sample.reset)
            filters.mean, filters.root = belief
        if sample.step:
            filters.predict(sample)
        return Belief(self._grouped(filters.mean), self._grouped(filters.root))

    def misfits(self, states: Array, sample: Sample) -> tuple[Array, Array, Array]:
        """Return the whitened errors of the readings, their slopes, and the log-density at 0."""
        filters, present = self._at(states), np.flatnonzero(~np.isnan(sample.z))
        filters.predict(sample._replace(step=0.0))
        factor = where_possible(np.linalg.cholesky, self._R[..., present[:, None], present])
        whitener = np.linalg.inv(factor)
        errors = sample.z[present, None] - self._grouped(filters.sensed.expected[:, present])
        peak = -np.log(np.sqrt(2 * np.pi) * factor.diagonal(0, -2, -1)).sum(axis=-1)
        return whitener @ errors, whitener @ self._grouped(filters.sensed.slopes[:, present]), peak

    def _at(self, states: Array) -> NonlinearFilters:
        filters = self._filters
        filters.mean = states.reshape(filters.mean.shape).copy()
        filters.root = np.zeros_like(filters.root)
        return filters

    def _grouped(self, array: Array) -> Array:
        return array.reshape(*self._shape, *array.shape[1:])


def separated(record: Record) -> list[Sample]:
    """Give the initial belief and each reset a row of its own, so that they are drawn from."""
    samples = []
    for row, sample in enumerate(record):
        reset = sample.reset if row else RESTART
        if reset and sample.step:
            samples.append(sample._replace(step=0.0, z=np.nan * sample.z, reset=reset))
        samples.append(sample._replace(reset=0.0 if sample.step else reset))
    return samples


class _Tangent(NamedTuple):
    """Of one row: its law given the path's state before, and the guide of its own readings."""

    law: Belief
    transition: Array
    own: Guide


def guides(
    system: System, draws: Array, samples: list[Sample], initial: Belief | None, sweeps: int
) -> tuple[list[Guide], list[Guide]]:
    """Return for each row the guide of all readings from it on, and that of its own alone."""
    filtered, spreads = _filtered(system, draws, samples, initial)
    path = filtered
    centre = Swarm(system, draws, 1, initial)
    nudged = Swarm(system, draws, system.states + 1, initial, noisy=False)
    directions = np.eye(system.states + 1, system.states, k=-1)[:, :, None]
    for _ in range(sweeps):
        tangents = []
        for row, sample in enumerate(samples):
            before = path[row - 1] if row else np.zeros_like(path[0])
            nudges = np.maximum(spreads[max(row - 1, 0)] / 10, _NUDGE * abs(before))
            ends = nudged.moved(before + directions * nudges, sample).means
            transition = (ends[:, 1:] - ends[:, :1]).swapaxes(1, 3)
            transition = transition / np.where(nudges > 0, nudges, np.inf).mT
            errors, slopes, _ = centre.misfits(path[row], sample)
            own = Guide(path[row], slopes.mT @ errors, slopes.mT @ slopes)
            transition = np.nan_to_num(transition, posinf=0.0, neginf=0.0)
            tangents.append(_Tangent(centre.moved(before, sample), transition, own))
        found = _backwards(tangents)
        path = _forwards(tangents, found, filtered, spreads)
    return found, [tangent.own for tangent in tangents]


def _filtered(
    system: System, draws: Array, samples: list[Sample], initial: Belief | None
) -> tuple[list[Array], list[Array]]:
    filters = NonlinearFilters(system.evaluate(draws, initial=initial), len(draws), "exact")
    means, spreads = [], []
    for sample in samples:
        filters.absorb(Record.of_samples([sample]))
        means.append(filters.mean[:, None].copy())
        spreads.append(np.linalg.norm(filters.root, axis=2, keepdims=True)[:, None])
    return means, spreads


def _backwards(tangents: list[_Tangent]) -> list[Guide]:
    found = [tangents[-1].own]
    for (law, transition, _), (_, _, own) in zip(tangents[:0:-1], tangents[-2::-1], strict=True):
        later = found[-1]
        precision, pull = later.on_draws(*law)
        coupling = later.curvature @ law.roots
        gain = coupling @ where_possible(np.linalg.inv, precision)
        slope = later.pull - later.curvature @ (law.means - later.centre) - gain @ pull
        curvature = transition.mT @ (later.curvature - gain @ coupling.mT) @ transition
        curvature = own.curvature + (curvature + curvature.mT) / 2
        found.append(Guide(own.centre, own.pull + transition.mT @ slope, curvature))
    return found[::-1]


def _forwards(
    tangents: list[_Tangent], found: list[Guide], filtered: list[Array], spreads: list[Array]
) -> list[Array]:
    """Follow the tangents and not the model, from which an unstable plant would run away."""
    path, shift = [], np.zeros_like(found[0].centre)
    for (law, transition, _), guide, mean, spread in zip(
        tangents, found, filtered, spreads, strict=True
    ):
        means = law.means + transition @ shift
        precision, pull = guide.on_draws(means, law.roots)
        state = means + law.roots @ (where_possible(np.linalg.inv, precision) @ pull)
        state = state.clip(mean - _TRUSTED * spread, mean + _TRUSTED * spread)
        path.append(np.where(np.isfinite(state), state, guide.centre))
        shift = path[-1] - guide.centre
    return path
