"""The posterior draws as models that a plan can simulate, and the feedback that it counts on."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.planning.ensemble import Draws
from dtwin_pde.core.planning.flow import Flow
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.goal import Rest
from dtwin_pde.core.planning.layout import Layout
from dtwin_pde.core.planning.reaction import accumulated, reaction
from dtwin_pde.core.planning.readout import Readout
from dtwin_pde.core.planning.stages import Stages
from dtwin_pde.systems.covariance import square_root

_NOTICEABLE = 1.5  # of a factor on the input weight


class Models:
    """What the plans between two updates simulate.

    Attributes:
        flow, readout: at σ̂.
        drawn: the same for the draws, if there are any.
        R: the sensors' noise. Like that of `flow`, it is averaged over σ̂ and the draws.
    """

    def __init__(
        self, designer: Designer, watch: Watch, layout: Layout, estimate: Array, draws: Draws | None
    ) -> None:
        def both(parameters: Array, noise_root: Array | None) -> tuple[Flow, Readout]:
            flow = Flow(designer, layout, parameters, noise_root)
            return flow, Readout(designer.model, watch, layout, flow.matrices, parameters)

        self._designer, self.layout, self._draws = designer, layout, draws
        parameters, blank = draws.parameters if draws else estimate[None], np.zeros((1, 1, 1))
        matrices = designer.model.small.evaluate(parameters, initial=(blank, blank))
        self.R, root = np.nanmean(matrices.R, axis=0), matrices.noise_root
        if root is not None:
            root = square_root(np.nanmean(root @ root.mT, axis=0, keepdims=True))
        self.flow, self.readout = both(estimate[None], root)
        self.drawn = both(parameters[1:], None) if draws else None

    def caution(self, rest: Rest, sample: Stages) -> float:
        """Return the factor on the input weight, for the feedback that margins may count on."""
        size, R, at = self.layout.sampled, self._designer.input_weight, rest.state[None]
        flows = [self.flow, self.drawn[0]] if self.drawn else [self.flow]
        parts = zip(*(flow.tangents(sample, at, at) for flow in flows), strict=True)
        A, B, offsets, noise = (np.concatenate(each, axis=1)[0, :, :size] for each in parts)
        F = offsets[:, :, None] * np.eye(sample.known.shape[1])[0]
        C = self.readout.output_slopes(at, sample.known[0]) + self.readout.noise
        stack = Sampled(A[..., :size], B, C[..., :size], noise[:1, :, :size], self.R[None], F)
        K = reaction(self._designer, stack, rest.K[:, :size], self._draws).K
        # The gain is the best for the factor at which the two parts of its cost pull equally.
        closed = stack.A[0] + B[0] @ K
        of_states, of_inputs = (
            B[0].T @ accumulated(closed.T, weight) @ closed
            for weight in (rest.W[:size, :size], K.T @ R @ K)
        )
        factor = np.linalg.norm(of_states) / np.linalg.norm(of_inputs + R @ K)
        return float(factor) if _NOTICEABLE < factor < np.inf else 1.0
