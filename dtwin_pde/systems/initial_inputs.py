"""The inputs before the first sample, where the initial field tells them by its boundary values."""

from dataclasses import replace

import numpy as np

from dtwin_pde.errors import Notes
from dtwin_pde.systems.beliefs import Initial
from dtwin_pde.systems.system import System

_PROBES = 8
_UNFELT = 0.1  # noise standard deviations
_ROUND_OFF = 1e-9


def with_initial_inputs(system: System, initial: Initial) -> System:
    """A wall that starts at 20 was not at 0 until then, as other inputs are taken to be."""
    field, inputs = system.field, len(system.inputs)
    if field is None or not inputs or not len(field.boundary_motion.rows):
        return system
    probes = system.parameters.probes(_PROBES)
    fitted = field.forcing(initial.mean, system.parameters).batch(probes)[:, :inputs, 0]
    if not fitted.any():
        return system
    drive = np.zeros(system.G.shape[1]) if system.initial_drive is None else system.initial_drive
    system = replace(system, initial_drive=np.concatenate([fitted[0], [1], drive[inputs + 1 :]]))

    spreads = np.ptp(fitted, axis=0)
    felt = np.zeros(inputs, dtype=bool)
    if system.E_boundary:
        noise = np.sqrt(system.measurement_covariance.at(probes[0]).diagonal())
        shifts = abs(system.E_boundary.at(probes[0]).toarray()) * spreads
        felt |= (shifts > _UNFELT * noise[:, None]).any(axis=0)
    if system.delays:
        felt |= system.delays.at(probes[0]).toarray()[:, 0] * spreads > _ROUND_OFF * abs(fitted[0])
    if not felt.any():
        return system
    name, value = system.inputs[np.argmax(felt)], fitted[0, np.argmax(felt)]
    note = (
        f"By initial.mean, the value of {name} before the first sample depends on the parameters, "
        f"but the first readings take it as {value:.4g}, as at the prior's median. State it in "
        "initial.inputs, or leave those readings out."
    )
    Notes().add("initial inputs", note)
    return replace(system, notes=(*system.notes, note))
