"""How far the field of a reduced model is from the full one, value by value.

A basis is validated at the sensors only. Here the small model and a much richer one answer the same
steps, initial states and noise at a few draws from the prior, and their whole fields are compared.
"""

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.reduction.field_trials import Answers, Trial, enriched, trials
from dtwin_pde.discretization.reduction.lifting import Lifting
from dtwin_pde.discretization.reduction.projection import Projection
from dtwin_pde.discretization.reduction.responses import Workload, responses_of, unbiased_ode
from dtwin_pde.errors import InputError
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.signal_ranges import over_ranges
from dtwin_pde.systems.system import System

_HALVINGS = 5  # of the first step: noise drives the modes outside a basis, which are mostly fast
_FIRST_SAMPLE = 2 * _HALVINGS - 1  # its place among the times
_SAFETY = 2.0  # for the parameters and the courses of the inputs that were not tried
_DEVIATIONS = 2.0  # of the random parts


@dataclass(frozen=True)
class FieldError:
    """A bound that nearly always holds, for each value of the field:  table · weights.

    Attributes:
        table: its columns are the error after a unit step in each of (1, d, u), and then that
            from the start and the noise at each of the `times` or later.
        reach: the size of the value itself, in those experiments.
        usual: the (1, d, u) that the errors count from.
        sizes: of the steps to expect.
    """

    table: Array
    reach: Array
    times: Array
    usual: Array
    sizes: Array

    def weights(self, acting: Array, elapsed: float) -> Array:
        """They follow only inputs of an unexpected size, or a plan would chase its own margin."""
        weights = np.zeros(self.table.shape[1])
        weights[: len(acting)] = np.maximum(np.abs(acting - self.usual), self.sizes)
        weights[len(acting) + self.times[1:].searchsorted(elapsed * (1 + 1e-9))] = 1.0
        return weights


def field_error(lifting: Lifting, workload: Workload, operation: Operation | None) -> FieldError:
    """For a lifting that has a basis. It is the same on every rank."""
    system, projection = over_ranges(lifting.system), lifting.projection
    assert system.field is not None and projection is not None
    octaves = 2.0 ** np.arange(_HALVINGS + max(int(np.log2(workload.samples)), 1))
    times = workload.step / 2**_HALVINGS * np.append(1.0, np.outer(octaves, [2, 3]))
    worst, usual, sizes = np.zeros(1), [], []
    for trial in trials(system, operation):
        small = projection.apply(trial.system) if system.nonlinear else lifting.projected
        if found := responses_of(unbiased_ode(small), trial.parameters, workload):
            usual.append(trial.about.forcing)
            sizes.append(found[0].scales[-1, 0, :-1])
            with np.errstate(all="ignore"):
                columns = _compared(trial, small, projection, workload, times, sizes[-1])
            worst = np.maximum(worst, columns)
    if not sizes or not np.isfinite(worst).all():
        raise InputError(
            "control.field_limits: the field of the reduced model could not be compared with the "
            "full one; narrow the prior, or set reduction.tolerance = 0"
        )
    worst = abs(system.field.spread) @ worst[: len(system.field.free)]
    typical = (np.roll(np.median(each, axis=0), -len(system.inputs)) for each in (usual, sizes))
    return FieldError(worst[:, :-1], worst[:, -1], times[_FIRST_SAMPLE:], *typical)


def _compared(
    trial: Trial,
    small: System,
    projection: Projection,
    workload: Workload,
    times: Array,
    sizes: Array,
) -> Array:
    """Return the `table` of one draw and its `reach`, side by side, for the states."""
    system, width, one = trial.system, len(sizes), len(trial.system.inputs)
    rich = enriched(trial, projection, workload)
    both = Answers(trial, small, projection), Answers(trial, rich.apply(system), rich)
    # Feedback holds what would grow, and at the least cost mirrors it.
    discount = 2 * max(0.0, *(np.linalg.eigvals(each.A).real.max() for each in both))
    starts = slice(width + 1, width + 1 + trial.starts.shape[1])
    steps, fading, noise, reach = [], [], np.zeros(system.states), np.zeros(system.states)
    courses = (each.states(times, discount) for each in both)
    for k, (span, coarse, fine) in enumerate(zip(np.gradient(times), *courses, strict=True)):
        error = fine - coarse
        noise += span * (error[:, starts.stop :] ** 2).sum(axis=1)
        if k >= _FIRST_SAMPLE:
            # The constant load never changes, so it counts with the start.
            mean, error[:, one] = error[:, width] + error[:, one], 0.0
            spread = np.linalg.norm(error[:, starts], axis=1)
            fading.append(_SAFETY * abs(mean) + _DEVIATIONS * spread)
            steps.append(np.roll(error[:, :width], -one, axis=1))
            free = np.linalg.norm(fine[:, width : starts.stop], axis=1)
            reach = np.maximum(reach, abs(fine[:, :width]) @ sizes + free)
    about = trial.about.state
    offset = about - projection.trial @ (projection.dual.T @ about)
    later = np.maximum.accumulate(fading[::-1])[::-1]
    later += _DEVIATIONS * np.sqrt(noise) + _SAFETY * abs(offset)
    # An input that has lasted may be taken away, or given anew.
    driven = np.maximum(np.abs(steps), np.abs(steps - steps[-1])).max(axis=0)
    return np.column_stack([_SAFETY * driven, later.T, reach + abs(about)])
