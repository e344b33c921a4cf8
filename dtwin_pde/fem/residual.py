"""A user's residual, split into a form that is affine in the field and nonlinear terms."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.algorithms.transformer import strip_variables

from dtwin_pde.errors import InputError
from dtwin_pde.fem.degrees import Degrees, by_degree, substituted, total
from dtwin_pde.fem.equation import WeakTerm
from dtwin_pde.fem.form_checks import NO_TEST, checked
from dtwin_pde.fem.form_errors import explaining_ufl
from dtwin_pde.fem.integrands import monomials, scalar_integrand, unwrapped
from dtwin_pde.fem.measures import SYMBOLS, places
from dtwin_pde.fem.point_terms import PointIntegral, point_terms
from dtwin_pde.fem.quadrature_rules import by_rule, named_rule, positive_metadata, reference_cell
from dtwin_pde.fem.symbols import UnknownField
from dtwin_pde.fem.translation import translated
from dtwin_pde.fem.user_forms import FormReader
from dtwin_pde.systems.expressions import OPERATIONS, Expression, apply
from dtwin_pde.systems.factoring import ZERO

_SIGNATURE = (
    "give a function of the field, the test function and the parameters, as in "
    "lambda y, v, p: p['k'] * y**3 * v * ufl.dx"
)


class Split(NamedTuple):
    """residual = affine - nonlinear, since those terms are loads."""

    affine: Any
    nonlinear: list[WeakTerm]


class Residual:
    """`form` is what the user's function returns, with the trial function for the field."""

    def __init__(self, reader: FormReader, given: Any) -> None:
        self._reader, self._space = reader, reader.space
        self._field = field = UnknownField(reader.space.functions, name="y")
        field.x.array[:] = np.nan  # so that a copy of its values cannot pass for the field
        _check_signature(given)
        form = reader.form(lambda symbols: given(field, reader.space.test, symbols))
        with explaining_ufl():
            form = checked(form, 1, reader.space, reader.names)
            form = ufl.Form([_plain(each) for each in expand_derivatives(form).integrals()])
            self._check_functions(form)
            self.form = ufl.replace(form, {field: reader.space.trial})
        self._has_field = _finder({field})
        self._has_signal = _finder(
            {node for node, name in reader.names.items() if name in reader.parameters.signals}
        )
        self._has_symbol = _finder({field, *reader.names})
        self._pieces: dict[str, Any] = {}
        self._names: dict[Any, str] = {}

    def split(self, form: Any) -> Split:
        """`form` is `self.form`, or that with a weight. If it is affine, it stays as it is."""
        with explaining_ufl():
            groups = list(by_rule(ufl.replace(form, {self._space.trial: self._field})))
            merged = [g[0].reconstruct(sum(each.integrand() for each in g)) for g in groups]
            parts = [self._by_degree(integral) for integral in merged]
            if all(part.nonlinear == ZERO for each in parts for part in each.values()):
                return Split(form, [])
            self._reader.inspect(form, "residual")
            splits = [self._split(*pair) for pair in zip(merged, parts, strict=True)]
            affine = ufl.Form([integral for each in splits for integral in each.affine])
            affine = ufl.replace(affine, {self._field: self._space.trial})
        return Split(affine, [term for each in splits for term in each.nonlinear])

    def _by_degree(self, integral: Any) -> dict[Any, Degrees]:
        """Return the factor of each entry of the test function, in the names of `_pieces`."""
        scalars = {pair.test: s for pair, s in monomials(scalar_integrand(integral)).items()}
        if None in scalars:
            raise InputError(NO_TEST)
        factors = {test: translated(s, self._piece, "the field") for test, s in scalars.items()}
        moving = [name for name, node in self._pieces.items() if self._has_field(node)]
        others = {name for name in moving if unwrapped(self._pieces[name]) is not self._field}
        return {test: by_degree(factor, moving, others) for test, factor in factors.items()}

    def _piece(self, node: Any) -> str | None:
        """Name what is not to be multiplied out."""
        arithmetic = isinstance(node, classes.Sum | classes.Product | classes.Division)
        if isinstance(node, classes.Power):
            arithmetic = node.ufl_operands[1] == 2
        elif isinstance(node, classes.Conditional):
            arithmetic = not all(
                isinstance(n, classes.ConstantValue) for n in node.ufl_operands[1:]
            )
        if arithmetic and (self._has_field(node) or self._has_signal(node)):
            return None
        name = self._names.setdefault(node, f"piece {len(self._names)}")
        self._pieces[name] = node
        return name

    def _split(self, integral: Any, parts: Mapping[Any, Degrees]) -> Split:
        timed = {name for name, node in self._pieces.items() if self._has_signal(node)}
        affine, loads = [], {}
        for test, part in parts.items():
            linear = by_degree(part.linear, (), timed)
            affine.append(_as_ufl(total(part.free, linear.free), self._pieces) * test)
            if (rest := total(part.nonlinear, linear.rest)) != ZERO:
                loads[test] = apply("negate", rest)
        if not loads:
            return Split([integral], [])
        kind = integral.integral_type()
        if kind not in SYMBOLS:
            raise InputError(f"a {kind} integral must be linear in the field, and constant in time")
        # One rule for all parts: those of (y - 300)**2 nearly cancel.
        cell = reference_cell(self._space.domain.mesh, facets=kind != "cell")
        metadata = positive_metadata(cell, self._wanted_rule(integral))
        expressions, variables, fields = self._written_out(loads)
        where, rule = places(self._space.domain, integral), named_rule(cell, metadata)
        points = PointIntegral(where, rule, expressions, variables, fields)
        remainder = sum(affine)
        return Split(
            [] if remainder == 0 else [integral.reconstruct(remainder, metadata=metadata)],
            point_terms(self._space, points, self._reader.parameters.signals),
        )

    def _wanted_rule(self, integral: Any) -> dict[str, Any]:
        """UFL's guess of the degree has no bound, so stop at that of a cubic term."""
        if integral.metadata().get("quadrature_degree", -1) >= 0:
            return dict(integral.metadata())
        space = self._space
        most = space.quadrature_degree + 2 * space.degree
        guess = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
        return integral.metadata() | {"quadrature_degree": min(int(np.max(guess)), most)}

    def _written_out(
        self, loads: Mapping[Any, Expression]
    ) -> tuple[dict[Any, Expression], dict[str, Any], dict[str, Any]]:
        """Return them in parameters, signals, variables and fields, and what the last two are."""
        variables: dict[Any, str] = {}
        fields: dict[Any, str] = {}

        def name_of(node: Any) -> str | None:
            if not self._has_symbol(node):
                return fields.setdefault(node, f"field {len(fields)}")
            if unwrapped(node) is self._field:
                return variables.setdefault(node, f"value {len(variables)}")
            return self._reader.names.get(node)

        used = frozenset().union(*(each.names for each in loads.values()))
        pieces = {
            name: translated(node, name_of, "the field or a parameter")
            for name, node in self._pieces.items()
            if name in used
        }
        as_trial = {self._field: self._space.trial}
        return (
            {test: substituted(each, pieces) for test, each in loads.items()},
            {name: ufl.replace(node, as_trial) for node, name in variables.items()},
            {name: node for node, name in fields.items()},
        )

    def _check_functions(self, form: Any) -> None:
        if any(argument.number() for argument in form.arguments()):
            raise InputError("it has a trial function; write the unknown as its first argument, y")
        others = [each for each in form.coefficients() if each is not self._field]
        if any(np.may_share_memory(each.x.array, self._field.x.array) for each in others):
            raise InputError("take the parts of y by ufl.split(y), not by y.sub or y.split")
        if len(others) == len(form.coefficients()):
            raise InputError(
                "it does not use its first argument, which is the unknown field; any other "
                "Function counts as known"
            )


def _check_signature(given: Any) -> None:
    if not callable(given) or isinstance(given, ufl.form.BaseForm | classes.Expr):
        raise InputError(_SIGNATURE)
    try:
        inspect.signature(given).bind(None, None, None)
    except TypeError:
        raise InputError(_SIGNATURE) from None


def _plain(integral: Any) -> Any:
    """On dS, a continuous Function may go without a side, and the trial function may not."""
    integral = integral.reconstruct(strip_variables(integral.integrand()))
    if integral.integral_type() == "interior_facet" and has_type(integral, classes.Coefficient):
        return integral.reconstruct(scalar_integrand(integral))
    return integral


def _finder(terminals: set[Any]) -> Callable[[Any], bool]:
    @cache
    def has(node: Any) -> bool:
        return node in terminals if node._ufl_is_terminal_ else any(map(has, node.ufl_operands))

    return has


def _as_ufl(node: Expression, pieces: Mapping[str, Any]) -> Any:
    if node.operation in ("number", "name"):
        return pieces.get(node.operands[0], node.operands[0])
    operands = [_as_ufl(operand, pieces) for operand in node.operands]
    if node.operation == "where":
        return ufl.conditional(operands[0].ufl_operands[0], *operands[1:])
    return OPERATIONS[node.operation](*operands)
