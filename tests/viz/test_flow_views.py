"""The vorticity of a flow, and the plant without control beside the one with it."""

import numpy as np
import pytest
from PIL import Image

from dtwin_pde.viz.views import View

pytestmark = pytest.mark.fenicsx


def plane(degree=2, cell="triangle"):
    from mpi4py import MPI

    from dolfinx import fem, mesh, plot

    box = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [4, 3], mesh.CellType[cell])
    box.geometry.x[:, 0] += 0.3 * box.geometry.x[:, 1]
    cells, types, points = plot.vtk_mesh(fem.functionspace(box, ("P", degree)))
    devices = {"sensors": {"a": points[3], "b": points[3] + 0.01}, "actuators": {}}
    return {"cells": cells, "cell_types": types, "points": points, "dimension": 2} | devices


def view_of(mesh, **frames):
    count = len(frames["plant"])
    mesh = mesh | {"components": np.size(frames["plant"][0]) // len(mesh["points"])}
    stored = {key: np.reshape(values, (count, -1)) for key, values in frames.items()}
    return View("", {"mesh": mesh, "frames": {"time": np.arange(count), **stored}})


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_only_a_flow_has_a_vorticity_and_it_is_exact(cell):
    mesh = plane(cell=cell)
    x, y, _ = mesh["points"].T
    flow, spreading = np.column_stack([y**2 + x, 3 * x**2 - y]), np.column_stack([x, y + x])
    (view,) = view_of(mesh, plant=[flow], twin=[flow / 4]).vorticity
    np.testing.assert_allclose(view.frames["error"][0], 0.75 * (6 * x - 2 * y), atol=1e-9)
    assert view.stem == "fields_vorticity"
    for other in (spreading, 0 * flow, x):
        assert not view_of(mesh, plant=[other], twin=[other]).vorticity


def test_a_plant_that_blows_up_without_control_is_drawn_until_then(tmp_path):
    from dtwin_pde.viz import field_plots
    from dtwin_pde.viz.scene import Scene

    mesh = plane(degree=1)
    held = np.outer([1, 1, 1], mesh["points"][:, 0])
    assert "uncontrolled" not in view_of(mesh, plant=held, twin=held, uncontrolled=held).titles
    view = view_of(mesh, plant=held, twin=held, uncontrolled=held * [[1], [1e3], [np.nan]])
    scene = Scene(view.mesh)
    field_plots.draw_animation(scene, view, tmp_path / "fields.gif")
    scene.close()
    film, colours = Image.open(tmp_path / "fields.gif"), []
    for k in (1, 2):
        film.seek(k)
        top = np.array(film.convert("RGB"))[film.height // 4]
        colours.append([len(np.unique(half, axis=0)) for half in np.array_split(top, 2)])
    assert colours[1][0] < colours[0][0] / 2
    assert min(colours[0][1], colours[1][1]) > 20  # the plant keeps colours of its own
