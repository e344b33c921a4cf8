"""The sensors that a placement may choose from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.core.filters.model import Model
from dtwin_pde.errors import InputError, Notes, about, unknown
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.log import table
from dtwin_pde.systems.parametric import dense

MOST_CANDIDATES = 4000


@dataclass(frozen=True)
class Candidates:
    """Points of a mesh with the rows that read the small state there, or outputs of a system."""

    points: Array | None
    rows: Array | None
    outputs: list[int]

    def __len__(self) -> int:
        return len(self.outputs) if self.points is None else len(self.points)


def find_candidates(
    model: Model,
    among: Any,
    installed: Sequence[int],
    component: int,
    subspace: str | int | None = None,
) -> Candidates:
    """`among` is None for all, a region or boundary, or a list of points or outputs."""
    system, field = model.system, model.system.field
    if field is None:
        if component or subspace is not None:
            raise InputError("component and subspace are for a PDE; list outputs with among")
        listed = system.outputs if among is None else [among] if isinstance(among, str) else among
        return Candidates(
            None, None, [k for k in output_indices(system.outputs, listed) if k not in installed]
        )
    component = field.component(subspace, component)
    if among is None or isinstance(among, str):
        if among is not None and among not in field.region_nodes:
            raise unknown("region or boundary", among, field.region_nodes)
        points, readings = _across(field, among, component)
    else:
        given = table("candidates", among, ("x", "y", "z")[: field.dimension], None)
        if len(given) > MOST_CANDIDATES:
            raise InputError(f"the limit is {MOST_CANDIDATES:,} listed candidates")
        with about("candidates"):
            readings = field.probe(given, component) @ field.spread
        points = np.pad(given, ((0, 0), (0, 3 - field.dimension)))

    def rows(lifting: Matrix) -> Array:
        return dense(readings @ sparse.eye_array(len(field.free), system.states) @ lifting)

    usual = rows(model.lifting)
    if not system.is_ode:
        change = rows(model.lifting_at(system.parameters.probes(1)[-1])) - usual
        if np.abs(change).max(initial=0.0) > 1e-6 * np.abs(usual).max(initial=0.0):
            Notes().add(
                "algebraic",
                "The candidates read an algebraic unknown. The placement counts only what they "
                "tell of the state, and not how the parameters tie them to it.",
            )
    return Candidates(points, usual, [])


def _across(field: Field, region: str | None, component: int) -> tuple[Array, Matrix]:
    """Return points all over a region, and the rows that read the free values there."""
    first, part = field.parts[0], next(p for p in field.parts if component in p.components)
    drawn = part if region is None else first  # regions list the first part's nodes
    nodes = np.arange(len(drawn.points)) if region is None else field.region_nodes[region]
    cells = drawn.cells.reshape(len(drawn.cell_types), -1)[:, 1:]
    if drawn is part and cells.size > len(part.points):
        nodes = np.unique(nodes)
        own = nodes * len(part.components) + component - part.components.start
        points, readings = part.points[nodes], sparse.csr_array(part.nodal[own] @ field.spread)
    else:
        inside = np.isin(cells, nodes).all(axis=1)
        if cells.size == len(drawn.points) and cells[inside].size == len(nodes):
            points = drawn.points[cells[inside]].mean(axis=1)  # the nodes lie on the field's jumps
        else:
            points = np.unique(drawn.points[nodes].round(12), axis=0)
        points = points[_thinned(points)]
        readings = sparse.csr_array(
            field.probe(points[:, : field.dimension], component) @ field.spread
        )
    free = np.flatnonzero(abs(readings).sum(axis=1) > 0)
    kept = free[_thinned(points[free])]
    return points[kept], readings[kept]


def output_indices(outputs: tuple[str, ...], names: Sequence[str]) -> list[int]:
    for name in names:
        if name not in outputs:
            raise unknown("output", name, outputs)
    return [outputs.index(name) for name in dict.fromkeys(names)]


def _thinned(points: Array) -> Array:
    """Keep all points, or on a large mesh an even spread: each the farthest from those before."""
    if len(points) <= MOST_CANDIDATES:
        return np.arange(len(points))
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < MOST_CANDIDATES:
        distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(np.argmax(distances)))
    return np.sort(chosen)
