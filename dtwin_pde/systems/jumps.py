"""Readings that follow an input at once, through a Dirichlet value or an algebraic equation."""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.systems.constraints import Constraints
from dtwin_pde.systems.parametric import ParametricMatrix, dense
from dtwin_pde.systems.system import System

_UNFELT = 1e-6  # of the largest jump of any unknown
_MOVED = 0.05


def with_jumps(system: System) -> System:
    """Give the system feedthrough if its state can jump, and refuse what that rules out."""
    if system.is_ode:
        return system
    probe, inputs = system.parameters.probes(1)[-1], len(system.inputs)
    constraints, C = Constraints(system, probe), system.C.at(probe)
    jumps = constraints.jumps()[:, :inputs]
    direct = C @ jumps + (dense(system.E_boundary.at(probe)) if system.E_boundary else 0.0)
    felt = abs(direct) > _UNFELT * np.outer(abs(C).sum(axis=1), abs(jumps).max(axis=0))
    if system.delays:
        for output, column in np.argwhere(felt & (dense(system.delays.at(probe)).T > 0))[:1]:
            raise InputError(
                f"{system.outputs[output]} follows {system.inputs[column]} at once, through a "
                "Dirichlet value or an algebraic equation, so that input can have no delay. Move "
                "the sensor away, or let the input act through a flux or a force."
            )
    if system.lags:
        slow = dense(system.lags.at(probe))[:, 0] > 0
        for output in np.flatnonzero(slow & _reads_multipliers(system, probe))[:1]:
            raise InputError(
                f"{system.outputs[output]} reads the multiplier of a constraint, such as a "
                "pressure, and so can have no lag"
            )
    # A reduced model spreads a jump over the mesh, so even a far sensor needs the feedthrough.
    if jumps.any() and not system.E_boundary:
        system = replace(system, E_boundary=ParametricMatrix((len(system.outputs), inputs)))
    return _with_start_checked(system, constraints, probe)


def check_ramps(system: System, inputs: str) -> None:
    """A pressure also feels the rate of a moving wall, which is 0 only if inputs are held."""
    if inputs != "linear" or system.structure is None:
        return
    probe = system.parameters.probes(1)[-1]
    asked = dense(system.structure.multipliers.T @ system.G.at(probe))
    moving = system.G_rate or np.delete(asked, len(system.inputs), axis=1).any()
    for output in np.flatnonzero(_reads_multipliers(system, probe) & bool(moving))[:1]:
        raise InputError(
            f"{system.outputs[output]} reads a multiplier, such as a pressure, which would follow "
            'the rate of the boundary values; set time.inputs = "held"'
        )


def _reads_multipliers(system: System, probe: Array) -> Array:
    C = system.C.at(probe)
    return abs(C @ system.blocks.multipliers).sum(axis=1) > 1e-12 * abs(C).sum(axis=1)


def _with_start_checked(system: System, constraints: Constraints, probe: Array) -> System:
    """Warn if the initial mean is far from any state that the equations allow."""
    mean, differential = dense(system.initial_mean.at(probe))[:, 0], system.blocks.differential
    if system.structure is None or not mean.any():
        return system
    inputs, width = len(system.inputs), system.G.shape[1]
    forcing = np.zeros(width)
    if system.initial_forcing:
        forcing = dense(system.initial_forcing.at(probe))[:, 0]
    forcing[inputs] = 1.0
    start = constraints.state(constraints.momentum(mean, forcing), forcing)
    given, change = differential.T @ mean, differential.T @ (start - mean)
    sizes = [float(np.sqrt(each @ (system.inner_product @ each))) for each in (given, change)]
    if sizes[0] and sizes[1] <= _MOVED * sizes[0]:
        return system
    note = (
        f"The initial mean does not obey the algebraic equations, and changes by "
        f"{sizes[1] / sizes[0]:.0%} at once, as in the first step of an implicit solver: the "
        "mass matrix times the state is kept. Give a state that obeys them."
        if sizes[0]
        else "The initial mean is given only for algebraic unknowns, which follow from the others."
    )
    Notes().add("inconsistent start", note)
    return replace(system, notes=(*system.notes, note))
