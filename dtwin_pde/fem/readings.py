"""What the sensors of a PDE report: gain · field + bias, where the bias may follow u and d."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from scipy import sparse

from dtwin_pde.errors import InputError, Notes, about
from dtwin_pde.fem.actuation import Actuation, gain_of
from dtwin_pde.fem.devices import Column, check_finite, sensor_columns
from dtwin_pde.fem.equation import Equation
from dtwin_pde.fem.fluxes import check_moving_values, read_flux
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.devices import Sensor
from dtwin_pde.systems.entries import read_vector, scaled
from dtwin_pde.systems.expressions import parse
from dtwin_pde.systems.factoring import linear_parts, product
from dtwin_pde.systems.nonlinear_terms import PointTerm
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.written import Entry

_CONSTANTS = ("pi", "e")


@dataclass(frozen=True)
class Readings:
    """z = columns' · values + D (1, d) + E u, with a time constant in `lags` for each output.

    Fluxes add  direct · (1, d, u),  with the inputs as they reach the field, and any
    `nonlinear` terms over all values.
    """

    columns: list[Column]
    D: ParametricMatrix
    E: ParametricMatrix
    lags: list[Entry]
    direct: ParametricMatrix
    nonlinear: list[PointTerm]


def read_sensors(
    space: Space,
    parameters: Parameters,
    sensors: Sequence[Sensor | Column],
    equation: Equation,
    actuation: Actuation,
    notes: Notes,
) -> Readings:
    inputs, disturbances = actuation.names, equation.disturbances
    if not sensors:
        raise InputError(
            "a PDE needs at least one sensor, such as [[sensors]] with a name and a point"
        )
    signals, biases = (*disturbances, *inputs), []
    columns: list[Column] = []
    lags: list[Entry] = []
    directs: list[ParametricMatrix] = []
    nonlinear: list[tuple[int, PointTerm]] = []
    nothing = ParametricMatrix((1 + len(signals), 1))
    for sensor in sensors:
        if isinstance(sensor, tuple):
            columns.append(sensor)
            biases.append(nothing)
            directs.append(nothing)
            lags.append(0.0)
            continue
        with about(f"sensor {sensor.name!r}"):
            if sensor.flux:
                column, direct, added = read_flux(space, sensor, parameters, equation, actuation)
                outputs = [(sensor.name, column)]
                nonlinear += [(len(columns), _gained(term, sensor, parameters)) for term in added]
                check_moving_values(space, sensor, parameters, disturbances, actuation, notes)
            else:
                outputs, direct = sensor_columns(space, sensor, parameters, notes), nothing
            with about("gain"):
                gain = gain_of(sensor, parameters)
                check_finite(gain, parameters)
            with about("bias"):
                biases.append(_bias(sensor, len(outputs), parameters, signals, notes).T)
        if sensor.lag != 0 and direct.at(parameters.probes(1)[-1])[1:].count_nonzero():
            notes.add(
                f"lag of {sensor.name}",
                f"The flux that sensor {sensor.name} reads follows an input or a disturbance at "
                "once, and its lag does not act on that part.",
            )
        columns += [(name, column @ gain) for name, column in outputs]
        directs += [direct @ gain] * len(outputs)
        lags += [sensor.lag] * len(outputs)
    both = ParametricMatrix.from_columns(1 + len(signals), biases).T
    rows, split = sparse.eye_array(len(columns), format="csr"), 1 + len(disturbances)
    pick = sparse.eye_array(1 + len(signals), format="csr")
    D, E = both.transformed(rows, pick[:, :split]), both.transformed(rows, pick[:, split:])
    direct = ParametricMatrix.from_columns(1 + len(signals), directs).T
    terms = [replace(term, tests=term.tests @ rows[[row]]) for row, term in nonlinear]
    return Readings(columns, D, E, lags, direct, terms)


def _gained(term: PointTerm, sensor: Sensor, parameters: Parameters) -> PointTerm:
    if sensor.lag != 0:
        raise InputError("that flux is not linear in the field, so its sensor can have no lag")
    with about("gain"):
        gain = parse(sensor.gain, parameters.symbols)
    return replace(term, expressions=tuple(product(gain, each) for each in term.expressions))


def _bias(
    sensor: Sensor, count: int, parameters: Parameters, signals: tuple[str, ...], notes: Notes
) -> ParametricMatrix:
    """Return the matrix that maps (1, signals) to the bias of each of the sensor's outputs."""
    listed = isinstance(sensor.bias, list | tuple)
    entries: Any = sensor.bias if listed else [sensor.bias] * count
    known = (*parameters.symbols, *signals)
    texts = [entry for entry in entries if isinstance(entry, str)]
    named = {name for text in texts for name in parse(text, known).names}.intersection(signals)
    for name in sorted(named.intersection((*parameters.symbols, *_CONSTANTS))):
        named.remove(name)
        notes.add(
            f"{name} in a bias",
            f"In the bias of sensor {sensor.name}, {name} is the parameter or constant. To mean "
            "the input or disturbance of that name, rename it.",
        )
    if not named:
        constant = read_vector(sensor.bias, parameters, count)
        return ParametricMatrix.from_columns(
            count, [constant, ParametricMatrix((count, len(signals)))]
        )
    if len(entries) != count:
        raise InputError(f"has {len(entries)} entries, but needs {count}")
    shape, terms = (count, 1 + len(signals)), []
    for row, entry in enumerate(entries):
        expression = parse(entry, (*parameters.symbols, *named))
        for signal, part in linear_parts(expression, named).items():
            column = 0 if signal is None else 1 + signals.index(signal)
            unit = sparse.csr_array(([1.0], ([row], [column])), shape=shape)
            terms.append(scaled(unit, part, parameters))
    return ParametricMatrix.of(shape, terms)
