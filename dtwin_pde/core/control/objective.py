"""What the controller is asked to do, checked against the system."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.core.control.agenda import Agenda
from dtwin_pde.core.control.bounds import bounds_of
from dtwin_pde.core.control.schedule import TRACKED, held, read_table
from dtwin_pde.core.control.settings import Control
from dtwin_pde.errors import InputError, about, unknown
from dtwin_pde.systems.entries import read_covariance, read_state
from dtwin_pde.systems.expressions import parse
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parts import by_component
from dtwin_pde.systems.system import System
from dtwin_pde.systems.written import Variance


class Objective:
    """The `Control` settings as arrays at full order.

    Attributes:
        setpoint: of the `tracked` outputs, until the schedule changes them.
        agenda: the case's schedule and forecast.
    """

    def __init__(self, system: System, control: Control) -> None:
        self.output_weight = _weight("output_weight", control.output_weight, len(system.outputs))
        self.input_weight = _weight("input_weight", control.input_weight, len(system.inputs), True)
        if system.field:
            self.state_weight = _field_weight(system.field, control.state_weight)
            self.state_weight.resize(system.states, system.states)  # velocities weigh nothing
        else:
            self.state_weight = _weight("state_weight", control.state_weight, system.states)

        with about("control.setpoint"):
            self.tracked = [_index("output", name, system.outputs) for name in control.setpoint]
        self.setpoint = np.array(list(control.setpoint.values()), dtype=float)
        self.tracked_names = tuple(control.setpoint)
        self.agenda = Agenda(
            read_table("control.schedule", control.schedule, TRACKED, self.tracked_names),
            _forecast(control, system.disturbances),
        )
        self.low, self.high = (np.full(len(system.inputs), bound) for bound in (-np.inf, np.inf))
        with about("control.limits"):
            for name, bounds in control.limits.items():
                index = _index("input", name, system.inputs)
                self.low[index], self.high[index] = bounds
        self.rates = np.full(len(system.inputs), np.inf)
        with about("control.rate_limits"):
            for name, rate in control.rate_limits.items():
                self.rates[_index("input", name, system.inputs)] = rate
        self.bounds = bounds_of(system, control)

        with about("control.safe"):
            self.safe = self._inputs(control.safe, system.inputs)
        with about("control.steady_inputs"):
            self._steady_inputs = self._inputs(control.steady_inputs, system.inputs)
        self._guess: Array | None = None
        if control.guess is not None:
            with about("control.guess"):
                self._guess = read_state(control.guess, None, system, system.parameters.median())

        self.observer_initial: Array | None = None
        if control.observer_initial is not None:
            with about("control.observer_initial"):
                self.observer_initial = read_state(control.observer_initial, None, system)

    def setpoint_at(self, time: Array | float, step: float = 0.0) -> Array:
        """Return the set points in force by the schedule, with a row for each of several times.

        With the `step` between samples, it allows for as much round-off as a twin does.
        """
        values = np.tile(self.setpoint, (*np.shape(time), 1))
        for name, pairs in self.agenda.schedule.items():
            place = self.tracked_names.index(name)
            values[..., place] = held(pairs, self.setpoint[place], time, step)
        return values

    def operation(self, disturbances: Array, time: float = 0.0) -> Operation:
        """Return where a nonlinear plant is to be held at a time, under these disturbances."""
        wanted, limits = (tuple(self.tracked), self.setpoint_at(time)), (self.low, self.high)
        return Operation(*wanted, self._steady_inputs, disturbances, *limits, self._guess)

    def _inputs(self, given: Mapping[str, float], names: tuple[str, ...]) -> Array:
        values = np.clip(0.0, self.low, self.high)
        for name, value in given.items():
            index = _index("input", name, names)
            if not self.low[index] <= value <= self.high[index]:
                raise InputError(f"{name} = {value:g} is outside control.limits")
            values[index] = value
        return values


def _forecast(control: Control, names: tuple[str, ...]) -> dict[str, Array | str]:
    written = {k: v for k, v in control.forecast.items() if isinstance(v, str | Real)}
    listed = {**control.forecast, **{name: [] for name in written}}
    forecast: dict[str, Array | str] = {
        **read_table("control.forecast", listed, "disturbance", names)
    }
    for name, source in written.items():
        with about(f"control.forecast.{name}"):
            parse(source, ["t"])
        forecast[name] = source if isinstance(source, str) else repr(float(source))
    return forecast


def _weight(key: str, given: Variance, size: int, definite: bool = False) -> Matrix:
    if size == 0:
        return sparse.csr_array((0, 0))
    with about(f"control.{key}"):
        return read_covariance(given, Parameters({}), size, definite=definite).at(np.empty(0))


def _field_weight(field: Field, given: Variance) -> Matrix:
    """One number weighs the field's squared norm; otherwise each component has its own."""
    if isinstance(given, str | Real):
        return _weight("state_weight", given, 1).diagonal()[0] * field.free_mass
    with about("control.state_weight"):
        entries = by_component(field.parts, given)
        if not all(isinstance(entry, str | Real) for entry in entries):
            raise InputError(
                "for a PDE, give one number, one for each component, or a table by sub-space"
            )
    total = sparse.csr_array(field.mass.shape)
    for component, weight in enumerate(_weight("state_weight", entries, len(entries)).diagonal()):
        if weight:
            total += weight * field.component_mass(component)
    return sparse.csr_array(field.spread.T @ total @ field.spread)


def _index(kind: str, name: str, names: tuple[str, ...]) -> int:
    if name not in names:
        raise unknown(kind, name, names)
    return names.index(name)
