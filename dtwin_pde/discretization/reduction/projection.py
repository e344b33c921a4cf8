"""Projection of a system onto a few vectors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dtwin_pde import limits
from dtwin_pde.arrays import Matrix
from dtwin_pde.discretization.elimination import eliminated
from dtwin_pde.errors import InputError
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.structure import Structure
from dtwin_pde.systems.system import System


@dataclass(frozen=True, eq=False)
class Projection:
    """y ≈ trial · a, where a = dual' y at the start, and test' · residual = 0 after it.

    Testing with the trial vectors keeps M definite and A + A' semi-definite, so a system that
    dissipates energy stays stable. `structure` is that of the projected system.
    """

    trial: Matrix
    test: Matrix
    dual: Matrix
    structure: Structure | None = None

    @classmethod
    def of_blocks(cls, *blocks: tuple[Matrix, Matrix, Matrix]) -> Projection:
        """Take (trial, test, dual) for the differential, the algebraic and the multipliers."""
        ends = np.cumsum([0, *(trial.shape[1] for trial, _, _ in blocks)])
        structure = Structure.of_indices(ends[-1], *map(range, ends, ends[1:]))
        trial, test, dual = (
            np.hstack(list(map(dense, each))) for each in zip(*blocks, strict=True)
        )
        return cls(trial, test, dual, structure)

    def apply(self, system: System) -> System:
        trial, test, dual = self.trial, self.test, self.dual

        mass = system.M and system.M.transformed(test, trial)
        if mass and mass.constant:
            is_identity = np.allclose(mass.batch(np.empty(0))[0], np.eye(mass.shape[0]), 0, 1e-11)
            mass = None if is_identity else mass
        return replace(
            system,
            M=mass,
            A=system.A.transformed(test, trial),
            B=system.B.rows_by(test),
            F=system.F.rows_by(test),
            G_rate=system.G_rate and system.G_rate.rows_by(test),
            C=system.C.T.rows_by(trial).T,
            process_covariance=system.process_covariance.projected(test),
            initial_mean=system.initial_mean.rows_by(dual),
            initial_covariance=system.initial_covariance.projected(dual),
            nonlinear=system.nonlinear
            and system.nonlinear.transformed(test, trial, len(system.outputs)),
            field=None,
            structure=self.structure,
        )


def ordinary(system: System) -> System:
    """Return an ODE with the same outputs, for a system that is small enough to keep whole."""
    return system if system.is_ode else eliminated(whole_projection(system).apply(system))


def whole_projection(system: System) -> Projection:
    """Return one that loses nothing, onto the unknowns that the constraints leave free."""
    if system.states > limits.DENSE_STATES:
        raise InputError(
            f"without reduction, the limit for a system with algebraic unknowns or moving "
            f"boundaries is {limits.DENSE_STATES:,} unknowns, not {system.states:,}"
        )
    blocks = system.blocks
    d, a, c = map(dense, (blocks.differential, blocks.algebraic, blocks.multipliers))
    if not c.shape[1]:
        return Projection.of_blocks((d, d, d), (a, a, a), (c, c, c))
    A = system.A.at(system.parameters.probes(1)[-1])
    rows, columns = c.T @ A @ d, d.T @ A @ c
    # The last columns of a full QR factorisation are orthogonal to the matrix.
    trial, test = (linalg.qr(each)[0][:, c.shape[1] :] for each in (rows.T, columns))
    lifts = np.linalg.solve(dense(system.inner_product), columns)
    free, fixed = np.split(np.linalg.inv(np.hstack([trial, lifts])).T, [trial.shape[1]], axis=1)
    return Projection.of_blocks(
        (d @ trial, d @ test, d @ free),
        (np.hstack([a, d @ lifts]), np.hstack([a, c]), np.hstack([a, d @ fixed])),
        (c, d @ columns, 0 * c),
    )
