"""Full-order solves by PETSc, and Laplacian eigenmodes by SLEPc."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import NumericalError
from dtwin_pde.systems.parametric import is_symmetric
from dtwin_pde.systems.sparse_solvers import Solver, superlu

_MUMPS_FROM = 10_000
_WEAK_PIVOT = 1e-4  # of its row
_ROOM_FOR_PIVOTS = 300  # per cent of the memory that MUMPS expects to need


def factorize(matrix: Matrix) -> Solver:
    """Where pivots must be chosen, SuperLU has far less overhead than MUMPS."""
    small = matrix.shape[0] < _MUMPS_FROM or not _has_mumps()
    return superlu(matrix) if small and _needs_pivoting(matrix) else PetscSolver(matrix)


class PetscSolver:
    """A direct factorisation on this rank alone."""

    def __init__(self, matrix: Matrix) -> None:
        self._operator = _to_petsc(matrix)
        self._preconditioner = PETSc.PC().create(PETSc.COMM_SELF)
        self._preconditioner.setOperators(self._operator)
        self._symmetric = is_symmetric(matrix)
        saddle = _needs_pivoting(matrix)
        _configure(self._preconditioner, matrix.shape[0], self._symmetric, pivoting=saddle)
        self._preconditioner.setUp()
        if self._preconditioner.getFailedReason():
            raise NumericalError("a full-order matrix is singular, or too large to factorise")

    def solve(self, right: Array, trans: str = "N") -> Array:
        factor = self._preconditioner.getFactorMatrix()
        transposed = trans == "T" and not self._symmetric
        if right.ndim == 2 and not right.size:
            return right
        if right.ndim == 2 and transposed:
            return np.column_stack([self.solve(column, trans) for column in right.T])
        if right.ndim == 2:
            loads = PETSc.Mat().createDense(
                right.shape, array=np.asfortranarray(right), comm=PETSc.COMM_SELF
            )
            solutions = loads.duplicate()
            factor.matSolve(loads, solutions)
            return np.array(solutions.getDenseArray())
        load, solution = self._operator.createVecs()
        load.array[:] = right
        (factor.solveTranspose if transposed else factor.solve)(load, solution)
        return np.array(solution.array)


def is_definite(matrix: Matrix) -> bool:
    """Whether a symmetric matrix is positive definite, by the signs of its pivots."""
    if not np.isfinite(matrix.data).all() or not matrix.diagonal().min() > 0:
        return False
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    factor = PETSc.PC().create(PETSc.COMM_SELF)
    factor.setOperators(_to_petsc(scale @ matrix @ scale))
    _configure(factor, matrix.shape[0], symmetric=True)
    if factor.getType() == "lu":
        factor.setType("cholesky")
        factor.setFactorOrdering("nd")
        factor.setFactorPivot(zeropivot=1e-300)
    factor.setUp()
    return not factor.getFailedReason() and factor.getFactorMatrix().getInertia()[:2] == (0, 0)


def lowest_modes(stiffness: Matrix, mass: Matrix, count: int, scale: float) -> tuple[Array, Array]:
    """Return the `count` smallest eigenvalues and mass-orthonormal eigenvectors.

    `scale` is the rough size of the first eigenvalue above zero.
    """
    size, unit = mass.shape[0], mass.diagonal().mean()
    operators = _to_petsc(stiffness / (unit * scale)), _to_petsc(mass / unit)
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    solver.setOperators(*operators)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTarget(-1.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    spare = count + 10 + count // 4  # further pairs give repeated eigenvalues time to show up
    if 3 * spare > size:
        solver.setType(SLEPc.EPS.Type.LAPACK)
    else:
        solver.setDimensions(spare)
        solver.setTolerances(1e-12, 1000)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        _configure(solver.getST().getKSP().getPC(), size, symmetric=True)
    solver.solve()
    if solver.getConverged() < count:
        raise NumericalError(f"SLEPc found only {solver.getConverged()} of {count} eigenmodes")
    vector, values, vectors = (
        operators[0].createVecRight(),
        np.empty(count),
        np.empty((size, count)),
    )
    for k in range(count):
        values[k] = solver.getEigenpair(k, vector).real * scale
        vectors[:, k] = vector.array
    return values, vectors / np.sqrt(np.einsum("ij,ij->j", vectors, mass @ vectors))


def _needs_pivoting(matrix: Matrix) -> bool:
    diagonal = matrix.diagonal()
    weak = abs(diagonal) < _WEAK_PIVOT * abs(matrix).sum(axis=1)
    return bool(weak.any() or diagonal.min() <= 0 <= diagonal.max())


def _has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def _configure(preconditioner: Any, size: int, symmetric: bool, *, pivoting: bool = False) -> None:
    """PETSc's own LU has the least overhead, but never pivots. MUMPS is faster on large meshes."""
    if (size < _MUMPS_FROM and not pivoting) or not _has_mumps():
        preconditioner.setType("lu")
        preconditioner.setFactorPivot(zeropivot=1e-300)
        return
    preconditioner.setType("cholesky" if symmetric else "lu")
    preconditioner.setFactorSolverType("mumps")
    if pivoting:
        preconditioner.setFactorSetUpSolverType()
        preconditioner.getFactorMatrix().setMumpsIcntl(14, _ROOM_FOR_PIVOTS)


def _to_petsc(matrix: Matrix) -> Any:
    csr = sparse.csr_array(matrix).sorted_indices()
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ(csr.shape, csr=arrays, comm=PETSc.COMM_SELF)
