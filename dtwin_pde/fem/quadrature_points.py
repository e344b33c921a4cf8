"""The quadrature points of some cells or facets, and what each adds to an integral."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from ufl import classes
from ufl.algorithms.analysis import has_type

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.compiler import compile_expression
from dtwin_pde.fem.density import Density, Table
from dtwin_pde.fem.integrands import Entries, in_scalars, monomials, unrestricted
from dtwin_pde.fem.quadrature_rules import Rule
from dtwin_pde.fem.translation import translated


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

    def weighted_values(self, scalars: Sequence[Any], weight: Any) -> tuple[Array, list[Array]]:
        """Return each point's share of the measure, with any `weight`, and each scalar there."""
        stretch = self._stretch() if weight is None else in_scalars(weight) * self._stretch()
        values = self._values([stretch, *scalars])
        return (values[stretch] * self._rule.weights).ravel(), [values[s].ravel() for s in scalars]

    def rows(self, entries: Iterable[Any]) -> dict[Any, Matrix]:
        """Return the matrix from all values to all points, for entries of either function."""
        unknowns, size = self._unknowns()
        matrices = {}
        for entry, (side, table) in self._tables(entries).items():
            entity, point, function = np.nonzero(table)
            places = entity * self._shape[1] + point, unknowns[entity, side, function]
            matrices[entry] = sparse.csr_array(
                (table[entity, point, function], places), (math.prod(self._shape), size)
            )
        return matrices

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

    def _tables(self, entries: Iterable[Any]) -> dict[Any, Table]:
        test = ufl.TestFunction(self._space)
        plain = {
            entry: ufl.replace(unrestricted(entry), {ufl.TrialFunction(self._space): test})
            for entry in entries
            if entry is not None
        }
        columns = {node: k for k, node in enumerate(dict.fromkeys(plain.values()))}
        tables = self._on_each_side(list(columns)) if columns else []
        minus = {e: int(has_type(e, classes.NegativeRestricted)) for e in plain}
        return {
            e: Table(minus[e], tables[minus[e]][:, :, columns[node]]) for e, node in plain.items()
        }

    def _on_each_side(self, scalars: list[Any]) -> list[Array]:
        compiled = compile_expression(ufl.as_vector(scalars), self._rule.points)
        return [compiled.eval(self._mesh, places) for places in self._places]

    def _density(self, terms: dict[Entries, Array], tables: dict[Any, Table]) -> Density | None:
        if not all(np.isfinite(values).all() for values in terms.values()):
            raise InputError("is not finite everywhere on the mesh")
        # A second derivative of a linear element is 0, for one.
        terms = {
            pair: values
            for pair, values in terms.items()
            if values.any() and all(tables[e].values.any() for e in pair if e is not None)
        }
        if not terms:
            return None
        return Density(terms, tables, *self._unknowns())

    def _unknowns(self) -> tuple[Array, int]:
        """Return those of each entity, shape (entities, sides, functions), and the space's size."""
        dofmap = self._space.dofmap
        cells = [side[:, 0] if self._on_facets else side for side in self._places]
        nodes = np.stack([dofmap.list[each] for each in cells], axis=1)
        unknowns = dofmap.bs * nodes[..., None] + np.arange(dofmap.bs)
        size = dofmap.index_map.size_local * dofmap.bs
        return unknowns.reshape(*nodes.shape[:2], -1), size


def _check_sides_meet(plus: Array, minus: Array) -> None:
    if np.abs(plus - minus).max() > 1e-9 * np.abs(plus).max():
        raise InputError(
            "the two sides of an inner facet do not meet in space; there, write a coefficient as "
            "(parameters) * (function of x)"
        )
