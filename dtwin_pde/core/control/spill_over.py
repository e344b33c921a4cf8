"""Whether gains that were designed on a reduced model excite the modes that it leaves out."""

import copy
import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.riccati import DISCOUNT, solve_riccati, spectral_radius
from dtwin_pde.core.control.settings import Control
from dtwin_pde.core.filters.model import Model
from dtwin_pde.discretization.reduction.settings import Reduction
from dtwin_pde.errors import InputError, Notes, NotStabilizableError, NumericalError
from dtwin_pde.ranks import Ranks

TOPIC = "spill-over"
_NEUTRAL = 1e-6  # growth per sample: undamped modes that the loop never touches are no spill-over
_USUAL_TOLERANCE = Reduction().tolerance

_findings: WeakKeyDictionary[Model, tuple[Control, str | None]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Radii:
    """The spectral radii of the loop around the reduced plant and around the full one."""

    parameters: Array
    reduced: float
    full: float

    @property
    def spills(self) -> bool:
        return self.reduced < 1 + _NEUTRAL and self.full > max(self.reduced, 1) + _NEUTRAL


def loop_radii(designer: Designer, parameters: Array) -> Radii | None:
    """Close both loops with the steady gains of a twin that knows the parameters, if it has any."""
    twin = designer.sampled(parameters, designer.scheme)
    gains = _steady_gains(designer, twin, 1.0) or _steady_gains(designer, twin, DISCOUNT)
    if gains is None:
        return None
    # A loose tolerance is what causes spill-over, so the stand-in for the plant must not share it.
    model = copy.copy(designer.model)
    tolerance = min(model.reduction.tolerance, _USUAL_TOLERANCE)
    model.reduction = replace(model.reduction, tolerance=tolerance)
    at_full_order = copy.copy(designer)
    at_full_order.model, at_full_order.points = model, None
    if designer.points:
        model.system = designer.points.full_tangent(parameters)
        model.workload = replace(model.workload, signal=0.0)
    model.small = model.reference(parameters)
    reduced, full = (
        spectral_radius(_coupled(each.sampled(parameters, "exact"), twin, *gains))
        for each in (designer, at_full_order)
    )
    return Radii(parameters, reduced, full)


def describe_spill_over(model: Model, radii: Radii) -> str:
    parameters = model.system.parameters
    where = f" at {parameters.describe(radii.parameters)}" if len(parameters) else ""
    doubling = model.step * math.log(2) / math.log(radii.full)
    capped = model.basis and model.basis.error > model.reduction.tolerance
    remedy = "Raise reduction.max_states" if capped else "Lower reduction.tolerance"
    if model.basis and model.basis.tests is not None:
        remedy = "Set reduction.balanced = false"
    return (
        f"Spill-over{where}: the feedback stabilises the reduced model of {model.small.states} "
        f"states, but not the full one, where a mode doubles in every {doubling:.3g} units of "
        f"time. {remedy}, or make the feedback gentler with a larger control.input_weight."
    )


def spill_over_at(model: Model, control: Control, parameters: Array) -> str | None:
    """Return a warning if the loop spills over at these parameters, or could not be tried."""
    if not (model.basis and model.system.inputs):
        return None
    try:
        radii = loop_radii(Designer(model, control, Notes()), parameters)
    except (InputError, NumericalError) as error:
        return f"The loop was not checked for spill-over: {error}"
    return describe_spill_over(model, radii) if radii and radii.spills else None


def warn_of_spill_over(model: Model, control: Control, notes: Notes, ranks: Ranks) -> None:
    """Try the loop at the prior's median, once for all twins of a case. It is collective.

    A well reduced symmetric system is spared the cost: what its basis leaves out decays fastest.
    """
    system, basis = model.system, model.basis
    if not (basis and system.inputs) or (basis.error <= _USUAL_TOLERANCE and system.symmetric):
        return

    def finding() -> str | None:
        if model not in _findings or _findings[model][0] is not control:
            _findings[model] = control, spill_over_at(model, control, system.parameters.median())
        return _findings[model][1]

    if text := ranks.from_root(finding):
        notes.add(TOPIC, text)


def _steady_gains(
    designer: Designer, twin: Sampled, discount: float
) -> tuple[Array, Array, Array | None] | None:
    """Return K, L and N, as in `ClosedLoop.of`."""
    twin = replace(twin, A=discount * twin.A, B=discount * twin.B)
    try:
        L, N = designer.observer.steady_gains(twin, designer.control.observer_variance)
        K = solve_riccati(twin.A, twin.B, designer.state_weight(twin.C), designer.input_weight)[1]
    except NotStabilizableError:
        return None
    return K, L, N


def _coupled(plant: Sampled, twin: Sampled, K: Array, L: Array, N: Array | None) -> Array:
    """Return the transition of (y, ŷ). It is `ClosedLoop.of` for states that cannot be compared."""
    through = K @ N if N is not None else np.zeros((len(K), len(twin.C)))
    from_plant, from_twin = through @ plant.C, K - through @ twin.C
    return np.block(
        [
            [plant.A + plant.B @ from_plant, plant.B @ from_twin],
            [twin.B @ from_plant - L @ plant.C, twin.A + L @ twin.C + twin.B @ from_twin],
        ]
    )
