"""Whether the state is still near enough to the steady one for a linearised twin."""

import numpy as np

from dtwin_pde.core.filters.routes import absorb, filters_of
from dtwin_pde.core.sampling.learner import Learner

TOPIC = "range of the tangent"
_FEWEST_SAMPLES = 16
_FELT = 1.0  # in the log-likelihood, which noise alone moves by about as much in a few samples


def range_warning(learner: Learner, new: int) -> str | None:
    """Filter the `new` samples at σ̂ with and without the nonlinear terms, from one belief."""
    model, history, estimate = learner.model, learner.history, learner.posterior.estimate[None]
    assert model.nonlinear is not None
    if not history:
        return None
    first, start = max(len(history) - max(new, _FEWEST_SAMPLES), 0), learner.initial()
    if first:
        start = model.belief(estimate, history[:first], start)
    recent = history[first:]
    linear, whole = (
        absorb(filters_of(system, estimate, "exact", start), recent)[0]
        for system in (model.small, model.nonlinear)
    )
    if not np.isfinite(linear) or abs(linear - whole) < _FELT:
        return None
    change = f"by {abs(linear - whole):.3g}" if np.isfinite(whole) else "without bound"
    return (
        f"The state left the range of the linearised twin between times {recent.times[0]:g} and "
        f"{recent.times[-1]:g}: the nonlinear terms change the log-likelihood of those samples "
        f"{change}. The posterior and the estimate may be off; set reduction.linearize = false."
    )
