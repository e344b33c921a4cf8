"""What a route to the likelihood must offer, and which one a system takes."""

from typing import ClassVar, Protocol

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief, Readings
from dtwin_pde.core.filters.general_route import GeneralFilters
from dtwin_pde.core.filters.modal_route import ModalFilters
from dtwin_pde.core.filters.nonlinear_route import NonlinearFilters
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.filters.small_route import SmallFilters
from dtwin_pde.systems.system import Matrices, System


class Filters(Protocol):
    """One filter for each of `count` particles. All routes give the same likelihood.

    Attributes:
        description: for `dtwin check`.
        symmetric: whether it needs matrices in coordinates that keep A symmetric.
    """

    description: ClassVar[str]
    symmetric: ClassVar[bool]

    def __init__(self, matrices: Matrices, count: int, scheme: str) -> None: ...

    @staticmethod
    def suits(system: System) -> bool:
        """Whether it is right for this small system, and faster than the routes after it."""

    def absorb(self, record: Record) -> Array:
        """Take the next samples; return their log-likelihood given the earlier ones, shape (N,)."""

    def readings(self, known: Array) -> Readings:
        """Return what the sensors would read now."""


ROUTES: tuple[type[Filters], ...] = (NonlinearFilters, ModalFilters, SmallFilters, GeneralFilters)


def route_of(system: System) -> type[Filters]:
    return next(route for route in ROUTES if route.suits(system))


def filters_of(
    system: System, parameters: Array, scheme: str, initial: Belief | None = None
) -> Filters:
    route = route_of(system)
    matrices = system.evaluate(parameters, keep_symmetry=route.symmetric, initial=initial)
    return route(matrices, len(parameters), scheme)


def absorb(filters: Filters, record: Record) -> Array:
    """Return the log-likelihood of new samples; overflow and undefined systems give -inf."""
    values = filters.absorb(record)
    return np.where(np.isfinite(values), values, -np.inf)
