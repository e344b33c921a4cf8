"""An ODE given by expressions for its rates and its measurements."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.errors import InputError, about
from dtwin_pde.systems.expressions import Expression, apply, number, parse
from dtwin_pde.systems.factoring import ZERO, linear_parts, linear_where_possible
from dtwin_pde.systems.nonlinear_terms import NOW, PointTerm
from dtwin_pde.systems.nonlinearity import Nonlinearity, NonlinearSum
from dtwin_pde.systems.parameters import TIME, Parameters, Priors, check_identifier

_ONE = "the constant"
_DEFAULT_INPUT = "u"


class LinearParts(NamedTuple):
    """The coefficients of the states, the inputs and the disturbances, and what is left."""

    states: Any
    inputs: Any
    disturbances: Any
    constant: Any


class Rates:
    """Expressions in the states, inputs, disturbances and parameters, and the time t.

    Attributes:
        linear_rates, linear_measurements: their coefficients, if they are linear.
    """

    def __init__(
        self,
        priors: Priors,
        states: Any,
        rates: Any,
        measurements: Any,
        inputs: Any,
        disturbances: Any,
    ) -> None:
        self.states = _names("states", states)
        if not 0 < len(self.states) <= limits.NONLINEAR_STATES:
            raise InputError(f"system.states must have 1 to {limits.NONLINEAR_STATES} names")
        self.disturbances = _names("disturbances", disturbances)
        self.inputs = _names("inputs", inputs)
        taken = [*priors, *self.states, *self.inputs, *self.disturbances]
        for name in (name for name in taken if taken.count(name) > 1):
            raise InputError(
                f"the name {name!r} is taken twice, by parameters, states, inputs or disturbances"
            )
        self._time = set() if TIME in taken else {TIME}
        unnamed = {_DEFAULT_INPUT} if inputs is None and _DEFAULT_INPUT not in taken else set()
        names = [*Parameters(priors).symbols, *taken[len(priors) :], *self._time, *unnamed]
        self.rates = _expressions("rates", rates, names)
        self.measurements = _expressions("measurements", measurements, names)
        if len(self.rates) != len(self.states):
            raise InputError(
                f"system.rates has {len(self.rates)} entries, but there are "
                f"{len(self.states)} states"
            )
        if any(each.names & unnamed for each in (*self.rates, *self.measurements)):
            self.inputs = (_DEFAULT_INPUT,)
        if any(each.names & self._time for each in self.measurements):
            raise InputError("system.measurements cannot use t; make it a disturbance")
        self.linear_rates = self._linear(self.rates)
        self.linear_measurements = self._linear(self.measurements, may_vary=False)
        if self.linear_measurements is None:
            self.linear_rates = None

    @property
    def feedthrough(self) -> bool:
        return any(each.names.intersection(self.inputs) for each in self.measurements)

    def nothing(self, count: int) -> LinearParts:
        names = self.states, self.inputs, self.disturbances
        states, inputs, disturbances = ([[ZERO] * len(each)] * count for each in names)
        return LinearParts(states, inputs, disturbances, [ZERO] * count)

    def nonlinearity(self, parameters: Parameters, period: float | None) -> Nonlinearity | None:
        if self.linear_rates:
            return None
        rates = self.rates
        if period:
            changes = (
                apply("+", rate, apply("negate", Expression("name", (state,))))
                for rate, state in zip(rates, self.states, strict=True)
            )
            rates = [apply("/", change, number(period)) for change in changes]
        readings = None if self.linear_measurements else self._sum(self.measurements, parameters)
        return Nonlinearity(self._sum(rates, parameters), readings)

    def _sum(self, expressions: Sequence[Expression], parameters: Parameters) -> NonlinearSum:
        variables = (*self.states, *self.inputs, _ONE, *self.disturbances)
        timed = tuple(each.renamed(dict.fromkeys(self._time, NOW)) for each in expressions)
        reads, tests = (sparse.eye_array(len(each), format="csr") for each in (variables, timed))
        term = PointTerm(timed, variables, reads, tests, known=parameters.known)
        if not np.isfinite(list(term.tape.numbers.values())).all():
            raise InputError("system: part of an expression is not a finite number")
        return NonlinearSum((term,), parameters)

    def _linear(self, rows: Sequence[Expression], *, may_vary: bool = True) -> LinearParts | None:
        """With `may_vary`, the coefficients may depend on disturbances."""
        found = []
        with suppress(InputError):
            for row in rows:
                parts = linear_parts(row, (*self.states, *self.inputs))
                loads = linear_where_possible(parts.pop(None, ZERO), self.disturbances)
                found.append(parts | loads)
        varies = any(c.names.intersection(self.disturbances) for row in found for c in row.values())
        if len(found) < len(rows) or (varies and not may_vary):
            return None
        states, inputs, disturbances = (
            [[row.get(name, ZERO) for name in names] for row in found]
            for names in (self.states, self.inputs, self.disturbances)
        )
        return LinearParts(states, inputs, disturbances, [row.get(None, ZERO) for row in found])


def _names(key: str, given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    if not isinstance(given, list | tuple):
        raise InputError(f'system.{key} must be a list of names, such as ["level"]')
    for name in given:
        check_identifier(f"system.{key}", name)
    return tuple(given)


def _expressions(key: str, given: Any, names: Sequence[str]) -> list[Expression]:
    if not isinstance(given, list | tuple) or not 0 < len(given) <= limits.CHANNELS:
        raise InputError(f'system.{key} must be a list of expressions, such as ["-k * x**2"]')
    parsed = []
    for place, entry in enumerate(given, start=1):
        with about(f"system.{key}, entry {place}"):
            parsed.append(parse(entry, names))
    return parsed
