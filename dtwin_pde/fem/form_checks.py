"""Checking that what a user gave is a real, linear form on the system's space."""

from collections.abc import Collection
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type, has_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from dtwin_pde.errors import InputError
from dtwin_pde.fem.form_errors import COMPLEX, MEASURE
from dtwin_pde.fem.integrands import by_functions, scalar_integrand, unrestricted
from dtwin_pde.fem.measures import check_measure
from dtwin_pde.fem.space import Space

NO_TEST = "a term has no test function; multiply each by v = ufl.TestFunction(space)"
_KINDS = {1: "linear", 2: "bilinear"}


def checked(given: Any, rank: int, space: Space, symbols: Collection[Any]) -> Any:
    """Return it as a form, which is empty for 0. `symbols` are those of the parameters."""
    if isinstance(given, classes.ZeroBaseForm | classes.Zero) or (
        isinstance(given, int | float) and given == 0
    ):
        return ufl.Form([])
    if not isinstance(given, ufl.Form):
        raise InputError(
            f"give a {_KINDS[rank]} UFL form, or a function of the parameters that returns one"
            f"{_instead(given)}"
        )
    form = ufl.Form([i for i in given.integrals() if not isinstance(i.integrand(), classes.Zero)])
    for argument in extract_type(form, classes.Argument):
        if argument.ufl_function_space() != space.functions or argument.part() is not None:
            raise InputError(
                "its test and trial functions must be of the given function space; for a mixed "
                "one, write ufl.TestFunctions(space) and ufl.TrialFunctions(space)"
            )
    _check_values(form, symbols)
    _check_mesh(form, space)
    for integral in form.integrals():
        check_measure(space.domain, integral)
    return ufl.Form([_one_sided(integral) for integral in form.integrals()])


def _one_sided(integral: Any) -> Any:
    """Off dS, dolfinx would reach past the end of its arrays for a second cell."""
    integrand = integral.integrand()
    if integral.integral_type() == "interior_facet" or not has_type(integrand, classes.Restricted):
        return integral
    if has_type(integrand, classes.NegativeRestricted):
        raise InputError("('-'), avg and jump belong to inner facets: write dS, with a capital")
    return integral.reconstruct(unrestricted(integrand))


def by_rank(form: Any, space: Space) -> tuple[Any, Any]:
    """Return the terms that are bilinear, and those that have only the test function."""
    if [argument.number() for argument in form.arguments()] == [1]:
        # Sensors read the state, so it is natural to write them in the trial function.
        form = ufl.replace(form, {space.trial: space.test})
    bilinear, linear = [], []
    for integral in form.integrals():
        lowered = expand_derivatives(integral.integrand())
        if _has_arity(lowered, space.test, space.trial):
            bilinear.append(integral)
        elif _has_arity(lowered, space.test):
            linear.append(integral)
        else:
            for (test, trial), term in by_functions(scalar_integrand(integral)).items():
                if test is None:
                    raise InputError(NO_TEST)
                (bilinear if trial else linear).append(integral.reconstruct(term))
    return _joined(bilinear), _joined(linear)


def _joined(integrals: list[Any]) -> Any:
    return ufl.Form([each for each in integrals if not isinstance(each.integrand(), classes.Zero)])


def _has_arity(integrand: Any, *arguments: Any) -> bool:
    # UFL's check lets a vector such as (y, 20) pass, and FFCx then drops the 20.
    if any(map(_is_ragged, extract_type(integrand, classes.ListTensor))):
        return False
    try:
        check_integrand_arity(integrand, arguments)
    except ArityMismatch:
        return False
    return True


def _is_ragged(tensor: Any) -> bool:
    entries = [each for each in tensor.ufl_operands if not isinstance(each, classes.Zero)]
    return len({has_type(entry, classes.Argument) for entry in entries}) > 1


def _instead(given: Any) -> str:
    if isinstance(given, ufl.equation.Equation):
        return ". Of a == L, give a as the stiffness and L as the source"
    if isinstance(given, ufl.core.expr.Expr):
        return f". This has no measure: {MEASURE}"
    if isinstance(given, fem.Form):
        return ". This one is compiled: leave out fem.form"
    if isinstance(given, list | tuple):
        return ". Add up the blocks, on one space made from basix.ufl.mixed_element"
    if given is None:
        return ". The function returned None"
    return f", not {type(given).__name__}"


def _check_values(form: Any, symbols: Collection[Any]) -> None:
    if has_type(form, classes.ComplexValue):
        raise InputError(COMPLEX)
    for thing in (*form.constants(), *form.coefficients()):
        if thing in symbols:
            continue
        if not isinstance(thing, fem.Constant | fem.Function):
            raise InputError(
                f"a {type(thing).__name__} of UFL has no values; write fem.Constant or "
                "fem.Function, or take a parameter from the function's argument"
            )
        if np.issubdtype(thing.dtype, np.complexfloating):
            raise InputError(COMPLEX)
        if thing.dtype != np.float64:
            raise InputError(f"a {type(thing).__name__} holds {thing.dtype}; make it float64")


def _check_mesh(form: Any, space: Space) -> None:
    ours = space.domain.mesh.ufl_domain()
    if any(integral.ufl_domain() != ours for integral in form.integrals()):
        raise InputError("a measure is of another mesh than the space's; give it domain=space.mesh")
    for function in form.coefficients():
        if function.function_space.mesh.ufl_domain() != ours:
            raise InputError(
                f"the Function {function.name!r} is on another mesh than the space's; interpolate "
                "it to a Function on space.mesh"
            )
    for quantity in extract_type(form, classes.GeometricQuantity):
        if ufl.domain.extract_unique_domain(quantity) != ours:
            kind = type(quantity).__name__
            raise InputError(f"a {kind} is of another mesh; write ufl.{kind}(space.mesh)")
