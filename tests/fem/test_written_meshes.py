"""Binary and curved Gmsh files, written here from the format's description."""

import struct

import numpy as np
import pytest
from support import rod

import dtwin_pde as dt

ONE = np.ones(1)
SECTORS = 12


def disc(curved):
    """Return nodes, and (Gmsh type, connectivity) of the rim and the cells of a fan."""
    angles = np.arange(2 * SECTORS) * np.pi / SECTORS
    rim = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    nodes = np.vstack([[0, 0, 0], rim, rim[::2] / 2])
    sector = np.arange(SECTORS)
    first, middle, second = 2 + 2 * sector, 3 + 2 * sector, 2 + 2 * np.roll(sector, -1)
    spokes = 2 + 2 * SECTORS + sector
    lines = np.column_stack([first, second, middle])
    cells = np.column_stack([0 * sector + 1, first, second, spokes, middle, np.roll(spokes, -1)])
    return nodes, [(8, lines), (9, cells)] if curved else [(1, lines[:, :2]), (2, cells[:, :3])]


def write(path, version, binary, curved):
    def numbers(layout, *values):
        if binary:
            return struct.pack(f"<{layout}", *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, *parts):
        return b"$%s\n%s%s$End%s\n" % (name, b"".join(parts), b"\n" * binary, name)

    nodes, blocks = disc(curved)
    points, count = list(enumerate(nodes.tolist(), start=1)), len(nodes)
    head = f"{version} {int(binary)} 8\n".encode() + (numbers("i", 1) + b"\n") * binary
    content = b"$MeshFormat\n" + head + b"$EndMeshFormat\n"
    content += b'$PhysicalNames\n2\n1 1 "rim"\n2 2 "disc"\n$EndPhysicalNames\n'
    elements = []
    for dimension, (kind, rows) in enumerate(blocks, start=1):
        if version == "4.1":
            elements.append(numbers("3iQ", dimension, 1, kind, SECTORS))
        elif binary:
            elements.append(numbers("3i", kind, SECTORS, 2))
        for tag, row in enumerate(rows.tolist(), start=dimension * SECTORS):
            described = [] if version == "4.1" else [kind, 2] * (not binary) + [dimension, 1]
            values = tag, *described, *row
            elements.append(numbers(("Q" if version == "4.1" else "i") * len(values), *values))
    if version == "2.2":
        content += section(b"Nodes", b"%d\n" % count, *(numbers("i3d", k, *x) for k, x in points))
        content += section(b"Elements", b"%d\n" % (2 * SECTORS), *elements)
    else:
        entities = (numbers("i6dQiQ", 1, -1, -1, 0, 1, 1, 0, 1, group, 0) for group in (1, 2))
        content += section(b"Entities", numbers("4Q", 0, 1, 1, 0), *entities)
        heads = numbers("4Q", 1, count, 1, count), numbers("3iQ", 2, 1, 0, count)
        listed = [numbers("Q", k) for k, _ in points] + [numbers("3d", *x) for _, x in points]
        content += section(b"Nodes", *heads, *listed)
        head = numbers("4Q", 2, 2 * SECTORS, SECTORS, 3 * SECTORS - 1)
        content += section(b"Elements", head, *elements)
    path.write_bytes(content)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(("binary", "curved"), [(True, False), (True, True), (False, True)])
def test_a_disc(tmp_path, version, binary, curved):
    write(path := tmp_path / "disc.msh", version, binary, curved)
    half = np.pi / SECTORS
    # This point lies between a chord and its arc, so only a curved cell holds it.
    point = (0.99 if curved else 0.9) * np.array([np.cos(half), np.sin(half)])
    system = rod(mesh=path, degree=2, sensors=[dt.Sensor(name="T", point=point)])
    area = SECTORS * np.sin(half) * (np.cos(half) + curved * 4 / 3 * (1 - np.cos(half)))
    length = 2 * np.pi if curved else 2 * SECTORS * np.sin(half)
    assert system.field.regions["disc"] == pytest.approx(area, rel=1e-12)
    assert system.field.regions["rim"] == pytest.approx(length, rel=2e-4)
    assert (system.C.at(ONE) @ system.field.points)[0, :2] == pytest.approx(point)
    assert not system.notes

    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(dt.InputError, match="truncated"):
        rod(mesh=path)
