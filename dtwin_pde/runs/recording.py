"""What a run keeps of its plant, of the plant without control, and of its twin."""

from contextlib import suppress

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.twin import Twin
from dtwin_pde.errors import NumericalError
from dtwin_pde.plants.simulated import SimulatedPlant
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.contents import Fields
from dtwin_pde.runs.divergence import STEADY_TOPIC
from dtwin_pde.runs.frames import comparable, frame, frame_stride, stored_frames
from dtwin_pde.runs.holding import Held, held_state
from dtwin_pde.runs.result import Rows
from dtwin_pde.runs.summary import (
    coefficient_arrays,
)
from dtwin_pde.runs.uncontrolled import Ending, Uncontrolled
from dtwin_pde.runs.verdict import OVERFLOW, Course

_STATES_KEPT = 12


class Recording:
    """`held` is the steady state from which a nonlinear plant's distance counts, if it has one."""

    def __init__(
        self, case: Case, twin: Twin, plant: SimulatedPlant, uncontrolled: Uncontrolled, total: int
    ) -> None:
        self._case, self._twin, self._plant, self._uncontrolled = case, twin, plant, uncontrolled
        field, simulated = case.system.field, self._plant.system.field
        if field and simulated and not comparable(field, simulated):
            self._twin.notes.add(
                "frames",
                "The fields are not drawn: plant.system has other sub-spaces or components than "
                "the twin's system.",
            )
        self.held: Held | None = None
        try:
            self.held = held_state(self._plant, case.control) if plant.system.nonlinear else None
        except NumericalError as error:
            if case.system.inputs:
                self._twin.notes.add(
                    STEADY_TOPIC,
                    f"At the plant's true parameters, {str(error).rstrip('.')}.",
                )
        self.samples, self.frames = Rows(), Rows()
        self._frame_every = frame_stride(twin.model, total)

    def record(self, z: Array, u: Array, norm: float, *, last: bool) -> None:
        twin, plant, free = self._twin, self._plant, self._uncontrolled
        field, due = self._case.system.field, self._plant.sample % self._frame_every == 0
        if self.held and (due or not field):  # for a field, that takes factorisations
            with suppress(NumericalError):  # past a fold, the last one is the best to go by
                self.held = held_state(plant, self._case.control, self.held)
        state = twin.field_values if field else twin.state
        with np.errstate(all="ignore"):
            self.samples.append(
                time=plant.time,
                z=z,
                u=u,
                d=plant.d,
                norm=norm,
                twin_norm=np.sqrt(state @ (field.mass @ state if field else state)),
                uncontrolled_norm=free.size(free.plant.norm),
                outputs=plant.outputs,
                twin_outputs=twin.outputs,
                uncontrolled_outputs=free.values(free.plant.outputs),
            )
            if held := self.held:
                self.samples.append(
                    deviation=held.distance(plant),
                    uncontrolled_deviation=free.size(held.distance(free.plant)),
                    steady_inputs=held.inputs,
                )
            if self._case.control.schedule:
                objective = twin.updater.learning.designer.objective
                self.samples.append(setpoint=objective.setpoint_at(plant.time, twin.model.step))
            if plant.varies:
                self.samples.append(truth=plant.truth)
            if plant.system.second_order:
                self.samples.append(
                    energy=np.fmin(plant.size, OVERFLOW) ** 2 / 2,
                    uncontrolled_energy=free.size(free.plant.size) ** 2 / 2,
                )
        if due or last:
            self._record_frame()
        if not field and len(state) == len(plant.state) <= _STATES_KEPT:
            unsteered = free.values(free.plant.state)
            self.samples.append(
                states=plant.state, twin_states=state, uncontrolled_states=unsteered
            )

    def _record_frame(self) -> None:
        plant, free = self._plant, self._uncontrolled.plant
        field, simulated = self._case.system.field, plant.system.field
        if not (field and simulated and comparable(field, simulated)):
            return
        self.frames.append(
            time=plant.time,
            plant=frame(simulated, simulated.values(plant.state, plant.acting)),
            twin=frame(field, self._twin.field_values),
        )
        if plant.system.nonlinear and free.system.field:
            values = self._uncontrolled.values(free.system.field.values(free.state, free.acting))
            self.frames.append(uncontrolled=frame(simulated, values))

    def end_early(self) -> None:
        """Keep the last field, which may not have been due."""
        if self._plant.sample % self._frame_every:
            self._record_frame()

    def fields(self) -> Fields | None:
        field, simulated = self._case.system.field, self._plant.system
        if field is None or simulated.field is None:
            return None
        alike = simulated.parameters.names == self._twin.posterior.names
        truth = self._plant.truth if alike else None
        fields = stored_frames(field, simulated.field, self.frames.arrays())
        return fields | {"coefficients": coefficient_arrays(field, self._twin.posterior, truth)}


def courses(series: dict[str, Array], ending: Ending | None) -> list[Course]:
    """Return the plant with control and without."""
    found = []
    for kind in ("", "uncontrolled_"):
        sizes, outputs = series[f"{kind}norm"], series[f"{kind}outputs"]
        if "deviation" in series:
            sizes = series[f"{kind}deviation"]
        elif "energy" in series:
            sizes = np.sqrt(2 * series[f"{kind}energy"])
        if ending and ending.kind != "blow-up":  # it need not have done badly after that
            rows = np.minimum(np.arange(len(sizes)), np.isfinite(sizes).sum() - 1)
            sizes, outputs = sizes[rows], outputs[rows]
        found.append(Course(sizes, outputs))
    return found
