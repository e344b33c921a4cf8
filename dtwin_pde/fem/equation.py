"""A PDE as matrices over all values of a space."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dtwin_pde.arrays import Array
from dtwin_pde.systems.nonlinear_terms import PointTerm
from dtwin_pde.systems.parametric import Coefficient, ParametricMatrix


class BoundaryTerms(NamedTuple):
    """The integrals over some facets in the stiffness, the loads, and the actuators' own forms."""

    stiffness: ParametricMatrix
    loads: ParametricMatrix
    actuators: Mapping[str, ParametricMatrix] = {}


class WeakTerm(NamedTuple):
    """A nonlinear load over all values. On the boundary, `facets` has the facet of each point.

    Its expressions use the signals by their names.
    """

    term: PointTerm
    facets: Array | None = None


@dataclass
class Equation:
    """mass y' + stiffness y = loads · (1, d), or with damping:  mass y'' + damping y' + ... .

    Attributes:
        boundary_values: maps (1, d) to the values that the space marks as fixed.
        norm: the components that count in the norm, if not all do.
        boundary_terms: maps facets to their natural conditions, which flux sensors read.
        verify: see `System`.
        nonlinear: further loads. With any, the stiffness depends on no signal.
        rescale: acts on every load, if the capacity depends on the state. There is no stiffness.
    """

    mass: ParametricMatrix
    stiffness: ParametricMatrix
    loads: ParametricMatrix
    boundary_values: ParametricMatrix
    disturbances: tuple[str, ...]
    damping: ParametricMatrix | None = None
    coefficients: Mapping[str, list[tuple[Array, Coefficient]]] = field(default_factory=dict)
    norm: Sequence[int] | None = None
    boundary_terms: Callable[[Array], BoundaryTerms] = field(kw_only=True)
    verify: Callable[[], None] | None = None
    nonlinear: Sequence[WeakTerm] = ()
    rescale: Callable[[PointTerm], PointTerm] | None = None
