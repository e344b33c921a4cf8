"""Finding the signals that a new system uses, and refusing them where they cannot stand."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import fields, is_dataclass, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.parameters import NOMINAL, TIME, Parameters
from dtwin_pde.systems.parametric import (
    FieldTerm,
    ParametricMatrix,
    ScaledTerm,
    Term,
    sum_over_cells,
)
from dtwin_pde.systems.signals import Signals
from dtwin_pde.systems.system import System

_WATCHED_POINTS = 64  # of a coefficient that varies in space
_ROUND_OFF = 1e-9  # of the terms that cancel
_ALLOWED = (
    "Time and disturbances may scale the operator, the actuators and the loads, but not the mass, "
    "the sensors, the noise, the initial belief, a delay or a Dirichlet value"
)
_PLACES = {
    "M": "the mass matrix or capacity",
    "G_rate": "a Dirichlet value",
    "C": "a sensor",
    "D": "a sensor's bias",
    "E": "the feedthrough",
    "measurement_covariance": "noise.measurement_variance",
    "process_covariance": "noise.process_variance",
    "initial_mean": "initial.mean",
    "initial_covariance": "initial.variance",
    "delays": "a delay",
    "lags": "a sensor's lag",
    "correlated_variances": "noise.correlated_variance",
    "correlation_times": "noise.correlation_time",
}


def signal_names(disturbances: Sequence[object]) -> tuple[str, ...]:
    """Return the signals to offer to expressions, in which pi and e stay the constants."""
    names = (name for name in disturbances if isinstance(name, str) and name.isidentifier())
    return (*(name for name in names if name not in ("pi", "e")), TIME)


def signals_in(part: object, parameters: Parameters) -> frozenset[str]:
    """Return the signals in the expressions that a matrix, a term or a weight is made of."""
    if isinstance(part, Expression):
        return part.names.intersection(parameters.signals)
    if is_dataclass(part):
        part = [getattr(part, each.name) for each in fields(part)]
    if not isinstance(part, list | tuple):
        return frozenset()
    return frozenset().union(*(signals_in(each, parameters) for each in part))


def misplaced(place: str, names: frozenset[str]) -> InputError:
    return InputError(f"{place} cannot depend on {', '.join(sorted(names))}. {_ALLOWED}.")


def explaining_signals(parameters: Parameters) -> AbstractContextManager[None]:
    """Say why a signal is an unknown name, where an expression may use the parameters only."""
    return _explaining(parameters.signals, _ALLOWED)


def explaining_inputs(names: Iterable[object], way: str) -> AbstractContextManager[None]:
    """Say why an input is an unknown name, and by which `way` it acts."""
    return _explaining(
        names,
        f"An input acts only {way}. What scales a coefficient must be a disturbance, which the "
        "twin is told and does not command",
    )


@contextmanager
def _explaining(names: Iterable[object], reason: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if any(f"unknown name {name!r}" in str(error) for name in names):
            error.args = (f"{error} {reason}.",)
        raise


def with_signals(system: System) -> System:
    """Finish a new system: its parameters keep only the signals that A, B and F use."""
    parameters = system.parameters
    if not parameters.signals:
        return system
    places: list[tuple[str, ParametricMatrix | Covariance | None]] = [
        (place, getattr(system, name)) for name, place in _PLACES.items()
    ]
    places.insert(1, (_PLACES["G_rate"], system.field.boundary_values if system.field else None))
    for place, matrix in places:
        if names := signals_in(matrix, parameters):
            raise misplaced(place, names)
    _check_constraints(system)
    terms = [
        t for m in (system.A, system.B, system.F) for t in m.terms if signals_in(t, parameters)
    ]
    if terms and system.nonlinear:
        raise InputError(
            f"in a nonlinear model, {', '.join(sorted(signals_in(terms, parameters)))} cannot "
            "scale an actuator or the form of a disturbance; use it in the equation itself"
        )
    parameters.keep_signals(signals_in(terms, parameters))
    if not terms:
        return system

    watched, probe = [_with_few_points(term) for term in terms], parameters.probes(1)[-1]

    def weights(rows: Array) -> list[Array]:
        values = parameters.with_signals(np.tile(probe, (len(rows), 1)), rows)
        return [term.weights(values) for term in watched]

    first, disturbances = len(system.inputs) + 1, system.disturbances
    signals = Signals(
        parameters.signals,
        tuple(
            first + disturbances.index(name) if name in disturbances else None
            for name in parameters.signals
        ),
        first + len(disturbances),
        np.isin(parameters.signals, list(signals_in(system.A, parameters))),
        weights,
        np.full(len(parameters.signals), NOMINAL),
    )
    return replace(system, signals=signals)


def _check_constraints(system: System) -> None:
    """The states that constraints allow are found once, so they cannot move with a signal."""
    if system.structure is None or not system.structure.multipliers.shape[1]:
        return
    multipliers, random = system.structure.multipliers, np.random.default_rng(0)
    for term in system.A.terms:
        if not (names := signals_in(term, system.parameters)):
            continue
        if isinstance(term, FieldTerm):
            matrix = sum_over_cells(
                random.uniform(1, 2, term.size), term.local, term.left, term.right
            )
        else:
            assert isinstance(term, ScaledTerm)
            matrix = term.matrix
        for side in (matrix, matrix.T):
            if abs(side @ multipliers).max() > _ROUND_OFF * (abs(side) @ abs(multipliers)).max():
                raise InputError(
                    f"a constraint, or the way its multiplier acts, cannot depend on "
                    f"{', '.join(sorted(names))}; only its load can"
                )


def _with_few_points(term: Term) -> Term:
    if not isinstance(term, FieldTerm) or term.size <= _WATCHED_POINTS:
        return term
    chosen = np.linspace(0, term.size - 1, _WATCHED_POINTS).astype(int)
    return term.at_points(chosen, np.ones(len(chosen)))
