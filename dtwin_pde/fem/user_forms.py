"""UFL forms that depend on parameters, split into coefficients and forms that do not."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from dtwin_pde.errors import InputError, Notes, unknown
from dtwin_pde.fem.affine_parts import affine_parts
from dtwin_pde.fem.compiler import compile_form
from dtwin_pde.fem.form_checks import by_rank, checked
from dtwin_pde.fem.form_errors import called, explaining_ufl
from dtwin_pde.fem.integrals import assemble
from dtwin_pde.fem.integrands import scalar_integrand
from dtwin_pde.fem.measures import SYMBOLS, places, warn_if_empty, with_shared_tags
from dtwin_pde.fem.parameter_factors import ParameterFactors
from dtwin_pde.fem.quadrature_points import QuadraturePoints
from dtwin_pde.fem.quadrature_rules import (
    Rule,
    by_rule,
    chosen_rule,
    named_rule,
    positive_rule,
    reference_cell,
)
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.symbols import SignalSymbol, Symbol
from dtwin_pde.fem.watch import Watch
from dtwin_pde.systems.coefficients import FieldCoefficient
from dtwin_pde.systems.entries import scaled
from dtwin_pde.systems.expressions import Expression
from dtwin_pde.systems.parameters import NOMINAL, Parameters
from dtwin_pde.systems.parametric import FieldTerm, ParametricMatrix, Term

_ESTIMATED = "degree_is_estimated"
_MOST_ENTRIES = 2**27  # of the matrices at all quadrature points of one term: 1 GiB


class _Symbols(dict[str, Any]):
    """It lists only the parameters, so that `f(**p)` works. Signals must be asked for by name."""

    signals: dict[str, Any]

    def __missing__(self, name: str) -> Any:
        if name not in self.signals:
            raise unknown("parameter", name, [*self, *self.signals])
        return self.signals[name]


class FormReader:
    """Calls a user's function with symbolic parameters, and assembles the form it returns."""

    def __init__(self, space: Space, parameters: Parameters, notes: Notes) -> None:
        self.space, self.parameters, self._notes = space, parameters, notes
        domain = space.domain.mesh.ufl_domain()
        constants = {name: Symbol(domain) for name in parameters.names}
        constants.update({name: SignalSymbol(domain) for name in parameters.signals})
        self.names = {constant: name for name, constant in constants.items()}
        self.symbols = self._by_name(constants, ufl.as_vector)
        typical = dict(zip(parameters.names, parameters.median().tolist(), strict=True))
        self._numbers = self._by_name(
            dict.fromkeys(parameters.signals, NOMINAL) | typical, np.array
        )
        self._factors = ParameterFactors(self.names)
        self._watch = Watch()
        self._watch.add(space.domain.mesh, "the space")

    def form(self, given: Any) -> Any:
        """`given` is a form, or a function from the mapping of parameters to one."""
        if callable(given) and not isinstance(given, ufl.form.BaseForm | ufl.core.expr.Expr):
            given = called(given, self.symbols, self._numbers)
        return with_shared_tags(given) if isinstance(given, ufl.Form) else given

    def watch(self, thing: Any, label: str) -> None:
        """Add a Constant or Function that the system uses outside its forms."""
        self._watch.add(thing, label)

    def inspect(self, form: Any, label: str) -> None:
        """Watch what a form is made of, and warn of a measure that covers nothing."""
        for thing in (*form.constants(), *form.coefficients()):
            if thing not in self.names:
                self.watch(thing, label)
        for integral in form.integrals():
            warn_if_empty(self.space.domain, integral, label, self._notes)

    def watched(self) -> Callable[[], None]:
        """Return a check that the mesh, and each Constant and Function read, is as it was."""
        return self._watch

    def read_affine(
        self, given: Any, *, label: str = "a form", needs_trial: bool = False
    ) -> tuple[ParametricMatrix, ParametricMatrix]:
        """Return a form's bilinear part, and its terms without a trial function as a column."""
        bilinear, linear = self._by_rank(given, 2, label)
        if needs_trial:
            _check_has_trial(bilinear, linear)
        return self._matrix(bilinear, 2), self._matrix(linear, 1)

    def read(self, given: Any, rank: int, *, label: str = "a form") -> ParametricMatrix:
        bilinear, linear = self._by_rank(given, rank, label)
        if rank == 1 and not bilinear.empty():
            raise InputError(
                "give a linear UFL form, with the test function alone; a term that has the trial "
                "function too belongs in the stiffness"
            )
        if rank == 2 and not linear.empty():
            _check_has_trial(bilinear, linear)
            raise InputError(
                "a term has no trial function, as in (y - 20) * v * dx. This form acts on a rate "
                "of change, so leave out the constant or the last step's value: write y * v * dx"
            )
        return self._matrix(bilinear if rank == 2 else linear, rank)

    def _by_name(self, entries: Mapping[str, Any], vector: Callable[[Any], Any]) -> _Symbols:
        parameters = self.parameters
        symbols = _Symbols(parameters.known)
        for name, prior in parameters.priors.items():
            own = [entries[key] for key in parameters.names[parameters.columns[name]]]
            symbols[name] = vector(own) if prior.size else own[0]
        symbols.signals = {name: entries[name] for name in parameters.signals}
        return symbols

    def _by_rank(self, given: Any, rank: int, label: str) -> tuple[Any, Any]:
        form = self.form(given)
        with explaining_ufl():
            form = checked(form, rank, self.space, self.names)
            if form.empty():
                return form, form
            self.inspect(form, label)
            return by_rank(form, self.space)

    def _matrix(self, form: Any, rank: int) -> ParametricMatrix:
        with explaining_ufl():
            terms = list(self._terms(form, rank))
        return ParametricMatrix.of((self.space.size, self.space.size if rank == 2 else 1), terms)

    def _terms(self, form: Any, rank: int) -> Iterator[Term]:
        plain: dict[Expression, list[Any]] = {}
        for group in by_rule(form):
            integral = self._merged(group)
            integrand = integral.integrand()
            if self._factors.uncertain(integrand):
                integrand = scalar_integrand(integral)
            varying = {}
            for coefficient, rest in self._factors.split(integrand).items():
                if self._factors.is_uniform(coefficient):
                    plain.setdefault(coefficient, []).append(integral.reconstruct(integrand=rest))
                else:
                    varying[coefficient] = rest
            if varying:
                yield from self._pointwise(integral, varying, rank)
        for coefficient, integrals in plain.items():
            for compiled in _compiled(integrals):
                matrix = assemble(compiled)
                if not np.isfinite(matrix.data).all():
                    raise InputError("the assembled form is not finite")
                yield scaled(matrix, coefficient, self.parameters)

    def _merged(self, group: Sequence[Any]) -> Any:
        """Return one integral, with the rule that dolfinx would use before it is split."""
        first = group[0]
        integral = first.reconstruct(sum(each.integrand() for each in group))
        if not self._factors.uncertain(integral.integrand()):
            return integral
        estimated = "quadrature_degree" not in first.metadata()
        return integral.reconstruct(metadata=chosen_rule([integral]) | {_ESTIMATED: estimated})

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
        self, integral: Any, rests: Mapping[Expression, Any], rank: int
    ) -> Iterator[Term]:
        """Yield the terms whose coefficients mix the parameters with functions of x."""
        space, kind = self.space, integral.integral_type()
        if kind not in SYMBOLS:
            raise InputError(
                f"in a {kind} integral, write a coefficient as (parameters) * (function of x)"
            )
        where = places(space.domain, integral)
        if not len(where):
            return
        unknowns = space.functions.element.space_dimension * (2 if kind == "interior_facet" else 1)
        entries = len(where) * unknowns**rank
        rule = self._affordable_rule(integral.metadata(), entries, facets=kind != "cell")
        names = frozenset().union(*(coefficient.names for coefficient in rests))
        used = {name: node for node, name in self._factors.fields.items() if name in names}
        densities, values = QuadraturePoints(space.functions, where, rule).evaluate(
            list(rests.values()), list(used.values())
        )
        for coefficient, density in zip(rests, densities, strict=True):
            if density is None:
                continue
            fields = {n: v for n, v in zip(used, values, strict=True) if n in coefficient.names}
            parts = affine_parts(coefficient, fields)
            if parts is None:
                yield FieldTerm(
                    FieldCoefficient(coefficient, self.parameters, fields), *density.parts()
                )
            for amplitude, shape in parts or []:
                yield scaled(density.summed(shape), amplitude, self.parameters)


def _compiled(integrals: Sequence[Any]) -> Iterator[Any]:
    """dolfinx takes one set of tags for each kind of measure, so others go in further forms."""
    forms: list[list[Any]] = []
    seen: dict[str, dict[int, int]] = {}
    for integral in integrals:
        tags = seen.setdefault(integral.integral_type(), {})
        index = tags.setdefault(id(integral.subdomain_data()), len(tags))
        if index == len(forms):
            forms.append([])
        forms[index].append(integral)
    return (compile_form(ufl.Form(each)) for each in forms)


def _check_has_trial(bilinear: Any, linear: Any) -> None:
    if bilinear.empty() and not linear.empty():
        raise InputError(
            "give a bilinear UFL form; this one lacks the test or the trial function. Write the "
            "unknown as ufl.TrialFunction(space), not as a fem.Function. For a nonlinear "
            "model, give residual=lambda y, v, p: ... in place of the stiffness."
        )
