"""The full nonlinear model as an observer along a record, with the gains of the reduced filter.

No filter can run at full order. This one has the reduced filter's variances, but its own mean, so
the two log-likelihoods differ by what the reduction does to the predictions. With nothing to
correct, its log-likelihood is the exact one.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.extended import filter_of
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import RESTART, Record, Sample
from dtwin_pde.core.training.trajectories import exact_integrator
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.linearisation import forcing_of
from dtwin_pde.systems.sensor_states import with_sensor_states
from dtwin_pde.systems.tangent import Point, initial_point

_WINDOWS = 4  # of a record that is too long to follow whole
_AT_A_SWITCH = 9  # digits of a step, to which two switches of delayed inputs are one


def shadow_error(
    model: Model, parameters: Array, record: Record, initial: Belief | None, most: int
) -> float:
    """Return the error of the reduced log-likelihood, from `most` rows at full order or fewer."""
    followed = np.ones(len(record), dtype=bool)
    if len(record) > most:
        firsts = np.linspace(0, len(record) - most // _WINDOWS, _WINDOWS).astype(int)
        followed = np.isin(np.arange(len(record)), np.add.outer(firsts, range(most // _WINDOWS)))
    along = against = 0.0
    try:
        with np.errstate(all="ignore"):
            shadow = _Shadow(model, parameters, initial)
            for sample, wanted in zip(record, followed, strict=True):
                innovations, added = shadow.advance(sample, wanted=wanted)
                along, against = along + innovations @ added, against + added @ added / 2
    except NumericalError:  # the full model blows up where the reduced one does not
        return np.inf
    # Over further rows, the squares add up, while the products have random signs.
    share = float(followed.mean())
    return float(abs(along / np.sqrt(share) + against / share))


class _Shadow:
    def __init__(self, model: Model, parameters: Array, initial: Belief | None) -> None:
        small, system = model.nonlinear, model.system
        assert small is not None
        assert small.nonlinear is not None
        # Sigma points shift the mean in a way that a single path cannot follow.
        small = replace(small, nonlinear=replace(small.nonlinear, sigma_points=False))
        self._matrices = small.evaluate(parameters[None], initial=initial)
        self._filter, self._lifting = (
            filter_of(self._matrices, "exact"),
            model.lifting_at(parameters),
        )
        whole = with_sensor_states(system)
        self._added = whole.states - system.states
        self._integrator = exact_integrator(
            Equations(whole, parameters), model.time.tolerance, system.field
        )
        if initial:
            self._start = self._lifted(self._filter.mean)
        else:
            state, forcing = initial_point(system, parameters)
            self._start = Point(np.pad(state, (0, self._added)), forcing)
        self._now: Point | None = self._start

    def advance(self, sample: Sample, *, wanted: bool) -> tuple[Array, Array]:
        """Return the filter's innovations and, if that is `wanted`, what the full model adds."""
        observer, integrator = self._filter, self._integrator
        now = self._start if sample.reset == RESTART or sample.reset < 0 else self._now
        now = (now or self._lifted(observer.mean)) if wanted else None
        observer.advance(sample)
        self._now = None
        if now is None:
            return observer.innovations, np.zeros_like(observer.innovations)
        for start, length, forcing, slope in self._pieces(sample):
            state = integrator.jumped(*now, forcing, start)
            state = integrator.stepped(state, forcing, length, start, slope=slope)
            now = Point(state, forcing if slope is None else forcing + length * slope)
        felt = forcing_of(self._matrices, sample.known)
        now = Point(integrator.jumped(*now, felt, sample.time), felt)
        expected = observer.C @ observer.prediction + observer.D @ sample.known
        gap = (expected - integrator.equations.outputs(*now))[~np.isnan(sample.z)]
        added, left = observer.respond(np.zeros((len(observer.mean), 1)), gap[:, None])
        correction = self._lifted(observer.mean - observer.prediction - left[:, 0]).state
        self._now = Point(now.state + correction, felt)
        return observer.innovations, added[:, 0]

    def _lifted(self, small: Array) -> Point:
        """A small state does not jump, so it stands for the full one under no forcing at all."""
        state = np.concatenate([self._lifting @ small, small[len(small) - self._added :]])
        return Point(state, np.zeros(self._matrices.G.shape[2]))

    def _pieces(self, sample: Sample) -> Iterator[tuple[float, float, Array, Array | None]]:
        """Yield the start, length, forcing and slope of each stretch in which no input switches."""
        if not sample.step:
            return
        delays, start = self._matrices.delays, sample.time - sample.step
        forcing, slope = np.split(sample.forcing, [self._matrices.G.shape[2]])
        if delays is None or not len(sample.past):
            yield start, sample.step, forcing, slope if slope.size else None
            return
        delays, inputs = delays[0, :, 0], len(delays[0])
        knots = np.append(-np.cumsum(sample.past[:, 0])[::-1], [0.0, sample.step])
        last = forcing + sample.step * slope if slope.size else forcing
        values = np.vstack([sample.past[::-1, 1:], forcing[:inputs], last[:inputs]]).T
        switches = (np.add.outer(knots, delays) / sample.step).clip(0, 1).round(_AT_A_SWITCH)

        def at(elapsed: float) -> Array:
            if slope.size:
                own = [
                    np.interp(elapsed - d, knots, v) for d, v in zip(delays, values, strict=True)
                ]
                return np.append(own, (forcing + elapsed * slope)[inputs:])
            rows = np.maximum(np.searchsorted(knots, elapsed - delays) - 1, 0)
            return np.append(values[np.arange(inputs), rows], forcing[inputs:])

        for first, end in pairwise(sample.step * np.union1d([0, 1], switches)):
            if slope.size:
                yield start + first, end - first, at(first), (at(end) - at(first)) / (end - first)
            else:
                yield start + first, end - first, at((first + end) / 2), None
