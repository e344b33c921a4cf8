"""Domains from the contents of Gmsh files."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from dolfinx.io import gmsh as gmsh_io

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.meshes.gmsh_file import QUADRILATERAL, TRIANGLE, Block, GmshFile


def gmsh_domain(file: GmshFile) -> Domain:
    blocks = [block for block in file.blocks if len(block.nodes)]
    dimension = max((block.element.dimension for block in blocks), default=0)
    if dimension == 0:
        raise InputError("the mesh has no cells; mesh the geometry before saving it")
    cells = _of_one_kind([block for block in blocks if block.element.dimension == dimension])
    facets = [block for block in blocks if block.element.dimension == dimension - 1]
    mesh, used = _mesh(file, cells)
    domain, node_tags = Domain(mesh), used[mesh.geometry.input_global_indices]
    _add_groups(domain, "region", cells, node_tags, file.names)
    _add_groups(domain, "boundary", facets, node_tags, file.names)
    return domain


def _of_one_kind(blocks: list[Block]) -> list[Block]:
    """Split straight quadrilaterals among triangles in two; dolfinx takes no mixed mesh."""
    kinds = {block.element for block in blocks}
    if len(kinds) == 1:
        return blocks
    if kinds != {TRIANGLE, QUADRILATERAL}:
        raise InputError(
            "the mesh mixes kinds of cells; mesh it again with one kind, for instance with "
            "Mesh.RecombineAll = 0 and no Recombine in the script"
        )
    halves = {TRIANGLE: [0, 1, 2], QUADRILATERAL: [0, 1, 2, 0, 2, 3]}
    return [
        Block(TRIANGLE, nodes[:, halves[kind]].reshape(-1, 3), tags) for kind, nodes, tags in blocks
    ]


def _mesh(file: GmshFile, blocks: list[Block]) -> tuple[Any, Array]:
    """Return the mesh, and the file's tag of each node that it was given."""
    kind, listed = blocks[0].element, np.concatenate([block.nodes for block in blocks])
    # Format 2.2 lists a cell once for each group that it is in.
    _, first = np.unique(np.sort(listed[:, : kind.vertices]), axis=0, return_index=True)
    used, cells = np.unique(listed[np.sort(first)], return_inverse=True)
    if not np.isin(used, file.node_tags).all() or not np.isfinite(file.points).all():
        raise InputError("a node of a cell is absent or not finite; the file is damaged")
    order = np.argsort(file.node_tags)
    points = file.points[order[np.searchsorted(file.node_tags, used, sorter=order)]]
    extents = np.ptp(points, axis=0)
    flat = np.all(extents[kind.dimension :] <= 1e-12 * extents.max())
    points = np.ascontiguousarray(points[:, : kind.dimension] if flat else points)

    spacing = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", kind.shape, kind.degree, spacing, shape=points.shape[1:])
    permutation = gmsh_io.cell_perm_array(meshes.to_type(kind.shape), kind.nodes)
    cells = np.ascontiguousarray(cells.reshape(len(first), -1)[:, permutation])
    return meshes.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points), used


def _add_groups(
    domain: Domain,
    kind: str,
    blocks: list[Block],
    node_tags: Array,
    names: dict[tuple[int, int], str],
) -> None:
    """Find the file's elements among the mesh's entities, by their vertices."""
    blocks = [block for block in blocks if block.groups]
    if not blocks:
        return
    dimension, vertices = blocks[0].element.dimension, blocks[0].element.vertices
    count = domain.mesh.topology.index_map(dimension).size_local
    own = meshes.entities_to_geometry(domain.mesh, dimension, np.arange(count, dtype=np.int32))
    lists = [node_tags[own], *(block.nodes for block in blocks)]
    corners = np.ascontiguousarray(
        np.sort(np.concatenate([nodes[:, :vertices] for nodes in lists]))
    )
    keys = corners.view(np.dtype((np.void, corners.itemsize * vertices))).ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    _, *found = np.split(first[inverse], np.cumsum([len(nodes) for nodes in lists[:-1]]))

    groups = domain.cell_groups if kind == "region" else domain.facet_groups
    for block, entities in zip(blocks, found, strict=True):
        for tag in block.groups:
            name = domain.numbers[kind, str(tag)] = names.get((dimension, tag), str(tag))
            if np.any(entities >= count):
                raise InputError(f"the group {name!r} has elements that are no side of any cell")
            groups[name] = np.union1d(groups.get(name, entities), entities).astype(np.int32)
