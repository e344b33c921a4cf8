"""What a plan watches: a short vector of quantities, from which each bound reads its values."""

from typing import Protocol

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.bounds import Bound
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.planning.field_gauge import FieldCoordinates


class Gauge(Protocol):
    """The nodes of one bound, as rows over `columns` of the watched vector, times its sign.

    Attributes:
        net: a few nodes that are spread among them all, or all of them if they are few.
        net_rows: their rows.
    """

    bound: Bound
    columns: slice
    net: Array
    net_rows: Array

    def rows(self, nodes: Array) -> Array: ...

    def peaks(self, places: Array, directions: Array) -> Array:
        """For each place in the net, return the node near it with the most row · direction."""

    def allowance(self, nodes: Array, acting: Array, elapsed: float) -> Array:
        """Return how far the full model may be beyond the small one there.

        `acting` is (1, d, u) now, and `elapsed` the time since the initial belief.
        """


class OutputGauge:
    def __init__(self, bound: Bound, model: Model) -> None:
        assert bound.output is not None
        self.bound, self.columns = bound, slice(bound.output, bound.output + 1)
        self.net, self.net_rows = np.zeros(1, dtype=int), np.array([[float(bound.sign)]])
        noise = model.small.measurement_covariance.at(model.small.parameters.median())
        error = model.basis.error if model.basis else 0.0
        self._allowance = np.array([error * np.sqrt(noise.diagonal()[bound.output])])

    def rows(self, nodes: Array) -> Array:
        return self.net_rows[nodes]

    def peaks(self, places: Array, directions: Array) -> Array:
        return places

    def allowance(self, nodes: Array, acting: Array, elapsed: float) -> Array:
        return self._allowance[nodes]


class Watch:
    """The watched vector of a sample is, in this order:

    the outputs; the field's coordinates, if it has a limit; the inputs that have acted until then;
    and how far those differ from the ones before.
    """

    def __init__(self, model: Model, bounds: tuple[Bound, ...]) -> None:
        outputs, inputs = len(model.system.outputs), len(model.system.inputs)
        on_field = any(bound.rows is not None for bound in bounds)
        self.coordinates = FieldCoordinates(model) if on_field else None
        self.field = slice(outputs, outputs + (self.coordinates.size if self.coordinates else 0))
        self.inputs = slice(self.field.stop, self.field.stop + inputs)
        self.changes = slice(self.inputs.stop, self.inputs.stop + inputs)
        self.size = self.changes.stop
        self.gauges: list[Gauge] = [
            self.coordinates.gauge(bound, self.field)
            if self.coordinates and bound.rows is not None
            else OutputGauge(bound, model)
            for bound in bounds
        ]
