"""Whether a run was stabilised, judged against the same plant without control."""

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.riccati import spectral_radius
from dtwin_pde.core.twin import Twin
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.plants.simulated import SimulatedPlant
from dtwin_pde.runs.case import Case

OVERFLOW = 1e100
STOP_AT_GROWTH = 1e6

_BETTER = 0.9  # of the uncontrolled plant's root mean square
_FLOOR = 3.0  # times the size that the noise gives the closed loop on average
_RUNAWAY = 100.0  # times the first quarter's peak; a wild oscillation need not rise steadily
_NEAR = 0.3  # of the first distance from a steady state, or of the uncontrolled plant's last
_SWING = 1.5  # times a move of the set points: the miss that it may cause for a while
_DECAYS = 0.5  # over the run, in the slowest mode


@dataclass(frozen=True)
class Course:
    """A plant over a run: its `size` at each sample, and its outputs without noise."""

    sizes: Array
    outputs: Array


def judge(case: Case, twin: Twin, plant: SimulatedPlant, steered: Course, free: Course) -> str:
    """Return "stabilised", "stable without control", "not stabilised" or "diverged"."""
    system = case.system
    driven = bool(case.control.setpoint or system.F.terms or not system.process_covariance.zero)
    known = plant.system.parameters.names == twin.posterior.names
    truth, samples = plant.truth if known else twin.estimate, len(steered.sizes)
    objective, step = twin.updater.learning.designer.objective, twin.model.step
    wanted = objective.setpoint_at(step * np.arange(samples), step)
    misses = [c.outputs[:, objective.tracked] - wanted[: len(c.outputs)] for c in (steered, free)]
    moved = bool(np.ptp(wanted, axis=0).any())

    outcome = trend(steered.sizes, driven=driven or bool(system.nonlinear))
    # A plant that is sent further and further grows, as it was asked to.
    if moved and _follows(wanted, misses[0]) and twin.closed_loop(truth).spectral_radius < 1:
        outcome = "stabilised"
    if outcome == "stabilised" and system.nonlinear and system.inputs:
        outcome = _held(steered, free, moved=moved)
    better = _does_better(misses, steered, free, driven)
    if outcome == "stabilised" and better:
        return outcome

    at_floor = _rms(_last_quarter(steered.sizes)) <= _FLOOR * _noise_floor(twin, truth, samples)
    if outcome != "stabilised" and not at_floor:
        return outcome
    if system.nonlinear:
        A = twin.updater.learning.designer.sampled(truth, "exact").A
    else:
        A = discretize(twin.model.small.evaluate(truth[None]), step).transition[0]
    radius = spectral_radius(A) if np.isfinite(A).all() else np.inf
    # A plant that starts at an unstable equilibrium stays there without control, but only by luck.
    if better or (at_floor and radius > 1 - 1e-9):
        return "stabilised"
    stable = radius < _DECAYS ** (1 / samples) or at_floor
    return "stable without control" if stable else "not stabilised"


def diverging(sizes: Array, growth: float) -> bool:
    """Whether the size has risen through each quarter of the run, by `growth` in all."""
    if not sizes[-1] < OVERFLOW:
        return True
    if len(sizes) < 8:
        return False
    first, second, third, last = (quarter.max() for quarter in np.array_split(sizes, 4))
    return bool(last > growth * first and last > 1.3 * third and third > 1.3 * second)


def trend(sizes: Array, *, driven: bool) -> str:
    """Return "stabilised", "not stabilised" or "diverged", from the size of the state alone.

    A plant left to itself is stabilised if its last quarter stays below its initial size, and
    is not on its way back there. One that is `driven`, by set points, loads or process noise, is
    stabilised if it stopped growing.
    """
    if diverging(sizes, 10.0):
        return "diverged"
    last = _last_quarter(sizes)
    if not driven and sizes[0] > 0 and _rms(last) > _RUNAWAY * sizes[: len(last)].max():
        return "diverged"
    if driven or sizes[0] == 0:
        settled = last.max() <= 1.5 * sizes[: len(sizes) - len(last) + 1].max()
    else:
        regrowing = last.max() > 0.5 * sizes[0] and diverging(sizes[len(sizes) // 3 :], 1.0)
        settled = _rms(last) < sizes[0] and not regrowing
    return "stabilised" if settled else "not stabilised"


def _follows(wanted: Array, misses: Array) -> bool:
    """Whether the late misses are no more than the moves of the set points account for."""
    asked = np.ptp(np.vstack([wanted, wanted[0] + misses[0]]), axis=0)
    return bool(
        np.linalg.norm(_last_quarter(misses), axis=1).max() <= _SWING * np.linalg.norm(asked)
    )


def _held(steered: Course, free: Course, *, moved: bool) -> str:
    """Judge the distances from a steady state, since a limit cycle has stopped growing too.

    Set points that have `moved` start the approach anew.
    """
    first = steered.sizes.max() if moved else steered.sizes[0]
    late = _rms(_last_quarter(steered.sizes))
    lasting = free.sizes[free.sizes < OVERFLOW]  # beside a blow-up, anything would seem near
    near = late <= _NEAR * max(first, _rms(_last_quarter(lasting)))
    return "stabilised" if near else "not stabilised"


def _does_better(misses: list[Array], steered: Course, free: Course, driven: bool) -> bool:
    """Whether control shrank what it was to shrink, over the whole run or its last quarter."""
    if misses[0].size:
        pairs = [misses]
    else:
        pairs = [[steered.sizes, free.sizes]] + [[steered.outputs, free.outputs]] * driven
    pairs += [[_last_quarter(series) for series in pair] for pair in pairs]
    return any(_rms(ours) < _BETTER * _rms(theirs) for ours, theirs in pairs)


def _noise_floor(twin: Twin, truth: Array, samples: int) -> float:
    """Return the size that noise gives the loop of the last gains in a run, or NaN if unstable."""
    loop, model = twin.closed_loop(truth), twin.model
    if not loop.spectral_radius < 1:
        return np.nan
    power = loop.F
    covariance = loop.advance(np.zeros(len(power)), np.zeros_like(power))[1]
    for _ in range(samples.bit_length()):
        covariance, power = covariance + power @ covariance @ power.T, power @ power
    system, lifting = model.system, model.lifting_at(truth)
    if system.feedthrough and not system.is_ode:
        # The loop's next states are the last inputs, which some unknowns follow at once.
        units = np.eye(system.G.shape[1])[system.F.shape[1] :]
        rest = np.zeros(model.small.states)
        base = model.lift(rest, 0 * units[0], truth)
        lifting = np.column_stack([lifting, *(model.lift(rest, u, truth) - base for u in units)])
    states, measure = lifting.shape[1], lifting.T @ (system.size_matrix(truth) @ lifting)
    return float(np.sqrt(np.trace(measure @ covariance[:states, :states])))


def _last_quarter(series: Array) -> Array:
    return series[max(3 * len(series) // 4, 1) - 1 :]


def _rms(series: Array) -> float:
    bounded = np.nan_to_num(series, nan=OVERFLOW).clip(-OVERFLOW, OVERFLOW)
    return float(np.sqrt(np.mean(bounded**2)))
