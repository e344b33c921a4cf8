"""The one type through which ODEs and PDEs reach the twin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.drift import Drift
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.nonlinearity import BoundNonlinearity, Nonlinearity
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix, is_symmetric
from dtwin_pde.systems.signals import Signals
from dtwin_pde.systems.sparse_solvers import Factorize, superlu
from dtwin_pde.systems.structure import Structure


@dataclass(frozen=True)
class Matrices:
    """A small system at N parameter vectors, with the mass matrix solved for:

        y' = A y + G (u, 1, d) + noise_root · white noise,      z = C y + D known + N(0, R),
        y(0) = mean + root · N(0, I).

    `known` is (1, d), followed by u if the system has feedthrough. Input j reaches the state after
    delays[j]. With a `period`, y' stands for (y⁺ - y) / period.

    The first axis of each array has length N, or 1 if all share it. `mean` is a column.
    Parameters at which the system is undefined give NaN.

    If the system has signals, A and G are at typical values of them, and `system` and `parameters`
    serve to evaluate it at others. With `nonlinear` terms, these are only the linear parts.
    """

    A: Array
    G: Array
    C: Array
    D: Array
    R: Array
    noise_root: Array | None
    mean: Array
    root: Array
    delays: Array | None = None
    period: float | None = None
    system: System | None = None
    parameters: Array | None = None
    nonlinear: BoundNonlinearity | None = None

    @property
    def signals(self) -> Signals | None:
        return self.system.signals if self.system else None

    def pick(self, index: int) -> Matrices:
        """Return the system of one particle, with first axes of length 1."""
        varying: dict[str, Any] = {name: a for name, a in self._arrays.items() if len(a) > 1}
        own = {name: a[index : index + 1] for name, a in varying.items()}
        return replace(self, **own, nonlinear=self.nonlinear and self.nonlinear.pick(index))

    @property
    def finite(self) -> bool:
        return all(np.isfinite(a).all() for a in self._arrays.values())

    @property
    def _arrays(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}


@dataclass(frozen=True, eq=False)
class System:
    """M y' = A y + B u + F (1, d) + process noise,   z = C y + D (1, d) + E u + noise.

    Each matrix may depend on σ. Build one with `matrix_system`, `pde_system` or `form_system`. The
    first columns of F and D are constant offsets.

    Attributes:
        notes: the warnings that came up while it was built.
        delays: a column with the time that each input takes to act through B.
        lags: a column with the time constant of each sensor.
        correlated_variances, correlation_times: columns, for the sensors' correlated noise.
        noise_states: how many last states are that noise; see `with_sensor_states`.
        period: of a discrete-time model, whose y' stands for (y⁺ - y) / period.
        initial_time: that of the initial belief, if it is not the first sample's.
        initial_drive: (u, 1, d) before the first sample, if the case states them.
        G_rate: adds G_rate (u, 1, d)' to the right-hand side, as Dirichlet values that move do.
        initial_forcing: a column with the (u, 1, d) that the initial state goes with.
        E_boundary: further feedthrough, from Dirichlet values and algebraic unknowns that follow
            an input at once. Unlike E, it shows the input that acted until the sample.
        structure: if M is singular.
        verify: raises an `InputError` if what the system was built from has changed since.
        eigensolver: maps (A, M, target, count) to the eigenvalues nearest the target.
        signals: if A, B or F depend on time or on disturbances.
        nonlinear: further terms in the equations and the outputs. They hold any that depend on
            time or disturbances, so such a system has no `signals`.
    """

    parameters: Parameters
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    M: ParametricMatrix | None
    A: ParametricMatrix
    B: ParametricMatrix
    F: ParametricMatrix
    C: ParametricMatrix
    D: ParametricMatrix
    measurement_covariance: ParametricMatrix
    process_covariance: Covariance
    initial_mean: ParametricMatrix
    initial_covariance: Covariance
    field: Field | None = None
    notes: tuple[str, ...] = ()
    factorize: Factorize = superlu
    E: ParametricMatrix | None = None
    delays: ParametricMatrix | None = None
    lags: ParametricMatrix | None = None
    correlated_variances: ParametricMatrix | None = None
    correlation_times: ParametricMatrix | None = None
    noise_states: int = 0
    period: float | None = None
    initial_time: float | None = None
    initial_drive: Array | None = None
    G_rate: ParametricMatrix | None = None
    initial_forcing: ParametricMatrix | None = None
    E_boundary: ParametricMatrix | None = None
    structure: Structure | None = None
    verify: Callable[[], None] | None = None
    eigensolver: Callable[[Matrix, Matrix, complex, int], Array] | None = None
    signals: Signals | None = None
    nonlinear: Nonlinearity | None = None

    @property
    def states(self) -> int:
        return self.A.shape[0]

    @property
    def is_ode(self) -> bool:
        """Whether its state is continuous in time, whatever the inputs do."""
        return self.structure is None and self.G_rate is None

    @property
    def freedoms(self) -> int:
        """How many of the states its constraints leave free."""
        return int(self.blocks.differential.shape[1] - self.blocks.multipliers.shape[1])

    @property
    def feedthrough(self) -> bool:
        return bool(self.E or self.E_boundary)

    @cached_property
    def blocks(self) -> Structure:
        none = range(0)
        return self.structure or Structure.of_indices(self.states, range(self.states), none, none)

    @cached_property
    def inner_product(self) -> Matrix:
        """Of the differential unknowns: their mass at the prior's median, or else the identity."""
        mass = self.mass(self.parameters.median())
        symmetric = self.M is not None and self.M.symmetric
        if self.structure:
            mass = sparse.csr_array(self.blocks.differential.T @ mass @ self.blocks.differential)
            symmetric = is_symmetric(mass)
        usable = symmetric and mass.diagonal().min() > 0
        return mass if usable else sparse.eye_array(mass.shape[0], format="csr")

    @property
    def second_order(self) -> bool:
        """Whether the state is the displacement of a field, followed by its velocity."""
        return self.field is not None and self.field.energy is not None

    @cached_property
    def drift(self) -> Drift:
        return Drift(self.parameters)

    @cached_property
    def symmetric(self) -> bool:
        """Whether A is symmetric and M is symmetric positive definite."""
        if self.nonlinear:
            return False
        if self.M is None or not self.A.symmetric:
            return self.A.symmetric
        mass = self.mass(self.parameters.median())
        small = self.states <= 200
        smallest = np.linalg.eigvalsh(mass.toarray())[0] if small else mass.diagonal().min()
        return self.M.symmetric and smallest > 0

    @cached_property
    def G(self) -> ParametricMatrix:
        """B and F side by side."""
        return ParametricMatrix.from_columns(self.states, [self.B, self.F])

    @cached_property
    def H(self) -> ParametricMatrix:
        """D and E side by side."""
        E = self.E + self.E_boundary if self.E and self.E_boundary else self.E or self.E_boundary
        return ParametricMatrix.from_columns(len(self.outputs), [self.D, E]) if E else self.D

    @cached_property
    def fingerprint(self) -> Array:
        """Numbers that change with any prior or matrix: the matrices' action on random vectors."""
        random = np.random.default_rng(0)
        probes = self.parameters.probes(4)[-4:]
        matrices = [self.M or self.A, self.A, self.G, self.C, self.H, self.initial_mean]
        matrices.append(self.measurement_covariance)
        covariances = (self.process_covariance, self.initial_covariance)
        pictures = [c.projected(random.normal(size=(self.states, 2))).inner for c in covariances]
        numbers = [np.array([self.states]), probes.ravel()]
        for matrix in matrices + pictures:
            left, right = (random.normal(size=(size, 2)) for size in matrix.shape)
            small = matrix.transformed(left, right)
            numbers += [small.at(probe).toarray().ravel() for probe in probes]
        if self.nonlinear:
            numbers.append(self.nonlinear.fingerprint(probes, *self.G.shape))
        return np.concatenate(numbers)

    @property
    def mesh_fingerprint_size(self) -> int:
        """How many leading numbers of the fingerprint tell the size, the prior and M."""
        return 1 + 4 * (len(self.parameters) + 4)

    def note_changes(self, notes: Notes) -> None:
        """It is no error: one Constant may have served to build several systems in turn."""
        if self.verify and "changed" not in notes:
            try:
                self.verify()
            except InputError as error:
                notes.add("changed", f"{str(error)[0].upper()}{str(error)[1:]}")

    def mass(self, parameters: Array) -> Matrix:
        return self.M.at(parameters) if self.M else sparse.eye_array(self.states, format="csr")

    def completed(self, parameters: Array) -> Array:
        """Append typical values of the signals to parameters that do not end with any."""
        if self.signals is None or parameters.shape[-1] > len(self.parameters):
            return parameters
        return self.parameters.with_signals(parameters, self.signals.typical)

    def at(self, parameters: Array) -> System:
        """Return the system assembled at one parameter vector, which ends with any signals."""
        parameters = self.completed(parameters)

        def fixed(matrix: ParametricMatrix) -> ParametricMatrix:
            return matrix if matrix.constant else ParametricMatrix.fixed(matrix.at(parameters))

        changes: dict[str, Any] = {"signals": None}
        for name, value in vars(self).items():
            if isinstance(value, ParametricMatrix) and name not in ("G", "H"):
                changes[name] = fixed(value)
            elif isinstance(value, Covariance):
                changes[name] = replace(value, inner=fixed(value.inner))
        if self.field:
            changes["field"] = self.field.at(parameters)
        if self.nonlinear:
            changes["nonlinear"] = self.nonlinear.at(parameters)
        return replace(self, **changes)

    def norm(self, state: Array, known: Array) -> float:
        """Return the Euclidean norm, or for a PDE the L² norm of the field; `known` is (1, d)."""
        return self.field.norm(state, known) if self.field else float(np.linalg.norm(state))

    def size_matrix(self, parameters: Array) -> Matrix:
        """Return S such that y' S y is the squared norm or, if second order, twice the energy."""
        if self.field is None:
            return sparse.eye_array(self.states, format="csr")
        return self.field.energy(parameters) if self.field.energy else self.field.free_mass

    def evaluate(
        self,
        parameters: Array,
        *,
        keep_symmetry: bool = False,
        initial: tuple[Array, Array] | None = None,
    ) -> Matrices:
        """Return dense matrices for parameters of shape (N, p).

        Args:
            keep_symmetry: change to the state L' y, where M = L L', so that A stays symmetric.
            initial: a mean and a root to use in place of the system's own.
        """
        assert self.is_ode, "eliminate the algebraic unknowns first"
        if self.signals and parameters.shape[1] == len(self.parameters):
            values = self.completed(parameters)
            frozen = self.evaluate(values, keep_symmetry=keep_symmetry, initial=initial)
            return replace(frozen, system=self, parameters=parameters)
        noise = self.process_covariance
        mean, root = initial or (
            self.initial_mean.batch(parameters),
            self.initial_covariance.root(parameters),
        )
        plain = Matrices(
            self.A.batch(parameters),
            self.G.batch(parameters),
            self.C.batch(parameters),
            self.H.batch(parameters),
            self.measurement_covariance.batch(parameters),
            None if noise.zero else noise.root(parameters),
            mean,
            root,
            self.delays.batch(parameters) if self.delays else None,
            self.period,
        )
        if self.nonlinear:
            bound = self.nonlinear.bound(parameters, *self.G.shape, len(self.inputs))
            plain = replace(plain, nonlinear=bound)
        if self.M is None:
            return plain
        with np.errstate(all="ignore"):
            return _without_mass(plain, self.M.batch(parameters), self.M.diagonal, keep_symmetry)


def _without_mass(plain: Matrices, mass: Array, diagonal: bool, keep_symmetry: bool) -> Matrices:
    if diagonal:
        factor = np.diagonal(mass, axis1=1, axis2=2)[:, :, None] ** (0.5 if keep_symmetry else 1)
        inverse, times = 1 / factor, np.multiply
    else:
        factor = where_possible(np.linalg.cholesky, mass) if keep_symmetry else mass
        inverse, times = where_possible(np.linalg.inv, factor), np.matmul  # type: ignore[assignment]
    solved = replace(
        plain,
        A=times(inverse, plain.A),
        G=times(inverse, plain.G),
        noise_root=None if plain.noise_root is None else times(inverse, plain.noise_root),
    )
    if plain.nonlinear and (loads := plain.nonlinear.loads):
        acts = times(inverse, np.eye(mass.shape[1]) if loads.acts is None else loads.acts)
        return replace(solved, nonlinear=replace(plain.nonlinear, loads=replace(loads, acts=acts)))
    if not keep_symmetry:
        return solved
    forward = factor if diagonal else factor.mT
    return replace(
        solved,
        A=times(solved.A, inverse.mT),
        C=times(plain.C, inverse.mT),
        mean=times(forward, plain.mean),
        root=times(forward, plain.root),
    )


def where_possible(operation: Callable[[Array], Array], stack: Array) -> Array:
    """Apply a LAPACK routine to a stack, with NaN for the matrices that it refuses."""
    try:
        return operation(stack)
    except np.linalg.LinAlgError:
        if len(stack) == 1:
            return np.full_like(stack, np.nan)
        return np.concatenate([where_possible(operation, h) for h in np.array_split(stack, 2)])
