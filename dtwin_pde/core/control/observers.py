"""The virtual twin: what an observer must offer, and which ones there are."""

from __future__ import annotations

from typing import ClassVar, Protocol, Self

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.kalman_observer import KalmanObserver
from dtwin_pde.core.control.luenberger_observer import LuenbergerObserver
from dtwin_pde.core.filters.kalman import FilterState
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.systems.system import Matrices


class Observer(Protocol):
    """Estimates the state at one σ̂. A new one is made whenever σ̂ changes.

    Attributes:
        default_scheme: its time stepping, unless that of the particles will do.
        fixed_gain: whether it runs on a gain L that is designed with K, and continues from its
            predecessor's state. Otherwise it starts from the history, filtered at the new σ̂.
        mean, prediction: the state after the last sample was used, and before.
        C, D: its output matrices.
    """

    default_scheme: ClassVar[str | None]
    fixed_gain: ClassVar[bool]
    mean: Array
    prediction: Array
    C: Array
    D: Array

    def __init__(self, matrices: Matrices, scheme: str, L: Array | None) -> None: ...

    @staticmethod
    def steady_gains(twin: Sampled, variance: float) -> tuple[Array, Array | None]:
        """Return (L, N) of `ClosedLoop.of` in the long run, with `variance` added to each state."""

    def present_gains(self, twin: Sampled, unused: Array | None) -> tuple[Array, Array | None]:
        """Return (L, N) as of the last sample, without the `unused` sensors."""

    def advance(self, sample: Sample) -> float: ...

    def outputs(self, state: Array, known: Array) -> Array: ...

    def sense_at(self, known: Array) -> None: ...

    def take_over(self, earlier: Self) -> None: ...

    def snapshot(self) -> FilterState: ...

    def restore(self, state: FilterState) -> None: ...


OBSERVERS: dict[str, type[Observer]] = {
    "kalman": KalmanObserver,
    "luenberger": LuenbergerObserver,
}
