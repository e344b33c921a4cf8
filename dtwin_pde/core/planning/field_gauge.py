"""The field of a PDE as fixed rows times a few coordinates."""

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.core.control.bounds import Bound
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.planning.field_survey import Nodes, survey_of
from dtwin_pde.core.planning.neighbours import NET
from dtwin_pde.discretization.reduction.field_error import FieldError
from dtwin_pde.errors import InputError

_ROUGH = 0.1  # of the field's size: an allowance that costs so much is worth a warning
_TOUCHING = 0.01  # of a node's allowance: one that starts so near to its limit is on it


class FieldGauge:
    """A `Gauge`. It numbers its nodes in its own way, and has none that nothing can move.

    A field may start on its limit, as a rise in temperature does on 0. No input could then give it
    room for the basis's error at once, and plans that tried would break other limits.

    Attributes:
        lasting: the allowance of each node, long after the start.
        conceded: how much of that such a bound gives up.
    """

    def __init__(
        self, bound: Bound, columns: slice, nodes: Nodes, error: FieldError | None, step: float
    ) -> None:
        self.bound, self.columns = bound, columns
        self._nodes, self._error, self._step = nodes, error, step
        self.net = np.arange(min(len(nodes.rows), NET))
        self.net_rows = self.rows(self.net)
        self.lasting = self.conceded = np.zeros(len(nodes.rows))
        if error:
            self.lasting = nodes.errors @ error.weights(error.usual, np.inf)
        room = bound.sign * (bound.limit - nodes.start)
        if (np.abs(room) < _TOUCHING * self.lasting).any():
            self.conceded = (2 * self.lasting - np.abs(room)).clip(0)

    def rows(self, nodes: Array) -> Array:
        return self.bound.sign * self._nodes.rows[nodes]

    def peaks(self, places: Array, directions: Array) -> Array:
        return self._nodes.neighbours.peaks(self._nodes.rows, places, self.bound.sign * directions)

    def allowance(self, nodes: Array, acting: Array, elapsed: float) -> Array:
        """It holds from the next sample on, which is the first that a plan can change."""
        if self._error is None:
            return np.zeros(len(nodes))
        weights = self._error.weights(acting, elapsed + self._step)
        return self._nodes.errors[nodes] @ weights - self.conceded[nodes]


class FieldCoordinates:
    """All values of the field are a fixed matrix times `size` coordinates."""

    def __init__(self, model: Model) -> None:
        assert model.system.field is not None
        self._model, self._lifting = model, model.lifter
        self._survey = survey_of(self._lifting, model)
        self._boundary = model.system.field.boundary_values.rows_by(self._survey.boundary)
        self.size = self._survey.matrix.shape[1]

    def maps(self, parameters: Array) -> Array:
        """Take (small state, 1, d, u) to the coordinates: shape (N or 1, size, length of that).

        u is the input that has acted until now. `parameters` has shape (N, p), or any signals too.
        """
        values = self._model.system.completed(parameters)
        return self._survey.maps(self._lifting, self._boundary, values)

    def gauge(self, bound: Bound, columns: slice) -> FieldGauge:
        assert bound.rows is not None
        reads, survey = abs(bound.rows), self._survey
        self._check_linear(bound.subject, reads)
        gauge = FieldGauge(bound, columns, survey.nodes(bound.rows), survey.error, self._model.step)
        if gauge.conceded.any():
            self._note(
                f"start on {bound}",
                f"The plant starts on the limit {bound}, and the reduced model cannot tell one "
                "side of it from the other. Plans keep it only to within "
                f"{gauge.conceded.max():.2g}. If the physics alone keeps it, write an infinite "
                "limit. Otherwise move the limit away from the start, or ",
            )
        elif survey.error and gauge.lasting.max() > _ROUGH * (reads @ survey.error.reach).max():
            self._note(
                f"rough field: {bound.subject}",
                f"Away from the sensors, the reduced model may miss {bound.subject} by up to "
                f"{gauge.lasting.max():.2g}, so plans stay that much further from its limits. To "
                "come nearer, ",
            )
        return gauge

    def _check_linear(self, subject: str, reads: Matrix) -> None:
        system = self._model.system
        if not (system.nonlinear and system.structure and system.field):
            return
        following = abs(system.structure.differential).sum(axis=1)[: len(system.field.free)] == 0
        if (reads @ (abs(system.field.spread) @ following)).any():
            raise InputError(
                f"control.field_limits: {subject} has no rate of change of its own, like a "
                "pressure, and follows the nonlinear terms at once, so no plan can limit it as a "
                "field; put sensors there and use control.output_limits"
            )

    def _note(self, topic: str, lead: str) -> None:
        """End the warning with the way to a truer field."""
        basis, remedy = self._model.basis, "lower reduction.tolerance"
        if basis and basis.tests is not None:
            remedy = "set reduction.balanced = false and raise reduction.max_states"
        self._model.notes.add(topic, f"{lead}{remedy}.")
