"""Files that Gmsh wrote (see meshes/for_tests.py), and that meshio and dolfinx write here."""

import json
import re
import subprocess
import sys

from mpi4py import MPI

import basix
import numpy as np
import pytest
from damage import damaged
from dolfinx import io, mesh
from support import ROOT, rod

import dtwin_pde as dt
from dtwin_pde import limits
from dtwin_pde.fem.meshes import xdmf_data
from dtwin_pde.fem.meshes.loading import load_domain

GMSH = ROOT / "tests/fem/gmsh"
MEASURES = json.loads((GMSH / "measures.json").read_text())
NOTES = {
    "shell": "Volume 1 has no cells",
    "shell-2.2": "closed surface",
    "half-saved": "Surface 2 has no cells",
    "unjoined": r"without sharing nodes, as at \(1, ",
    "periodic": "periodic sides are not joined",
}

# In a process of its own, because meshio imports h5py.
MESHIO = """
import sys, meshio, numpy as np
from meshio import Mesh

for name in ("plate-2.2", "sector-8", "sector-9", "sector-20", "sector-27"):
    read = meshio.read(f"{sys.argv[1]}/{name}.msh", "gmsh")
    Mesh(read.points, read.cells, cell_data=read.cell_data).write(f"{name}.xdmf")
plate = meshio.read(f"{sys.argv[1]}/plate-2.2.msh", "gmsh")
for kind in ("XML", "Binary"):
    plate.write(f"{kind}.xdmf", data_format=kind)
plate.write("plain.xdmf", compression=None)
plate.write("text.msh", "gmsh22", binary=False)
plate.write("binary.msh", "gmsh22", binary=True)
meshio.read(f"{sys.argv[1]}/plate.msh", "gmsh").write("new.msh", "gmsh", binary=True)

points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [3, 0], [3, 1.0]])
cells = [("triangle", [[0, 1, 2], [0, 2, 3], [1, 4, 5], [1, 5, 2]])]
data = {"k": [[0.5, 1.7, 1.7, 1.7]], "density": [[1.0, 2, 2, 2]], "material": [[1, 1, 2, 2]]}
Mesh(points, cells, cell_data=data).write("cells.xdmf")
Mesh(points[[5, 4]], [("line", [[0, 1]])], cell_data={"f": [[5]]}).write("renumbered.xdmf")
moved = Mesh(points + 0.1, [("line", [[4, 5]])], cell_data={"f": [[5]]})
moved.write("moved.xdmf", data_format="XML")
Mesh(points, [("line", [[0, 1], [1, 2]])]).write("bend.xdmf", data_format="XML")
Mesh(points, [("triangle", [[0, 1, 4]])]).write("thin.xdmf", data_format="XML")
Mesh(np.eye(6, 3), [("wedge", [range(6)])]).write("wedge.xdmf", data_format="XML")
with meshio.xdmf.TimeSeriesWriter("series.xdmf", data_format="XML") as series:
    series.write_points_cells(points, cells)
    series.write_data(0, point_data={"T": points[:, 0]})
"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshio")
    subprocess.run([sys.executable, "-c", MESHIO, GMSH], cwd=folder, check=True)
    return folder


def measures(domain):
    """Return the measure of each group, from points that dolfinx maps into the cells."""
    cell, top = domain.mesh.basix_cell(), domain.dimension
    corners, sides = basix.geometry(cell), basix.topology(cell)[top - 1]
    domain.mesh.topology.create_connectivity(top, top - 1)
    facets_of = domain.mesh.topology.connectivity(top, top - 1)
    mapped, step = domain.mesh.geometry.cmaps[0].push_forward, 1e-5

    def integral(index, kind, vertices):
        if kind == basix.CellType.point:
            return 1
        points, weights = basix.make_quadrature(kind, 8)
        edges = (vertices[1:] - vertices[0])[
            [0, 1, -1 if len(vertices) == 4 else 3][: points.shape[1]]
        ]
        places, nodes = vertices[0] + points @ edges, domain.cell_nodes[index]
        slopes = np.stack(
            [mapped(places + step * e, nodes) - mapped(places - step * e, nodes) for e in edges], 1
        ) / (2 * step)
        return weights @ np.sqrt(np.linalg.det(slopes @ slopes.mT))

    def side(index, facet):
        local = list(facets_of.links(index)).index(facet)
        return integral(
            index, basix.cell.subentity_types(cell)[top - 1][local], corners[sides[local]]
        )

    return {
        name: sum(integral(index, cell, corners) for index in cells)
        for name, cells in domain.cell_groups.items()
    } | {
        name if name not in domain.cell_groups else f"side {name}": sum(
            map(side, domain.cells_of(facets), facets)
        )
        for name, facets in domain.facet_groups.items()
    }


@pytest.mark.parametrize("name", MEASURES)
def test_groups_have_the_measures_that_gmsh_gives(name):
    domain = load_domain(GMSH / f"{name}.msh")
    assert measures(domain) == pytest.approx(MEASURES[name], rel=1e-6)
    notes = [*domain.notes.values(), *domain.doubts.values()]
    assert len(notes) == (name in NOTES)
    assert all(re.search(NOTES[name], note) for note in notes)


def test_a_line_from_a_file_is_refined(tmp_path):
    lines = "1 1 2 1 1 3 2", "2 1 2 2 1 1 3", "3 15 2 8 1 2", "4 15 2 9 1 3"
    (tmp_path / "rod.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 5 0 0\n3 1 0 0\n$EndNodes\n"
        "$Elements\n4\n" + "\n".join(lines) + "\n$EndElements\n"
    )
    domain = load_domain({"file": tmp_path / "rod.msh", "refine": 3})
    assert measures(domain) == pytest.approx({"1": 4, "2": 1, "8": 1, "9": 1})
    for name, place in {"8": 5, "9": 1}.items():
        assert mesh.compute_midpoints(domain.mesh, 0, domain.facet_groups[name])[0, 0] == place


def test_a_note_on_the_mesh_reaches_the_system():
    with pytest.warns(dt.TwinWarning, match="periodic.msh: its periodic"):
        system = rod(mesh=GMSH / "periodic.msh", sensors=[dt.Sensor(name="T", region="Kühler")])
    assert any("periodic" in note for note in system.notes)


@pytest.mark.parametrize("name", ["plate-2.2", "XML", "Binary", "plain"])
def test_meshio_converts_a_gmsh_file_whole(written, name):
    """It mixes facets with cells, lists geometrical tags too, and keeps z = 0."""
    domain = load_domain(written / f"{name}.xdmf")
    assert measures(domain) == pytest.approx({"1": 1, "7": 3, "side 1": 1})
    assert domain.axes == ("x", "y")
    assert not domain.notes


@pytest.mark.parametrize("nodes", [8, 9, 20, 27])
def test_curved_cells_through_meshio(written, nodes):
    expected = MEASURES[f"sector-{nodes}"]
    found = measures(load_domain(written / f"sector-{nodes}.xdmf"))
    assert found == pytest.approx({"1": expected["sector"], "2": expected["side"]}, rel=1e-6)


@pytest.mark.parametrize("name", ["text", "binary", "new"])
def test_gmsh_formats_as_meshio_writes_them(written, name):
    found = measures(load_domain(written / f"{name}.msh"))
    assert found["Kühler"] == pytest.approx(1)
    assert found["7"] == pytest.approx(2 if name == "new" else 3)  # meshio keeps one tag in 4.1


def test_fields_are_not_groups_and_facets_may_have_their_own_points(written):
    domain = load_domain({"file": written / "cells.xdmf", "facets": written / "renumbered.xdmf"})
    expected = {"1": 1, "2": 2, "5": 1, "density:1": 0.5, "density:2": 2.5}
    assert measures(domain) == pytest.approx(expected)
    assert mesh.compute_midpoints(domain.mesh, 1, domain.facets("f")).tolist() == [[3, 0.5, 0]]
    assert domain.cells("material:2") is domain.cells(2)


def test_other_kinds_of_xdmf(written):
    assert len(load_domain(written / "series.xdmf").all_cells) == 4
    assert load_domain(written / "bend.xdmf").axes == ("x", "y")
    series = {"file": written / "series.xdmf"}
    for given, cause in (
        (series | {"facets": written / "moved.xdmf"}, "'5' has elements that are neither"),
        (series | {"facets": written / "bend.xdmf"}, "bend.xdmf: it has no attribute"),
        ({"file": written / "bend.xdmf", "facets": written / "XML.xdmf"}, "cells first"),
        (written / "thin.xdmf", "zero size"),
        (written / "wedge.xdmf", "'Wedge' are not supported"),
    ):
        with pytest.raises(dt.InputError, match=cause):
            load_domain(given)


@pytest.mark.parametrize("h5py", [True, False])
def test_sets_of_tags_that_share_a_number_go_by_name(tmp_path, monkeypatch, h5py):
    monkeypatch.setattr(xdmf_data, "has_h5py", lambda: h5py)
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    square.topology.create_connectivity(1, 2)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "duct.xdmf", "w") as file:
        file.write_mesh(square)
        for name, axis, end, number in (("inlet", 0, 0, 1), ("outlet", 0, 1, 1), ("lid", 1, 1, 2)):
            facets = mesh.locate_entities(square, 1, lambda x, a=axis, e=end: x[a] == e)
            tags = mesh.meshtags(square, 1, facets, number)
            tags.name = name
            file.write_meshtags(tags, square.geometry)
    domain = load_domain({"file": tmp_path / "duct.xdmf", "refine": 1})
    for name, centre in {
        "inlet": [0, 0.5],
        "outlet:1": [1, 0.5],
        2: [0.5, 1],
        "lid": [0.5, 1],
    }.items():
        midpoints = mesh.compute_midpoints(domain.mesh, 1, domain.facets(name))
        assert midpoints.mean(axis=0)[:2] == pytest.approx(centre)
    with pytest.raises(dt.InputError, match="inlet, outlet"):
        domain.facets(1)


def test_tags_that_were_written_over_each_other(tmp_path):
    square = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "square.xdmf", "w") as file:
        file.write_mesh(square)
        for cell in (0, 1):
            file.write_meshtags(mesh.meshtags(square, 2, np.int32([cell]), cell), square.geometry)
    with pytest.raises(dt.InputError, match="its own name"):
        load_domain(tmp_path / "square.xdmf")


def test_the_dialects_of_fenics_and_paraview(tmp_path):
    (tmp_path / "square.xdmf").write_text("""<Xdmf><Domain><Grid CollectionType="Spatial">
        <Topology Type="NoTopology"/>
        <Grid>
          <Geometry Type="XY"><DataItem Dimensions="8">0 0 1 0 1 1 0 1</DataItem></Geometry>
          <Topology Type="Triangle"><DataItem DataType="Int">0 1 2 0 2 3</DataItem></Topology>
          <Attribute Center="Cell" Name="v" Type="Vector"><DataItem>0 1 0 1</DataItem></Attribute>
        </Grid>
        <Grid>
          <Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
          <Topology TopologyType="PolyLine"><DataItem Dimensions="2 2">0 2 1 2</DataItem></Topology>
          <Attribute Center="Cell" Name="f">
            <DataItem NumberType="UInt">4 18446744073709551615</DataItem>
          </Attribute>
        </Grid></Grid></Domain></Xdmf>""")
    assert measures(load_domain(tmp_path / "square.xdmf")) == pytest.approx({"4": 2**0.5, "-1": 1})


def test_a_second_mesh_is_not_dropped_without_a_word(tmp_path):
    grid = """<Grid Name="{0}">
        <Geometry Type="XY"><DataItem>0 0 1 0 1 1 0 1</DataItem></Geometry>
        <Topology Type="Triangle"><DataItem>0 {0} 2</DataItem></Topology></Grid>"""
    path = tmp_path / "two.xdmf"
    path.write_text(f"<Xdmf><Domain>{grid.format(1)}{grid.format(3)}</Domain></Xdmf>")
    with pytest.warns(dt.TwinWarning, match="'3' in two.xdmf is another mesh"):
        assert len(load_domain(path).all_cells) == 1


def test_without_h5py_only_compression_is_missed(written, monkeypatch, capfd):
    monkeypatch.setattr(xdmf_data, "has_h5py", lambda: False)
    assert measures(load_domain(written / "plain.xdmf"))["7"] == pytest.approx(3)
    try:
        domain = load_domain(written / "plate-2.2.xdmf")
    except dt.InputError as error:
        assert "dtwin_pde[formats]" in str(error)
    else:  # this dolfinx has an HDF5 with zlib
        assert measures(domain)["7"] == pytest.approx(3)
    assert not capfd.readouterr().err


def test_a_number_for_each_cell_makes_no_groups(written, monkeypatch):
    monkeypatch.setattr(limits, "MESH_GROUPS", 1)
    domain = load_domain(written / "XML.xdmf")
    assert not domain.cell_groups
    assert "not read as groups" in str(domain.notes)


@pytest.mark.parametrize("name", ["plate", "plate-2.2"])
def test_a_count_that_is_too_low_drops_no_cells(tmp_path, name):
    text = (GMSH / f"{name}.msh").read_bytes()
    lower = re.sub(rb"(?<=\$Elements\n)\d+", lambda count: b"%d" % (int(count[0]) - 1), text)
    (tmp_path / "part.msh").write_bytes(lower)
    with pytest.raises(dt.InputError, match="Elements section is truncated or damaged"):
        load_domain(tmp_path / "part.msh")


def test_curved_neighbours_must_share_their_nodes(tmp_path):
    lines = (GMSH / "disc-2.2-parametric.msh").read_text().split("\n")
    first, second = (lines[row].split() for row in (-3, -4))
    for place in (-1, -2, -3):
        changed = first.copy()
        changed[place] = next(node for node in second[-3:] if node not in first[-6:])
        (tmp_path / "disc.msh").write_text("\n".join([*lines[:-3], " ".join(changed), *lines[-2:]]))
        with pytest.raises(dt.InputError, match="disagree"):
            load_domain(tmp_path / "disc.msh")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "name",
    [
        *(f"{name}.msh" for name in MEASURES if name.startswith(("plate", "block", "rod"))),
        *("disc-cubic.msh", "sector-20.msh", "shell-2.2.msh", "XML.xdmf", "series.xdmf"),
    ],
)
def test_damage_gives_a_mesh_or_an_input_error(tmp_path, written, name):
    source, refused = (GMSH if name.endswith(".msh") else written) / name, []
    for content in damaged(source.read_bytes(), 150):
        (tmp_path / name).write_bytes(content)
        try:
            assert np.isfinite(load_domain(tmp_path / name).cell_nodes).all()
        except dt.InputError:
            refused.append(content)
    assert len(refused) > 30
