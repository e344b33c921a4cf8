"""The steady state of a case at full order, with the eigenvalues of its tangent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from dtwin_pde.arrays import Array
from dtwin_pde.core.field_estimate import Function
from dtwin_pde.errors import InputError, about
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.spectrum import leading_eigenvalues
from dtwin_pde.systems import steady
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.log import sample
from dtwin_pde.systems.tangent import Point, tangent_system
from dtwin_pde.systems.written import Values


@dataclass(frozen=True, eq=False)
class SteadyState:
    """Channels are in the order of the system's names.

    Attributes:
        state: for a PDE, the values that no boundary condition fixes.
        eigenvalues: the rightmost ones of the tangent there, with one of each conjugate pair. For a
            discrete-time model they are the largest factors per period.
    """

    parameters: Array
    state: Array
    inputs: Array
    disturbances: Array
    outputs: Array
    eigenvalues: Array
    _field: Field | None = field(default=None, repr=False)

    def function(self) -> Function:
        """Return it as a new dolfinx function on the model's space."""
        if self._field is None:
            raise InputError("this system is not a PDE, so it has no field; use `state`")
        known = np.concatenate([[1.0], self.disturbances, self.inputs])
        function: Function = self._field.function(self._field.values(self.state, known))
        return function


def steady_state(case: Case, parameters: Values | ArrayLike | None = None) -> SteadyState:
    """Return the steady state that the case's [control] table asks for, stable or not.

    Args:
        parameters: by name or in their order; by default the prior's median.

    Raises:
        NumericalError: none was found. The message has the likely cause.
    """
    system, space = case.system, case.system.parameters
    if isinstance(parameters, Mapping):
        with about("parameters"):
            values = space.vector(parameters)
    else:
        values = (
            space.median() if parameters is None else sample("parameters", parameters, space.names)
        )
    operation, completed = case.operation, values
    if system.signals:
        now = system.signals.at(operation.disturbances[None], np.zeros(1))[0]
        completed = space.with_signals(values, now)
    equations = Equations(system, completed)
    found = steady.steady_state(equations, operation)
    return SteadyState(
        values,
        found.state,
        found.forcing[: len(system.inputs)],
        operation.disturbances,
        equations.outputs(found.state, found.forcing),
        leading_eigenvalues(
            tangent_system(equations, Point(found.state, found.forcing)), completed
        ),
        system.field and system.field.at(completed),
    )
