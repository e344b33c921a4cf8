"""Domains from files and from the built-in shapes."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshes

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about, check_count, check_number, unknown
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.meshes.gmsh_file import parse_gmsh
from dtwin_pde.fem.meshes.gmsh_mesh import gmsh_domain
from dtwin_pde.fem.meshes.xdmf_mesh import xdmf_domain
from dtwin_pde.files import read_bytes

_SHAPES = {"interval": 1, "rectangle": 2, "box": 3}
_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def load_domain(given: Any) -> Domain:
    """Read `pde.mesh`: a path, a table for a built-in shape or a file, or a dolfinx mesh."""
    if isinstance(given, meshes.Mesh):
        return Domain(given)
    settings = dict(given) if isinstance(given, Mapping) else {"file": given}
    known = ("file", "refine", *(("facets",) if "file" in settings else (*_SHAPES, "cells")))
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
            domain = xdmf_domain([path, *([Path(settings["facets"])] if len(settings) > 1 else [])])
        elif "facets" in settings:
            raise InputError("a second file of facets is for XDMF meshes")
        else:
            domain = gmsh_domain(parse_gmsh(read_bytes(path, limits.DATA_FILE_BYTES)))
        for _ in range(refine):
            domain = domain.refined()
    return domain


def read_ranges(key: str, given: Any, dimension: int) -> Array:
    """Read [[low, high], ...], with one pair for each axis, as shape (dimension, 2)."""
    pairs = np.array(given, dtype=object)
    if np.atleast_2d(pairs).shape != (dimension, 2):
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
