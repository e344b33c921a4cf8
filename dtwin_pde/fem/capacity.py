"""A capacity that depends on the state, lumped at the nodes of linear elements.

The equation of node i is  m_i(y_i) y_i' = R_i(y),  which conserves the enthalpy. The mass matrix
cannot depend on the state, so the equation is multiplied by  m_i(initial mean) / m_i(y_i).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.degrees import substituted, symbol, total
from dtwin_pde.fem.space import Space
from dtwin_pde.fem.state_terms import StateTerms
from dtwin_pde.systems.coordinates import AXES
from dtwin_pde.systems.expressions import Expression, apply
from dtwin_pde.systems.factoring import ZERO, product, separate
from dtwin_pde.systems.nonlinear_terms import PointTerm
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix


@dataclass(frozen=True)
class LumpedCapacity:
    """m(y) / m(initial mean) = Σ amplitude(y, σ) · share, with one share for each node."""

    state: str
    shares: dict[Expression, Array]

    def dividing(self, term: PointTerm) -> PointTerm:
        """Return the term with each node's load divided by that ratio.

        Each point gets one expression and one more variable for each node that it loads.
        """
        tests = sparse.csr_array(term.tests)
        blocks = [tests[k : k + term.points] for k in range(0, tests.shape[0], term.points)]
        loaded = sparse.csr_array(sum(map(abs, blocks[1:]), start=abs(blocks[0])))
        counts, points = np.diff(loaded.indptr), np.arange(term.points)
        whole, fields = sparse.eye_array(tests.shape[1], format="csr"), dict(term.fields)
        expressions, variables, rows = [], [], []

        def field(values: Array) -> Expression:
            fields[name := f"share {len(fields)}"] = values
            return symbol(name)

        def part(amplitude: Expression, values: Array) -> Expression:
            # One region's law may be undefined at the values that another takes.
            share = field(values)
            term = product(amplitude, share)
            return term if values.all() else apply("where", share, term, ZERO)

        for slot in range(counts.max()):
            # A point with fewer nodes repeats one, with no load.
            nodes = loaded.indices[loaded.indptr[:-1] + np.minimum(slot, counts - 1)]
            variables.append(f"node {slot}")
            rows.append(whole[nodes])
            parts = [field(block[points, nodes] * (slot < counts)) for block in blocks]
            load = total(*map(product, term.expressions, parts))
            ratio = total(*(part(a, share[nodes]) for a, share in self.shares.items()))
            ratio = substituted(ratio, {self.state: symbol(variables[-1])})
            expressions.append(apply("/", load, ratio))
        return PointTerm(
            tuple(expressions),
            (*term.variables, *variables),
            sparse.vstack([term.reads, *rows], format="csr"),
            sparse.vstack(rows, format="csr"),
            fields,
        )


def lumped_capacity(
    space: Space,
    parameters: Parameters,
    state: StateTerms,
    pieces: Sequence[tuple[Array, Expression]],
) -> tuple[ParametricMatrix, LumpedCapacity]:
    """Return the mass matrix, at the initial mean and the prior's median, and the ratio to it."""
    if space.degree > 1:
        raise InputError("one that uses the state is lumped at the nodes, which needs degree = 1")
    median, masses = parameters.median(), dict[Expression, Array]()
    for cells, expression in pieces:
        pairs = separate(expression, AXES)
        if pairs is None:
            raise InputError("write it as a sum of (state and parameters) * (function of x, y, z)")
        integral = space.integral(space.test, cells)
        for amplitude, shape in pairs:
            column = integral.matrix(shape, parameters).at(median).toarray()[:, 0]
            masses[amplitude] = masses.get(amplitude, 0.0) + column
    lumped = np.zeros(space.size)
    for amplitude, own in masses.items():
        values = state.at_points(amplitude, space.places)(median[None])[0]
        lumped += own * np.where(own != 0, values, 0.0)

    def joined(values: Array) -> Array:
        return np.bincount(space.joins.leaders, values, space.size)[space.joins.leaders]

    if (wrong := ~(np.isfinite(lumped) & (lumped > 0))).any():
        where = space.places[np.argmax(wrong), : space.domain.dimension].round(6).tolist()
        raise InputError(
            f"if it uses the state, it must be positive everywhere, but at the initial mean it is "
            f"not near {where}"
        )
    shares = {amplitude: joined(mass) / joined(lumped) for amplitude, mass in masses.items()}
    mass = ParametricMatrix.fixed(sparse.diags_array(lumped, format="csr"))
    return mass, LumpedCapacity(state.names[0], shares)
