"""Domains from files and from the built-in shapes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dolfinx import mesh as meshes
from dolfinx.io.gmsh import MeshData

from dtwin_pde import limits
from dtwin_pde.errors import InputError, about, check_count, unknown
from dtwin_pde.fem.meshes.building import build_domain
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.meshes.gmsh_file import parse_gmsh
from dtwin_pde.fem.meshes.shapes import SHAPE_KEYS, built_in
from dtwin_pde.fem.meshes.tagged import tagged_domain
from dtwin_pde.fem.meshes.xdmf_file import read_xdmf
from dtwin_pde.files import read_bytes


def load_domain(given: Any, degree: int = 1) -> Domain:
    """Read `pde.mesh`: a path, a table for a built-in shape or a file, or a dolfinx mesh.

    That may come with its tags, as `MeshData` or as (mesh, cell_tags, facet_tags[, groups]).
    A mesh that would have too many unknowns at `degree` is refused before it is built.
    """
    if isinstance(given, meshes.Mesh):
        return Domain(given)
    if isinstance(given, MeshData):
        return tagged_domain(given.mesh, given.cell_tags, given.facet_tags, given.physical_groups)
    if isinstance(given, tuple) and given and isinstance(given[0], meshes.Mesh):
        if len(given) not in (3, 4):
            raise InputError("give (mesh, cell_tags, facet_tags), with None for absent tags")
        return tagged_domain(*given)
    settings = dict(given) if isinstance(given, Mapping) else {"file": given}
    known = ("file", "refine", *(("facets",) if "file" in settings else SHAPE_KEYS))
    for key in settings.keys() - known:
        raise unknown("key", key, known)
    refine = settings.pop("refine", 0)
    check_count("refine", refine, least=0, most=20)
    refine, degree = int(refine), int(degree)  # NumPy's integers would overflow
    if "file" not in settings:
        return built_in(settings, refine, degree)
    if not all(isinstance(path, str | os.PathLike) for path in settings.values()):
        raise InputError("give a file name, or a table such as { interval = [0, 1], cells = 63 }")
    path = Path(settings["file"])
    with about(path):
        if path.suffix.lower() in (".xdmf", ".xmf"):
            listing = read_xdmf(path, Path(settings["facets"]) if "facets" in settings else None)
        elif "facets" in settings:
            raise InputError("a second file of facets is for XDMF meshes")
        else:
            listing = parse_gmsh(read_bytes(path, limits.DATA_FILE_BYTES))
        domain, doubts = build_domain(listing, degree * 2**refine)
        for _ in range(refine):
            domain = domain.refined()
    for topic, text in doubts.items():
        if topic == "periodic":  # the model may yet join the sides
            domain.doubts[topic] = f"{path.name}: {text}"
        else:
            domain.notes.add(f"mesh: {topic}", f"{path.name}: {text}")
    return domain
