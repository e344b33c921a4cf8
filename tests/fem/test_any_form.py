"""Parameters anywhere in a form, against dolfinx's own assembly; and faulty forms."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import avg, conditional, dot, dS, ds, dx, exp, grad, inner, jump

import dtwin_pde as dt
from dtwin_pde.errors import Notes
from dtwin_pde.fem import density
from dtwin_pde.fem.affine_parts import affine_parts
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.model_forms import ModelForms
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.watch import Watch
from dtwin_pde.systems.expressions import parse
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import FieldTerm

POINTS = np.array([[1.3, 0.35], [-0.7, 0.8], [0.0, 0.5]])


def shuffled(cell, *counts):
    """A distorted mesh whose neighbours disagree on the orientation of edges and faces."""
    random, dimension = np.random.default_rng(0), len(counts)
    if dimension == 1:
        grid = mesh.create_unit_interval(MPI.COMM_SELF, *counts)
    else:
        create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
        grid = create(MPI.COMM_SELF, *counts, mesh.CellType[cell])
    points = grid.geometry.x[:, :dimension]
    points = points + random.uniform(-0.1, 0.1, points.shape) / max(counts)
    cells = mesh.entities_to_geometry(grid, dimension, Domain(grid).all_cells)
    if grid.ufl_cell().is_simplex:
        cells = random.permuted(cells, axis=1)
    order, geometry = random.permutation(len(points)), element("P", cell, 1, shape=(dimension,))
    return mesh.create_mesh(
        MPI.COMM_SELF, np.argsort(order)[cells], ufl.Mesh(geometry), points[order]
    )


def symbols(space):
    x, n = ufl.SpatialCoordinate(space.mesh), ufl.FacetNormal(space.mesh)
    return ufl.TrialFunction(space), ufl.TestFunction(space), x, n


def model_forms(space):
    parameters = Parameters({"a": dt.Uniform(-1, 2), "b": dt.Uniform(0.1, 1)}, ["fan"])
    return ModelForms(Space(Domain(space.mesh), space), parameters, Notes())


def compare(space, form, bilinear=None, linear=None):
    """Return the matrix of form(a, b), once it and its column agree with those of dolfinx."""
    matrix, column = model_forms(space).read_affine(lambda p: form(p["a"], p["b"]))
    a, b = fem.Constant(space.mesh, 0.0), fem.Constant(space.mesh, 0.0)
    expected, load = fem.form((bilinear or form)(a, b)), linear and fem.form(linear(a, b))
    for point in POINTS:
        a.value, b.value = point
        exact = fem.assemble_matrix(expected).to_dense()
        assert abs(matrix.at(point).toarray() - exact).max() <= 1e-12 * abs(exact).max()
        exact = fem.assemble_vector(load).array if load else 0
        np.testing.assert_allclose(column.at(point).toarray()[:, 0], exact, atol=1e-12)
    return matrix


def is_affine(matrix):
    return not any(isinstance(term, FieldTerm) for term in matrix.terms)


MOMENTS = mixed_element([element("RT", "triangle", 2), element("CR", "triangle", 1)])


@pytest.mark.parametrize(
    ("cell", "counts", "kind"),
    [
        ("interval", (20,), ("DG", 3)),
        ("triangle", (3, 3), MOMENTS),
        ("quadrilateral", (4, 3), ("DQ", 1, (2,))),
        ("tetrahedron", (2, 1, 1), ("N1curl", 2)),
    ],
    ids=["DG", "RT and CR", "vector DQ", "Nedelec"],
)
def test_a_coefficient_in_parameters_and_space_on_tagged_inner_facets(
    cell, counts, kind, monkeypatch
):
    monkeypatch.setattr(density, "_CHUNK", 500)
    space = fem.functionspace(shuffled(cell, *counts), kind)
    (y, v, x, n), h = symbols(space), ufl.CellDiameter(space.mesh)
    facets = np.unique(Domain(space.mesh).cell_facets)
    tags = mesh.meshtags(space.mesh, len(counts) - 1, facets, np.minimum(facets, 2))
    measure = dS((0, 2), degree=2, subdomain_data=tags)

    def form(a, b):
        both = ufl.sin(b * avg(h) + n("-")[0]) / avg(h) * inner(y("-"), v("+"))
        return (inner(avg(exp(a * x[0] * h) * y), jump(v)) + both) * measure

    assert not is_affine(compare(space, form))


def test_an_upwind_flux_of_unknown_speed_is_affine_and_its_inflow_a_load():
    space = fem.functionspace(shuffled("triangle", 3, 3), ("DG", 1))
    y, v, x, n = symbols(space)
    flow = dot(ufl.as_vector([1 + x[1], x[0] - 0.4]), n)

    def inside(a):
        return a * flow("+") * conditional(a * flow("+") > 0, y("+"), y("-")) * jump(v) * dS

    def form(a, b):
        return inside(a) + a * flow * conditional(a * flow > 0, y, b) * v * ds(degree=3)

    def bilinear(a, b):
        return inside(a) + ufl.max_value(a * flow, 0) * y * v * ds(degree=3)

    def linear(a, b):
        return ufl.min_value(a * flow, 0) * b * v * ds(degree=3)

    assert is_affine(compare(space, form, bilinear, linear))


def test_interior_penalties_stay_symmetric():
    space = fem.functionspace(shuffled("triangle", 3, 2), ("DG", 1))
    y, v, x, n = symbols(space)

    def form(a, b):
        k = exp(a * x[0])
        fluxes = inner(avg(k * grad(y)), jump(v, n)) + inner(jump(y, n), avg(grad(v) * k))
        return (b * avg(k) * jump(y) * jump(v) - fluxes) * dS

    matrix = compare(space, form)
    assert matrix.symmetric
    assert len(matrix.terms) == 2


def test_affine_terms_on_a_mixed_element_and_parameters_under_div():
    kind = mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)])
    space = fem.functionspace(shuffled("triangle", 3, 2), kind)
    (flux, y), (w, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    x, cells = ufl.SpatialCoordinate(space.mesh), dx(degree=2)

    def form(a, b, offset=1):
        both = ufl.as_vector([y, 20 * offset])
        branches = conditional(x[0] > 0.5, ufl.sqrt(b * (x[0] - 0.5)) * y, 0)
        inside = (ufl.div(exp(a * x[1]) * flux) + branches) * v + exp(b * x[1]) * dot(both, w)
        return inside * cells + (avg(y) - a * offset) * w("+")[0] * dS

    def linear(a, b):
        return 20 * exp(b * x[1]) * w[1] * cells - a * w("+")[0] * dS

    compare(space, form, lambda a, b: form(a, b, 0), linear)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("abs(a * x + 2 * a * y)", 1),
        ("1 / sqrt(a * x * a * x + a * y * a * y)", 1),
        ("(a * x)**3", 1),
        ("max(a * x, 0)", 2),
        ("min(0, a * x)", 2),
        ("where(a * x < 0, b, y)", 5),
        ("where(a * x > 0, b, 0)", 2),
        ("where(a * x >= 0, b, 0) + 2 * (a * x <= 0)", 6),
        ("exp(a * m) / (b + m)", 3),
        ("where(m < 2, b, log(b * (m - 1)))", 3),
        ("max(a * x, 1)", None),
        ("abs(a * x + y)", None),
        ("where(a * x > 0, sqrt(a * x), 0)", None),
    ],
)
def test_signs_and_materials_give_a_few_fixed_parts(text, count):
    x, y = np.random.default_rng(0).normal(size=(2, 50))
    fields = {"x": x, "y": y, "m": np.arange(50.0) % 3}
    coefficient = parse(text, ["a", "b", *fields])
    parts = affine_parts(coefficient, {n: v for n, v in fields.items() if n in coefficient.names})
    assert (parts and len(parts)) == count
    for a, b in POINTS if parts else ():
        values = {"a": a, "b": b}
        total = sum(amplitude.evaluate(values) * shape for amplitude, shape in parts)
        np.testing.assert_allclose(total, coefficient.evaluate(values | fields), atol=1e-12)


SPACE = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("Lagrange", 1))
OTHER = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 1, 1), ("Lagrange", 1))
y, v, x, n = symbols(SPACE)
CELL_TAGS = mesh.meshtags(SPACE.mesh, 2, np.arange(2, dtype=np.int32), 1)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda k: k * y**3 * v * dx, "inside Power. This form must be linear"),
        (lambda k: y * y.dx(0) * v * dx, "trial function by itself"),
        (lambda k: conditional(y > k, 1, 2) * y * v * dx, "in a condition"),
        (lambda k: y * v * dx + k * y * dx, "no test function"),
        (lambda k: fem.Function(SPACE) * v * dx, "as ufl.TrialFunction"),
        (lambda k: k * y * v * dS, "on dS, say which side"),
        (lambda k: y * v * dS, "on dS, say which side"),
        (lambda k: jump(y) * jump(v) * ds, "write dS"),
        (lambda k: k * n[0] * y * v * dx, "ds and dS only"),
        (lambda k: grad(y) * grad(v) * dx, r"ufl.inner.*test_any_form.py, line \d+"),
        (lambda k: math.exp(k) * y * v * dx, "not a number.* ufl.exp"),
        (lambda k: np.exp(2 * k) * y * v * dx, "not a number.* ufl.exp"),
        (lambda k: np.exp(x[0]) * y * v * dx, "write ufl.exp"),
        (lambda k: (2 if k > 1 else 1) * y * v * dx, "ufl.conditional"),
        (lambda k: fem.Constant(SPACE.mesh, k) * y * v * dx, "without fem.Constant"),
        (lambda k: ufl.erf(k) * y * v * dx, "Erf is not supported"),
        (lambda k: k * y * v, "no measure"),
        (lambda k: y * v * dx + k * y * v, "by one measure"),
        (lambda k: y * v * dx == k * v * dx, "L as the source"),
        (lambda k: 1j * k * y * v * dx, "imaginary part"),
        (lambda k: ufl.Constant(SPACE.mesh) * y * v * dx, "has no values"),
        (lambda k: fem.Function(OTHER) * y * v * dx(SPACE.mesh), "on another mesh"),
        (lambda k: ufl.TrialFunction(OTHER) * v * dx(SPACE.mesh), "of the given function space"),
        (lambda k: y * v * ds(1), "subdomain_data=facet_tags"),
        (lambda k: y * v * ds(1, subdomain_data=CELL_TAGS), "tags of dimension 2"),
    ],
)
def test_a_faulty_form_is_told_what_to_write(form, message):
    with pytest.raises(dt.InputError, match=f"^stiffness: .*{message}"):
        model_forms(SPACE).read_affine(lambda p: form(p["a"]))


def test_terms_in_the_wrong_form_are_refused_and_other_errors_left_alone():
    forms = model_forms(SPACE)
    with pytest.raises(dt.InputError, match="mass: a term has no trial function"):
        forms.read("mass", lambda p: (y - p["a"]) * v * dx, 2)
    with pytest.raises(dt.InputError, match=r"source: .* belongs in the stiffness"):
        forms.read("source", (1 - y) * v * dx, 1)
    with pytest.raises(dt.InputError, match="no measure"):
        forms.read("mass", y * v, 2)
    with pytest.raises(dt.InputError, match="takes one argument"):
        forms.read("mass", lambda: y * v * dx, 2)
    with pytest.raises(NameError):
        forms.read("mass", lambda p: misspelt * y * v * dx, 2)  # noqa: F821


@pytest.mark.parametrize("is_on", [bool, lambda fan: fan == 1, lambda fan: fan != 0])
def test_python_cannot_branch_on_a_disturbance(is_on):
    with pytest.raises(dt.InputError, match=r"ufl\.conditional"):
        model_forms(SPACE).read("source", lambda p: (2 if is_on(p["fan"]) else 1) * v * dx, 1)


def test_a_tag_that_marks_nothing_is_pointed_out():
    nowhere = dx(7, subdomain_data=CELL_TAGS)
    with pytest.warns(dt.TwinWarning, match=r"dx\(7\) covers nothing.* the values 1\."):
        column = model_forms(SPACE).read("source", lambda p: exp(p["a"] * x[0]) * v * nowhere, 1)
    assert not column.terms


def test_changes_are_noticed():
    square = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    constant, function = fem.Constant(square, 2.0), fem.Function(SPACE, name="wind")
    function.x.array[0] = np.nan
    watch = Watch()
    for thing in (square, function, constant):
        watch.add(thing, "source")
    watch()
    constant.value = 2.5
    with pytest.raises(dt.InputError, match=r"Constant in source has .* from 2\.0 to 2\.5"):
        watch()
    function.interpolate(lambda x: x[0])
    with pytest.raises(dt.InputError, match="Function 'wind' in source has changed"):
        watch()
    square.geometry.x[:] *= 2
    with pytest.raises(dt.InputError, match="mesh's coordinates have changed"):
        watch()


def test_a_running_twin_warns_of_a_changed_constant():
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
    y, v, loss = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(space.mesh, 2.0)
    system = dt.form_system(
        space,
        parameters={},
        mass=y * v * ufl.dx,
        stiffness=loss * y * v * ufl.dx,
        sensors={"z": v * ufl.dx},
        noise=dt.Noise(1e-2),
        initial=dt.Initial(),
    )
    case = dt.Case(system, dt.Time(0.1))
    twin = case.twin()
    twin.step([0.0])
    assert not twin.model.notes
    loss.value = 3.0
    with pytest.warns(dt.TwinWarning, match="Constant.* in stiffness has changed"):
        twin.step([0.0])
    log = dt.Log(0.1 * np.arange(3), np.zeros((3, 1)), np.zeros((3, 0)))
    assert any("has changed" in each for each in dt.fit(case, log).summary["warnings"])


def test_the_mapping_lists_only_the_parameters():
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    system = dt.form_system(
        space,
        parameters={"k": dt.Uniform(1, 2)},
        mass=y * v * ufl.dx,
        stiffness=lambda p: (lambda k: k * y * v * ufl.dx)(**p),
        disturbances={"air": v * ufl.dx},
        sensors={"z": v * ufl.dx},
        noise=dt.Noise(1e-2),
        initial=dt.Initial(),
    )
    assert system.signals is None
    assert system.A.at(np.array([1.5])).sum() == pytest.approx(-1.5)
