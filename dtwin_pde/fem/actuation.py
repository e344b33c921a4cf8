"""What the inputs of a PDE do: they load its equations, or move its Dirichlet values."""

from collections.abc import Sequence
from dataclasses import dataclass

from scipy import sparse

from dtwin_pde.errors import InputError, Notes, about
from dtwin_pde.fem.devices import Column, device_column
from dtwin_pde.fem.dirichlet import Prescribed, prescribe, repeated
from dtwin_pde.fem.equation import Equation
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.devices import Actuator, Sensor
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix

Driver = Actuator | Prescribed | Column


@dataclass(frozen=True)
class Actuation:
    """Over all values, u loads the equations by `loads`, and fixed ones are lift · (1, d, u)."""

    drivers: Sequence[Driver]
    names: tuple[str, ...]
    loads: ParametricMatrix
    lift: ParametricMatrix


def read_actuators(
    space: Space,
    parameters: Parameters,
    equation: Equation,
    drivers: Sequence[Driver],
    notes: Notes,
) -> Actuation:
    """This completes the values that the space marks as fixed."""
    setting = {k: d for k, d in enumerate(drivers) if isinstance(d, Actuator) and d.prescribes}
    columns, given = prescribe(space, list(setting.values()), equation.boundary_values, parameters)
    lifts = dict(zip(setting, columns, strict=True))
    lifts |= {k: d.values for k, d in enumerate(drivers) if isinstance(d, Prescribed)}
    if not len(space.free):
        raise InputError("Dirichlet conditions fix every value; use a finer mesh")
    names = tuple(driver[0] if isinstance(driver, tuple) else driver.name for driver in drivers)
    probe, keep, nothing = (
        parameters.probes(1)[-1],
        space.restriction(),
        ParametricMatrix((space.size, 1)),
    )
    loads = []
    for k, (name, driver) in enumerate(zip(names, drivers, strict=True)):
        with about(f"actuator {name!r}"):
            if isinstance(driver, Prescribed) or k in lifts:
                loads.append(nothing)
                if not lifts[k].terms:
                    raise InputError("its Dirichlet values are 0; give those for an input of 1")
                continue
            loads.append(
                driver[1] if isinstance(driver, tuple) else _load(space, driver, parameters, notes)
            )
            if not (keep.T @ loads[-1].at(probe)).count_nonzero():
                raise InputError("it is empty, or acts only where the field is fixed")
    lift = ParametricMatrix.from_columns(
        space.size, [given, *(lifts.get(k, nothing) for k in range(len(names)))]
    )
    return Actuation(
        drivers, names, ParametricMatrix.from_columns(space.size, loads), repeated(space, lift)
    )


def gain_of(device: Actuator | Sensor, parameters: Parameters) -> ParametricMatrix:
    unit = sparse.eye_array(1, format="csr")
    return ParametricMatrix.of((1, 1), [scaled(unit, device.gain, parameters)])


def _load(
    space: Space, actuator: Actuator, parameters: Parameters, notes: Notes
) -> ParametricMatrix:
    return device_column(space, actuator, parameters, notes) @ gain_of(actuator, parameters)
