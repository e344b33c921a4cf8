"""UFL forms that depend on parameters, split into coefficients and forms that do not."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, Notes, unknown
from dtwin_pde.fem.compiler import compile_form
from dtwin_pde.fem.integrals import Integral, assemble
from dtwin_pde.fem.quadrature_rules import (
    Rule,
    by_rule,
    chosen_rule,
    named_rule,
    positive_rule,
    reference_cell,
)
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.watch import Watch
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.expressions import OPERATIONS, Expression, apply, number
from dtwin_pde.systems.factoring import ONE, product
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix

_ESTIMATED = "degree_is_estimated"
_MOST_ENTRIES = 2**27  # of the matrices at all quadrature points of one term: 1 GiB
_OPERATIONS = {
    "Sum": "+",
    "Product": "*",
    "Division": "/",
    "Power": "**",
    "Ln": "log",
    "MinValue": "min",
    "MaxValue": "max",
    "Conditional": "where",
    "AndCondition": "*",
    "OrCondition": "max",
    **dict.fromkeys(("LT", "GT"), "<"),
    **dict.fromkeys(("LE", "GE"), "<="),
}


class _Symbols(dict[str, Any]):
    def __missing__(self, name: str) -> None:
        raise unknown("parameter", name, self)


class FormReader:
    """Calls a user's function with symbolic parameters, and assembles the form it returns."""

    def __init__(self, space: Space, parameters: Parameters, notes: Notes) -> None:
        self.space, self.parameters, self._notes = space, parameters, notes
        constants = {
            name: ufl.Constant(space.domain.mesh.ufl_domain()) for name in parameters.varying
        }
        self._names = {constant: name for name, constant in constants.items()}
        self.symbols = _Symbols(parameters.known)
        for name, prior in parameters.priors.items():
            entries = [constants[key] for key in parameters.names[parameters.columns[name]]]
            self.symbols[name] = ufl.as_vector(entries) if prior.size else entries[0]
        self.symbols.update({name: constants[name] for name in parameters.signals})
        self._watch = Watch()
        self._watch.add(space.domain.mesh, "the space")
        self._fields: dict[Any, str] = {}
        self._uncertain: Callable[[Any], bool] = cache(
            lambda node: node in self._names or any(map(self._uncertain, node.ufl_operands))
        )
        self._has_arguments: Callable[[Any], bool] = cache(
            lambda node: (
                isinstance(node, classes.Argument)
                or any(map(self._has_arguments, node.ufl_operands))
            )
        )

    def form(self, given: Any) -> Any:
        """`given` is a form, or a function from the mapping of parameters to one."""
        return given(self.symbols) if callable(given) and not isinstance(given, ufl.Form) else given

    def watch(self, thing: Any, label: str) -> None:
        """Add a Constant or Function that the system uses outside its forms."""
        self._watch.add(thing, label)

    def watched(self) -> Callable[[], None]:
        """Return a check that the mesh, and each Constant and Function read, is as it was."""
        return self._watch

    def read_affine(
        self, given: Any, *, label: str = "a form"
    ) -> tuple[ParametricMatrix, ParametricMatrix]:
        """Return a form's bilinear part, and its terms without a trial function as a column."""
        form, column = self.form(given), ParametricMatrix((self.space.size, 1))
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            return self.read(form, 2), column
        if not (load := ufl.rhs(form)).empty():
            form, column = ufl.lhs(form), -self.read(load, 1, label=label)
        return self.read(form, 2, label=label), column

    def read(self, given: Any, rank: int, *, label: str = "a form") -> ParametricMatrix:
        form = self.form(given)
        kind = "bilinear" if rank == 2 else "linear"
        if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
            raise InputError(
                f"give a {kind} UFL form, or a function of the parameters that returns one"
            )
        if any(
            argument.ufl_function_space() != self.space.functions for argument in form.arguments()
        ):
            raise InputError("its test and trial functions must be of the given function space")
        for thing in (*form.constants(), *form.coefficients()):
            if thing not in self._names:
                self.watch(thing, label)
        shape = (self.space.size, self.space.size if rank == 2 else 1)
        total, plain = ParametricMatrix(shape), dict[Expression, list[Any]]()
        for integral in self._with_fixed_rules(form):
            integrand = integral.integrand()
            if self._uncertain(integrand):
                integrand = expand_indices(remove_complex_nodes(expand_derivatives(integrand)))
            grouped: dict[Expression, Any] = {}
            for coefficient, rest in self._split(integrand):
                grouped[coefficient] = (
                    grouped[coefficient] + rest if coefficient in grouped else rest
                )
            for coefficient, rest in grouped.items():
                if coefficient.names.issubset(self.parameters.varying):
                    plain.setdefault(coefficient, []).append(integral.reconstruct(integrand=rest))
                else:
                    total += self._pointwise(integral, coefficient, rest, rank)
        for coefficient, integrals in plain.items():
            matrix = assemble(compile_form(ufl.Form(integrals)))
            if not np.isfinite(matrix.data).all():
                raise InputError("the assembled form is not finite")
            total += ParametricMatrix.of(shape, [scaled(matrix, coefficient, self.parameters)])
        return total

    def _with_fixed_rules(self, form: Any) -> Iterator[Any]:
        """Yield the integrals, each with the rule that dolfinx would use before they are split."""
        for group in by_rule(form):
            if not any(self._uncertain(integral.integrand()) for integral in group):
                yield from group
                continue
            rule = chosen_rule(group) | {_ESTIMATED: "quadrature_degree" not in group[0].metadata()}
            yield from (integral.reconstruct(metadata=rule) for integral in group)

    def _split(self, node: Any) -> Iterator[tuple[Expression, Any]]:
        """Yield (coefficient, rest): rest has no parameter, and the products sum to the node."""
        if not self._uncertain(node):
            yield ONE, node
            return
        bare = not self._has_arguments(node)
        if bare and (whole := self._expression(node)).names.issubset(self.parameters.varying):
            yield whole, ufl.as_ufl(1)
        elif isinstance(node, classes.Sum):
            for operand in node.ufl_operands:
                yield from self._split(operand)
        elif isinstance(node, classes.Product):
            first, second = (list(self._split(operand)) for operand in node.ufl_operands)
            yield from ((product(a, b), r * s) for a, r in first for b, s in second)
        elif isinstance(node, classes.Division):
            above, below = node.ufl_operands
            for coefficient, rest in self._split(above):
                if self._uncertain(below):
                    yield apply("/", coefficient, self._expression(below)), rest
                else:
                    yield coefficient, rest / below
        elif bare:
            yield whole, ufl.as_ufl(1)
        else:
            raise InputError(
                f"a parameter and a test or trial function meet inside {type(node).__name__}; "
                "write the parameter as a factor outside it"
            )

    def _expression(self, node: Any) -> Expression:
        """Translate a scalar. Each part without parameters becomes a named field."""
        if node in self._names:
            return Expression("name", (self._names[node],))
        if isinstance(node, classes.RealValue | classes.Zero):
            return number(float(node))
        if not self._uncertain(node) and not isinstance(node, classes.Condition):
            return Expression(
                "name", (self._fields.setdefault(node, f"field {len(self._fields)}"),)
            )
        kind = type(node).__name__
        operation = _OPERATIONS.get(kind, kind.lower())
        if operation not in OPERATIONS:
            raise InputError(f"a parameter inside UFL's {kind} is not supported")
        operands = [self._expression(operand) for operand in node.ufl_operands]
        return apply(operation, *(reversed(operands) if kind in ("GT", "GE") else operands))

    def _affordable_rule(self, metadata: dict[str, Any], entries: int, *, facets: bool) -> Rule:
        """Lower a degree that UFL has only guessed, if `entries` at each point would not fit."""
        cell = reference_cell(self.space.domain.mesh, facets=facets)
        rule = wanted = named_rule(cell, metadata)
        while (
            metadata[_ESTIMATED]
            and rule.degree > self.space.quadrature_degree
            and entries * len(rule.weights) > _MOST_ENTRIES
        ):
            rule = positive_rule(cell, rule.degree - 1)
        if rule is not wanted:
            self._notes.add(
                "quadrature",
                f"A coefficient in both σ and x is integrated at degree {rule.degree}; dolfinx's "
                f"guess of {wanted.degree} would not fit in memory. Set it by dx(degree=...).",
            )
        return rule

    def _pointwise(
        self, integral: Any, coefficient: Expression, rest: Any, rank: int
    ) -> ParametricMatrix:
        space, kind = self.space, integral.integral_type()
        if kind not in ("cell", "exterior_facet"):
            raise InputError(
                "on inner facets, write a coefficient as (parameters) * (function of x)"
            )
        facets = kind == "exterior_facet"
        entities = _entities(integral, space.domain.exterior if facets else space.domain.all_cells)
        if not len(entities):
            return ParametricMatrix((space.size, space.size if rank == 2 else 1))
        entries = len(entities) * space.functions.element.space_dimension**rank
        rule = self._affordable_rule(integral.metadata(), entries, facets=facets)
        pointwise = Integral(
            space.domain, space.functions, rest, entities, facets=facets, rule=rule
        )
        used = {name: node for node, name in self._fields.items() if name in coefficient.names}
        values = pointwise.evaluate(ufl.as_vector(list(used.values()))).reshape(-1, len(used))
        return pointwise.matrix(
            coefficient, self.parameters, dict(zip(used, values.T, strict=True))
        )


def _entities(integral: Any, everywhere: Array) -> Array:
    marks = integral.subdomain_id()
    if marks in ("everywhere", "otherwise"):
        return everywhere
    tags = integral.subdomain_data()
    return np.intersect1d(tags.indices[np.isin(tags.values, marks)], everywhere).astype(np.int32)
