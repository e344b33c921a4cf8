"""A mesh with its named groups of cells and facets."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import mesh as meshes

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes, unknown
from dtwin_pde.systems.coordinates import AXES


@dataclass(eq=False)
class Domain:
    """Groups may overlap and need not cover the mesh.

    `aliases` maps ("region" or "boundary", a group's number or other name) to its name. Those
    in `unclear` could mean several groups.
    `faceted` marks a mesh whose straight sides may stand for a curved boundary.
    `doubts` become notes when a system is built, unless the model has settled them by then.
    """

    mesh: Any
    cell_groups: dict[str, Array] = field(default_factory=dict)
    facet_groups: dict[str, Array] = field(default_factory=dict)
    aliases: dict[tuple[str, str], str] = field(default_factory=dict)
    faceted: bool = True
    notes: Notes = field(default_factory=Notes)
    doubts: dict[str, str] = field(default_factory=dict)
    unclear: set[tuple[str, str]] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.mesh.comm.size > 1:
            raise InputError(
                "create the mesh on MPI.COMM_SELF: ranks share the particles, and each holds the "
                "whole mesh"
            )
        self.mesh.topology.create_connectivity(self.dimension - 1, self.dimension)

    @property
    def dimension(self) -> int:
        return int(self.mesh.topology.dim)

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: self.mesh.geometry.dim]

    @cached_property
    def all_cells(self) -> Array:
        return np.arange(self.mesh.topology.index_map(self.dimension).size_local, dtype=np.int32)

    @cached_property
    def exterior(self) -> Array:
        return meshes.exterior_facet_indices(self.mesh.topology)

    @cached_property
    def cell_nodes(self) -> Array:
        """The coordinates of each cell's nodes, shape (cells, nodes, 3)."""
        nodes = meshes.entities_to_geometry(self.mesh, self.dimension, self.all_cells)
        return self.mesh.geometry.x[nodes]

    @property
    def coordinate_element(self) -> Any:
        return self.mesh.ufl_domain().ufl_coordinate_element().basix_element

    def places(self, cells: Array, reference: Array) -> Array:
        """Return where one point of the reference cell lies in each cell, shape (cells, 3)."""
        shapes = self.coordinate_element.tabulate(0, reference)[0, :, :, 0]
        return np.einsum("cn,cnx->cx", shapes, self.cell_nodes[cells])

    def jacobians(self, cells: Array, reference: Array) -> tuple[Array, Array, Array]:
        """Return the derivative of `places`, its determinant and its inverse."""
        slopes = self.coordinate_element.tabulate(1, reference)[1:, :, :, 0]
        nodes = self.cell_nodes[cells][:, :, : len(self.axes)]
        J = np.ascontiguousarray(np.einsum("dcn,cnx->cxd", slopes, nodes))
        if len(self.axes) == self.dimension:
            return J, np.linalg.det(J), np.ascontiguousarray(np.linalg.inv(J))
        return J, np.sqrt(np.linalg.det(J.mT @ J)), np.ascontiguousarray(np.linalg.pinv(J))

    def cells(self, name: Any) -> Array:
        return self._group("region", name, self.cell_groups, self.facet_groups)

    def facets(self, name: Any, *, inner_allowed: bool = False) -> Array:
        facets = self._group("boundary", name, self.facet_groups, self.cell_groups)
        if not inner_allowed and not np.isin(facets, self.exterior).all():
            raise InputError(f"the group {name!r} has facets inside the mesh, not on its boundary")
        return facets

    def cells_of(self, facets: Array) -> Array:
        links = self.mesh.topology.connectivity(self.dimension - 1, self.dimension)
        return links.array[links.offsets[facets]]

    @cached_property
    def cell_facets(self) -> Array:
        self.mesh.topology.create_connectivity(self.dimension, self.dimension - 1)
        links = self.mesh.topology.connectivity(self.dimension, self.dimension - 1)
        return links.array.reshape(len(self.all_cells), -1)

    def sides_of(self, facets: Array) -> Array:
        """Return the number of each facet within the cell that `cells_of` gives."""
        return np.argmax(self.cell_facets[self.cells_of(facets)] == facets[:, None], axis=1)

    def refined(self) -> Domain:
        """Halve every edge."""
        if not self.mesh.ufl_cell().is_simplex or self.cell_nodes.shape[1] > self.dimension + 1:
            raise InputError("refine works on straight lines, triangles and tetrahedra only")
        self.mesh.topology.create_entities(1)
        self.mesh.topology.create_connectivity(self.dimension, self.dimension - 1)
        options = meshes.RefinementOption
        option = options.parent_cell_and_facet if self.dimension > 1 else options.parent_cell
        mesh, parents, parent_facets = meshes.refine(self.mesh, option=option)
        fine = Domain(mesh, aliases=self.aliases, faceted=self.faceted)
        mesh.topology.create_connectivity(self.dimension, self.dimension - 1)

        def transferred(dimension: int, entities: Array, *maps: Array) -> Array:
            if dimension == 0:  # dolfinx transfers no tags on points, but the old ones come first
                points = np.arange(mesh.topology.index_map(0).size_local, dtype=np.int32)
                nodes = meshes.entities_to_geometry(mesh, 0, points)[:, 0]
                return points[np.isin(mesh.geometry.input_global_indices[nodes], entities)]
            tags = meshes.meshtags(self.mesh, dimension, entities, 1)
            return np.array(meshes.transfer_meshtag(tags, mesh, *maps).indices)

        for name, cells in self.cell_groups.items():
            fine.cell_groups[name] = transferred(self.dimension, cells, parents)
        for name, facets in self.facet_groups.items():
            fine.facet_groups[name] = transferred(
                self.dimension - 1, facets, parents, parent_facets
            )
        return fine

    def _group(
        self, kind: str, name: Any, groups: dict[str, Array], others: dict[str, Array]
    ) -> Array:
        key = str(name) if str(name) in groups else self.aliases.get((kind, str(name)))
        if key is not None:
            return groups[key]
        tags = "cell_tags" if kind == "region" else "facet_tags"
        if (kind, str(name)) in self.unclear:
            raise InputError(f"the forms' measures disagree on the {kind} {name!r}; pass {tags}")
        error = unknown(kind, name, groups)
        if str(name) in others:
            other = "boundary" if kind == "region" else "region"
            raise InputError(f"{name!r} is a {other}, not a {kind}: {error}")
        if not groups:
            raise InputError(f"{error} The groups of a dolfinx mesh come from its {tags}.")
        raise error
