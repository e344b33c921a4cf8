"""How far the twin's model is from the system on the data at hand, and when to look."""

from dataclasses import dataclass, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.filters.routes import absorb
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.core.training.full_tangent import tangent_log_likelihood
from dtwin_pde.core.training.shadow import shadow_error
from dtwin_pde.discretization.reduction.basis import ADVICE
from dtwin_pde.discretization.reduction.reach import beyond_reach, reach_of
from dtwin_pde.discretization.reduction.responses import respond
from dtwin_pde.errors import InputError
from dtwin_pde.ranks import Ranks

REDUCTION_TOPIC = "reduction at the posterior"
HARMLESS = 0.5  # a change of the log-likelihood over the posterior moves it by as many sd

_DRAWS = 3  # each costs a factorisation at full order
# By the states: the samples that a nonlinear model is followed for at full order, in all draws.
_SHADOWED_ROWS = ((2000, 1200), (8000, 600), (np.inf, 300))
_HEADROOM = 2.0  # so that checks come ever more rarely
_OUTSKIRTS = 2.5  # prior standard deviations, past which a basis has seen no draw
_MOVED = 0.5


def reduction_error(
    model: Model, record: Record, posterior: Posterior, initial: Belief | None, ranks: Ranks
) -> float:
    """Return the largest error of the reduced log-likelihood at posterior draws, or infinity."""
    if model.small.nonlinear:
        most = next(rows for below, rows in _SHADOWED_ROWS if model.system.states < below)
        count = int(np.clip(most // len(record), 1, _DRAWS))
        found = ranks.map(
            lambda draw: shadow_error(model, draw, record, initial, most),
            list(posterior.draws(count)),
        )
        return float(np.nan_to_num(np.max(found), nan=np.inf, posinf=np.inf))

    def at_full_order(draw: Array) -> float:
        try:
            if model.nonlinear:
                return tangent_log_likelihood(model, draw, record, initial)
            return model.full_order_log_likelihood(draw, record, initial)
        except InputError:  # the signals are too large for any small model
            return np.nan

    draws = posterior.draws(_DRAWS)
    errors = absorb(model.filters(draws, initial), record) - ranks.map(at_full_order, list(draws))
    return float(np.nan_to_num(np.abs(errors).max(), nan=np.inf, posinf=np.inf))


def reduction_warning(model: Model, error: float, cause: str = "") -> str | None:
    if error < HARMLESS:
        return None
    remedy = "Run again with a smaller reduction.tolerance."
    if model.basis and model.basis.error > model.reduction.tolerance:
        remedy = f"The reduction missed its tolerance. {ADVICE[model.basis.limit]}"
    return (
        f"At the posterior, the reduced model's log-likelihood is off by {error:.2g}, so the "
        f"intervals may be narrower than the model's own numerical error. {cause}{remedy}"
    )


@dataclass(frozen=True)
class Envelope:
    """What a reduced model is known to be good for. Outside it, a live twin checks it again.

    Attributes:
        sizes: of each of (u, 1, d).
        samples: how many.
        latent: the posterior mean at the last check, where the prior is standard normal.
        reach: for a nonlinear model, as in `ReducedBasis`. It takes the place of the sizes.
    """

    sizes: Array
    samples: float
    latent: Array
    reach: Array | None = None

    @classmethod
    def of(cls, model: Model) -> "Envelope":
        assert model.basis is not None
        median = model.system.parameters.median()
        scales = np.zeros(model.system.G.shape[1])
        if not model.small.nonlinear:
            responses = respond(model.small.evaluate(median[None]), model.workload)[0]
            scales = responses.scales[-1, 0, :-1]
        # An error that no single sample shows adds up over many.
        samples = min(model.workload.samples, max(model.basis.error, 1e-6) ** -2)
        sizes = np.where(scales > 0, scales, np.inf)
        return cls(sizes, samples, np.zeros(len(median)), model.basis.reach)

    def left_by(self, model: Model, history: Record, posterior: Posterior) -> str | None:
        """Say what has left it, if anything has."""
        system = model.system
        sizes, latent = self._sizes(history), _latent(model, posterior)
        for column in np.flatnonzero(sizes > _HEADROOM * self.sizes):
            name = (*system.inputs, "", *system.disturbances)[column]
            return (
                f"{name} reached {sizes[column]:.3g}, and the reduction was checked up to "
                f"{self.sizes[column]:.3g}; control.limits tells it the size of an input. "
            )
        reach = self.reach
        if reach is not None and (cause := beyond_reach(system, reach, history.forcing, history.z)):
            return cause
        if posterior.samples > _HEADROOM * self.samples:
            if self.samples < 1:
                return "The reduction's own error exceeds the noise. "
            return f"The reduction was checked for {self.samples:.0f} samples. "
        strayed = (abs(latent) > _OUTSKIRTS) & (abs(latent - self.latent) > _MOVED)
        if strayed.any():
            name = posterior.names[np.argmax(strayed)]
            return f"{name} is at the edge of the prior that the reduction was built for. "
        return None

    def widened(self, model: Model, history: Record, posterior: Posterior) -> "Envelope":
        forcing = history.forcing[:, : len(self.sizes)]
        return replace(
            self,
            reach=None if self.reach is None else reach_of(forcing, history.z, self.reach),
            sizes=np.maximum(self.sizes, self._sizes(history)),
            samples=posterior.samples,
            latent=_latent(model, posterior),
        )

    def _sizes(self, record: Record) -> Array:
        return np.abs(record.forcing[:, : len(self.sizes)]).max(axis=0)


def _latent(model: Model, posterior: Posterior) -> Array:
    latent = model.system.parameters.to_latent(posterior.mean[None])[0]
    return np.nan_to_num(latent).clip(-8, 8)
