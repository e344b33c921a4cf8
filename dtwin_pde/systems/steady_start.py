"""A system that is at rest before its first sample."""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, NumericalError, about
from dtwin_pde.systems.parametric import ComputedTerm, ParametricMatrix, ScaledTerm, dense
from dtwin_pde.systems.steady import before_start
from dtwin_pde.systems.steady_inverse import Inverse
from dtwin_pde.systems.system import System, where_possible

_MOST_STATES = 100  # of a linear system that is solved whole for each particle
_INSTEAD = "Let it settle instead: set initial.time well before the first sample"


def with_steady_start(system: System) -> System:
    """A nonlinear system keeps its mean as the guess. A linear one gets the steady state now."""
    forcing = before_start(system).forcing
    drive = ParametricMatrix.fixed(forcing[:, None])
    if system.initial_forcing:
        system = replace(system, initial_forcing=drive)
    if system.nonlinear:
        return replace(system, nonlinear=replace(system.nonlinear, starts_steady=True))
    with about("initial.steady"):
        return replace(system, initial_mean=_linear_steady_state(system, system.G @ drive))


def _linear_steady_state(system: System, loads: ParametricMatrix) -> ParametricMatrix:
    if system.signals:
        raise InputError(f"the model changes with time or with a disturbance. {_INSTEAD}")
    A, shape = system.A, loads.shape
    try:
        inverse = Inverse(A.at(system.parameters.probes(1)[-1]), system.factorize)
    except NumericalError:
        inverse = None
    if inverse is None or inverse.left.size:
        raise InputError(
            f"the model has an integrator or a conserved quantity, so no single steady state. "
            f"{_INSTEAD}"
        )
    scaled = [term for term in loads.terms if isinstance(term, ScaledTerm)]
    if not loads.terms or (A.constant and len(scaled) == len(loads.terms)):
        terms = (replace(term, matrix=-inverse.solve(dense(term.matrix))) for term in scaled)
        return ParametricMatrix.of(shape, terms)
    if system.field or system.states > _MOST_STATES:
        raise InputError(
            f"this linear model would have to be solved at full order for each particle. {_INSTEAD}"
        )

    def means(parameters: Array) -> Array:
        with np.errstate(all="ignore"):
            return -where_possible(np.linalg.inv, A.batch(parameters)) @ loads.batch(parameters)

    return ParametricMatrix(shape, (ComputedTerm(shape, means),))
