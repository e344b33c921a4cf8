"""How a model moves through the stages of a plan, for a stack of N parameter vectors."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.filters.nonlinear_route import NonlinearFilters
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.planning.layout import Layout
from dtwin_pde.core.planning.stages import Stages
from dtwin_pde.core.planning.sweeps import matvec
from dtwin_pde.discretization.delays import discretize_delayed
from dtwin_pde.discretization.stepping import Step
from dtwin_pde.discretization.varying import VaryingSteps
from dtwin_pde.systems.linearisation import linearised
from dtwin_pde.systems.system import Matrices

_BENT = 2e-3  # of a state's range along the track
_NUDGE = 1e-5  # of its size: so little that the integrator takes the same steps
_SMALLEST = 1e-5  # size, beside the largest: a smaller one may be mere round-off


class Tangents(NamedTuple):
    """x⁺ = A x + B u + offset + N(0, noise), with leading axes for stages and parameter vectors."""

    A: Array
    B: Array
    offset: Array
    noise: Array


class Flow:
    """Only with a `noise_root`, which stands for that of the model, do its tangents have noise."""

    def __init__(
        self, designer: Designer, layout: Layout, parameters: Array, noise_root: Array | None = None
    ) -> None:
        self._model, self._scheme, self._layout = designer.model, designer.scheme, layout
        self._parameters, self._noise_root = parameters, noise_root
        self._memory = designer.memory if self._model.small.delays else 0
        self.matrices = matrices = self._evaluated(parameters)
        self._lanes: NonlinearFilters | None = None
        if matrices.nonlinear:
            quiet = replace(matrices, noise_root=None)
            self._lanes = NonlinearFilters(quiet, len(parameters), self._scheme)
        self._tiled: dict[int, Matrices] = {}

    @property
    def linear(self) -> bool:
        return self._lanes is None

    def after(self, stages: Stages, k: int, states: Array, inputs: Array) -> Array:
        """Take states of a nonlinear model, shape (N, size), through stage k.

        They share the inputs, and the past ones of the first among them.
        """
        layout, step, lanes = self._layout, self._model.step, self._lanes
        assert lanes is not None
        forcing = np.concatenate([layout.acting(inputs), stages.loads[k]])
        length, end = stages.lengths[k] * step, stages.times[k + 1]
        sample = Sample(length, forcing, stages.known[k + 1], np.empty(0), time=end)
        if self._memory:
            earlier = self._earlier(stages, k)
            past = layout.acting(layout.history(states[0])[: len(earlier)])
            sample = sample._replace(past=np.column_stack([earlier, past]))
        lanes.mean[:, :, 0], lanes.root[:] = states[:, : layout.states], 0.0
        lanes.predict(sample)
        ends = np.empty_like(states)
        ends[:, : layout.states] = lanes.mean[:, :, 0]
        ends[:, layout.last] = inputs
        ends[:, layout.last.stop :] = states[:, layout.states : -layout.inputs]
        return ends

    def tangents(self, stages: Stages, track: Array, ends: Array) -> Tangents:
        """Linearise about each stage's way from its state in `track` to that in `ends`."""
        layout, count = self._layout, len(self._parameters)
        states, inputs, size = layout.states, layout.inputs, layout.size
        whole = np.zeros((len(stages), count, size, size + inputs))
        noise = np.zeros((len(stages), 1, size, size))
        offset = np.zeros((len(stages), count, size))
        frozen = None if self.linear else self._linearised(stages, track, ends)
        for lengths, chosen in self._alike(stages).items():
            step = self._steps(stages, lengths, np.array(chosen), frozen)
            loads = stages.loads[chosen, None]
            own, known, older = np.split(step.gain, [inputs, inputs + loads.shape[2]], axis=3)
            whole[chosen, :, :states, :states] = step.transition
            whole[chosen, :, :states, states : states + older.shape[3]] = older
            whole[chosen, :, :states, size:] = own
            offset[chosen, :, :states] = matvec(known, loads)
            if step.noise is not None and self._noise_root is not None:
                noise[chosen, :, :states, :states] = step.noise
        if not layout.working.all():
            offset += whole[..., states:] @ np.tile(layout.acting(0.0), layout.remembered + 1)
            whole[..., states:] *= np.tile(layout.working, layout.remembered + 1)
        whole[:, :, layout.last, size:] = np.eye(inputs)
        whole[:, :, states:, states:size] = np.eye(size - states, k=-inputs)
        return Tangents(whole[..., :size], whole[..., size:], offset, noise)

    def refined(self, stages: Stages, track: Array, ends: Array, steps: Tangents) -> Tangents:
        """Take differences in the stages that bend so much that their tangent misses their end.

        It is for a single parameter vector.
        """
        layout, nonlinear = self._layout, self.matrices.nonlinear
        assert nonlinear is not None
        whole = np.concatenate([steps.A, steps.B], axis=3)
        points = np.hstack([track[:-1], ends[:, layout.last]])
        misses = np.abs(matvec(whole[:, 0], points) + steps.offset[:, 0] - ends)
        sizes, ranges = np.abs(points).max(axis=0), np.ptp(track, axis=0)
        own = slice(layout.states)
        if nonlinear.source.alike:
            sizes[own], ranges[own] = sizes[own].max(), ranges[own].max()
        sizes = np.maximum(sizes, _SMALLEST * sizes.max())
        allowed = _BENT * ranges[own] + _NUDGE * sizes[own]
        nudges = np.diag(_NUDGE * np.where(sizes > 0, sizes, 1.0))
        acting = np.r_[: layout.states + self._memory * layout.inputs, layout.size : len(nudges)]
        for k in np.flatnonzero(~(misses[:, own] <= allowed).all(axis=1)).tolist():
            for j in acting:
                state, inputs = np.split(points[k] + nudges[j], [layout.size])
                change = self.after(stages, k, state[None], inputs)[0] - ends[k]
                whole[k, 0, own, j] = change[own] / nudges[j, j]
        return steps._replace(A=whole[..., : layout.size], B=whole[..., layout.size :])

    def _evaluated(self, parameters: Array) -> Matrices:
        blank = np.zeros((1, *self._model.small.A.shape))  # the initial belief may be costly
        matrices = self._model.small.evaluate(parameters, initial=(blank[:, :, :1], blank))
        return replace(matrices, noise_root=self._noise_root)

    def _earlier(self, stages: Stages, k: int) -> list[float]:
        """Return the lengths of the stages before k whose inputs may still act, latest first."""
        lengths = np.append(stages.lengths[:k][::-1], np.ones(self._memory))
        return (self._model.step * lengths[lengths.cumsum() - lengths < self._memory]).tolist()

    def _alike(self, stages: Stages) -> dict[tuple[float, ...], list[int]]:
        groups = defaultdict(list)
        for k, length in enumerate((self._model.step * stages.lengths).tolist()):
            groups[(length, *(self._earlier(stages, k) if self._memory else ()))].append(k)
        return groups

    def _linearised(self, stages: Stages, track: Array, ends: Array) -> Matrices:
        """Return the tangents halfway, with a row for each stage and parameter vector."""
        layout, count, step = self._layout, len(self._parameters), self._model.step
        lengths, inputs = step * stages.lengths, ends[:, layout.last]
        halfway = (lengths - (self.matrices.period or 0.0)) / 2  # a discrete step uses its start
        own = track[: len(ends), : layout.states]
        states = own + (halfway / lengths)[:, None] * (ends[:, : layout.states] - own)
        if self.matrices.delays is not None:
            timeline = np.vstack([layout.history(track[0])[::-1], inputs])
            starts = step * np.append(np.arange(-layout.remembered, 0), stages.starts)
            sent = (step * stages.starts + halfway)[:, None] - self.matrices.delays[0].T
            rows = np.maximum(np.searchsorted(starts, sent) - 1, 0)
            inputs = np.take_along_axis(timeline, rows, axis=0)
        if count > 1 and len(stages) not in self._tiled:
            tiled = self._evaluated(np.tile(self._parameters, (len(stages), 1)))
            self._tiled = {1: self.matrices, len(stages): tiled}
        forcing = np.hstack([layout.acting(inputs), stages.loads]).repeat(count, axis=0)
        times = cast(float, (stages.times[:-1] + halfway).repeat(count)[:, None])  # it broadcasts
        matrices = self._tiled.get(len(stages), self.matrices)
        return linearised(matrices, states.repeat(count, axis=0), forcing, times)

    def _steps(
        self, stages: Stages, lengths: tuple[float, ...], chosen: Array, frozen: Matrices | None
    ) -> Step:
        """Return the maps of stages that have these lengths, with two leading axes."""
        matrices, count = self.matrices, len(self._parameters)
        if signals := matrices.signals:
            forcing = np.pad(stages.loads[chosen], ((0, 0), (self._layout.inputs, 0)))
            courses = signals.course(forcing, stages.times[chosen])
            return VaryingSteps(matrices, self._scheme).maps(lengths, courses, ramps=False)
        if frozen:
            rows = (count * chosen[:, None] + np.arange(count)).ravel()
            A, G = (stack[rows] if len(stack) > 1 else stack for stack in (frozen.A, frozen.G))
            delays = frozen.delays
            delays = delays if delays is None or len(delays) == 1 else delays[rows]
            matrices = replace(frozen, A=A, G=G, delays=delays)

        def by_stage(stack: Array) -> Array:
            return stack.reshape(-1, min(count, len(stack)), *stack.shape[1:])

        step = discretize_delayed(matrices, lengths[0], lengths[1:], self._scheme)
        noise = None if step.noise is None else by_stage(step.noise)
        return Step(by_stage(step.transition), by_stage(step.gain), noise)
