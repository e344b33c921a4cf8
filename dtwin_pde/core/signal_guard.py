"""A live twin's check on the values that its signals take."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.model import Model
from dtwin_pde.errors import Notes
from dtwin_pde.systems.codes import obvious_codes


class SignalGuard:
    """With `screening`, a logger's code is let through, since the monitor will take it out."""

    def __init__(self, model: Model, notes: Notes, *, screening: bool) -> None:
        assert model.system.signals is not None
        self._signals, self._model, self._notes = model.system.signals, model, notes
        self._screening = screening
        self._allowed = b""

    def check(self, known: Array, time: float) -> None:
        """Refuse (1, d) at which the system is not defined in the step that begins now."""
        values = self._signals.at(known, time + self._model.step / 2)
        if values.tobytes() == self._allowed:
            return
        pairs = zip(values, self._signals.columns, strict=True)
        if self._screening and any(_is_code(value) for value, column in pairs if column):
            return
        self._signals.check(values[None])
        self._allowed = values.tobytes()

    def watch(self, known: Array, time: float) -> None:
        """Warn of values, as the twin uses them, that a reduced model was not built for."""
        if self._model.basis:
            middle = time + self._model.step / 2
            self._signals.note_strays(self._signals.at(known, middle)[None], self._notes)


def _is_code(value: float) -> bool:
    return any(marks[0] for _, marks in obvious_codes(np.array([value]), measured=False))
