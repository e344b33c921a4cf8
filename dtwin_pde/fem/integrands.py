"""UFL integrands as sums of (scalar) · (entry of a test function) · (entry of a trial function)."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_arguments
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.sobolevspace import H1

from dtwin_pde.errors import InputError

_WRAPPERS = (classes.Indexed, classes.Restricted, classes.Grad)
_LINEARISE = (
    "This form must be linear: give a nonlinear model as residual=lambda y, v, p: ..., in place "
    "of the stiffness."
)


class Entries(NamedTuple):
    """One entry of the test function or of a derivative of it, and one of the trial function."""

    test: Any = None
    trial: Any = None


Monomials = dict[Entries, Any]


def in_scalars(integrand: Any, inner_facets_of: Any = None) -> Any:
    """Return the integrand without tensors, and with derivatives and restrictions on terminals.

    `inner_facets_of` is the UFL domain of an integral over dS.
    """
    lowered = remove_complex_nodes(expand_derivatives(integrand))
    if inner_facets_of is None:
        return expand_indices(apply_restrictions(lowered))
    restricted = apply_restrictions(lowered, {inner_facets_of: "+"})
    return expand_indices(map_expr_dag(_PreferPlus(), restricted))


def scalar_integrand(integral: Any) -> Any:
    inner = integral.integral_type() == "interior_facet"
    return in_scalars(integral.integrand(), integral.ufl_domain() if inner else None)


def unrestricted(node: Any) -> Any:
    return map_expr_dag(_Unrestrict(), node)


def unwrapped(node: Any) -> Any:
    """Return the function of which it is an entry, a derivative or a side; or else itself."""
    while isinstance(node, _WRAPPERS):
        node = node.ufl_operands[0]
    return node


def monomials(integrand: Any) -> Monomials:
    """Return the scalar in front of each pair of entries, for a result of `in_scalars`.

    Raises:
        InputError: it is not linear in the test function, or in the trial function.
    """
    return _collected(integrand, lambda entry: (entry, ufl.as_ufl(1)))


def by_functions(integrand: Any) -> Monomials:
    """Like `monomials`, but only tell which functions a term has, and leave them in it."""
    return _collected(integrand, lambda entry: (True, entry))


def _collected(integrand: Any, key_and_factor: Callable[[Any], tuple[Any, Any]]) -> Monomials:
    @cache
    def visit(node: Any) -> Monomials:
        if isinstance(core := unwrapped(node), classes.Argument):
            key, factor = key_and_factor(node)
            return {Entries(trial=key) if core.number() else Entries(test=key): factor}
        return _combined(node, [visit(operand) for operand in node.ufl_operands])

    return visit(integrand)


def _combined(node: Any, parts: list[Monomials]) -> Monomials:
    if isinstance(node, classes.Zero):
        return {}
    bare = [part.keys() <= {Entries()} for part in parts]
    if all(bare):
        return {Entries(): node}
    if isinstance(node, classes.Sum):
        return _summed([*parts[0].items(), *parts[1].items()])
    if isinstance(node, classes.Product):
        return _summed(
            [(_joined(a, b), r * s) for a, r in parts[0].items() for b, s in parts[1].items()]
        )
    if isinstance(node, classes.Division) and bare[1]:
        return {entries: scalar / node.ufl_operands[1] for entries, scalar in parts[0].items()}
    if isinstance(node, classes.Conditional) and bare[0]:
        _, yes, no = parts
        return {
            entries: ufl.conditional(node.ufl_operands[0], yes.get(entries, 0), no.get(entries, 0))
            for entries in yes | no
        }
    raise _nonlinear(node)


def _summed(terms: list[tuple[Entries, Any]]) -> Monomials:
    total: Monomials = {}
    for entries, scalar in terms:
        total[entries] = total[entries] + scalar if entries in total else scalar
    return total


def _joined(first: Entries, second: Entries) -> Entries:
    if first.trial is not None and second.trial is not None:
        raise InputError(f"a term multiplies the trial function by itself. {_LINEARISE}")
    if first.test is not None and second.test is not None:
        raise InputError(
            "a term multiplies the test function by itself; make the unknown by ufl.TrialFunction"
        )
    return Entries(*(b if a is None else a for a, b in zip(first, second, strict=True)))


def _nonlinear(node: Any) -> InputError:
    place = f"inside {type(node).__name__}"
    if isinstance(node, classes.CellAvg | classes.FacetAvg):
        return InputError(f"a test or trial function {place} is not supported")
    if isinstance(node, classes.Condition):
        place = "in a condition"
    elif isinstance(node, classes.Division):
        place = "in a denominator"
    if any(argument.number() for argument in extract_arguments(node)):
        return InputError(f"the trial function stands {place}. {_LINEARISE}")
    return InputError(f"the test function stands {place}; it must be a factor of each term")


class _Unrestrict(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def restricted(self, node: Any, operand: Any) -> Any:
        return operand


class _PreferPlus(MultiFunction):
    """Take what is continuous from one side, so that equal coefficients are seen to be equal."""

    expr = MultiFunction.reuse_if_untouched

    def negative_restricted(self, node: Any, operand: Any) -> Any:
        smooth = isinstance(operand, classes.Coefficient) and operand.ufl_element() in H1
        return operand("+") if smooth or isinstance(operand, classes.SpatialCoordinate) else node
