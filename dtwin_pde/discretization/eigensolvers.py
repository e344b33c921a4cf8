"""Two ways to eigenvalues of a large pencil A y = λ M y: a rough scan, and ARPACK near a target.

Both work on (A - target M)⁻¹ M, whose eigenvalues are θ = 1 / (λ - target). So M may be singular.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.sparse_solvers import Solver

_STEPS = 40  # of Arnoldi's method at each pole
_STRIDE = 20.0  # between poles; each resolves the eigenvalues of about its own size
_FIRST_POLE = 1e-8  # of a typical row's rate: not 0, where A may be singular
_ROUGH = 0.02  # of an eigenvalue's size
_TOLERANCE = 1e-11
_RESTARTS = 30


def rough_eigenvalues(A: Matrix, M: Matrix, factorize: Callable[[Matrix], Solver]) -> Array:
    """Return estimates of the smallest eigenvalues, and of those of any size that stand apart."""
    masses = abs(M).sum(axis=1)
    rates = abs(A).sum(axis=1)[masses > 0] / masses[masses > 0]
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    pole, highest = _FIRST_POLE * np.median(rates), _STRIDE * rates.max()
    found: list[Array] = []
    while pole < highest:
        theta, residuals = _ritz_values(factorize(A - pole * M), M)
        values = pole + 1 / theta
        errors, sizes = residuals / np.abs(theta) ** 2, np.abs(values)
        if not found:
            found.append(values[(errors < _ROUGH * (sizes + pole)) & (sizes < highest)])
        else:
            in_band = (sizes > pole / _STRIDE) & (sizes < min(pole * _STRIDE, highest))
            found.append(values[(errors < _ROUGH * sizes) & in_band])
        if sizes.max() < pole:
            break
        pole = max(_STRIDE * pole, np.sort(sizes)[min(2, len(sizes) - 1)])
    return np.concatenate(found)


def arpack_eigenvalues(A: Matrix, M: Matrix, target: complex, count: int) -> Array:
    """Return the `count` eigenvalues nearest to `target`, or fewer if the iteration stalls."""
    from scipy.sparse import linalg  # slow to import

    shifted = sparse.csc_array(A - (target if target.imag else target.real) * M)
    try:
        factors = linalg.splu(shifted)
    except RuntimeError as error:
        raise NumericalError(f"a full-order matrix cannot be factorised: {error}") from None
    operator = linalg.LinearOperator(A.shape, lambda y: factors.solve(M @ y), dtype=shifted.dtype)
    start = operator @ (operator @ np.random.default_rng(0).normal(size=A.shape[0]))
    limits = {"ncv": 2 * count + 20, "maxiter": _RESTARTS, "tol": _TOLERANCE}
    try:
        theta = linalg.eigs(operator, count, v0=start, return_eigenvectors=False, **limits)
    except linalg.ArpackNoConvergence as stalled:
        theta = stalled.eigenvalues
    except linalg.ArpackError as error:
        raise NumericalError(str(error)) from None
    return target + 1 / theta[theta != 0]


def _ritz_values(solver: Solver, M: Matrix) -> tuple[Array, Array]:
    """Return Arnoldi's estimates of θ, and the norms of their residuals."""
    vectors, hessenberg = np.zeros((_STEPS + 1, M.shape[0])), np.zeros((_STEPS + 1, _STEPS))
    start = np.random.default_rng(0).normal(size=M.shape[0])
    for _ in range(2):  # this leaves nothing of the infinite eigenvalues, up to index 2
        start = solver.solve(M @ start)
        start /= np.linalg.norm(start)
    vectors[0] = start
    for k in range(_STEPS):
        vector = solver.solve(M @ vectors[k])
        for _ in range(2):
            overlaps = vectors[: k + 1] @ vector
            vector -= overlaps @ vectors[: k + 1]
            hessenberg[: k + 1, k] += overlaps
        hessenberg[k + 1, k] = rest = np.linalg.norm(vector)
        if not rest > 1e-13 * np.linalg.norm(hessenberg[:, k]):
            break
        vectors[k + 1] = vector / rest
    theta, shapes = np.linalg.eig(hessenberg[: k + 1, : k + 1])
    return theta[theta != 0].astype(complex), rest * np.abs(shapes[-1, theta != 0])
