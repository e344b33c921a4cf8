"""A reader for Gmsh's 2.2 and 4.1 formats, as text or binary.

Gmsh's own reader runs scripts, and others lose cells that are in two groups or in none.
"""

import codecs
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError


class Element(NamedTuple):
    shape: str
    dimension: int
    vertices: int
    degree: int
    nodes: int


class Block(NamedTuple):
    """Elements of one kind: their node tags, shape (elements, nodes), and their physical tags."""

    element: Element
    nodes: Array
    groups: tuple[int, ...]


# For each shape, Gmsh's element type and its number of nodes at degree 1, 2 and 3.
_TYPES = {
    ("point", 0, 1): [(15, 1)],
    ("interval", 1, 2): [(1, 2), (8, 3), (26, 4)],
    ("triangle", 2, 3): [(2, 3), (9, 6), (21, 10)],
    ("quadrilateral", 2, 4): [(3, 4), (10, 9), (36, 16)],
    ("tetrahedron", 3, 4): [(4, 4), (11, 10), (29, 20)],
    ("hexahedron", 3, 8): [(5, 8), (12, 27)],
}
_ELEMENTS = {
    code: Element(*shape, degree, nodes)
    for shape, types in _TYPES.items()
    for degree, (code, nodes) in enumerate(types, start=1)
}
TRIANGLE, QUADRILATERAL = _ELEMENTS[2], _ELEMENTS[3]


@dataclass
class GmshFile:
    """`names` maps (dimension, physical tag) to the name of a group."""

    node_tags: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    points: Array = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)


class _Numbers:
    """The body of a section, read in order from text or from binary."""

    def __init__(self, body: bytes, binary: bool, size_bytes: int, order: str) -> None:
        self.binary, self._body, self._at = binary, body, 0
        self._types = {"int": f"{order}i4", "size": f"{order}u{size_bytes}", "real": f"{order}f8"}
        self._text = np.empty(0) if binary else np.array(body.split(), dtype=float)

    def take(self, kind: str, count: int = 1) -> Array:
        if count < 0:
            raise ValueError
        if self.binary:
            values = np.frombuffer(self._body, self._types[kind], count, self._at)
        else:
            values = self._text[self._at : self._at + count]
        if len(values) < count:
            raise ValueError
        self._at += values.nbytes if self.binary else count
        return values.astype(float if kind == "real" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind)[0])

    def count_line(self) -> int:
        """Format 2.2 writes the number of entries as text, even in a binary file."""
        if not self.binary:
            return self.one("int")
        self._at = self._body.index(b"\n") + 1
        return int(self._body[: self._at])

    def old_nodes(self, count: int) -> tuple[Array, Array]:
        if not self.binary:
            rows = self.take("real", 4 * count).reshape(count, 4)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        layout = np.dtype([("tag", self._types["int"]), ("x", self._types["real"], 3)])
        nodes = np.frombuffer(self._body, layout, count, self._at)
        return nodes["tag"].astype(np.int64), nodes["x"].astype(float)


def parse_gmsh(content: bytes) -> GmshFile:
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
    if _section(content, "PartitionedEntities") is not None:
        raise InputError("the mesh is partitioned; save it whole, as every rank reads all of it")

    mesh, groups = GmshFile(), dict[tuple[int, int], tuple[int, ...]]()
    listed = (_section(content, "PhysicalNames") or b"").decode(errors="replace")
    for dimension, tag, name in re.findall(r'(\d+)[ \t]+(\d+)[ \t]+"(.*)"', listed):
        mesh.names[int(dimension), int(tag)] = name
    for name in ("Entities", "Nodes", "Elements"):
        body = _section(content, name)
        if body is None:
            if name == "Entities":
                continue
            raise InputError(f"the file has no ${name} section; it may be truncated")
        try:
            numbers = _Numbers(body, binary, int(header[3]), order)
            if name == "Entities":
                groups = _entities(numbers)
            elif name == "Nodes":
                old = version != "4.1"
                mesh.node_tags, mesh.points = (
                    numbers.old_nodes(numbers.count_line()) if old else _nodes(numbers)
                )
            else:
                mesh.blocks = (
                    _elements(numbers, groups) if version == "4.1" else _old_elements(numbers)
                )
        except InputError:
            raise
        except (ValueError, OverflowError, IndexError):
            raise InputError(
                f"its ${name} section is truncated or damaged; save it again"
            ) from None
    return mesh


def _section(content: bytes, name: str) -> bytes | None:
    start = re.search(rb"\n\$" + name.encode() + rb"[ \t\r]*\n", content)
    if not start:
        return None
    end = content.find(b"$End" + name.encode(), start.end())
    if end < 0:
        raise InputError(f"the file is truncated: its ${name} section never ends")
    return content[start.end() : end]


def _element(code: int) -> Element:
    if code not in _ELEMENTS:
        raise InputError(
            f"Gmsh element type {code} is not supported; mesh with lines, triangles, "
            "quadrilaterals, tetrahedra or hexahedra, with Mesh.SecondOrderIncomplete = 0"
        )
    return _ELEMENTS[code]


def _entities(numbers: _Numbers) -> dict[tuple[int, int], tuple[int, ...]]:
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
    tags, points = [], []
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, parametric = numbers.take("int", 3)
        count, width = numbers.one("size"), 3 + int(dimension * parametric)
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements(numbers: _Numbers, groups: dict[tuple[int, int], tuple[int, ...]]) -> list[Block]:
    blocks = []
    for _ in range(numbers.take("size", 4)[0]):
        dimension, entity, code = numbers.take("int", 3).tolist()
        count, width = numbers.one("size"), 1 + _element(code).nodes
        rows = numbers.take("size", count * width).reshape(count, width)
        blocks.append(Block(_element(code), rows[:, 1:], groups.get((dimension, entity), ())))
    return blocks


def _old_elements(numbers: _Numbers) -> list[Block]:
    found: dict[tuple[int, int], list[Array]] = {}
    remaining = numbers.count_line()
    while remaining > 0:
        first, second, tags = numbers.take("int", 3).tolist()
        # Binary: (type, count, tags), then rows that start with an id. Text: (id, type, tags).
        code, count, skip = (first, second, 1) if numbers.binary else (second, 1, 0)
        width = skip + tags + _element(code).nodes
        for row in numbers.take("int", count * width).reshape(count, width):
            found.setdefault((code, abs(int(row[skip])) if tags else 0), []).append(
                row[skip + tags :]
            )
        remaining -= count
    return [
        Block(_element(code), np.array(rows), (tag,) if tag else ())
        for (code, tag), rows in found.items()
    ]
