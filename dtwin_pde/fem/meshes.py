"""Domains from files and from the built-in shapes."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import io
from dolfinx import mesh as meshes
from dolfinx.io import gmsh as gmsh_io

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about, check_count, check_number, unknown
from dtwin_pde.fem.domain import Domain
from dtwin_pde.fem.gmsh_file import ELEMENTS, GmshFile, parse_gmsh
from dtwin_pde.files import read_bytes

_SHAPES = {"interval": 1, "rectangle": 2, "box": 3}
_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
_VERTICES = {
    "point": 1,
    "interval": 2,
    "triangle": 3,
    "quadrilateral": 4,
    "tetrahedron": 4,
    "hexahedron": 8,
}


def load_domain(given: Any) -> Domain:
    """Read `pde.mesh`: a path, a table for a built-in shape or a file, or a dolfinx mesh."""
    if isinstance(given, meshes.Mesh):
        return Domain(given)
    settings = dict(given) if isinstance(given, Mapping) else {"file": given}
    known = (
        ("file", "facets", "refine")
        if "file" in settings
        else (*_SHAPES, "cells", "refine", "file")
    )
    for key in settings.keys() - known:
        raise unknown("key", key, known)
    refine = settings.pop("refine", 0)
    check_count("refine", refine, least=0, most=20)
    if "file" not in settings:
        return _built_in(settings, refine)
    if not all(isinstance(path, str | os.PathLike) for path in settings.values()):
        raise InputError("give a file name, or a table such as { interval = [0, 1], cells = 63 }")
    path = Path(settings["file"])
    with about(path):
        if path.suffix.lower() in (".xdmf", ".xmf"):
            domain = _from_xdmf(
                [Path(settings[key]) for key in ("file", "facets") if key in settings]
            )
        elif "facets" in settings:
            raise InputError("a second file of facets is for XDMF meshes")
        else:
            domain = _from_gmsh(parse_gmsh(read_bytes(path, limits.DATA_FILE_BYTES)))
        for _ in range(refine):
            domain = domain.refined()
    return domain


def read_ranges(key: str, given: Any, dimension: int) -> Array:
    """Read [[low, high], ...], with one pair for each axis, as shape (dimension, 2)."""
    pairs = np.array(given, dtype=object)
    if pairs.shape not in ((dimension, 2), (2,) * (dimension == 1)) or not pairs.ndim:
        raise InputError(f"{key} must be [low, high] for each axis, such as {[[0, 1]] * dimension}")
    for value in pairs.flat:
        check_number(key, value)
    ranges = pairs.astype(float).reshape(dimension, 2)
    if np.any(ranges[:, 0] >= ranges[:, 1]):
        raise InputError(f"{key} is empty: in each [low, high], low must be below high")
    return ranges


def _built_in(settings: dict[str, Any], refine: int) -> Domain:
    shapes = [shape for shape in _SHAPES if shape in settings]
    if len(shapes) != 1 or "cells" not in settings:
        raise InputError("give `cells` and one of interval, rectangle and box")
    dimension = _SHAPES[shapes[0]]
    ranges, cells = read_ranges(shapes[0], settings[shapes[0]], dimension), settings["cells"]
    counts = list(cells) if isinstance(cells, list | tuple) else [cells] * dimension
    if len(counts) != dimension:
        raise InputError(f"cells must be one number, or {dimension}")
    for count in counts:
        check_count("cells", count)
    counts = [int(count) * 2**refine for count in counts]
    check_count("the number of nodes", math.prod(count + 1 for count in counts), most=limits.STATES)
    if dimension == 1:
        mesh = meshes.create_unit_interval(MPI.COMM_SELF, *counts)
    else:
        create = meshes.create_unit_square if dimension == 2 else meshes.create_unit_cube
        mesh = create(MPI.COMM_SELF, *counts)
    domain = Domain(mesh, faceted=False)
    centres = meshes.compute_midpoints(mesh, dimension - 1, domain.exterior)
    for axis in range(dimension):
        for end, name in enumerate(_SIDES[axis]):
            domain.facet_groups[name] = domain.exterior[np.abs(centres[:, axis] - end) < 1e-10]
    x = mesh.geometry.x[:, :dimension]
    x[:] = (1 - x) * ranges[:, 0] + x * ranges[:, 1]
    return domain


def _from_gmsh(file: GmshFile) -> Domain:
    blocks = [block for block in file.blocks if len(block[1])]
    dimension = max((ELEMENTS[code][1] for code, _, _ in blocks), default=0)
    if dimension == 0:
        raise InputError("the mesh has no cells; mesh the geometry before saving it")
    top = [block for block in blocks if ELEMENTS[block[0]][1] == dimension]
    if {code for code, _, _ in top} == {2, 3}:
        halves = [[0, 1, 2], [0, 2, 3]]
        top = [
            (2, nodes[:, halves].reshape(-1, 3) if code == 3 else nodes, tags)
            for code, nodes, tags in top
        ]
    if len({code for code, _, _ in top}) > 1:
        raise InputError(
            "the mesh mixes kinds of cells; mesh it again with one kind, for instance with "
            "Mesh.RecombineAll = 0 and no Recombine in the script"
        )
    shape, _, degree, _ = ELEMENTS[top[0][0]]
    listed = np.concatenate([nodes for _, nodes, _ in top])
    # Format 2.2 lists a cell once for each group that it is in.
    _, first = np.unique(np.sort(listed[:, : _VERTICES[shape]]), axis=0, return_index=True)
    used, cells = np.unique(listed[np.sort(first)], return_inverse=True)
    if not np.isin(used, file.node_tags).all() or not np.isfinite(file.points).all():
        raise InputError(
            "a cell refers to a node that is absent or not finite; the file is damaged"
        )
    order = np.argsort(file.node_tags)
    points = file.points[order[np.searchsorted(file.node_tags, used, sorter=order)]]
    extents = np.ptp(points, axis=0)
    width = dimension if np.all(extents[dimension:] <= 1e-12 * extents.max()) else 3
    element = ufl.Mesh(
        basix.ufl.element(
            "Lagrange", shape, degree, basix.LagrangeVariant.equispaced, shape=(width,)
        )
    )
    permutation = gmsh_io.cell_perm_array(meshes.to_type(shape), listed.shape[1])
    cells = np.ascontiguousarray(cells.reshape(len(first), -1)[:, permutation])
    domain = Domain(meshes.create_mesh(MPI.COMM_SELF, cells, element, points[:, :width].copy()))

    node_tags = used[domain.mesh.geometry.input_global_indices]
    facets = [block for block in blocks if ELEMENTS[block[0]][1] == dimension - 1]
    _add_groups(domain, "region", top, node_tags, file.names)
    _add_groups(domain, "boundary", facets, node_tags, file.names)
    return domain


def _add_groups(
    domain: Domain,
    kind: str,
    blocks: list[tuple[int, Array, tuple[int, ...]]],
    node_tags: Array,
    names: dict[tuple[int, int], str],
) -> None:
    """Find the file's elements among the mesh's entities, by their vertices."""
    blocks = [block for block in blocks if block[2]]
    if not blocks:
        return
    dimension = domain.dimension - (kind == "boundary")
    count, vertices = (
        domain.mesh.topology.index_map(dimension).size_local,
        _VERTICES[ELEMENTS[blocks[0][0]][0]],
    )
    entities = np.arange(count, dtype=np.int32) if kind == "boundary" else domain.all_cells
    own = node_tags[meshes.entities_to_geometry(domain.mesh, dimension, entities)]
    corners = np.sort(
        np.concatenate([nodes[:, :vertices] for nodes in (own, *(b[1] for b in blocks))])
    )
    rows = np.ascontiguousarray(corners).view(np.dtype((np.void, corners.itemsize * vertices)))
    _, first, inverse = np.unique(rows.ravel(), return_index=True, return_inverse=True)
    found = np.split(first[inverse[count:]], np.cumsum([len(block[1]) for block in blocks])[:-1])
    groups = domain.cell_groups if kind == "region" else domain.facet_groups
    for (_, _, tags), matches in zip(blocks, found, strict=True):
        for tag in tags:
            name = domain.numbers[kind, str(tag)] = names.get((dimension, tag), str(tag))
            if np.any(matches >= count):
                raise InputError(f"the group {name!r} has elements that are no side of any cell")
            groups[name] = np.union1d(groups.get(name, matches), matches).astype(np.int32)


def _from_xdmf(paths: list[Path]) -> Domain:
    """The first grid is the mesh; each attribute on cells or facets is a set of numbered groups."""
    domain = None
    for path in paths:
        try:
            tree = ElementTree.fromstring(read_bytes(path, limits.DATA_FILE_BYTES))
        except ElementTree.ParseError as error:
            raise InputError(f"the XML is truncated or damaged: {error}") from None
        grids = [grid for grid in tree.iterfind("Domain/Grid") if grid.find("Topology") is not None]
        if not grids:
            raise InputError("the file holds no mesh")
        stores = {
            (item.text or "").strip().rsplit(":", 1)[0]
            for item in tree.iterfind(".//DataItem[@Format='HDF']")
        }
        for store in stores:
            if not (path.parent / store).is_file():
                raise InputError(f"its data file {store} is missing")
        encoding = io.XDMFFile.Encoding.HDF5 if stores else io.XDMFFile.Encoding.ASCII
        try:
            with io.XDMFFile(MPI.COMM_SELF, path, "r", encoding) as file:
                domain = domain or Domain(file.read_mesh(name=grids[0].get("Name", "")))
                for grid in grids:
                    for attribute in grid.iterfind("Attribute[@Center='Cell']"):
                        tags = file.read_meshtags(
                            domain.mesh, grid.get("Name"), attribute.get("Name")
                        )
                        _add_tags(domain, tags)
        except RuntimeError as error:
            raise InputError(f"dolfinx cannot read it; it may be truncated ({error})") from None
    assert domain is not None
    return domain


def _add_tags(domain: Domain, tags: Any) -> None:
    by_dimension = {domain.dimension: domain.cell_groups, domain.dimension - 1: domain.facet_groups}
    if tags.dim in by_dimension:
        for value in np.unique(tags.values):
            by_dimension[tags.dim].setdefault(str(value), np.array(tags.find(value)))
