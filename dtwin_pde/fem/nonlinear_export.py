"""From nonlinear terms over all values of a space to terms in a system's state and forcing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.degrees import substituted, symbol
from dtwin_pde.systems.nonlinear_terms import NOW, PointTerm
from dtwin_pde.systems.nonlinearity import NonlinearSum
from dtwin_pde.systems.parameters import TIME, Parameters
from dtwin_pde.systems.parametric import ParametricMatrix, ScaledTerm


def forcing_name(column: int) -> str:
    """Return the name by which a term refers to an entry of (u, 1, d)."""
    return f"forcing {column}"


@dataclass(frozen=True)
class Unknowns:
    """All values of the space are  spread · state + lift · (u, 1, d)."""

    spread: Matrix
    lift: ParametricMatrix
    parameters: Parameters
    disturbances: Sequence[str]

    def sum_of(self, terms: Sequence[PointTerm], rows: Matrix) -> NonlinearSum | None:
        """Return rows' · Σ terms, whose expressions may use signals and any `forcing_name`."""
        terms = [self._renamed(replace(term, tests=term.tests @ rows)) for term in terms]
        if not (terms := [term for term in terms if term.tests.count_nonzero()]):
            return None
        width = self.lift.shape[1]
        constant = width - 1 - len(self.disturbances)
        used = [self._columns(term) or ([] if term.variables else [constant]) for term in terms]
        columns = sorted({constant}.union(*used))
        weights = [ScaledTerm(sparse.eye_array(1, width, k=k, format="csr")) for k in columns]
        shapes = [sparse.csr_array((self.lift.shape[0], len(columns)))]
        for part in self.lift.terms:
            assert isinstance(part, ScaledTerm)
            values = sparse.csr_array(part.matrix)
            for k in np.flatnonzero(sum(abs(term.reads @ values).sum(axis=0) for term in terms)):
                shapes.append(values[:, [k]])
                weights.append(replace(part, matrix=sparse.eye_array(1, width, k=k, format="csr")))
        everything = sparse.hstack([self.spread, *shapes], format="csr")
        own = sparse.eye_array(everything.shape[1], format="csr")[self.spread.shape[1] :]

        def widened(term: PointTerm, named: list[int]) -> PointTerm:
            forcing = own[np.repeat(np.searchsorted(columns, named), term.points)]
            return replace(
                term,
                variables=(*term.variables, *map(forcing_name, named)),
                reads=sparse.vstack([term.reads @ everything, forcing], format="csr"),
                tests=sparse.csr_array(term.tests),
            )

        lift = ParametricMatrix.from_columns(
            width, [ParametricMatrix((1, width), (weight,)).T for weight in weights]
        )
        finished = tuple(map(widened, terms, used))
        if not all(np.isfinite(list(term.tape.numbers.values())).all() for term in finished):
            raise InputError("part of a nonlinear term is not a finite number")
        return NonlinearSum(finished, self.parameters, lift.T)

    def _renamed(self, term: PointTerm) -> PointTerm:
        first = self.lift.shape[1] - len(self.disturbances)
        names = {TIME: NOW} | {n: forcing_name(first + k) for k, n in enumerate(self.disturbances)}
        hidden = self.parameters.symbols
        signals = {old: symbol(new) for old, new in names.items() if old not in hidden}
        expressions = tuple(substituted(each, signals) for each in term.expressions)
        return replace(term, expressions=expressions, known=self.parameters.known)

    def _columns(self, term: PointTerm) -> list[int]:
        names = frozenset().union(*(each.names for each in term.expressions))
        return [k for k in range(self.lift.shape[1]) if forcing_name(k) in names]
