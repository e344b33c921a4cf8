"""Whether gains that were designed on a reduced model excite the modes that it leaves out."""

import copy
import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.riccati import solve_riccati, spectral_radius
from dtwin_pde.core.control.settings import Control
from dtwin_pde.core.filters.model import Model
from dtwin_pde.errors import InputError, Notes, NotStabilizableError, NumericalError
from dtwin_pde.ranks import Ranks
from dtwin_pde.systems.system import System

_NEUTRAL = 1e-6  # growth per sample: undamped modes that the loop never touches are no spill-over

_at_the_median: WeakKeyDictionary[Model, System] = WeakKeyDictionary()


@dataclass(frozen=True)
class Radii:
    """The spectral radii of the loop around the reduced plant and around the full one."""

    parameters: Array
    reduced: float
    full: float

    @property
    def spills(self) -> bool:
        return self.reduced < 1 < self.full - _NEUTRAL


def loop_radii(designer: Designer, parameters: Array) -> Radii | None:
    """Close both loops with the steady gains of a twin that knows the parameters, if it has any."""
    model, twin = designer.model, designer.sampled(parameters, designer.scheme)
    try:
        L, N = designer.observer.steady_gains(twin, designer.control.observer_variance)
        K = solve_riccati(twin.A, twin.B, designer.state_weight(twin.C), designer.input_weight)[1]
    except NotStabilizableError:
        return None
    at_full_order = copy.copy(designer)
    at_full_order.model = copy.copy(model)
    at_full_order.model.small = _reference(model, parameters)
    reduced, full = (
        spectral_radius(_coupled(each.sampled(parameters, "exact"), twin, K, L, N))
        for each in (designer, at_full_order)
    )
    return Radii(parameters, reduced, full)


def describe_spill_over(model: Model, radii: Radii) -> str:
    doubling = model.step * math.log(2) / math.log(radii.full)
    capped = model.basis and model.basis.error > model.reduction.tolerance
    remedy = "Raise reduction.max_states" if capped else "Lower reduction.tolerance"
    return (
        f"Spill-over at {model.system.parameters.describe(radii.parameters)}: the feedback "
        f"stabilises the reduced model of {model.small.states} states, but not the full one, where "
        f"a mode doubles in every {doubling:.3g} units of time. {remedy}, or make the feedback "
        "gentler with a larger control.input_weight."
    )


def warn_of_spill_over(model: Model, control: Control, notes: Notes, ranks: Ranks) -> None:
    """Try the loop at the prior's median. It is collective.

    A symmetric system is spared the cost: what its basis leaves out decays fastest.
    """
    system = model.system
    if not (model.basis and system.inputs) or system.symmetric:
        return

    def finding() -> str | None:
        try:
            radii = loop_radii(Designer(model, control, Notes()), system.parameters.median())
        except (InputError, NumericalError) as error:
            return f"The loop was not checked for spill-over: {error}"
        return describe_spill_over(model, radii) if radii and radii.spills else None

    if text := ranks.from_root(finding):
        notes.add("spill-over", text)


def _reference(model: Model, parameters: Array) -> System:
    signals = model.small.signals
    frozen = np.append(parameters, signals.typical if signals else [])
    if not np.array_equal(parameters, model.system.parameters.median()):
        return model.reference(frozen)
    if model not in _at_the_median:
        _at_the_median[model] = model.reference(frozen)
    return _at_the_median[model]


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
