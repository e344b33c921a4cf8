"""The forms in which users may write the entries of a system."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from scipy import sparse

from dtwin_pde.arrays import Array

Entry: TypeAlias = float | str
"""A number, or an expression."""

VectorLike: TypeAlias = Entry | Sequence[Entry] | Array
"""One entry for all rows, or one for each."""

_Table: TypeAlias = Entry | Sequence[Sequence[Entry]] | Array | sparse.sparray | sparse.spmatrix
MatrixLike: TypeAlias = _Table | Mapping[Entry, _Table]
"""Rows of entries, a dense or sparse array, or {entry: matrix} for the sum of the products."""

Variance: TypeAlias = VectorLike | MatrixLike

_FieldLike: TypeAlias = VectorLike | Callable[[Array], Array]
StateLike: TypeAlias = _FieldLike | Mapping[str, _FieldLike]
"""For a PDE, entries may use the coordinates, and a function takes points of shape (3, K).

A dolfinx function or a UFL expression serves too, and a mapping gives one for each sub-space.
"""

Values: TypeAlias = Mapping[str, float | Sequence[float] | Array]
"""A value for each parameter, by name."""

Point: TypeAlias = float | Sequence[float] | Array
Box: TypeAlias = Sequence[Point] | Array
"""[low, high] for each axis."""
