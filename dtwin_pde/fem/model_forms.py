"""The arguments of `form_system`, read one by one and remembered by their labels."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dtwin_pde.errors import InputError, Notes, about
from dtwin_pde.fem.boundary_forms import BoundaryForms
from dtwin_pde.fem.conditions import Conditions, is_condition
from dtwin_pde.fem.devices import as_column
from dtwin_pde.fem.dirichlet import Prescribed
from dtwin_pde.fem.equation import WeakTerm
from dtwin_pde.fem.form_errors import explaining_ufl
from dtwin_pde.fem.geometry import CARTESIAN
from dtwin_pde.fem.residual import Residual
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.user_forms import FormReader
from dtwin_pde.fem.weighted_measure import check_unweighted, weighted
from dtwin_pde.systems.devices import Actuator, Device, Sensor
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix


class ModelForms:
    def __init__(self, space: Space, parameters: Parameters, notes: Notes) -> None:
        self._space, self._notes = space, notes
        self.reader = FormReader(space, parameters, notes)
        self._conditions = Conditions(space, self.reader, notes)
        self._forms: dict[str, Any] = {}

    def read(self, label: str, given: Any, rank: int, *, reads: bool = False) -> ParametricMatrix:
        """`reads` marks a sensor, which may be written in the trial function."""
        if _is_absent(given):
            return ParametricMatrix((self._space.size, self._space.size if rank == 2 else 1))
        with about(label):
            form = self._form(label, given)
            matrix = self.reader.read(form, rank, label=label)
        if not reads and _has_only_trial(form):
            self._notes.add(
                label,
                f"The form of {label} has the trial function, and is read as if that were the test "
                "function. A term that grows with the state belongs in the stiffness.",
            )
        return matrix

    def read_affine(self, stiffness: Any) -> tuple[ParametricMatrix, ParametricMatrix]:
        if _is_absent(stiffness):
            return self.read("stiffness", None, 2), self.read("stiffness", None, 1)
        with about("stiffness"):
            form = self._form("stiffness", stiffness)
            return self.reader.read_affine(form, label="stiffness", needs_trial=True)

    def read_residual(
        self, residual: Residual
    ) -> tuple[ParametricMatrix, ParametricMatrix, list[WeakTerm]]:
        """Return what `read_affine` does for its affine part, and the nonlinear loads."""
        with about("residual"):
            affine, nonlinear = residual.split(self._form("residual", residual.form))
            self._forms["stiffness"] = affine
            return *self.reader.read_affine(affine, label="residual"), nonlinear

    def values(self, label: str, conditions: Any) -> ParametricMatrix:
        """Return the column of some Dirichlet conditions, whose values are fixed from now on."""
        return as_column(self._conditions.values(label, conditions))

    def devices(self, kind: type[Actuator] | type[Sensor], given: Any) -> Iterator[Any]:
        key = kind.__name__.lower()
        if not isinstance(given, Mapping):
            listed = list(given) if isinstance(given, Iterable) else [None]
            if not all(isinstance(device, kind) for device in listed):
                raise InputError(
                    f"{key}s: give a mapping from names to forms, or a list of {kind.__name__}"
                )
            yield from listed
            return
        for name, entry in given.items():
            label = f"{key} {name!r}"
            if isinstance(entry, kind):
                yield replace(entry, name=name)
            elif isinstance(entry, Device):
                raise InputError(f"{label}: give a form or a device of the class {kind.__name__}")
            elif kind is Actuator and is_condition(entry):
                yield Prescribed(name, self.values(label, entry))
            else:
                yield name, self.read(label, entry, 1, reads=kind is Sensor)

    def check_unweighted(self, mass: Any, stiffness: Any, *, geometry: bool = False) -> None:
        with about("mass"):
            mass = self.reader.form(mass)
        with about("stiffness"):
            stiffness = self.reader.form(stiffness)
        with explaining_ufl():
            check_unweighted(mass, stiffness, self._notes, geometry=geometry)

    def watch(self, label: str, given: Any) -> None:
        """Watch the Functions and Constants in a field that is no form."""
        for entry in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(entry, ufl.core.expr.Expr):
                for thing in (*extract_coefficients(entry), *extract_constants(entry)):
                    self.reader.watch(thing, label)

    def carried_tags(self) -> list[Any]:
        carried = [each.subdomain_data() for f in self._forms.values() for each in f.integrals()]
        return list({id(tags): tags for tags in carried}.values())

    def on_the_boundary(self, disturbances: Iterable[str], inputs: Iterable[str]) -> BoundaryForms:
        find = self._forms.get
        return BoundaryForms(
            self.reader,
            [find("mass"), find("damping")],
            find("stiffness"),
            [find("source"), *(find(f"disturbance {name!r}") for name in disturbances)],
            {name: find(f"actuator {name!r}") for name in inputs},
            find("residual"),
        )

    def _form(self, label: str, given: Any) -> Any:
        form = self.reader.form(given)
        if self._space.geometry != CARTESIAN:
            form = weighted(form, self._space.weight)
        if isinstance(form, ufl.Form):
            self._forms[label] = form
        return form


def _has_only_trial(form: Any) -> bool:
    return isinstance(form, ufl.Form) and [each.number() for each in form.arguments()] == [1]


def _is_absent(given: Any) -> bool:
    return given is None or (isinstance(given, int | float) and given == 0)
