"""Steps of a system whose matrices follow signals. They are held over each part of a step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.delays import discretize_delayed
from dtwin_pde.discretization.stepping import Step, discretize
from dtwin_pde.systems.system import Matrices


class VaryingSteps:
    """Discretises `matrices`, and keeps the last exponential for as long as only loads change."""

    def __init__(self, matrices: Matrices, scheme: str) -> None:
        assert matrices.system and matrices.signals and matrices.parameters is not None
        self._matrices, self._scheme = matrices, scheme
        self._system, self._signals = matrices.system, matrices.signals
        self._parameters = matrices.parameters
        self._kept: tuple[tuple[float, ...], Step] | None = None

    def maps(self, lengths: Sequence[float], courses: Array, *, ramps: bool) -> Step:
        """Return the map of a step for each row of `courses`, which is as in `Signals.course`.

        `lengths` are those of the step and of the earlier ones that `discretize_delayed` takes.
        Each array has the leading shape (courses or 1, particles or 1).
        """
        matrices, (step, *earlier), (starts, rates) = self._matrices, lengths, np.hsplit(courses, 2)
        offsets = self._signals.parts(step, matrices.period) if rates.any() else np.zeros(1)
        part, inputs = step / len(offsets), len(self._system.inputs)
        total = self._held(starts + offsets[0] * rates, (part, *earlier), ramps)
        for done, offset in enumerate(offsets[1:], start=1):
            # To a delayed input, the parts before this one are one more earlier step.
            behind = () if matrices.delays is None else (done * part, *earlier)
            later = self._held(starts + offset * rates, (part, *behind), ramps)
            width, gain = matrices.G.shape[2], later.gain.copy()
            own = width * (1 + ramps)
            with np.errstate(all="ignore"):
                if ramps:
                    gain[..., width:own] += done * part * gain[..., :width]
                if behind:
                    gain[..., :inputs] += gain[..., own : own + inputs]
                    gain = np.delete(gain, np.s_[own : own + inputs], axis=-1)
                total = total.then(replace(later, gain=gain))
        return total

    def _held(self, rows: Array, lengths: Sequence[float], ramps: bool) -> Step:
        """All rows and particles go through the kernels as one batch."""
        matrices, count, in_dynamics = (
            self._matrices,
            len(self._parameters),
            self._signals.in_dynamics,
        )
        values = self._system.parameters.with_signals(
            np.tile(self._parameters, (len(rows), 1)), np.repeat(rows, count, axis=0)
        )
        frozen = self._system.evaluate(values, initial=(matrices.mean[:1], matrices.root[:1]))

        def by_row(stack: Array) -> Array:
            return stack.reshape(len(rows) if len(stack) > 1 else 1, -1, *stack.shape[1:])

        one_operator = (rows == rows[0])[:, in_dynamics].all()
        if in_dynamics.all() or not one_operator or matrices.delays is not None:
            step = discretize_delayed(frozen, lengths[0], lengths[1:], self._scheme, ramps=ramps)
            noise = None if step.noise is None else by_row(step.noise)
            return Step(by_row(step.transition), by_row(step.gain), noise)
        key = (lengths[0], ramps, *rows[0, in_dynamics])
        if self._kept is None or self._kept[0] != key:
            root = None if frozen.noise_root is None else frozen.noise_root[:count]
            identity = np.eye(frozen.A.shape[1])[None]
            first = replace(frozen, A=frozen.A[:count], G=identity, noise_root=root)
            self._kept = key, discretize(first, lengths[0], self._scheme, ramps=ramps)
        step = self._kept[1]
        with np.errstate(all="ignore"):
            gains = [each @ by_row(frozen.G) for each in np.split(step.gain, 1 + ramps, axis=2)]
        noise = None if step.noise is None else step.noise[None]
        return Step(step.transition[None], np.concatenate(gains, axis=3), noise)
