"""The Dirichlet conditions of dolfinx, as columns of values."""

from typing import Any

import numpy as np
from dolfinx import fem

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes, about
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.user_forms import FormReader


def is_condition(given: Any) -> bool:
    listed = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(each, fem.DirichletBC) for each in listed)


class Conditions:
    """Reads conditions, and marks their values as fixed. Those of several readings add up."""

    def __init__(self, space: Space, reader: FormReader, notes: Notes) -> None:
        self._space, self._reader, self._notes = space, reader, notes
        self._read: dict[str, tuple[Array, Array]] = {}

    def values(self, label: str, given: Any) -> Array:
        """Within one list, a later condition overrides an earlier one, as in dolfinx."""
        values, marked = np.zeros(self._space.size), np.zeros(self._space.size, dtype=bool)
        with about(label):
            for condition in given if isinstance(given, list | tuple) else [given]:
                self._check(condition)
                condition.set(values)
                marked[condition.dof_indices()[0]] = True
                self._reader.watch(condition.g, label)
            if not np.isfinite(values).all():
                raise InputError("its values are not finite")
        self._warn_of_spikes(label, values, marked)
        self._read[label] = values, marked
        self._space.fixed |= marked
        return values

    def _check(self, condition: Any) -> None:
        if not isinstance(condition, fem.DirichletBC):
            raise InputError(
                f"give conditions from fem.dirichletbc, not {type(condition).__name__}"
            )
        theirs, ours = condition.function_space, self._space.functions
        for index in theirs.component():
            ours = ours.sub(index) if index < ours.num_sub_spaces else ours
        if not (
            theirs.mesh is ours.mesh._cpp_object
            and theirs.dofmap.bs == ours.dofmap.bs
            and np.array_equal(theirs.dofmap.map(), ours.dofmap.list)
        ):
            raise InputError(
                "a condition is on another function space. For a sub-space, write "
                "fem.dirichletbc(value, dofs, space.sub(i)), and not the collapsed space."
            )

    def _warn_of_spikes(self, label: str, values: Array, marked: Array) -> None:
        for other, (earlier, theirs) in self._read.items():
            both = _sizeable(values) & _sizeable(earlier)
            if both.any() and (marked & ~theirs).any() and (theirs & ~marked).any():
                where = self._space.places[np.argmax(both), : len(self._space.domain.axes)]
                shown = (where.round(6) + 0.0).tolist()
                self._notes.add(
                    f"{other} and {label}",
                    f"The Dirichlet values of {other} and {label} add up where their boundaries "
                    f"meet, as at {shown}. Leave those nodes out of one of them.",
                )


def _sizeable(values: Array) -> Array:
    return np.abs(values) > 1e-10 * np.abs(values).max()
