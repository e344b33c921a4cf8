"""Domains from XDMF files."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx import io

from dtwin_pde import limits
from dtwin_pde.errors import InputError
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.files import read_bytes


def xdmf_domain(paths: list[Path]) -> Domain:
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
