"""Forms that integrate with a weight, as axisymmetric models do: making them, and telling them."""

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.analysis import has_type

from dtwin_pde.errors import InputError, Notes
from dtwin_pde.fem.integrands import scalar_integrand

_REMEDY = (
    "Boxes, regions and boundaries of devices do not see a factor inside a form. Give it as "
    "form_system(..., weight=r), with any constant such as 2π, or weight=1 for the plain measure."
)
_TWICE = "geometry adds the radius itself: leave it out of the forms, or give weight instead."


def weighted(form: Any, weight: Any) -> Any:
    """Multiply every integrand. What is no form is left for the reader to refuse."""
    if not isinstance(form, ufl.Form):
        return form
    return ufl.Form([each.reconstruct(weight * each.integrand()) for each in form.integrals()])


def check_unweighted(mass: Any, stiffness: Any, notes: Notes, *, geometry: bool = False) -> None:
    """Refuse a radius in both forms, and warn of another factor in space that they share.

    A factor of the mass alone is a capacity, and one of the stiffness alone a conductivity.
    """
    remedy = _TWICE if geometry else _REMEDY
    shared = _factors_of_all(mass, lambda term: True) & _factors_of_all(
        stiffness, lambda term: has_type(term, classes.Grad)
    )
    for factor in sorted(shared, key=str):
        if isinstance(factor, classes.Indexed) and has_type(factor, classes.SpatialCoordinate):
            raise InputError(f"mass and stiffness are both weighted by {factor}. {remedy}")
    if shared:
        notes.add("weight", f"Mass and stiffness share a factor that varies in space. {remedy}")


def _factors_of_all(form: Any, counts: Any) -> set[Any]:
    """Return the factors in space that every term over cells has, of the terms that count."""

    def factors(node: Any) -> set[Any]:
        if isinstance(node, classes.Sum) and has_type(node, classes.Argument):
            return set.intersection(
                *[factors(t) for t in node.ufl_operands if counts(t)] or [set()]
            )
        if isinstance(node, classes.Product):
            return set().union(*map(factors, node.ufl_operands))
        if isinstance(node, classes.Division | classes.Power):
            return factors(node.ufl_operands[0])
        spatial = has_type(node, classes.SpatialCoordinate) or has_type(node, classes.Coefficient)
        return {node} if spatial and not has_type(node, classes.Argument) else set()

    integrals = form.integrals_by_type("cell") if isinstance(form, ufl.Form) else ()
    terms = [scalar_integrand(integral) for integral in integrals]
    return set.intersection(*[factors(term) for term in terms if counts(term)] or [set()])
