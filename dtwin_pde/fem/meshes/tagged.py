"""Domains from a dolfinx mesh and its tags."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import mesh as meshes

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.meshes.domain import Domain


def tagged_domain(
    mesh: Any, cell_tags: Any = None, facet_tags: Any = None, groups: Any = None
) -> Domain:
    """`groups` maps names to tags, or to (dimension, tag) as dolfinx's `physical_groups` does."""
    if not isinstance(mesh, meshes.Mesh):
        raise InputError(f"give a dolfinx mesh, not {type(mesh).__name__}")
    domain = Domain(mesh)
    add_groups(domain, cell_tags, facet_tags, groups)
    return domain


def add_groups(
    domain: Domain, cell_tags: Any, facet_tags: Any, groups: Any, carried: Sequence[Any] = ()
) -> None:
    """Where no tags of a kind are given, those among `carried` are used."""
    names = _names(groups)
    unused = {
        name
        for name, (dimension, _) in names.items()
        if dimension is None or domain.dimension - dimension in (0, 1)
    }
    kinds = [
        ("region", "cell_tags", cell_tags, domain.dimension, domain.cell_groups),
        ("boundary", "facet_tags", facet_tags, domain.dimension - 1, domain.facet_groups),
    ]
    for kind, key, given, dimension, found in kinds:
        if given is not None and (problem := _problem(domain, given, dimension)):
            raise InputError(f"{key}: {problem}")
        fitting = [tags for tags in carried if not _problem(domain, tags, dimension)]
        for tag, members in _members(fitting if given is None else [given]).items():
            own = [name for name, (d, t) in names.items() if t == tag and d in (None, dimension)]
            unused -= set(own)
            first, *others = *own, str(tag)
            if members is None:
                domain.unclear |= {(kind, name) for name in (first, *others)}
                continue
            found[first] = members
            domain.aliases |= {(kind, name): first for name in others}
    for name in sorted(unused):
        raise InputError(
            f"groups: {name!r} is the tag {names[name][1]}, which no cell or facet has; pass "
            "the tags as cell_tags or facet_tags"
        )


def _names(groups: Any) -> dict[str, tuple[int | None, int]]:
    usage = 'groups: give a mapping from names to tags, such as {"inlet": 1}'
    if groups is not None and not isinstance(groups, Mapping):
        raise InputError(usage)
    names: dict[str, Any] = {}
    for name, given in (groups or {}).items():
        numbers = tuple(given) if isinstance(given, tuple) and len(given) == 2 else (given,)
        if not isinstance(name, str) or not all(isinstance(each, Integral) for each in numbers):
            raise InputError(usage)
        names[name] = (None, *numbers)[-2:]
    return names


def _problem(domain: Domain, tags: Any, dimension: int) -> str | None:
    if not isinstance(tags, meshes.MeshTags):
        return f"give dolfinx MeshTags, not {type(tags).__name__}"
    if tags.dim != dimension:
        return f"they mark entities of dimension {tags.dim}, not {dimension}"
    if tags._cpp_object.topology is not domain.mesh.topology._cpp_object:
        return "they belong to another mesh"
    if not np.array_equal(tags.values, np.rint(tags.values)):
        return "their values must be whole numbers"
    return None


def _members(sources: Sequence[Any]) -> dict[int, Array | None]:
    """Return the entities of each tag, or None if the sources disagree on them."""
    members: dict[int, Array | None] = {}
    for tags in sources:
        for tag in np.unique(tags.values).astype(int).tolist():
            entities = np.unique(tags.indices[tags.values == tag]).astype(np.int32)
            earlier = members.setdefault(tag, entities)
            if earlier is not None and not np.array_equal(earlier, entities):
                members[tag] = None
    return members
