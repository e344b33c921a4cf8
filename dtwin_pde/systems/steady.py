"""Steady states, stable or not: by Newton's method, or else by a homotopy, or else by relaxing."""

from collections.abc import Sequence
from dataclasses import replace
from threading import Lock
from weakref import WeakKeyDictionary

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.steady_balance import Balance, NoSteadyStateError, Steady
from dtwin_pde.systems.steady_branch import Branch
from dtwin_pde.systems.steady_newton import newton, relaxed
from dtwin_pde.systems.system import System

__all__ = ["NoSteadyStateError", "Steady", "initial_state", "steady_state"]

_STEPS, _COSTLY_STEPS = 80, 30  # of a homotopy, and of relaxing
_DENSE_UP_TO = 100  # states
_LOST = -3.0  # a homotopy that has turned back this far is given up
_AT_REST = 1e-14  # a rate that is only the round-off of a constant, as sin(pi) is
_NUDGE = 0.1  # of an input's range or size
_REMEMBERED = 4  # initial states of each system

_initial_states: WeakKeyDictionary[System, dict[bytes, Array]] = WeakKeyDictionary()
_lock = Lock()


def steady_state(equations: Equations, operation: Operation, start: Array | None = None) -> Steady:
    """Return the one that `start` or the guess leads to. Terms that use t are taken at t = 0.

    Raises:
        NoSteadyStateError: with the likely cause.
    """
    system = equations.system
    mean = dense(system.initial_mean.at(equations.parameters))[:, 0]
    found = search(balance_of(equations, operation), mean, start)
    return replace(found, state=system.blocks.gauged(found.state))


def initial_state(system: System, parameters: Array) -> Array:
    """Return the initial mean or, if the system starts steady, the state that it leads to."""
    mean = dense(system.initial_mean.at(parameters))[:, 0]
    if not (system.nonlinear and system.nonlinear.starts_steady):
        return mean
    with _lock:
        known = _initial_states.setdefault(system, {})
        state = known.get(parameters.tobytes())
    if state is None:
        balance = balance_of(Equations(system, parameters), before_start(system))
        try:
            state = search(replace(balance, time=system.initial_time or 0.0), mean, mean).state
        except NoSteadyStateError:
            raise NoSteadyStateError(
                f"initial.steady: no steady state was found at "
                f"{system.parameters.describe(parameters)}. Give initial.inputs under which the "
                "plant can rest, and an initial.mean near that state"
            ) from None
        with _lock:
            known[parameters.tobytes()] = state
            if len(known) > _REMEMBERED:
                del known[next(iter(known))]
    return system.blocks.gauged(state).copy()


def before_start(system: System) -> Operation:
    """Return the operation under initial.inputs."""
    count, drive = len(system.inputs), system.initial_drive
    drive = np.zeros(system.G.shape[1]) if drive is None else drive
    wide = np.full(count, np.inf)
    return Operation((), np.empty(0), drive[:count], drive[count + 1 :], -wide, wide)


def balance_of(equations: Equations, operation: Operation) -> Balance:
    system = equations.system
    alike = system.field is not None or bool(system.nonlinear and system.nonlinear.alike)
    small = system.states <= _DENSE_UP_TO
    mass, factorize = (dense(equations.M), None) if small else (equations.M, system.factorize)
    return Balance(equations.rates, equations.outputs, mass, operation, factorize, alike)


def search(balance: Balance, mean: Array, start: Array | None) -> Steady:
    """Try the cheap method from every start, and only then the others."""
    with np.errstate(all="ignore"):
        points = starts(balance, mean, start)
        usable = [point for point in points if np.isfinite(balance.residual(point)).all()]
        for point in usable:
            if (found := newton(balance, point)) is not None:
                return balance.steady(found)
        turned, steps = False, _COSTLY_STEPS if balance.costly else _STEPS
        for point in usable[:1] if balance.costly else usable[:: max(len(usable) - 1, 1)]:
            found, folds = _by_homotopy(balance, point, steps)
            if found is not None or (found := relaxed(balance, point, steps)) is not None:
                return balance.steady(found)
            turned |= folds
    raise NoSteadyStateError(f"no steady state was found: {_cause(balance, usable, turned)}")


def starts(balance: Balance, mean: Array, start: Array | None) -> list[Array]:
    """Return the points to start from, the best first."""
    operation, zero = balance.operation, np.zeros(balance.states)
    states = [each for each in (start, operation.guess) if each is not None]
    if not states:
        rests = not balance.tracked and abs(balance.residual(zero)).max() <= _AT_REST
        states = [zero, mean] if rests else [mean, zero]
    points = [balance.point(state) for state in states]
    if balance.free:
        # An input may have no effect just where it is, as a pump's speed has none at 0.
        inputs, span = operation.inputs, operation.high - operation.low
        nudge = _NUDGE * np.where(np.isfinite(span), span, np.maximum(abs(inputs), 1.0))
        nudged = np.where(inputs + nudge <= operation.high, inputs + nudge, inputs - nudge)
        points.append(np.concatenate([states[0], nudged]))
    # Roots and logarithms have no usable slope at 0.
    if not balance.costly:
        lifted = np.where(states[0] == 0, abs(states[0]).max() * _NUDGE or 1.0, states[0])
        points.append(np.concatenate([lifted, points[-1][balance.states :]]))
    return [p for k, p in enumerate(points) if not any(np.array_equal(p, q) for q in points[:k])]


def _by_homotopy(balance: Balance, point: Array, most: int) -> tuple[Array | None, bool]:
    """Take away the start's residual by degrees. Also return whether that met a fold."""
    branch, turned = Branch(lambda _: balance, balance.residual(point)), False
    last = None
    for station in branch.followed(point, 0.0, 1.0, most):
        if last and (last.value < 1) != (station.value < 1):
            share = (1 - last.value) / (station.value - last.value)
            found = newton(balance, last.point + share * (station.point - last.point))
            if found is not None:
                return found, turned
        last, turned = station, turned or station.slope < 0
        if station.value < _LOST:
            break
    return None, turned


def _cause(balance: Balance, usable: Sequence[Array], turned: bool) -> str:
    guess = "give a control.guess near the state to hold"
    if not usable:
        return f"the model is not finite where the search starts; {guess}"
    if balance.tracked:
        return (
            "the inputs may be unable to hold the outputs at control.setpoint. Change that, or "
            f"{guess} and control.steady_inputs"
        )
    steer = "a control.setpoint, so that the inputs can change, or other control.steady_inputs"
    remedy = (
        f"Give {steer}; or {guess}"
        if len(balance.operation.inputs)
        else f"Check the parameters, or {guess}"
    )
    if turned:
        return f"the plant seems to be beyond a fold, where it runs away. {remedy}"
    return f"the state may drift for ever, as an integrator's does under a load. {remedy}"
