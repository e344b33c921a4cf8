"""Steps of a system whose matrices follow signals. They are held over each part of a step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.delays import discretize_delayed
from dtwin_pde.discretization.stepping import Step, discretize
from dtwin_pde.systems.system import Matrices


def discretize_varying(
    matrices: Matrices,
    lengths: Sequence[float],
    courses: Array,
    scheme: str,
    *,
    ramps: bool = False,
) -> Step:
    """Return the map of a step for each row of `courses`, which is as in `Signals.course`.

    `lengths` are those of the step and of the earlier ones that `discretize_delayed` takes.
    Each array has the leading shape (courses or 1, particles or 1).
    """
    assert matrices.system and matrices.system.signals
    (step, *earlier), (starts, rates) = lengths, np.split(courses, 2, axis=1)
    offsets = matrices.system.signals.parts(step, matrices.period) if rates.any() else np.zeros(1)
    part, inputs = step / len(offsets), len(matrices.system.inputs)
    total = _held(matrices, starts + offsets[0] * rates, (part, *earlier), scheme, ramps)
    for done, offset in enumerate(offsets[1:], start=1):
        # To a delayed input, the parts before this one are one more earlier step.
        behind = () if matrices.delays is None else (done * part, *earlier)
        later = _held(matrices, starts + offset * rates, (part, *behind), scheme, ramps)
        width, gain = matrices.G.shape[2], later.gain.copy()
        own = width * (1 + ramps)
        if ramps:
            gain[..., width:own] += done * part * gain[..., :width]
        if behind:
            gain[..., :inputs] += gain[..., own : own + inputs]
            gain = np.delete(gain, np.s_[own : own + inputs], axis=-1)
        with np.errstate(all="ignore"):
            total = total.then(replace(later, gain=gain))
    return total


def _held(
    matrices: Matrices, rows: Array, lengths: Sequence[float], scheme: str, ramps: bool
) -> Step:
    """All rows and particles go through the kernels as one batch."""
    system, parameters = matrices.system, matrices.parameters
    assert system and system.signals and parameters is not None
    values = system.parameters.with_signals(
        np.tile(parameters, (len(rows), 1)), np.repeat(rows, len(parameters), axis=0)
    )
    frozen = system.evaluate(values, initial=(matrices.mean[:1], matrices.root[:1]))

    def by_row(stack: Array) -> Array:
        return stack.reshape(len(rows) if len(stack) > 1 else 1, -1, *stack.shape[1:])

    if system.signals.in_dynamics or matrices.delays is not None or not frozen.G.size:
        step = discretize_delayed(frozen, lengths[0], lengths[1:], scheme, ramps=ramps)
        noise = None if step.noise is None else by_row(step.noise)
        return Step(by_row(step.transition), by_row(step.gain), noise)
    # Only the loads vary, so one exponential serves all rows.
    identity = np.eye(matrices.A.shape[1])[None]
    step = discretize(replace(matrices, G=identity), lengths[0], scheme, ramps=ramps)
    with np.errstate(all="ignore"):
        gains = [each @ by_row(frozen.G) for each in np.split(step.gain, 1 + ramps, axis=2)]
    noise = None if step.noise is None else step.noise[None]
    return Step(step.transition[None], np.concatenate(gains, axis=3), noise)
