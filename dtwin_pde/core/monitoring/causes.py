"""Why recent readings are off: rival causes, each scored by how likely it makes them.

Most causes add unknown multiples of known signatures to the innovations of one Kalman filter, as in
Willsky and Jones, "A generalized likelihood ratio approach to the detection and estimation of jumps
in linear systems". The multiples are integrated out, at the scale that suits the readings best, so
a cause that could explain anything gains nothing by that.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.extended import filter_of
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record, Sample

OF_SENSORS = ("offset", "noise")

_SCALES = 2.0 ** np.arange(-4, 60)
_SHIFTED_NOISE = (0.0, 3.0, 30.0)  # the mean of a burst, over its scatter
_MOST_PUSHES = 1000
_ABRUPT, _FEWEST_BEFORE = 3.0, 4  # times the largest step of an input in at least so many samples
_EXPLAINED = 1.6  # the most mean square that the innovations may keep
_MOST_SCANNED, _GRID, _REFINEMENTS = 32, 16, 3
_PRICE_OF_A_VALUE = 3.0  # in nats, for a parameter that is free to take the best one


class Cause(NamedTuple):
    """A lower `cost` is better: it is the negative log-likelihood, up to a constant.

    Attributes:
        kind: "offset" or "noise" of the sensors `which`; "dead", "held" or "revived" for that
            input; "parameter"; a "jump" of the state, a constant "load" on it, or random "pushes";
            "feedthrough"; or mere "chance".
        size: the value of a held input, or the scale of a jump.
        age: how many samples before the last one it began.
    """

    cost: float
    kind: str
    which: tuple[int, ...] = ()
    size: float = 0.0
    age: int = 0


class Evidence(NamedTuple):
    """Samples that follow the belief `start`, with the readings of the `suspects` put back.

    Attributes:
        commanded: the inputs of each sample's step; its forcing differs for a failed actuator.
        onsets: the rows at which the trouble may have begun, in rising order.
    """

    start: Belief
    samples: list[Sample]
    commanded: Array
    suspects: Array
    onsets: list[int]


def rank_causes(model: Model, estimate: Array, evidence: Evidence) -> list[Cause]:
    """Return the causes, best first."""
    with np.errstate(all="ignore"):
        filter_ = filter_of(
            model.small.evaluate(estimate[None], initial=evidence.start), model.time.scheme
        )
        trace = _Trace(filter_, evidence)
        if not np.isfinite(trace.innovations).all():
            return []
        causes = [Cause(trace.misfit, "chance")]
        for onset in {*evidence.onsets, trace.sharpest_onset()}:
            age = len(evidence.samples) - 1 - onset
            linear = chain(_linear(trace, evidence, onset), _of_actuators(trace, evidence, onset))
            causes += (cause._replace(age=age) for cause in linear)
            later = Record.of_samples(evidence.samples[onset:])
            causes += _parameters(model, estimate, trace.beliefs[onset], later, trace.misfit)
    return sorted(cause for cause in causes if np.isfinite(cause.cost))


class _Trace:
    """The filter's innovations, and how they answer to an impulse at each row from the first onset.

    `to_state` and `to_sensors` have shapes (innovations, rows, states or suspects), and
    `to_inputs`, for a change of an input during one step, (innovations, rows, inputs).
    """

    def __init__(self, filter_: KalmanFilter, evidence: Evidence) -> None:
        self.first, states, outputs = evidence.onsets[0], len(filter_.mean), len(filter_.C)
        rows, inputs = len(evidence.samples) - self.first, evidence.commanded.shape[1]
        ends = np.cumsum([states, len(evidence.suspects), inputs])
        errors, innovations, responses = np.zeros((states, rows, ends[-1])), [], []
        self.beliefs: list[Belief] = []
        for row, sample in enumerate(evidence.samples, start=-self.first):
            self.beliefs.append(Belief(filter_.mean[None, :, None], filter_.root[None]))
            filter_.advance(sample)
            if row < 0:
                continue
            direct = np.zeros((outputs, rows, ends[-1]))
            direct[evidence.suspects, row, ends[0] : ends[1]] = np.eye(len(evidence.suspects))
            errors[:, row, :states] = np.eye(states)
            if sample.step > 0:
                transition, gain, _ = filter_.motion(sample)
                errors = np.tensordot(transition, errors, 1)
                older = gain[:, len(sample.forcing) :].reshape(states, len(sample.past), inputs)
                errors[:, row, ends[1] :] += gain[:, :inputs]
                errors[:, :row, ends[1] :][:, ::-1][:, : older.shape[1]] += older[:, :row]
            if len(sample.known) > len(sample.forcing) - inputs:
                direct[:, row, ends[1] :] = filter_.D[:, -inputs:]
            flat = errors.reshape(states, -1), direct.reshape(outputs, -1)[~np.isnan(sample.z)]
            added, left = filter_.respond(*flat)
            errors = left.reshape(errors.shape)
            innovations.append(filter_.innovations)
            responses.append(added.reshape(-1, rows, ends[-1]))
        self.innovations = np.concatenate(innovations)
        self.to_state, self.to_sensors, self.to_inputs = np.split(np.vstack(responses), ends[:2], 2)
        self.misfit = float(self.innovations @ self.innovations) / 2

    def sharpest_onset(self) -> int:
        """Return the row from which an offset of one suspect would explain most."""
        lasting = np.cumsum(self.to_sensors[:, ::-1], axis=1)[:, ::-1]
        explained = np.tensordot(self.innovations, lasting, 1) ** 2 / (lasting**2).sum(axis=0)
        return self.first + int(np.nan_to_num(explained).max(axis=1).argmax())


def _linear(trace: _Trace, evidence: Evidence, onset: int) -> Iterator[Cause]:
    since, innovations = slice(onset - trace.first, None), trace.innovations
    pushes, noises = trace.to_state[:, since], trace.to_sensors[:, since]
    cost, scale = _integrated(innovations, pushes[:, 0])
    yield Cause(cost, "jump", size=scale)
    yield Cause(_integrated(innovations, pushes.sum(axis=1))[0], "load")
    if pushes[0].size <= _MOST_PUSHES:
        yield Cause(_integrated(innovations, pushes)[0], "pushes")

    everyone = list(range(len(evidence.suspects)))
    for group in [everyone, *([k] for k in everyone if len(everyone) > 1)]:
        which, own = tuple(evidence.suspects[group].tolist()), noises[:, :, group]
        offsets = own.sum(axis=1, keepdims=True)
        yield Cause(_integrated(innovations, offsets)[0], "offset", which)
        for shift in _SHIFTED_NOISE:
            signatures = np.concatenate([own, shift * offsets], axis=1)
            yield Cause(_integrated(innovations, signatures)[0], "noise", which)

    # A sensor that feels an input directly jumps when that input does.
    drives = np.array([np.append(sample.forcing, sample.known) for sample in evidence.samples])
    if onset > _FEWEST_BEFORE:
        usual = np.abs(np.diff(drives[:onset], axis=0)).max(axis=0, initial=0.0)
        steps = (drives[onset:] - drives[onset - 1])[
            :, np.abs(drives[onset] - drives[onset - 1]) > _ABRUPT * usual
        ]
        if steps.size:
            yield Cause(_integrated(innovations, noises.mT @ steps)[0], "feedthrough")


def _of_actuators(trace: _Trace, evidence: Evidence, onset: int) -> Iterator[Cause]:
    """Whoever blames an actuator stops using it, so that must explain the readings in full."""
    enough = _EXPLAINED * len(trace.innovations) / 2 + _PRICE_OF_A_VALUE**2
    for i, commanded in enumerate(evidence.commanded[onset:].T):
        impulses = trace.to_inputs[:, onset - trace.first :, i]
        assumed = np.array([sample.forcing[i] for sample in evidence.samples[onset:]])
        without, held = trace.innovations + impulses @ assumed, impulses.sum(axis=1, keepdims=True)
        if not held.any():
            continue
        if assumed[-1] != commanded[-1]:
            acting = without - impulses @ commanded
            yield Cause(
                min(float(acting @ acting) / 2, _integrated(acting, held)[0]), "revived", (i,)
            )
        value = np.linalg.lstsq(held, without)[0].item()
        dead = Cause(float(without @ without) / 2, "dead", (i,))
        stuck = Cause(_integrated(without, held)[0], "held", (i,), value)
        yield from (cause for cause in (dead, stuck) if cause.cost < enough)


def _integrated(innovations: Array, signatures: Array) -> tuple[float, float]:
    """Return the least cost over s, and that s, if the signatures' multiples are N(0, s²)."""
    directions, strengths, _ = np.linalg.svd(
        np.nan_to_num(signatures.reshape(len(innovations), -1)), full_matrices=False
    )
    along = directions.T @ innovations
    across = innovations - directions @ along
    scales = _SCALES / max(strengths[0], 1e-100)
    variances = 1 + np.outer(scales, strengths) ** 2
    costs = (along**2 / variances + np.log(variances)).sum(axis=1)
    return float(across @ across + costs.min()) / 2, float(scales[np.argmin(costs)])


def _parameters(
    model: Model, estimate: Array, start: Belief, later: Record, misfit: float
) -> list[Cause]:
    """Search each parameter's prior by itself, on a grid that closes in on the best value."""
    parameters, count = model.system.parameters, min(len(estimate), _MOST_SCANNED)
    if not count:
        return []
    columns, centres, width = np.arange(count), np.zeros(count), 3.0
    for _ in range(_REFINEMENTS):
        latent = np.zeros((_GRID, len(estimate)))
        latent[:, :count] = centres + np.linspace(-width, width, _GRID)[:, None]
        values = np.tile(estimate, (count, _GRID, 1))
        values[columns, :, columns] = parameters.from_latent(latent).T[:count]
        everything = np.vstack([estimate, *values])
        likelihoods = model.filtered(everything, later, start)[0]
        gains = (likelihoods[1:] - likelihoods[0]).reshape(count, _GRID)
        centres, width = latent[gains.argmax(axis=1), columns], 2 * width / (_GRID - 1)
    costs = misfit - gains.max(axis=1) + _PRICE_OF_A_VALUE
    return [Cause(float(cost), "parameter", (j,)) for j, cost in enumerate(costs)]
