"""The limits on outputs and on the field, one side at a time."""

import math
from dataclasses import dataclass

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.core.control.field_limits import zones_of
from dtwin_pde.core.control.settings import Control
from dtwin_pde.errors import InputError, about, unknown
from dtwin_pde.systems.system import System


@dataclass(frozen=True, eq=False)
class Bound:
    """sign · value ≤ sign · limit, for one `output`, or for all that `rows` read of the field.

    Attributes:
        subject: the output, or the part of the field.
        sign: 1 for an upper limit, and -1 for a lower one.
    """

    subject: str
    sign: int
    limit: float
    output: int | None = None
    rows: Matrix | None = None

    def __str__(self) -> str:
        return f"{self.subject} {'≤' if self.sign > 0 else '≥'} {self.limit:g}"

    def extreme(self, outputs: Array, field_values: Array | None) -> float:
        """Return the value that is nearest to the limit, or furthest beyond it."""
        if self.rows is None:
            return float(outputs[self.output])
        return self.sign * float((self.sign * (self.rows @ field_values)).max())


def bounds_of(system: System, control: Control) -> tuple[Bound, ...]:
    """Return those on outputs first. An infinite limit is none."""
    found = []
    for name, (low, high) in control.output_limits.items():
        if name not in system.outputs:
            with about("control.output_limits"):
                raise unknown("output", name, system.outputs)
        output = system.outputs.index(name)
        found += [Bound(name, -1, low, output), Bound(name, 1, high, output)]
    if control.field_limits is not None:
        if system.field is None:
            raise InputError(
                "control.field_limits is for a PDE; to limit a state of an ODE, make it an output "
                "and use control.output_limits"
            )
        for name, rows, low, high in zones_of(system.field, control.field_limits):
            found += [Bound(name, -1, low, rows=rows), Bound(name, 1, high, rows=rows)]
    return tuple(bound for bound in found if math.isfinite(bound.limit))
