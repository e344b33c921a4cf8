"""What a user's forms integrate over some facets of the boundary."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as meshes

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.fem.equation import BoundaryTerms
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.user_forms import FormReader
from dtwin_pde.systems.parametric import ParametricMatrix


@dataclass(frozen=True)
class BoundaryForms:
    """`rates` are the mass and the damping, and `loads` the source and the disturbances.

    An entry that is no form has no integrals. Of a `residual`, `stiffness` is the affine part.
    """

    reader: FormReader
    rates: Sequence[Any]
    stiffness: Any
    loads: Sequence[Any]
    actuators: Mapping[str, Any]
    residual: Any = None

    def __call__(self, facets: Array) -> BoundaryTerms:
        space = self.reader.space
        if any(True for rate in self.rates for _ in restricted(space.domain, rate, facets)):
            raise InputError(
                "the mass or the damping has a term on that boundary, so its flux depends on a "
                "rate of change, which no sensor reads"
            )
        stiffness = ParametricMatrix((space.size, space.size))
        loads = [self._column(form, facets) for form in self.loads]
        for form in restricted(space.domain, self.stiffness, facets):
            if len(form.arguments()) == 1:
                loads[0] -= self.reader.read(form, 1)
                continue
            matrix, column = self.reader.read_affine(form)
            stiffness += matrix
            loads[0] -= column
        actuators = {name: self._column(form, facets) for name, form in self.actuators.items()}
        return BoundaryTerms(stiffness, ParametricMatrix.from_columns(space.size, loads), actuators)

    def check_periodic(self, notes: Notes) -> None:
        """The joined sides are inside the body, but to dolfinx they are still its boundary."""
        space = self.reader.space
        if not len(space.joins.facets):
            return
        forms = [*self.rates, self.stiffness, self.residual, *self.loads]
        if any(isinstance(f, ufl.Form) and f.integrals_by_type("interior_facet") for f in forms):
            raise InputError(
                "periodic: the forms have integrals over inner facets (dS), and dolfinx cannot "
                "take those across the joined sides"
            )
        if any(True for form in forms for _ in restricted(space.domain, form, space.joins.facets)):
            notes.add(
                "periodic",
                "A form's integral over ds includes the periodic sides, so it acts along the seam. "
                "If that is not meant, name the other sides, as in ds(1).",
            )

    def _column(self, form: Any, facets: Array) -> ParametricMatrix:
        space = self.reader.space
        columns = (self.reader.read(part, 1) for part in restricted(space.domain, form, facets))
        return sum(columns, start=ParametricMatrix((space.size, 1)))


def restricted(domain: Domain, form: Any, facets: Array) -> Iterator[Any]:
    """Yield forms that sum to a form's integrals over some outer facets."""
    integrals = form.integrals_by_type("exterior_facet") if isinstance(form, ufl.Form) else ()
    groups: dict[bytes, tuple[Any, list[Any]]] = {}
    for integral in integrals:
        shared = np.intersect1d(facets, _facets(domain, integral)).astype(np.int32)
        if len(shared):
            tags = meshes.meshtags(domain.mesh, domain.dimension - 1, shared, 1)
            tags, group = groups.setdefault(shared.tobytes(), (tags, []))
            group.append(integral.reconstruct(subdomain_id=1, subdomain_data=tags))
    return (ufl.Form(group) for _, group in groups.values())


def _facets(domain: Domain, integral: Any) -> Array:
    marks, tags = integral.subdomain_id(), integral.subdomain_data()
    if marks in ("everywhere", "otherwise"):
        return domain.exterior
    if isinstance(tags, meshes.MeshTags):
        return tags.indices[np.isin(tags.values, marks)]
    # dolfinx also takes a list of marks, each with pairs of a cell and one of its sides.
    listed = [np.ravel(pairs) for mark, pairs in tags or () if np.isin(mark, marks)]
    cells, sides = np.concatenate([np.empty(0, dtype=int), *listed]).reshape(-1, 2).T
    return domain.cell_facets[cells, sides]
