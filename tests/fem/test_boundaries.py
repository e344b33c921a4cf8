"""Dirichlet inputs, flux sensors, periodic sides and mesh tags, against analytic answers."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from support import ROOT
from ufl import dx, grad, inner

import dtwin_pde as dt
from dtwin_pde.fem.functions import interpolation
from dtwin_pde.fem.meshes.loading import load_domain
from dtwin_pde.fem.meshes.tagged import tagged_domain
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.parameters import Parameters

K = np.array([1.3])
SIDES = {"left": 1, "right": 2, "bottom": 3, "top": 4}
TORUS = [["left", "right"], ["top", "bottom"]]
COMMON = {
    "parameters": {"k": dt.Uniform(1, 2)},
    "sensors": [dt.Sensor(name="z", point=[0.05, 0.6])],
    "noise": dt.Noise(1e-4),
    "initial": dt.Initial(),
}


def side_tags(grid):
    count = 2 * grid.topology.dim
    found = [
        mesh.locate_entities_boundary(
            grid, grid.topology.dim - 1, lambda x, k=k: np.isclose(x[k // 2], k % 2)
        )
        for k in range(count)
    ]
    facets, tags = np.concatenate(found), np.repeat(range(1, count + 1), list(map(len, found)))
    order = np.argsort(facets)
    return mesh.meshtags(grid, grid.topology.dim - 1, facets[order], tags[order].astype(np.int32))


class Plate:
    """y' = k Δy on the unit square."""

    def __init__(self, cells=4):
        self.mesh = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        self.tags, self.space = side_tags(self.mesh), fem.functionspace(self.mesh, ("P", 1))
        self.y, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.ds = ufl.Measure("ds", self.mesh, subdomain_data=self.tags)

    def held(self, value, *sides):
        function = fem.Function(self.space)
        function.interpolate(value if callable(value) else lambda x: value + 0 * x[0])
        facets = np.concatenate([self.tags.find(SIDES[side]) for side in sides])
        return fem.dirichletbc(function, fem.locate_dofs_topological(self.space, 1, facets))

    def system(self, more=0, **changes):
        settings = {
            "mass": self.y * self.v * dx,
            "stiffness": lambda p: p["k"] * inner(grad(self.y), grad(self.v)) * dx + more,
            "facet_tags": self.tags,
            "groups": SIDES,
        }
        return dt.form_system(self.space, **COMMON | settings | changes)


def steady(system, u=(), d=()):
    """Return all values and the outputs."""
    fixed, known = system.at(K), np.array([1, *d, *u])
    state = np.linalg.solve(fixed.A.at(K).toarray(), -fixed.G.at(K) @ np.array([*u, 1, *d]))
    H = fixed.H.at(K)
    return fixed.field.values(state, known), fixed.C.at(K) @ state + H @ known[: H.shape[1]]


def flux(side):
    return dt.Sensor(name=side, boundary=side, flux=True)


def test_a_dirichlet_input_adds_to_the_given_value_and_drags_by_its_rate():
    plate = Plate()
    written = dt.Actuator(name="u", boundary="left", dirichlet="k / 2", gain=2)
    bcs = [plate.held(5, "left"), plate.held(0, "right")]
    mass = fem.assemble_matrix(fem.form(plate.y * plate.v * dx)).to_dense()
    for given in (written, plate.held(1.3, "left")):
        system = plate.system(bcs=bcs, actuators={"u": given}, initial=dt.Initial(7.6))
        x = system.field.points[:, 0]
        values, outputs = steady(system, [3])
        np.testing.assert_allclose(values, 8.9 * (1 - x), atol=1e-12)
        assert outputs == pytest.approx([8.9 * 0.95])
        assert system.E is None
        drag = -1.3 * mass[system.field.free] @ (x < 1e-9)
        np.testing.assert_allclose(system.G_rate.at(K).toarray()[:, 0], drag, atol=1e-15)
    assert system.initial_forcing.at(K).toarray()[:, 0] == pytest.approx([2, 1])


def test_only_a_dirichlet_input_gives_a_moving_sensor_feedthrough():
    plate, sensors = Plate(), [dt.Sensor(name="z", point=["k / 10", 0.5])]
    assert not plate.system(**pushing(), bcs=[plate.held(1, "top")], sensors=sensors).feedthrough
    system = plate.system(**pushing(dirichlet=True), sensors=sensors)
    assert system.E_boundary.at(K).toarray()[0] == pytest.approx([1 - 0.13 * 4])


def test_stated_inputs_override_those_that_the_initial_field_suggests():
    plate = Plate()
    system = plate.system(
        actuators=[dt.Actuator(name="u", boundary="left", dirichlet=True)],
        disturbances={"slope": plate.held(lambda x: x[1], "left"), "fan": None},
        initial=dt.Initial("k + 3 * y", inputs={"slope": 1, "fan": 9}),
    )
    assert system.initial_forcing.at(K).toarray()[:, 0] == pytest.approx([1.3 + 1, 1, 1, 9])


def test_corners_do_not_sum_the_values_of_boundaries_that_only_touch():
    system = dt.pde_system(
        mesh={"rectangle": [[0, 1], [0, 1]], "cells": [4, 4]},
        diffusion="k",
        boundary={"top": {"dirichlet": 300}},
        actuators=[dt.Actuator(name=s, boundary=s, dirichlet=True) for s in ("left", "bottom")],
        **COMMON,
    )
    np.testing.assert_allclose(steady(system, [300, 300])[0], 300)
    plate = Plate()
    with pytest.warns(dt.TwinWarning, match=r"add up where their boundaries meet, as at \[0.0, 1"):
        plate.system(bcs=[plate.held(300, "top")], actuators={"u": plate.held(1, "left")})


def test_a_dirichlet_input_on_edges_sets_the_normal_flux():
    plate = Plate(2)
    both = mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)])
    space = fem.functionspace(plate.mesh, both)
    (w, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    settings = COMMON | {
        "mass": inner(w, v) * dx,
        "stiffness": (inner(w, v) - p * ufl.div(v) + q * ufl.div(w) + p * q) * dx,
        "facet_tags": plate.tags,
        "groups": SIDES,
        "sensors": [flux("left"), dt.Sensor(name="mean", boundary="left")],
    }
    inflow = dt.Actuator(name="u", boundary="left", subspace=0, dirichlet=["4 * y", 5])
    system = dt.form_system(space, actuators=[inflow], **settings)
    assert steady(system, [1.5])[1] == pytest.approx([3, 3])
    assert system.field.regions["top"] == pytest.approx(1)
    pressure = dt.Actuator(name="u", boundary="left", subspace=1, dirichlet=True)
    with pytest.raises(dt.InputError, match="no values on the boundary to prescribe"):
        dt.form_system(space, actuators=[pressure], **settings)


def test_the_flux_converges_at_second_order_beside_other_dirichlet_sides():
    errors = []
    for cells in (12, 24):
        plate = Plate(cells)
        exact = plate.held(lambda x: np.exp(x[0]) * np.sin(x[1]) - x[0] ** 2 / 2.6, *SIDES)
        system = plate.system(
            bcs=[exact], source=plate.v * dx, sensors=[flux("right"), flux("top")]
        )
        expected = [1.3 * np.e * (1 - np.cos(1)) - 1, 1.3 * (np.e - 1) * np.cos(1)]
        errors.append(np.abs(steady(system)[1] - expected))
    assert errors[1].max() < 3e-4
    assert np.all(errors[0] > 3.2 * errors[1])


def test_the_fluxes_balance_the_heat_that_the_body_gains_at_any_moment():
    plate = Plate()
    system = plate.system(
        2 * (plate.y - 20) * plate.v * plate.ds(2),
        source=plate.v * dx,
        bcs=[plate.held(lambda x: 1 + x[1], "left")],
        disturbances={"sun": plate.v * plate.ds(4)},
        actuators={
            "pad": dt.Actuator(name="pad", boundary="bottom", gain="k"),
            "lamp": plate.v * plate.ds(4),
        },
        sensors=[*map(flux, SIDES), dt.Sensor(name="rim", boundary="right")],
    )
    state, u = np.random.default_rng(0).normal(size=system.states), [3.0, 4.0]
    forces = system.A.at(K) @ state + system.G.at(K) @ np.array([*u, 1, 5])
    rate = system.field.spread @ np.linalg.solve(system.M.at(K).toarray(), forces)
    *fluxes, rim = system.C.at(K) @ state + system.H.at(K) @ np.array([1, 5, *u])
    assert fluxes[1:] == pytest.approx([2 * (20 - rim), 3 * 1.3, 5 + 4])
    assert sum(fluxes) + 1 == pytest.approx((system.field.mass @ rate).sum())


def test_the_flux_counts_the_heat_that_a_rising_wall_stores_beside_it():
    """The field is t + x² / (2 k), and all of its gain of 1 enters on the right."""
    wall = dt.Actuator(name="u", boundary="right", dirichlet=True)
    system = Plate().system(actuators=[wall], sensors=[flux("right")])
    gain = system.M.at(K).sum(axis=1) - system.G_rate.at(K).toarray()[:, 0]
    state = np.linalg.solve(system.A.at(K).toarray(), gain)  # as u passes 0
    assert system.C.at(K) @ state == pytest.approx([1])


def test_a_lag_warns_of_the_part_of_a_reading_that_follows_an_input_at_once():
    plate = Plate()
    with pytest.warns(dt.TwinWarning, match="takes up to 80% of its reading"):
        plate.system(
            **pushing(dirichlet=True), sensors=[dt.Sensor(name="z", point=[0.05, 0.5], lag=1)]
        )
    with pytest.warns(dt.TwinWarning, match="The flux that sensor z reads follows an input"):
        plate.system(**pushing(), sensors=[dt.Sensor(name="z", boundary="left", flux=True, lag=1)])


def test_a_torus_has_the_spectrum_and_the_random_fields_of_one():
    system = Plate(12).system(
        periodic=TORUS, noise=dt.Noise(1e-4, 3), initial=dt.Initial(0, 1, correlation_length=0.15)
    )
    assert system.states == 144
    rates = scipy.linalg.eigh(-system.A.at(K).toarray(), system.M.at(K).toarray())[0]
    assert rates[:5] / (1.3 * 4 * np.pi**2) == pytest.approx([0, 1, 1, 1, 1], abs=0.03)
    noise = system.process_covariance.factor(K)
    np.testing.assert_allclose((noise @ noise.T).diagonal(), 3 / 144)
    field, points = system.field, np.array([[1, 6], [11, 6], [3, 6], [1, 1], [11, 11]]) / 12
    draws = field.probe(points, 0) @ field.spread @ system.initial_covariance.factor(K)
    near = np.exp(-((1 / 6 / 0.15) ** 2) / 2)
    covariances = (draws @ draws.T)[[0, 0, 0, 3], [0, 1, 2, 4]]
    assert covariances == pytest.approx([1, near, near, near**2], abs=1e-3)


def test_a_value_held_on_one_periodic_side_holds_on_the_other():
    plate = Plate()
    system = plate.system(periodic=TORUS, bcs=[plate.held(7, "right")], source=plate.v * dx)
    x = system.field.points[:, 0]
    np.testing.assert_allclose(steady(system)[0], 7 + x * (1 - x) / 2.6)


@pytest.mark.parametrize(
    ("written", "count"),
    [
        (element("N1curl", "triangle", 2), 27 * 2 + 18 * 2),
        (element("CR", "triangle", 1), 27),
        (element("RT", "tetrahedron", 1), 27 * 12),
        (
            mixed_element([element("P", "triangle", 3, shape=(2,)), element("DG", "triangle", 0)]),
            180,
        ),
    ],
    ids=["edges", "Crouzeix-Raviart", "faces", "mixed"],
)
def test_a_periodic_field_is_given_by_its_free_values(written, count):
    solid = written.cell_type.name == "tetrahedron"
    grid = mesh.create_unit_cube(MPI.COMM_SELF, 3, 3, 3) if solid else Plate(3).mesh
    space = Space(tagged_domain(grid, None, side_tags(grid)), fem.functionspace(grid, written))
    space.join([[1, 2], [4, 3], [5, 6]][: 2 + solid])
    wave = "2 + sin(2 * pi * x + 1) * cos(2 * pi * y + 2)"
    values = interpolation(space).column(wave, Parameters({}), np.arange(space.size)).at(K)
    assert len(space.free) == count
    assert abs(space.restriction() @ values[space.free] - values).max() < 1e-12


def test_the_note_on_a_periodic_gmsh_file_goes_when_its_sides_are_joined():
    domain = load_domain(ROOT / "tests/fem/gmsh/periodic.msh")
    right = domain.mesh.geometry.x[:, 0].max()
    domain.facet_groups["right"] = mesh.locate_entities_boundary(
        domain.mesh, 1, lambda x: np.isclose(x[0], right)
    )
    space = Space(domain, fem.functionspace(domain.mesh, ("P", 1)))
    assert "give periodic = " in domain.doubts["periodic"]
    space.join([["left side", "right"]])
    assert not domain.doubts


def test_sides_and_elements_that_cannot_be_joined_are_refused():
    plate = Plate()
    domain = tagged_domain(plate.mesh, None, plate.tags, SIDES)
    with pytest.raises(dt.InputError, match="discontinuous element has no values"):
        Space(domain, fem.functionspace(plate.mesh, ("DG", 1))).join(TORUS)
    x = plate.mesh.geometry.x
    x[:, 1] += 0.1 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    with pytest.raises(dt.InputError, match="'left' and 'right': no translation"):
        plate.system(periodic=TORUS)


def test_tags_come_from_the_measures_or_with_the_mesh():
    plate = Plate()
    half = mesh.locate_entities(plate.mesh, 2, lambda x: x[1] < 0.51)
    cells = mesh.meshtags(plate.mesh, 2, half, 2)
    sensors = [dt.Sensor(name="a", region="steel"), dt.Sensor(name="b", boundary=2)]
    settings = {"sensors": sensors, "initial": dt.Initial("x + 10 * y")}
    by_forms = plate.system(
        actuators={"lamp": plate.v * plate.ds(4)},
        facet_tags=None,
        cell_tags=cells,
        groups={"steel": (2, 2)},
        **settings,
    )
    physical = {
        "steel": PhysicalGroup(2, 2),
        "right": PhysicalGroup(1, 2),
        "pin": PhysicalGroup(0, 9),
    }
    data = MeshData(plate.mesh, cells, plate.tags, None, None, physical)
    by_mesh = dt.pde_system(mesh=data, diffusion="k", **COMMON | settings)
    for system in (by_forms, by_mesh):
        assert (system.C.at(K) @ system.initial_mean.at(K)).toarray()[:, 0] == pytest.approx([3, 6])
        assert system.field.regions["steel"] == pytest.approx(0.5)


def two_meanings(plate):
    other = mesh.meshtags(plate.mesh, 1, plate.tags.find(1), 4)
    return {
        "actuators": {"a": plate.v * plate.ds(4), "b": plate.v * plate.ds(4, subdomain_data=other)},
        "facet_tags": None,
        "sensors": [dt.Sensor(name="z", boundary="top")],
    }


def pushing(**settings):
    return {"actuators": [dt.Actuator(name="u", boundary="left", **settings)]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (two_meanings, "disagree on the boundary 'top'; pass facet_tags"),
        (lambda plate: {"cell_tags": plate.tags}, "cell_tags: they mark entities of dimension 1"),
        (lambda plate: {"facet_tags": Plate().tags}, "another mesh"),
        (lambda plate: {"groups": {"lid": 7}}, "'lid' is the tag 7, which no cell or facet has"),
        (lambda plate: {"periodic": ["left", "right"]}, "periodic: give pairs"),
        (lambda plate: {"periodic": [["left", "top"]]}, "no translation"),
        (lambda plate: {"periodic": TORUS, "sensors": [flux("top")]}, "a periodic side"),
        (lambda plate: {"sensors": [flux("top")]}, "insulated"),
        (lambda plate: pushing(gain="t") | {"sensors": [flux("left")]}, "boundary depend on t"),
        (
            lambda plate: (
                pushing(dirichlet=True)
                | {"sensors": [flux("left")], "damping": inner(grad(plate.y), grad(plate.v)) * dx}
            ),
            "no multiple of the mass",
        ),
        (
            lambda plate: {
                "periodic": TORUS,
                "more": ufl.jump(plate.y.dx(0)) * ufl.jump(plate.v.dx(0)) * ufl.dS,
            },
            "inner facets",
        ),
        (lambda plate: pushing(dirichlet=0), "its Dirichlet values are 0"),
        (lambda plate: pushing(dirichlet="exp(k * y)"), "as a sum of"),
        (lambda plate: pushing(dirichlet="log(y - 0.1)"), "is not finite at"),
        (
            lambda plate: pushing(dirichlet=True, gain="t"),
            "unknown name 't'.* or a Dirichlet value",
        ),
        (lambda plate: pushing(dirichlet=[1, 2]), "1 expression"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    plate = Plate()
    with pytest.raises(dt.InputError, match=message):
        plate.system(**changes(plate))
