"""Quadrature rules: our own, and those that dolfinx would use for a user's form."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects

from dtwin_pde.arrays import Array

_KEYS = ("quadrature_degree", "quadrature_rule", "quadrature_points", "quadrature_weights")


class Rule(NamedTuple):
    points: Array
    weights: Array
    degree: int


def reference_cell(mesh: Any, *, facets: bool) -> basix.CellType:
    cell = mesh.basix_cell()
    return basix.cell.sub_entity_type(cell, mesh.topology.dim - 1, 0) if facets else cell


def positive_rule(cell: basix.CellType, degree: int) -> Rule:
    """Return a rule without negative weights, which would spoil the definiteness of each term."""
    return named_rule(cell, positive_metadata(cell, {"quadrature_degree": degree}))


def positive_metadata(cell: basix.CellType, metadata: dict[str, Any]) -> dict[str, Any]:
    """Name another rule of the same degree, if the default one has a negative weight."""
    if "quadrature_rule" in metadata or named_rule(cell, metadata).weights.min() > 0:
        return metadata
    return metadata | {"quadrature_rule": "xiao_gimbutas"}


def named_rule(cell: basix.CellType, metadata: Mapping[str, Any]) -> Rule:
    name, degree = metadata.get("quadrature_rule", "default"), metadata.get("quadrature_degree", 0)
    if cell == basix.CellType.point:
        return Rule(np.zeros((1, 0)), np.ones(1), degree)
    if name == "custom":
        points, weights = metadata["quadrature_points"], metadata["quadrature_weights"]
        return Rule(np.asarray(points, dtype=float), np.asarray(weights, dtype=float), degree)
    if name == "vertex":
        corners = basix.geometry(cell)
        return Rule(corners, np.full(len(corners), basix.cell.volume(cell) / len(corners)), degree)
    points, weights = basix.make_quadrature(cell, degree, basix.quadrature.string_to_type(name))
    return Rule(points, weights, degree)


def by_rule(form: Any) -> Iterator[list[Any]]:
    """Group the integrals as dolfinx does: it sums those of one measure before it picks a rule."""
    groups: list[list[Any]] = []
    for whole in form.integrals():
        marks = whole.subdomain_id()
        for mark in marks if isinstance(marks, tuple) else [marks]:
            integral = whole.reconstruct(subdomain_id=mark)
            for group in groups:
                if _measure(group[0]) == _measure(integral):
                    group.append(integral)
                    break
            else:
                groups.append([integral])
    return iter(groups)


def chosen_rule(integrals: list[Any]) -> dict[str, Any]:
    """Return the metadata that fixes the rule which dolfinx picks for a group of integrals."""
    data = analyze_ufl_objects([ufl.Form(integrals)], np.float64).form_data[0].integral_data
    metadata = data[0].integrals[0].metadata() if data else {}
    return {key: metadata[key] for key in _KEYS if key in metadata}


def _measure(integral: Any) -> tuple[Any, ...]:
    metadata = {key: np.asarray(value).tolist() for key, value in integral.metadata().items()}
    tags = id(integral.subdomain_data())
    return integral.integral_type(), integral.subdomain_id(), tags, metadata
