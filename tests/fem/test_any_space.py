"""Spaces other than Lagrange ones, against dolfinx's own evaluation, interpolation and assembly."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import blocked_element, element, enriched_element, mixed_element
from dolfinx import fem, mesh
from ufl import dx, inner

import dtwin_pde as dt
from dtwin_pde.fem.functions import interpolation
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.parameters import Parameters

K = np.array([1.3])
TRIANGLE, TETRAHEDRON = "triangle", "tetrahedron"
BUBBLED = enriched_element([element("P", TRIANGLE, 1), element("Bubble", TRIANGLE, 3)])
ELEMENTS = {
    "DG 0": element("DG", TRIANGLE, 0),
    "Legendre": element("DG", TRIANGLE, 2, basix.LagrangeVariant.legendre),
    "Bernstein": element("P", TRIANGLE, 3, basix.LagrangeVariant.bernstein),
    "Crouzeix-Raviart": element("CR", TRIANGLE, 1, shape=(2,)),
    "enriched": blocked_element(BUBBLED, shape=(2,)),
    "symmetric": element("P", TRIANGLE, 2, shape=(2, 2), symmetry=True),
    "Regge": element("Regge", TRIANGLE, 1),
    "warped RT": element("RT", "quadrilateral", 2),
    "Nédélec": element("N1curl", TETRAHEDRON, 2),
    "nested": mixed_element(
        [
            mixed_element([element("RT", TRIANGLE, 2), element("DG", TRIANGLE, 1)]),
            element("P", TRIANGLE, 2, shape=(2,)),
        ]
    ),
}


def crooked(cell):
    """A mesh of uneven cells, whose numbering makes neighbours disagree on directions."""
    kind, random = mesh.to_type(cell), np.random.default_rng(0)
    if cell == TETRAHEDRON:
        plain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, kind)
    else:
        plain = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, kind)
    domain = Domain(plain)
    points = plain.geometry.x[:, : domain.dimension]
    order = random.permutation(len(points))
    cells = np.argsort(order)[mesh.entities_to_geometry(plain, domain.dimension, domain.all_cells)]
    geometry = ufl.Mesh(plain.ufl_domain().ufl_coordinate_element())
    moved = points[order] + 0.04 * random.normal(size=points.shape)
    return mesh.create_mesh(MPI.COMM_SELF, cells, geometry, moved)


def pieces(function):
    space = function.function_space
    if not space.ufl_element().is_mixed:
        return [function]
    return [piece for k in range(space.num_sub_spaces) for piece in pieces(function.sub(k))]


def evaluated(function, points, cells):
    whole = [f.collapse() if len(f.function_space.component()) else f for f in pieces(function)]
    return np.hstack([f.eval(points, cells).reshape(len(cells), -1) for f in whole])


def column(matrix):
    return matrix.at(K).toarray()[:, 0]


@pytest.mark.parametrize("name", ELEMENTS)
def test_pictures_and_interpolation_are_those_of_dolfinx(name):
    functions = fem.functionspace(crooked(ELEMENTS[name].cell_type.name), ELEMENTS[name])
    space, function = Space(Domain(functions.mesh), functions), fem.Function(functions)
    slopes = np.random.default_rng(1).normal(size=(space.components, 3))
    if name == "symmetric":
        slopes[1] = slopes[2]
    first = 0
    for piece in pieces(function):
        own = slopes[first : (first := first + int(np.prod(piece.ufl_shape)))]
        piece.interpolate(lambda x, own=own: np.sin(own @ x))
    ours = interpolation(space).column(
        lambda x: np.sin(slopes @ x), Parameters({}), np.arange(space.size)
    )
    np.testing.assert_allclose(column(ours), function.x.array, atol=1e-11)

    function.x.array[:] = np.random.default_rng(2).normal(size=space.size)
    for part in space.parts:
        nodes = part.cells.reshape(len(part.cell_types), -1)[:, 1:]
        cells = space.domain.all_cells.repeat(nodes.shape[1])
        expected = evaluated(function, part.points[nodes.ravel()], cells)[:, part.components]
        drawn = (part.nodal @ function.x.array).reshape(len(part.points), -1)[nodes.ravel()]
        np.testing.assert_allclose(drawn, expected, atol=1e-5 * np.abs(expected).max())


def darcy(cells=3, **changes):
    """A flux on edges and a pressure in cells, of which only the flux has a mass."""
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    both = mixed_element([element("RT", TRIANGLE, 1), element("DG", TRIANGLE, 0)])
    space = fem.functionspace(square, both)
    (w, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    settings = {
        "parameters": {"k": dt.Uniform(1, 2)},
        "mass": inner(w, v) * dx,
        "stiffness": (inner(w, v) - p * ufl.div(v) + q * ufl.div(w) + p * q) * dx,
        "sensors": [dt.Sensor(name="z", point=[0.3, 0.6])],
        "noise": dt.Noise(1e-4),
        "initial": dt.Initial(),
        "names": ("flux", "pressure"),
    }
    given = {key: value(space) if callable(value) else value for key, value in changes.items()}
    return dt.form_system(space, **settings | given), space


def test_devices_address_a_subspace_or_the_flattened_value():
    box, place = [[0.1, 0.55], [0.2, 1.0]], [0.3, 0.6]
    system, _ = darcy(
        initial=dt.Initial({"flux": ["1 + k * x", "2 + k * y"], 1: 7}),
        sensors=[
            dt.Sensor(name="point", point=place, subspace="flux", component=1),
            dt.Sensor(name="moving", point=["k / 4", 0.6]),
            dt.Sensor(name="box", box=box, subspace=0),
            dt.Sensor(name="by name", box=box, subspace="pressure"),
            dt.Sensor(name="flattened", point=place, component=2),
        ],
        actuators=[
            dt.Actuator(name="spread", box=box, component=1, gain="k"),
            dt.Actuator(name="dirac", point=place, component=1, gain=2),
        ],
    )
    state, up = column(system.initial_mean), 2 + 1.3 * 0.6
    expected = [up, 1 + 1.3**2 / 4, 1 + 1.3 * 0.325, 7, 7]
    np.testing.assert_allclose(system.C.at(K) @ state, expected)
    np.testing.assert_allclose(state @ system.B.at(K), [1.3 * 0.45 * 0.8 * up, 2 * up])
    np.testing.assert_allclose(system.field.actuators["dirac"], [*place, 0])


def test_the_norm_counts_what_has_a_mass_unless_told_otherwise():
    start = dt.Initial([3, 4, 12])
    for norm, expected in [(None, 5), ("pressure", 12), (["flux", 1], 13)]:
        system, _ = darcy(initial=start, norm=norm)
        assert system.norm(column(system.initial_mean), np.ones(1)) == pytest.approx(expected)
    field, values = system.field, column(system.initial_mean)
    assert [values @ field.component_mass(k) @ values for k in (1, 2)] == pytest.approx([16, 144])
    assert field.measure == pytest.approx(1)


def test_a_function_serves_as_initial_mean_and_comes_back():
    system, space = darcy()
    field, own = system.field, fem.Function(space)
    own.x.array[:] = np.random.default_rng(0).normal(size=len(own.x.array))

    def values(given):
        return column(field.interpolate(given, system.parameters))

    back = field.function(values(own))
    assert back.function_space is space
    np.testing.assert_array_equal(back.x.array, own.x.array)
    np.testing.assert_allclose(
        values({"flux": own.sub(0), "pressure": own.sub(1).collapse()}), own.x.array
    )
    other, expected = (
        fem.Function(fem.functionspace(space.mesh, ("P", 2, (2,)))),
        field.function(0 * own.x.array),
    )
    for function in (other, expected.sub(0)):
        function.interpolate(lambda x: [x[1] ** 2, x[0] * x[1]])
    x = ufl.SpatialCoordinate(space.mesh)
    for given in (other, ufl.as_vector([x[1] ** 2, x[0] * x[1]])):
        np.testing.assert_allclose(values({"flux": given}), expected.x.array, atol=1e-14)
    expected.sub(0).interpolate(lambda x: [np.exp(1.3 * x[1]), 0 * x[0]])
    np.testing.assert_allclose(values({"flux": ["exp(k * y)", 0]}), expected.x.array, atol=1e-14)


def test_a_change_to_the_initial_function_is_noticed():
    kept = []

    def start(space):
        kept.append(fem.Function(space))
        return dt.Initial({"flux": kept[0].sub(0)})

    system, _ = darcy(initial=start)
    system.verify()
    kept[0].x.array[:] = 1.0
    with pytest.raises(dt.InputError, match=r"initial\.mean has changed"):
        system.verify()


def test_random_fields_on_edges_have_the_law_of_the_field():
    system, _ = darcy(
        8,
        noise=dt.Noise(1e-4, {"flux": [2, "k"], "pressure": 5}),
        initial=dt.Initial(0, {"flux": [4, "k"]}, correlation_length=0.8),
    )
    field, root = system.field, system.process_covariance.factor(K)
    white = sum(v * field.component_mass(k) for k, v in enumerate([2, 1.3, 5]))
    np.testing.assert_allclose((root @ root.T).toarray(), white.toarray(), atol=1e-12)

    # Where the element is most accurate: each component at the middles of edges across it.
    points = np.array([[0.25, 0.3125], [0.75, 0.5625]])
    shapes = system.initial_covariance.factor(K)
    along, across = field.probe(points, 0) @ shapes, field.probe(points[:, ::-1], 1) @ shapes
    kernel = np.exp(-(0.5**2 + 0.25**2) / (2 * 0.8**2) * (1 - np.eye(2)))
    np.testing.assert_allclose(along @ along.T, 4 * kernel, rtol=1e-3)
    np.testing.assert_allclose(across @ across.T, 1.3 * kernel, rtol=1e-3)
    assert not (field.probe(points, 2) @ shapes).any()


def test_independent_values_on_edges_vary_alike_on_every_mesh():
    variances = []
    for cells in (2, 4):
        system, _ = darcy(cells, initial=dt.Initial(0, 1))
        root = system.initial_covariance.factor(K)
        variances.append((system.field.mass @ root @ root.T).trace())
    assert variances == pytest.approx([2, 2])  # 1 for each component of the flux


def elsewhere(space):
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    return dt.Initial(fem.Function(fem.functionspace(square, space.ufl_element())))


def collapsed(space):
    return [fem.dirichletbc(1.0, np.array([0], dtype=np.int32), space.sub(1).collapse()[0])]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"names": ["one"]}, "give 2 different name"),
        ({"norm": "presure"}, "norm: unknown sub-space 'presure'. Did you mean 'pressure'"),
        ({"sensors": [dt.Sensor(name="z", point=[0, 0], subspace=1, component=1)]}, "limit of 0"),
        ({"sensors": [dt.Sensor(name="z", eigenmodes=2)]}, "need a continuous element"),
        ({"sensors": {"z": dt.Actuator(name="z", point=[0, 0])}}, "of the class Sensor"),
        ({"initial": dt.Initial([1, 2])}, "3 expression"),
        ({"initial": dt.Initial({"flux": 1, 0: 2})}, "given twice"),
        ({"initial": dt.Initial(lambda x: x[:2])}, "the function must return"),
        ({"initial": dt.Initial("t")}, "unknown name 't'"),
        ({"initial": dt.Initial(0, {"flux": [1, -1]})}, "initial.variance: is negative"),
        ({"initial": lambda space: dt.Initial(fem.Function(space).sub(1))}, "give a mapping"),
        ({"initial": elsewhere}, "another mesh"),
        ({"bcs": collapsed}, "not the collapsed space"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(dt.InputError, match=message):
        darcy(**changes)
