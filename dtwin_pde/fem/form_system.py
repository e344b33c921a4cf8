"""A system given by the user's own function space and UFL forms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dtwin_pde.errors import InputError, about, check_choice, check_number
from dtwin_pde.fem.conditions import is_condition
from dtwin_pde.fem.equation import Equation
from dtwin_pde.fem.export import export
from dtwin_pde.fem.geometry import CARTESIAN, GEOMETRIES
from dtwin_pde.fem.meshes.domain import Domain
from dtwin_pde.fem.meshes.tagged import add_groups
from dtwin_pde.fem.model_forms import ModelForms
from dtwin_pde.fem.random_fields import listed_functions
from dtwin_pde.fem.residual import Residual
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.beliefs import Initial, Noise
from dtwin_pde.systems.devices import Actuator, Sensor
from dtwin_pde.systems.parameters import Parameters, Priors
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.parts import find_part
from dtwin_pde.systems.signal_uses import explaining_signals, signal_names
from dtwin_pde.systems.system import System

Form: TypeAlias = ufl.Form | Callable[[Mapping[str, ufl.core.expr.Expr]], ufl.Form]
ResidualForm: TypeAlias = Callable[
    [fem.Function, ufl.Argument, Mapping[str, ufl.core.expr.Expr]], ufl.Form
]
Dirichlet: TypeAlias = fem.DirichletBC | Sequence[fem.DirichletBC]


def form_system(
    space: fem.FunctionSpace,
    *,
    parameters: Priors,
    mass: Form,
    stiffness: Form | None = None,
    sensors: Mapping[str, Form | Sensor] | Sequence[Sensor],
    noise: Noise,
    initial: Initial,
    actuators: Mapping[str, Form | Dirichlet | Actuator] | Sequence[Actuator] = (),
    damping: Form | float | None = None,
    source: Form | float | None = None,
    disturbances: Mapping[str, Form | Dirichlet | None] | Sequence[str] | None = None,
    bcs: Sequence[fem.DirichletBC] = (),
    weight: ufl.core.expr.Expr | float | None = None,
    geometry: str = "cartesian",
    names: Sequence[str] | None = None,
    norm: str | int | Sequence[str | int] | None = None,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    groups: Mapping[str, int | tuple[int, int]] | None = None,
    periodic: Sequence[Sequence[str | int]] = (),
    residual: ResidualForm | None = None,
) -> System:
    """Return  mass(y', v) + stiffness(y, v) = source(v) + Σ u · actuator(v) + Σ d · disturbance(v).

    With `damping`, which may be 0, it is  mass(y'', v) + damping(y', v) + stiffness(y, v) = ... .

    Each form is a UFL form, or a function that takes a mapping from the names of the parameters
    to UFL scalars and returns one. Parameters may enter in any way, as in exp(p["a"] * x[0]).
    Indexing it also gives the disturbances and the time "t".

    Args:
        space: a dolfinx function space, on MPI.COMM_SELF. It may be mixed.
        stiffness: its terms without a trial function, as in h * (y - 20) * v * ds, join the source.
        sensors, actuators: linear forms or devices by name, or a list of `Sensor` or `Actuator`.
            For an actuator, Dirichlet conditions give the values that an input of 1 adds.
        disturbances: linear forms or Dirichlet conditions by name. One that only stands in
            coefficients has None, and a list of names means that for all.
        bcs: dolfinx Dirichlet conditions.
        weight: the UFL scalar by which the forms weigh their measures, such as 2 * pi * r in an
            axisymmetric model. Devices, norms and process noise then use it too.
        geometry: "axisymmetric" or "spherical" puts such a weight into plain forms of a scalar
            field as well. The first coordinate is the radius.
        names: of the sub-spaces; by default "0", "1", ... .
        norm: the sub-spaces that count in the norm; by default those that the mass acts on.
        cell_tags, facet_tags: the regions and boundaries that devices name; by default the tags
            that the forms' measures carry.
        groups: names for tags, such as {"inlet": 1}, or dolfinx's `physical_groups`.
        periodic: pairs of boundaries that a translation takes to each other.
        residual: in place of `stiffness`, a function (y, v, p) of the field, the test function and
            the parameters, whose form need not be linear in y. With `damping`, y is the
            displacement.
    """
    if (stiffness is None) == (residual is None):
        raise InputError(
            "give either stiffness, a bilinear form (or 0), or residual, which may be nonlinear"
        )
    prepared = _prepared(space, weight, geometry, names)
    domain, notes = prepared.domain, prepared.domain.notes
    signals = _disturbances(disturbances)
    unknowns = Parameters(parameters, signal_names(list(signals)))
    forms = ModelForms(prepared, unknowns, notes)
    with about("residual"):
        written = None if residual is None else Residual(forms.reader, residual)
    stiffness = written.form if written else stiffness
    if geometry != CARTESIAN:
        forms.check_unweighted(mass, stiffness, geometry=True)

    inertia = forms.read("mass", mass, 2)
    operator, offset, nonlinear = (
        forms.read_residual(written) if written else (*forms.read_affine(stiffness), [])
    )
    friction = None if damping is None else forms.read("damping", damping, 2)
    loads, lifts = [forms.read("source", source, 1) - offset], [forms.values("bcs", bcs)]
    for name, given in signals.items():
        label, moves = f"disturbance {name!r}", is_condition(given)
        loads.append(forms.read(label, None if moves else given, 1))
        lifts.append(forms.values(label, given if moves else ()))
    driving = list(forms.devices(Actuator, actuators))
    reading = list(forms.devices(Sensor, sensors))
    if weight is None and geometry == CARTESIAN and any(map(_spread_out, driving + reading)):
        forms.check_unweighted(mass, stiffness)

    add_groups(domain, cell_tags, facet_tags, groups, forms.carried_tags())
    prepared.join(periodic)
    boundary_forms = forms.on_the_boundary(signals, [d[0] for d in driving if isinstance(d, tuple)])
    boundary_forms.check_periodic(notes)
    forms.watch("initial.mean", initial.mean)
    forms.watch("initial.velocity", initial.velocity)
    for function in listed_functions(initial.variance):
        forms.watch("initial.variance", function)
    forms.watch("weight", prepared.weight)
    equation = Equation(
        inertia,
        operator,
        ParametricMatrix.from_columns(prepared.size, loads),
        ParametricMatrix.from_columns(prepared.size, lifts),
        tuple(signals),
        friction,
        norm=_norm(prepared, norm, inertia, unknowns),
        boundary_terms=boundary_forms,
        verify=forms.reader.watched(),
        nonlinear=nonlinear,
    )
    with explaining_signals(unknowns):
        return export(
            prepared,
            unknowns,
            equation,
            actuators=driving,
            sensors=reading,
            noise=noise,
            initial=initial,
            notes=notes,
        )


def _prepared(space: Any, weight: Any, geometry: str, names: Any) -> Space:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError(
            f"give a dolfinx function space, not {type(space).__name__}; for several fields, "
            "make one from basix.ufl.mixed_element"
        )
    if len(space.component()):
        raise InputError("give a whole function space, or a sub-space after its collapse()")
    check_choice("geometry", geometry, GEOMETRIES)
    if geometry != CARTESIAN and weight is not None:
        raise InputError("give geometry, with plain forms, or weight, with forms that hold it")
    weight = _checked_weight(weight, space.mesh)
    prepared = Space(Domain(space.mesh), space, weight, geometry, names)
    if geometry != CARTESIAN and any(basis.functions.value_shape for basis in prepared.bases):
        raise InputError(
            "geometry is for scalar fields: the gradient of a vector has hoop terms too. Write "
            "them and the radius into the forms, and give weight."
        )
    return prepared


def _disturbances(given: Any) -> dict[str, Any]:
    listed = () if given is None else given
    if not isinstance(listed, Mapping | list | tuple) or not all(
        isinstance(n, str) for n in listed
    ):
        raise InputError("disturbances: give a mapping from names to forms, or a list of names")
    if len(set(listed)) < len(listed):
        raise InputError("disturbances: a name is given twice")
    return dict(listed) if isinstance(listed, Mapping) else dict.fromkeys(listed)


def _spread_out(device: Any) -> bool:
    """Whether it integrates by the space's measure, and so must know of a weight."""
    if not isinstance(device, Actuator | Sensor):
        return False
    return device.point is None and not (isinstance(device, Actuator) and device.prescribes)


def _norm(space: Space, given: Any, mass: ParametricMatrix, parameters: Parameters) -> list[int]:
    if given is None:
        massive = abs(mass.at(parameters.probes(1)[-1])).sum(axis=0) != 0
        parts = [part for part in space.parts if massive[space.values_of(part.components)].any()]
        return [k for part in parts or space.parts for k in part.components]
    with about("norm"):
        listed = given if isinstance(given, list | tuple) else [given]
        if not listed:
            raise InputError("name at least one sub-space")
        return [k for name in listed for k in find_part(space.parts, name).components]


def _checked_weight(weight: Any, mesh: Any) -> Any:
    if weight is None:
        return None
    if not isinstance(weight, ufl.core.expr.Expr):
        check_number("weight, if it is not a UFL scalar,", weight, positive=True)
        return None if weight == 1 else fem.Constant(mesh, float(weight))
    if weight.ufl_shape or ufl.algorithms.extract_arguments(weight):
        raise InputError(
            "weight must be a UFL scalar without test or trial functions, such as x[0]"
        )
    return weight
