"""Eigenvalues of a large pencil near a complex number, by SLEPc in real arithmetic."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.fem.solvers import factorize

_TOLERANCE = 1e-11
_RESTARTS = 30


def nearest_eigenvalues(A: Matrix, M: Matrix, target: complex, count: int) -> Array:
    """Return about `count` of the λ with A y = λ M y that are nearest to `target`.

    Any may stand for its conjugate. Fewer come back if the iteration stalls. It finds the largest
    θ = 1 / (λ - target), so a singular M only adds θ = 0, which comes last.
    """
    size, shifted = A.shape[0], A - target.real * M
    if target.imag:
        # The real and the imaginary part of (A - target M) y, one below the other.
        turned = target.imag * M
        shifted = sparse.block_array([[shifted, turned], [-turned, shifted]], format="csr")
        M, count = sparse.block_diag([M, M], format="csr"), 2 * count
    inverse = _Inverse(shifted, M)
    operator = PETSc.Mat().createPython(M.shape, inverse, comm=PETSc.COMM_SELF)
    operator.setUp()
    real, imaginary = operator.createVecs()
    # Starting in the operator's range keeps the constraints from the first step on.
    real.array[:] = inverse.times(inverse.times(np.random.default_rng(0).normal(size=M.shape[0])))

    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    solver.setOperators(operator)
    solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    solver.setDimensions(count, min(2 * count + 20, M.shape[0]))
    solver.setTolerances(_TOLERANCE, _RESTARTS)
    solver.setInitialSpace([real])
    solver.solve()
    found = []
    for k in range(min(solver.getConverged(), count)):
        theta, centre = complex(solver.getEigenpair(k, real, imaginary)), target
        if target.imag:
            # The real form has the eigenvalues around the target's conjugate as well.
            upper, lower = np.split(real.array + 1j * imaginary.array, [size])
            if np.linalg.norm(upper + 1j * lower) < np.linalg.norm(upper - 1j * lower):
                centre = target.conjugate()
        if theta:
            found.append(centre + 1 / theta)
    solver.destroy()
    operator.destroy()
    return np.array(found, dtype=complex)


class _Inverse:
    """shifted⁻¹ M, as the context of a PETSc matrix."""

    def __init__(self, shifted: Matrix, M: Matrix) -> None:
        self._solver, self._M = factorize(shifted), M

    def times(self, vector: Array) -> Array:
        return self._solver.solve(self._M @ vector)

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        product.array[:] = self.times(vector.array_r)
