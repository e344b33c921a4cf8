"""The watched vector as a function of a plan's state x, for a stack of N parameter vectors."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.layout import Layout
from dtwin_pde.core.planning.stages import Stages
from dtwin_pde.core.planning.sweeps import matvec
from dtwin_pde.systems.linearisation import SmallMap
from dtwin_pde.systems.system import Matrices


class Readout:
    """Its methods take a state for each parameter vector, or any number for a single one.

    Attributes:
        noise: adds the sensors' correlated noise to the watched outputs.
    """

    def __init__(
        self, model: Model, watch: Watch, layout: Layout, matrices: Matrices, parameters: Array
    ) -> None:
        self._model, self._watch, self._layout, self._parameters = model, watch, layout, parameters
        self._known, C = matrices.G.shape[2] - layout.inputs, model.without_sensor_noise(matrices.C)
        D = np.pad(matrices.D, ((0, 0), (0, 0), (0, matrices.G.shape[2] - matrices.D.shape[2])))
        linear = np.zeros((max(len(C), len(D)), C.shape[1], layout.states + D.shape[2]))
        linear[:, :, : layout.states], linear[:, :, layout.states :] = C, D
        bent = matrices.nonlinear.readings if matrices.nonlinear else None
        self._outputs = SmallMap(self._reordered(linear), bent)
        self.noise = np.pad((matrices.C - C)[0], ((0, 0), (0, layout.size - layout.states)))
        coordinates = watch.coordinates
        self._field = self._reordered(coordinates.maps(parameters)) if coordinates else None
        last = np.eye(layout.inputs, layout.size, layout.states)
        self._inputs = np.vstack([last, last - np.roll(last, layout.inputs, axis=1)])

    def outputs(self, states: Array, known: Array) -> Array:
        return self._outputs.values(self._points(states, known), 0.0)

    def output_slopes(self, states: Array, known: Array) -> Array:
        return self._in_states(self._outputs.jacobians(self._points(states, known), 0.0))

    def along(self, stages: Stages, states: Array) -> tuple[Array, Array]:
        """Return the watched vectors and their slopes, for states of shape (checks, N, size)."""
        watch, known = self._watch, stages.known[:, None]
        points, outputs = self._points(states, known), slice(watch.field.start)
        values = np.empty((*states.shape[:2], watch.size))
        slopes = np.empty((*values.shape, states.shape[2]))
        if self._outputs.added is None:
            values[..., outputs] = matvec(self._outputs.linear, points)
            slopes[:, :, outputs] = self._in_states(self._outputs.linear)
        else:
            for rows in [np.s_[:, 0]] if states.shape[1] == 1 else range(len(states)):
                values[rows][:, outputs] = self._outputs.values(points[rows], 0.0)
                slopes[rows][:, outputs] = self._in_states(self._outputs.jacobians(points[rows], 0))
        if self._field is not None:
            field = self._field_under(stages) if self._model.small.signals else self._field
            values[..., watch.field] = matvec(field, points)
            slopes[:, :, watch.field] = self._in_states(field)
        values[..., watch.inputs.start :] = states @ self._inputs.T
        slopes[:, :, watch.inputs.start :] = self._inputs
        return values, slopes

    def _field_under(self, stages: Stages) -> Array:
        small, parameters, coordinates = (
            self._model.small,
            self._parameters,
            self._watch.coordinates,
        )
        assert small.signals is not None
        assert coordinates is not None
        signals = small.signals.at(stages.known[:, 1:], stages.times).repeat(
            len(parameters), axis=0
        )
        tiled = small.parameters.with_signals(np.tile(parameters, (len(stages.times), 1)), signals)
        maps = self._reordered(coordinates.maps(tiled))
        return maps if len(maps) == 1 else maps.reshape(len(stages.times), -1, *maps.shape[1:])

    def _points(self, states: Array, known: Array) -> Array:
        """Return (y, u, 1, d)."""
        layout = self._layout
        points = np.empty((*states.shape[:-1], layout.last.stop + self._known))
        points[..., : layout.states] = states[..., : layout.states]
        points[..., layout.last] = layout.acting(states[..., layout.last])
        points[..., layout.last.stop :] = known
        return points

    def _reordered(self, matrices: Array) -> Array:
        """Turn those that act on (y, 1, d, u) into those that act on the points."""
        own, forced = np.split(matrices, [self._layout.states], axis=-1)
        return np.concatenate([own, np.roll(forced, self._layout.inputs, axis=-1)], axis=-1)

    def _in_states(self, slopes: Array) -> Array:
        """Turn slopes in the points into those in x."""
        layout = self._layout
        widened = np.zeros((*slopes.shape[:-1], layout.size))
        widened[..., : layout.states] = slopes[..., : layout.states]
        widened[..., layout.last] = slopes[..., layout.last] * layout.working
        return widened
