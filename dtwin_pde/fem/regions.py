"""Coefficients that are written once for the whole mesh, or region by region."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.meshes.domain import Domain

_DEFAULT = "default"


def by_region(domain: Domain, given: Any, *, complete: bool) -> list[tuple[Array, Any]]:
    """Return (cells, value) pairs in which no cell comes twice.

    A region inside another one overrides it. The key "default" covers the remaining cells;
    without it they are left out, which `complete` forbids.
    """
    if not isinstance(given, Mapping):
        return [(domain.all_cells, given)]
    listed = [name for name in given if name != _DEFAULT or name in domain.cell_groups]
    owners = np.full(len(domain.all_cells), -1)
    for name in sorted(listed, key=lambda name: -len(domain.cells(name))):
        cells = domain.cells(name)
        for owner in np.unique(owners[cells]):
            other = listed[owner] if owner >= 0 else None
            if other is not None and given[other] != given[name]:
                outer = domain.cells(other)
                if len(outer) == len(cells) or not np.isin(cells, outer).all():
                    raise InputError(
                        f"the regions {other!r} and {name!r} overlap and have different values; "
                        "list regions that are apart, or one inside the other"
                    )
        owners[cells] = listed.index(name)
    pieces = [(domain.all_cells[owners == k], given[name]) for k, name in enumerate(listed)]
    rest = domain.all_cells[owners < 0]
    if len(given) > len(listed):
        pieces.append((rest, given[_DEFAULT]))
    elif complete and len(rest):
        others = [name for name, cells in domain.cell_groups.items() if np.isin(cells, rest).any()]
        raise InputError(
            f"{len(rest)} cells have no value; add {', '.join(others) + ' or ' if others else ''}"
            f"{_DEFAULT} = ... for the cells that are in no listed region"
        )
    return [(cells, value) for cells, value in pieces if len(cells)]
