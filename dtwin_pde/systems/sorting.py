"""Ways to sort the unknowns of a singular M into a `Structure`, and to pair equations with them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.sparse_solvers import equilibrated
from dtwin_pde.systems.structure import Structure

_RANK = 1e-12


@dataclass(frozen=True)
class Sorting:
    """`rows` multiplies the equations, after which `structure` may describe them."""

    rows: Matrix
    structure: Structure


def sortings(masses: list[Matrix], operators: list[Matrix]) -> Iterator[Sorting]:
    """Yield guesses, the cheap ones first. The lists hold M and A at several parameter vectors."""
    mass: Matrix = sum(map(abs, masses))
    size = mass.shape[0]
    operator: Matrix = sum(map(abs, operators))
    identity = sparse.eye_array(size, format="csr")
    for order in (_matched(mass), np.arange(size)):
        if order is not None:
            signs = np.where(masses[0][order].diagonal() < 0, -1.0, 1.0)
            rows = sparse.diags_array(signs) @ identity[order]
            yield Sorting(rows, _by_zeros(mass[order], operator[order]))
    if size <= limits.DENSE_STATES:
        yield _by_ranks(masses[0].toarray(), operators[0].toarray())


def _matched(mass: Matrix) -> Array | None:
    """Return the equation of each unknown, if its rate is tested with another's test function."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching  # slow to import

    rows, columns = (np.flatnonzero(mass.sum(axis=axis)) for axis in (1, 0))
    if len(rows) != len(columns) or mass.diagonal()[rows].all():
        return None
    block = sparse.csr_array(mass[rows][:, columns])
    block.eliminate_zeros()
    partners = block.argmax(axis=1)
    if len(np.unique(partners)) < len(partners):
        try:
            partners = min_weight_full_bipartite_matching(block, maximize=True)[1]
        except ValueError:
            return None
    order = np.full(mass.shape[0], -1)
    order[columns[partners]] = rows
    order[order < 0] = np.setdiff1d(np.arange(len(order)), rows)
    return order


def _by_zeros(mass: Matrix, operator: Matrix) -> Structure:
    still = np.flatnonzero(mass.sum(axis=1) == 0)
    own = operator[still][:, still]
    coupled = own.sum(axis=0) + own.sum(axis=1) > 0
    evolving = np.flatnonzero(mass.sum(axis=1))
    return Structure.of_indices(mass.shape[0], evolving, still[coupled], still[~coupled])


def _by_ranks(M: Array, A: Array) -> Sorting:
    """For zeros that only a change of unknowns shows, as a floating capacitor makes them."""
    (tests, left), (differential, right) = _ranges(M, M)
    (own_tests, constraints), (own, multipliers) = _ranges(
        left.T @ A @ right, abs(left.T) @ abs(A) @ abs(right)
    )
    blocks = differential, right @ own, right @ multipliers
    rows = np.hstack(blocks) @ np.hstack([tests, left @ own_tests, left @ constraints]).T
    return Sorting(sparse.csr_array(rows), Structure(*map(sparse.csr_array, blocks)))


def _ranges(matrix: Array, sizes: Array) -> list[tuple[Array, Array]]:
    """Return (the rest, the null space) on the left and on the right, as orthonormal columns.

    `sizes` are those of the terms that each entry is a sum of.
    """
    if not matrix.size:
        return [(matrix, matrix)] * 2
    rows, _, columns = equilibrated(sparse.csr_array(sizes))
    left, values, right = linalg.svd(rows[:, None] * matrix * columns)
    nullity, pairs = np.count_nonzero(values < _RANK), []
    for scales, vectors in ((rows, left), (columns, right.T)):
        null = scales[:, None] * vectors[:, len(values) - nullity :]
        whole = linalg.qr(null)[0] if nullity else np.eye(len(values))
        pairs.append((whole[:, nullity:], whole[:, :nullity]))
    return pairs
