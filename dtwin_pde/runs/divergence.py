"""The likely cause of a run that diverged."""

from collections.abc import Sequence

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.spill_over import spill_over_at
from dtwin_pde.core.twin import Twin
from dtwin_pde.runs.case import Case
from dtwin_pde.systems.log import Log

_FAILURES = ("sensor", "actuator")
_FEW_UPDATES = 4
STEADY_TOPIC = "steady state of the plant"


def likely_cause(case: Case, twin: Twin, log: Log, updates: int, stabilizing: float) -> str:
    system, limits = case.system, case.control.limits
    late = log.u[len(log) // 2 :]
    saturated = [
        name
        for name, values in zip(system.inputs, late.T, strict=True)
        if name in limits and _at_limit(values, limits[name]).mean() > 0.5
    ]
    if not system.inputs:
        return "The system has no inputs, so nothing acts on it."
    if failed := [alarm for alarm in twin.alarms if alarm.kind in _FAILURES]:
        return " ".join(map(str, failed[:3]))
    if STEADY_TOPIC in twin.notes:
        return twin.notes[STEADY_TOPIC]
    if not system.nonlinear and (spills := spill_over_at(twin.model, case.control, twin.estimate)):
        return spills
    if saturated:
        return f"{', '.join(saturated)} stayed at the limit: widen control.limits."
    if "gain" in twin.notes and not stabilizing > 0.5:
        return "No stabilising gain was found: `dtwin check` names the mode at fault."
    far = ""
    if system.nonlinear:
        far = (
            "The gain holds only near the steady state: start nearer to it, or lower "
            "control.input_weight. "
        )
    if updates < _FEW_UPDATES:
        return f"{far}The parameters were hardly updated: lower time.update_every."
    return (
        f"{far}Check that the prior covers the truth, that time.step resolves the growth, and "
        "what `dtwin check` reports."
    )


def _at_limit(values: Array, ends: Sequence[float]) -> Array:
    """A plan meets a limit only to the accuracy of its solver."""
    return np.isclose(values[:, None], ends, rtol=0, atol=1e-6 * abs(values).max()).any(axis=1)
