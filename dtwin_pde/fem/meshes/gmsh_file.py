"""A reader for Gmsh's 2.2 and 4.1 formats, as text or binary.

Gmsh's own reader runs scripts, and others lose cells that are in two groups or in none.
"""

import codecs
import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, first_few
from dtwin_pde.fem.meshes.listing import (
    ELEMENTS,
    SUPPORTED,
    Block,
    Element,
    Listing,
    leading_rows,
    numbers_in,
    split_by,
    whole,
)

T = TypeVar("T")
_Entities = dict[tuple[int, int], tuple[int, ...]]
"""The physical tags of each (dimension, entity) of the geometry."""
_Elements = list[tuple[Element, Array, int]]
"""Blocks, each with its entity in format 4.1, and with its physical tag or 0 in format 2.2."""

# For each shape, Gmsh's element types by their number of nodes.
_CODES = {
    "point": {1: 15},
    "interval": {2: 1, 3: 8, 4: 26},
    "triangle": {3: 2, 6: 9, 10: 21},
    "quadrilateral": {4: 3, 8: 16, 9: 10, 16: 36},
    "tetrahedron": {4: 4, 10: 11, 20: 29},
    "hexahedron": {8: 5, 20: 17, 27: 12},
}
_TYPES = {code: ELEMENTS[shape, nodes] for shape in _CODES for nodes, code in _CODES[shape].items()}
_ENTITY_NAMES = ("Point", "Curve", "Surface", "Volume")


class _Numbers:
    """The body of a section, read in order from text or from binary."""

    def __init__(self, body: bytes, binary: bool, size_bytes: int, order: str) -> None:
        self.binary, self._body, self._at = binary, body, 0
        self._types = {"int": f"{order}i4", "size": f"{order}u{size_bytes}", "real": f"{order}f8"}
        self._text = np.empty(0) if binary else numbers_in(body)

    def take(self, kind: str, count: int = 1) -> Array:
        values = self._ahead(kind)[:count]
        if len(values) != count:
            raise ValueError
        self._skip(values)
        return values.astype(float) if kind == "real" else whole(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind)[0])

    def peek(self, count: int) -> list[int]:
        return list(whole(self._ahead("int")[:count]).tolist())

    def run(self, width: int, same: slice) -> Array:
        """Take rows of "int" for as long as the columns `same` do not change."""
        rows = leading_rows(self._ahead("int"), width, same)
        self._skip(rows)
        return rows

    def records(self, count: int, *kinds: str) -> Array:
        """Take rows of mixed kinds, as floats."""
        if not self.binary:
            return self.take("real", count * len(kinds)).reshape(count, len(kinds))
        if count < 0:
            raise ValueError
        rows = np.frombuffer(
            self._body, ",".join(map(self._types.__getitem__, kinds)), count, self._at
        )
        self._skip(rows)
        return np.column_stack([rows[name] for name in rows.dtype.names or ()])

    def count_line(self) -> int:
        """Format 2.2 writes the number of entries as text, even in a binary file."""
        if not self.binary:
            return self.one("int")
        self._at = self._body.index(b"\n") + 1
        return int(self._body[: self._at])

    def check_end(self) -> None:
        """A count that is too low would otherwise drop cells without a word."""
        if self._body[self._at :].strip() if self.binary else self._at < len(self._text):
            raise ValueError

    def _ahead(self, kind: str) -> Array:
        if not self.binary:
            return self._text[self._at :]
        layout = np.dtype(self._types[kind])
        return np.frombuffer(
            self._body, layout, (len(self._body) - self._at) // layout.itemsize, self._at
        )

    def _skip(self, values: Array) -> None:
        self._at += values.nbytes if self.binary else values.size


def parse_gmsh(content: bytes) -> Listing:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # text that an editor saved
        content = content.decode("utf-16", errors="replace").encode()
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])[ \t\r]*\n", content[:4096])
    if not header:
        raise InputError(
            "this is not a Gmsh mesh: it has no $MeshFormat header. Scripts are not run"
        )
    version, binary = header[1].decode(), header[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"Gmsh format {version} is not supported; save it as 4.1 or 2.2")
    order = ">" if binary and content[header.end() : header.end() + 4] == b"\0\0\0\1" else "<"
    if _start(content, "PartitionedEntities"):
        raise InputError("the mesh is partitioned; save it whole, as every rank reads all of it")

    def read(name: str, reader: Callable[[_Numbers], T]) -> T:
        body = _section(content, name)
        try:
            numbers = _Numbers(body, binary, int(header[3]), order)
            result = reader(numbers)
            numbers.check_end()
        except InputError:
            raise
        except (ValueError, OverflowError, IndexError):
            raise InputError(
                f"its ${name} section is truncated or damaged; save it again"
            ) from None
        return result

    old = version != "4.1"
    entities = read("Entities", _entities) if not old and _start(content, "Entities") else {}
    if old and _start(content, "ParametricNodes"):
        listing = Listing("gmsh", *read("ParametricNodes", _parametric_nodes))
    else:
        listing = Listing("gmsh", *read("Nodes", _old_nodes if old else _nodes))
    elements, names = read("Elements", _old_elements if old else _elements), _names(content)
    for element, nodes, tag in elements:
        physical = ((tag,) if tag else ()) if old else entities.get((element.dimension, tag), ())
        groups = {
            (element.dimension, str(k)): names.get((element.dimension, k), str(k)) for k in physical
        }
        listing.blocks.append(Block(element, nodes, tuple(groups.values())))
        listing.aliases |= groups
    _note_unsaved(listing, entities, elements)
    if _start(content, "Periodic") and _section(content, "Periodic").strip(b"0\0 \t\r\n"):
        listing.notes["periodic"] = (
            "its periodic sides are not joined: each is a boundary of its own, and insulated "
            'unless it has a condition. To join them, give periodic = [["left", "right"]] with '
            "the names of their groups."
        )
    return listing


def _start(content: bytes, name: str, after: int = 0) -> re.Match[bytes] | None:
    return re.compile(rb"\$%b(?<=\s\$%b)[ \t\r]*\n" % (name.encode(), name.encode())).search(
        content, after
    )


def _section(content: bytes, name: str) -> bytes:
    start = _start(content, name)
    if not start:
        raise InputError(f"the file has no ${name} section; it may be truncated")
    end = content.find(b"$End" + name.encode(), start.end())
    if end < 0:
        raise InputError(f"the file is truncated: its ${name} section never ends")
    if _start(content, name, end):
        raise InputError(
            f"it has several ${name} sections; open it in Gmsh and save it as one mesh"
        )
    return content[start.end() : end]


def _names(content: bytes) -> dict[tuple[int, int], str]:
    listed = _section(content, "PhysicalNames") if _start(content, "PhysicalNames") else b""
    try:
        text = listed.decode()
    except UnicodeError:
        text = listed.decode("cp1252", errors="replace")
    entries = re.findall(r'\b(\d)[ \t]+(\d{1,10})[ \t]+"(.+)"', text)
    return {(int(dimension), int(tag)): name for dimension, tag, name in entries}


def _note_unsaved(listing: Listing, entities: _Entities, elements: _Elements) -> None:
    """Once there are physical groups, Gmsh saves no elements outside them."""
    top = max((dimension for dimension, _ in entities), default=0)
    saved = {tag for element, nodes, tag in elements if element.dimension == top and len(nodes)}
    if saved and not any(entities.values()):  # nothing was held back
        return
    if absent := [str(tag) for dimension, tag in entities if dimension == top and tag not in saved]:
        kind, listed = _ENTITY_NAMES[top], first_few(absent, 10)
        rest = "the rest" if saved else "the cells of lower dimension"
        listing.notes["unsaved"] = (
            f"its {kind} {listed} has no cells, so the equation is solved only on {rest}. If "
            f"that is not meant, mesh it and put it in a Physical {kind}, or Gmsh does not save it."
        )


def _element(code: int) -> Element:
    if code not in _TYPES:
        raise InputError(f"Gmsh element type {code} is not supported; {SUPPORTED}, of order 1 or 2")
    return _TYPES[code]


def _entities(numbers: _Numbers) -> _Entities:
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag = numbers.one("int")
            numbers.take("real", 6 if dimension else 3)
            groups[dimension, tag] = tuple(
                np.abs(numbers.take("int", numbers.one("size"))).tolist()
            )
            if dimension:
                numbers.take("int", numbers.one("size"))
    return groups


def _nodes(numbers: _Numbers) -> tuple[Array, Array]:
    tags, points = [np.empty(0, dtype=int)], [np.empty((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, parametric = numbers.take("int", 3).tolist()
        if not 0 <= dimension <= 3:
            raise ValueError
        count, width = numbers.one("size"), 3 + (dimension if parametric else 0)
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements(numbers: _Numbers) -> _Elements:
    blocks = []
    for _ in range(numbers.take("size", 4)[0]):
        _, entity, code = numbers.take("int", 3).tolist()
        count, width = numbers.one("size"), 1 + _element(code).nodes
        rows = numbers.take("size", count * width).reshape(count, width)
        blocks.append((_element(code), rows[:, 1:], entity))
    return blocks


def _old_nodes(numbers: _Numbers) -> tuple[Array, Array]:
    rows = numbers.records(numbers.count_line(), "int", "real", "real", "real")
    return whole(rows[:, 0]), rows[:, 1:]


def _parametric_nodes(numbers: _Numbers) -> tuple[Array, Array]:
    """Each row goes on with its entity's dimension and tag, and a place on a curve or surface."""
    tags, points = [], []
    for _ in range(numbers.count_line()):
        tags.append(numbers.one("int"))
        points.append(numbers.take("real", 3))
        numbers.take("real", numbers.take("int", 2)[0] % 3)
    return np.array(tags, dtype=int), np.reshape(points, (-1, 3))


def _old_elements(numbers: _Numbers) -> _Elements:
    runs: dict[int, list[Array]] = {}
    remaining = numbers.count_line()
    while remaining > 0:
        # Binary: (type, count, tags), then `count` rows of (id, tags, nodes).
        # Text: rows of (id, type, number of tags, tags, nodes).
        first, second, tags = numbers.peek(3)
        code = first if numbers.binary else second
        width = tags + _element(code).nodes
        if tags < 0:
            raise ValueError
        if numbers.binary:
            rows = numbers.run(3 + second * (1 + width), slice(0, 3))[:, 3:].reshape(-1, 1 + width)[
                :, 1:
            ]
        else:
            rows = numbers.run(3 + width, slice(1, 3))[:, 3:]
        physical = np.abs(rows[:, 0]) if tags else np.zeros(len(rows), dtype=int)
        runs.setdefault(code, []).append(whole(np.column_stack([physical, rows[:, tags:]])))
        remaining -= len(rows)
    if remaining:
        raise ValueError
    blocks = []
    for code, each in runs.items():
        rows = np.concatenate(each)
        by_first_row = sorted(split_by(rows[:, 0]).items(), key=lambda group: group[1][0])
        blocks += [(_element(code), rows[chosen, 1:], tag) for tag, chosen in by_first_row]
    return blocks
