"""The quadrature points of some cells or facets, and what each adds to an integral."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from ufl import classes

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.compiler import compile_expression
from dtwin_pde.fem.integrands import monomials, unrestricted
from dtwin_pde.fem.quadrature_rules import Rule
from dtwin_pde.fem.translation import translated
from dtwin_pde.systems.parametric import sum_over_cells


@dataclass(frozen=True)
class Density:
    """A point adds tests' · trials to the matrix among the unknowns of its cell or cells.

    `tests` has shape (entities, points, n, k), and `trials` has (entities, points, n, l).
    `left` and `right` gather the unknowns, as in `FieldTerm`.
    """

    tests: Array
    trials: Array
    left: Matrix
    right: Matrix

    def parts(self) -> tuple[Array, Matrix, Matrix]:
        return self.tests.mT @ self.trials, self.left, self.right

    def summed(self, values: Array | float) -> Matrix:
        """Return the matrix for a coefficient with one value at each point."""
        count, points, _, rows = self.tests.shape
        scales = np.broadcast_to(values, count * points).reshape(count, points, 1, 1)
        tests = (scales * self.tests).reshape(count, -1, rows)
        blocks = tests.mT @ self.trials.reshape(count, tests.shape[1], -1)
        total = sum_over_cells(np.ones(count), blocks[:, None], self.left, self.right)
        return sparse.csr_array(total)


class QuadraturePoints:
    """`places` holds cells, or rows of a cell and its side. Inner facets have "+" and then "-"."""

    def __init__(self, space: Any, places: Array, rule: Rule) -> None:
        self._space, self._mesh, self._rule = space, space.mesh, rule
        self._on_facets = places.ndim == 2
        sides = np.hsplit(places, places.shape[1] // 2) if self._on_facets else [places]
        self._places = [np.ascontiguousarray(side, dtype=np.int32) for side in sides]
        self._shape = (len(places), len(rule.weights))
        self._mesh.topology.create_entity_permutations()

    def evaluate(
        self, integrands: Sequence[Any], scalars: Sequence[Any] = ()
    ) -> tuple[list[Density | None], list[Array]]:
        """Return each integrand's density, or None for zero, and each scalar at all points.

        All are results of `in_scalars`. Asking for them together saves compilations.
        """
        expanded = [monomials(integrand) for integrand in integrands]
        factors = [scalar for terms in expanded for scalar in terms.values()]
        stretch = self._stretch()
        values = self._values([stretch, *scalars, *factors])
        tables = self._tables(e for terms in expanded for pair in terms for e in pair)
        measure = values[stretch] * self._rule.weights
        densities = [
            self._density({pair: measure * values[s] for pair, s in terms.items()}, tables)
            for terms in expanded
        ]
        return densities, [values[scalar].ravel() for scalar in scalars]

    def _stretch(self) -> Any:
        """Return the measure of a cell or facet over that of its reference."""
        domain = self._mesh.ufl_domain()
        if not self._on_facets:
            return abs(ufl.JacobianDeterminant(domain))
        if self._mesh.topology.dim == 1:
            return ufl.as_ufl(1)
        return classes.FacetJacobianDeterminant(domain)

    def _values(self, scalars: Sequence[Any]) -> dict[Any, Array]:
        """dolfinx evaluates on one side of a facet at a time, so NumPy joins the two."""
        leaves: dict[Any, str] = {}

        def name_of(node: Any) -> str | None:
            return leaves.setdefault(node, str(len(leaves))) if len(sides(node)) < 2 else None

        @cache
        def sides(node: Any) -> frozenset[int]:
            own = [int(node.side() == "-")] if isinstance(node, classes.Restricted) else []
            return frozenset(own).union(*map(sides, node.ufl_operands))

        joined = {s: translated(s, name_of, "a mix of '+' and '-' values") for s in scalars}
        x = list(ufl.SpatialCoordinate(self._mesh))
        plain = {node: unrestricted(node) for node in leaves}
        columns = {node: k for k, node in enumerate(dict.fromkeys([*x, *plain.values()]))}
        tables = self._on_each_side(list(columns))
        _check_sides_meet(tables[0][..., : len(x)], tables[-1][..., : len(x)])
        named = {
            name: tables[-max(sides(node), default=0)][..., columns[plain[node]]]
            for node, name in leaves.items()
        }
        return {s: np.broadcast_to(e.evaluate(named), self._shape) for s, e in joined.items()}

    def _tables(self, entries: Iterable[Any]) -> dict[Any, tuple[int, Array]]:
        """Return each entry's side, and its values for all of that cell's basis functions."""
        test = ufl.TestFunction(self._space)
        plain = {
            entry: ufl.replace(unrestricted(entry), {ufl.TrialFunction(self._space): test})
            for entry in entries
            if entry is not None
        }
        columns = {node: k for k, node in enumerate(dict.fromkeys(plain.values()))}
        tables = self._on_each_side(list(columns)) if columns else []
        minus = {
            e: int(ufl.algorithms.analysis.has_type(e, classes.NegativeRestricted)) for e in plain
        }
        return {e: (minus[e], tables[minus[e]][:, :, columns[node]]) for e, node in plain.items()}

    def _on_each_side(self, scalars: list[Any]) -> list[Array]:
        compiled = compile_expression(ufl.as_vector(scalars), self._rule.points)
        return [compiled.eval(self._mesh, places) for places in self._places]

    def _density(
        self, terms: dict[Any, Array], tables: dict[Any, tuple[int, Array]]
    ) -> Density | None:
        if not terms:
            return None
        rows = {entry: k for k, entry in enumerate(dict.fromkeys(pair.test for pair in terms))}
        linear = next(iter(terms)).trial is None
        shape = (*self._shape, len(rows), len(self._places), self._space.element.space_dimension)
        tests, trials = np.zeros(shape), np.zeros((*shape[:3], 1, 1) if linear else shape)
        for entry, row in rows.items():
            side, table = tables[entry]
            tests[:, :, row, side] = table
        for pair, values in terms.items():
            if not np.isfinite(values).all():
                raise InputError("is not finite everywhere on the mesh")
            side, table = (0, np.ones(1)) if linear else tables[pair.trial]
            trials[:, :, rows[pair.test], side] += values[..., None] * table
        if not (tests.any() and trials.any()):
            return None
        tests, left = self._gathered(tests)
        if linear:
            return Density(tests, trials[..., 0], left, sparse.csr_array(np.ones((len(tests), 1))))
        trials, right = self._gathered(trials)
        return Density(tests, trials, left, right)

    def _gathered(self, table: Array) -> tuple[Array, Matrix]:
        """Drop the basis functions that play no part, such as those of another sub-space."""
        table, dofmap = table.reshape(*table.shape[:3], -1), self._space.dofmap
        cells = [side[:, 0] if self._on_facets else side for side in self._places]
        nodes = np.hstack([dofmap.list[each] for each in cells])
        unknowns = (dofmap.bs * nodes[:, :, None] + np.arange(dofmap.bs)).reshape(len(nodes), -1)
        used = table.any(axis=(0, 1, 2))
        identity = sparse.eye_array(dofmap.index_map.size_local * dofmap.bs, format="csr")
        return table if used.all() else table[..., used], identity[unknowns[:, used].ravel()]


def _check_sides_meet(plus: Array, minus: Array) -> None:
    if np.abs(plus - minus).max() > 1e-9 * np.abs(plus).max():
        raise InputError(
            "the two sides of an inner facet do not meet in space; there, write a coefficient as "
            "(parameters) * (function of x)"
        )
