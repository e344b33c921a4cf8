"""Periodic boundaries: which values of a space repeat which others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import mesh as meshes
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about
from dtwin_pde.fem.basis import Basis
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.meshes.locator import Locator

_MISMATCH = 1e-6  # of the size of a cell; mesh files round their coordinates
_STRAY_WEIGHT = 1e-4


@dataclass(frozen=True)
class Joins:
    """Value i equals signs[i] times value leaders[i], which is the first of those joined to it.

    `shifts` has the translation of each pair of sides as a row, and `facets` are all their facets.
    """

    leaders: Array
    signs: Array
    shifts: Array
    facets: Array

    @classmethod
    def none(cls, size: int) -> "Joins":
        return cls(np.arange(size), np.ones(size), np.empty((0, 3)), np.empty(0, dtype=np.int32))


def joins(domain: Domain, bases: Sequence[Basis], pairs: Any) -> Joins:
    listed = isinstance(pairs, list | tuple)
    if not listed or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError('give pairs of boundaries, such as [["left", "right"]]')
    size = bases[0].size
    if not pairs:
        return Joins.none(size)
    links, shifts, facets = [], [], list[Array]()
    for first, second in pairs:
        with about(f"{first!r} and {second!r}"):
            sides = domain.facets(first), domain.facets(second)
            shifts.append(_translation(domain, *sides))
            joinable = [basis for basis in bases if len(basis.on_facets(sides[1]))]
            if not joinable:
                raise InputError(
                    "a discontinuous element has no values on the boundary to join: its cells "
                    "meet only in integrals over inner facets. Use a continuous element."
                )
            links += [_links(basis, *sides, shifts[-1]) for basis in joinable]
            facets += sides
    leaders, signs = _classes(size, *map(np.concatenate, zip(*links, strict=True)))
    return Joins(leaders, signs, np.array(shifts), np.unique(np.concatenate(facets)))


def _translation(domain: Domain, first: Array, second: Array) -> Array:
    """Return the shift that takes the first side to the second, facet by facet."""
    if np.isin(first, second).any():
        raise InputError("they share facets; give two opposite sides")
    remedy = "Mesh both sides alike, in Gmsh with Periodic Curve or Periodic Surface."
    if len(first) != len(second):
        raise InputError(f"they have {len(first)} and {len(second)} facets. {remedy}")
    nodes = [
        domain.mesh.geometry.x[meshes.entities_to_geometry(domain.mesh, domain.dimension - 1, side)]
        for side in (first, second)
    ]
    middles = [each.mean(axis=1) for each in nodes]
    shift = middles[1].mean(axis=0) - middles[0].mean(axis=0)
    partners = KDTree(middles[0] + shift).query(middles[1])[1]
    gaps = np.linalg.norm(nodes[1][:, :, None] - nodes[0][partners][:, None] - shift, axis=3)
    sizes = np.linalg.norm(np.ptp(domain.cell_nodes[domain.cells_of(second)], axis=1), axis=1)
    misses = gaps.min(axis=2).max(axis=1) / sizes
    if misses.max() > _MISMATCH:
        where = middles[1][np.argmax(misses), : len(domain.axes)].round(6).tolist()
        raise InputError(
            f"no translation takes the facets of one to those of the other, as at {where}. {remedy}"
        )
    return shift


def _links(basis: Basis, first: Array, second: Array, shift: Array) -> tuple[Array, Array, Array]:
    """Return the values on the second side, their partners on the first, and the signs between.

    Each unknown is applied to the field of the other side, so its kind need not be known.
    """
    domain, samples, repeated = basis.domain, basis.samples, basis.on_facets(second)
    functionals = [matrix[repeated] for matrix in samples.matrices]
    used = np.unique(np.concatenate([matrix.indices for matrix in functionals]))
    locator = Locator(domain, np.unique(domain.cells_of(first)))
    cells, reference, _ = locator.locate((samples.points[used] - shift)[:, : len(domain.axes)])
    relation = sparse.csr_array((len(repeated), basis.size))
    for matrix, component in zip(functionals, basis.components, strict=True):
        relation += matrix[:, used] @ basis.rows(cells, reference, component)
    entries = relation.tocoo()
    kept = np.abs(entries.data) > _STRAY_WEIGHT
    rows, weights = entries.row[kept], entries.data[kept]
    single = np.array_equal(rows, np.arange(len(repeated)))
    if not single or np.abs(np.abs(weights) - 1).max() > _STRAY_WEIGHT:
        raise InputError(
            f"the unknowns of the element {basis.functions.ufl_element()} on one side are "
            "mixtures of those on the other, and cannot be joined; use its lowest degree"
        )
    return repeated, entries.col[kept], np.sign(weights)


def _classes(size: int, repeated: Array, partners: Array, signs: Array) -> tuple[Array, Array]:
    """Follow the links through corners, in a graph with a node for each value and its negative."""
    flipped = size * (signs < 0)
    ends = (
        np.append(repeated, repeated + size),
        np.append(partners + flipped, partners + size - flipped),
    )
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(2 * size, 2 * size))
    plus, minus = connected_components(graph, directed=False)[1].reshape(2, size)
    _, firsts, index = np.unique(np.minimum(plus, minus), return_index=True, return_inverse=True)
    leaders = firsts[index]
    return leaders, np.where(plus == plus[leaders], 1.0, -1.0)
