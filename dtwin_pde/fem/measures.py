"""The cells and facets that the measures of a user's form cover."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes, first_few
from dtwin_pde.fem.meshes.domain import Domain

SYMBOLS = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_WIDTHS = {"cell": (), "exterior_facet": (2,), "interior_facet": (4,)}


def with_shared_tags(form: Any) -> Any:
    """As dolfinx does, lend the tags of one measure to those of its kind that have none."""
    tags = {
        each.integral_type(): each.subdomain_data()
        for each in reversed(form.integrals())
        if each.subdomain_data() is not None
    }
    if not tags:
        return form
    return ufl.Form(
        [
            each.reconstruct(subdomain_data=tags.get(each.integral_type()))
            if each.subdomain_data() is None
            else each
            for each in form.integrals()
        ]
    )


def check_measure(domain: Domain, integral: Any) -> None:
    kind, tags = integral.integral_type(), integral.subdomain_data()
    if kind not in SYMBOLS or _is_everywhere(integral):
        return
    symbol, wanted = SYMBOLS[kind], "cell" if kind == "cell" else "facet"
    remedy = f'{symbol} = ufl.Measure("{symbol}", domain=mesh, subdomain_data={wanted}_tags)'
    if not isinstance(tags, MeshTags | list):
        raise InputError(f"{_written(integral)} has no tags, so it covers nothing. Write {remedy}.")
    if isinstance(tags, MeshTags) and tags.dim != domain.dimension - (kind != "cell"):
        raise InputError(f"{_written(integral)} has tags of dimension {tags.dim}. Write {remedy}.")
    if (
        isinstance(tags, MeshTags)
        and tags._cpp_object.topology is not domain.mesh.topology._cpp_object
    ):
        raise InputError(f"{_written(integral)} has the tags of another mesh than the space's")


def warn_if_empty(domain: Domain, integral: Any, label: str, notes: Notes) -> None:
    kind, tags = integral.integral_type(), integral.subdomain_data()
    if kind not in SYMBOLS or _is_everywhere(integral) or not isinstance(tags, MeshTags):
        return
    if not len(places(domain, integral)):
        known = first_few([str(value) for value in np.unique(tags.values)], 10) or "none"
        hint = "" if kind == "cell" else " ds covers outer facets, and dS inner ones."
        notes.add(
            f"{label} {_written(integral)}",
            f"In {label}, {_written(integral)} covers nothing, so its term is 0. "
            f"Its tags have the values {known}.{hint}",
        )


def places(domain: Domain, integral: Any) -> Array:
    """Return the cells, or for each facet a row of cells and their sides, in dolfinx's order."""
    kind, tags = integral.integral_type(), integral.subdomain_data()
    marks, shape = integral.subdomain_id(), (-1, *_WIDTHS[kind])
    if isinstance(tags, list) and not _is_everywhere(integral):
        listed = [np.ravel(entities) for mark, entities in tags if np.isin(mark, marks)]
        return np.concatenate([np.empty(0, dtype=np.int32), *listed]).reshape(shape)
    if kind == "cell":
        entities = domain.all_cells
    elif kind == "exterior_facet":
        entities = domain.exterior
    else:
        entities = np.setdiff1d(domain.cell_facets, domain.exterior)
    if not _is_everywhere(integral):
        entities = np.intersect1d(tags.indices[np.isin(tags.values, marks)], entities)
    topology = domain.mesh.topology
    topology.create_connectivity(domain.dimension, domain.dimension - 1)
    found = fem.compute_integration_domains(
        fem.IntegralType[kind], topology, entities.astype(np.int32)
    )
    return np.reshape(found, shape)


def _is_everywhere(integral: Any) -> bool:
    return integral.subdomain_id() in ("everywhere", "otherwise")


def _written(integral: Any) -> str:
    return f"{SYMBOLS[integral.integral_type()]}({integral.subdomain_id()})"
