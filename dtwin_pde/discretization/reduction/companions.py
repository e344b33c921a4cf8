"""Bases for the algebraic unknowns, to go with one for the differential ones.

They hold what the algebraic equations answer to each basis vector and each load, so the projected
equations are as solvable as the full ones, and exact at the parameters that were sampled.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.reduction.directions import new_directions, principal_directions
from dtwin_pde.discretization.reduction.projection import Projection
from dtwin_pde.systems.constraints import Constraints
from dtwin_pde.systems.parametric import dense, is_symmetric
from dtwin_pde.systems.sparse_solvers import equilibrated
from dtwin_pde.systems.system import System

_SAMPLES = 8
_MOST_ADDED = 3  # for all further samples, times the vectors that the first one needs
_NEGLIGIBLE = 1e-7


class Projector:
    """Makes projections of one system, for all its parameters or only for those `at` one vector."""

    def __init__(self, system: System, at: Array | None = None, *, fields: bool = True) -> None:
        """Without `fields`, the multipliers are right only as far as the sensors read them."""
        self._system, self._fields, self._blocks = system, fields, system.blocks
        parameters = system.parameters
        samples = [parameters.median() if at is None else at]
        if at is None and system.structure:
            samples += list(parameters.probes(_SAMPLES)[-_SAMPLES:])[
                : _SAMPLES * bool(len(parameters))
            ]
        self._samples = samples
        self._constraints = [Constraints(system, each) for each in samples if system.structure]

    def onto(
        self, vectors: Array, tests: Array | None = None, followers: Array | None = None
    ) -> Projection:
        """`vectors` obey the constraints, and tests' · inner product · vectors is the identity.

        `followers` are further values of the algebraic unknowns to hold, as nonlinear loads give.
        """
        product, kernel = self._system.inner_product, self._blocks.kernel
        one_sided = tests is None and (kernel is None or kernel.alike)
        tests = vectors if tests is None else tests
        if not self._system.structure:
            return Projection(vectors, tests, product @ tests)
        d = self._blocks.differential
        tests = kernel.nearest(tests, "T") if kernel and not kernel.alike else tests
        lifts, trial = self._lifts, d @ vectors
        moving = np.hstack([trial, lifts[0]]) if lifts[0].size else trial
        algebraic = self._algebraic(moving, followers)
        return Projection.of_blocks(
            (trial, trial if one_sided else d @ tests, (d @ product) @ tests),
            tuple(map(np.hstack, zip(algebraic, lifts, strict=True))),  # type: ignore[arg-type]
            self._multipliers(moving, algebraic[0]),
        )

    @cached_property
    def _lifts(self) -> tuple[Array, Array, Array]:
        """For what loads ask of the constraints, as an inflow does of the divergence."""
        kernel, d, c = self._blocks.kernel, self._blocks.differential, self._blocks.multipliers
        if kernel is None:
            return self._nothing()
        asked = []
        for each in self._constraints:
            loads = dense(each.G)
            real = abs(c.T @ loads).max(axis=0) > 1e-13 * abs(loads).max(axis=0)
            asked.append((c.T @ loads)[:, real])
        loads = _span(asked)
        trial, test = d @ kernel.particular(loads), c @ loads
        reader = d @ (d.T @ (self._constraints[0].A.T @ test))
        return trial, test, np.linalg.solve(reader.T @ trial, reader.T).T

    def _algebraic(self, moving: Array, followers: Array | None) -> tuple[Array, Array, Array]:
        a, first = self._blocks.algebraic, self._constraints[0]
        if not a.shape[1]:
            return self._nothing()
        own = sparse.csr_array(a.T @ first.A @ a)
        units = equilibrated(own)[2][:, None]
        answers: list[Array] = []
        for sample, each in zip(self._samples, self._constraints, strict=True):
            found = [each.followers_of(moving), each.followers(each.G)]
            if followers is not None and not answers:
                found.append(followers)
            if each.carried:
                found.append(dense(a.T @ self._system.initial_mean.at(sample)))
            answers.append(np.hstack(found) / units)
            if self._same_followers:
                break
        shapes = _span(answers)
        trial, dual = units * shapes, shapes / units
        diagonal = own.diagonal()
        definite = is_symmetric(own) and (diagonal.min() > 0 or diagonal.max() < 0)
        # For a saddle point, only these tests are sure to leave an invertible matrix.
        test = trial if definite else first.algebraic_solver.solve(dual, "T")
        return a @ trial, a @ test, a @ dual

    def _multipliers(self, moving: Array, algebraic: Array) -> tuple[Array, Array, Array]:
        kernel, d, c = self._blocks.kernel, self._blocks.differential, self._blocks.multipliers
        if kernel is None:
            return self._nothing()
        read = [dense(c.T @ self._system.C.at(sample).T) for sample in self._samples]
        felt = []
        for each in self._constraints[: 1 if self._system.A.constant else None] * self._fields:
            loads = np.hstack([each.A @ moving, each.A @ algebraic, dense(each.G)])
            felt.append(kernel.reactions(d.T @ loads))
        shapes = _span([np.hstack(read + felt[:1]), *felt[1:]])
        return c @ shapes, d @ kernel.particular(shapes, "T"), 0 * (c @ shapes)

    @cached_property
    def _same_followers(self) -> bool:
        """Whether the algebraic equations are the same for all parameters."""
        matrices = self._system.A, self._system.G, self._system.initial_mean
        return all(matrix.rows_by(self._blocks.algebraic).constant for matrix in matrices)

    def _nothing(self) -> tuple[Array, Array, Array]:
        none = np.empty((self._system.states, 0))
        return none, none, none


def _span(sets: Sequence[Array]) -> Array:
    """Return orthonormal columns that hold the first set exactly, and most of the others."""
    plain = sparse.eye_array(len(sets[0]), format="csr")
    basis = new_directions(sets[0], sets[0][:, :0], plain)
    rest, most = basis[:, :0], _MOST_ADDED * max(each.shape[1] for each in sets)
    for vectors in sets[1:]:
        units = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
        rest = principal_directions(np.hstack([rest, units - basis @ (basis.T @ units)]), None)
        rest = rest[:, np.linalg.norm(rest, axis=0) > _NEGLIGIBLE][:, :most]
    return np.hstack([basis, new_directions(rest, basis, plain)])
