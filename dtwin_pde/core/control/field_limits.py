"""Reading control.field_limits."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from scipy import sparse

from dtwin_pde.arrays import Matrix
from dtwin_pde.errors import check_range
from dtwin_pde.systems.field import Field

FieldLimits: TypeAlias = Sequence[float] | Mapping[str, Sequence[float]]


class Zone(NamedTuple):
    """`rows` map all values of the field to those that must lie from `low` to `high`."""

    name: str
    rows: Matrix
    low: float
    high: float


def zones_of(field: Field, given: FieldLimits) -> list[Zone]:
    check_range("control.field_limits", given)
    assert isinstance(given, Sequence)
    return [Zone("the field", sparse.csr_array(field.parts[0].nodal), *given)]
