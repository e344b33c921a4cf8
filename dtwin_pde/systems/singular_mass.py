"""Finding the algebraic equations of a system, and refusing those that have no good solution."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, Notes, first_few
from dtwin_pde.systems.constraints import instant_matrix
from dtwin_pde.systems.nonlinear_terms import PointTerm
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.sorting import Sorting, sortings
from dtwin_pde.systems.sparse_solvers import ScaledSolver, null_vectors
from dtwin_pde.systems.structure import Gauge, Kernel
from dtwin_pde.systems.system import System

_PROBES = 3
_ZERO = 1e-9  # of the terms that cancel
_TRUSTED_FROM = 50_000  # unknowns of a scalar field, whose mass is not factorised just to check it
_BALANCED, _UNBALANCED = 1e-6, 0.02
_ANY_RATE = 0.7390851  # of the system's own scale: no eigenvalue is likely to lie just there


def with_structure(system: System) -> System:
    """Return an equivalent system that knows its algebraic unknowns, if it has any."""
    if system.M is None:
        return system
    probes = system.parameters.probes(_PROBES)[-_PROBES:]
    masses = [system.M.at(probe) for probe in probes]
    if _is_regular(system, masses[0]):
        return system
    if system.nonlinear and system.field is None:
        raise InputError(
            "system.M is singular, which it cannot be with nonlinear rates; solve the algebraic "
            "equations and put the result into the rates, or give them a small time constant"
        )
    if system.period:
        raise InputError("system.M is singular, which a discrete-time model cannot be")
    if not system.M.terms:
        raise InputError("system.M is zero, so nothing evolves in time")
    operators = [system.A.at(probe) for probe in probes]
    system, operators, gauge = _gauged(system, masses, operators)
    for sorting in sortings(masses, operators):
        if _describes(sorting, masses, operators, system):
            return _sorted(system, sorting, gauge, probes)
    raise InputError(_no_structure(system))


def _is_regular(system: System, mass: Matrix) -> bool:
    """A form's equations are paired with its unknowns even then, for the sake of the reduction."""
    if not abs(mass).sum(axis=1).all() or (system.field and not mass.diagonal().min() > 0):
        return False
    if system.field and system.field.components == 1 and system.states > _TRUSTED_FROM:
        return True
    return not null_vectors(mass, system.factorize, 1)[1].size


def _gauged(
    system: System, masses: list[Matrix], operators: list[Matrix]
) -> tuple[System, list[Matrix], Gauge | None]:
    """Refuse a singular pencil, unless all that it leaves open is the level of one field."""
    M, A = masses[0], operators[0]
    sizes = [abs(matrix).sum(axis=1) for matrix in (M, A)]
    both = (sizes[0] > 0) & (sizes[1] > 0)
    rate = _ANY_RATE * (np.median(sizes[1][both] / sizes[0][both]) if both.any() else 1.0)
    left, right = null_vectors(rate * M - A, system.factorize, 2)
    if not right.size:
        return system, operators, None
    shape = np.round(right[:, 0] / right[np.argmax(abs(right[:, 0])), 0], 5)
    balance = left[:, 0] / abs(left[:, 0]).max()
    balance[abs(balance) < 1e-6] = 0.0
    level = right.shape[1] == 1 and np.isin(shape, (0, 1)).all() and shape.sum() > 2
    if not level or not all(
        _vanishes(matrix, shape) and _vanishes(matrix.T, balance) for matrix in masses + operators
    ):
        raise InputError(_singular_pencil(system, right))
    system = _with_balanced_loads(system, balance)
    weights, field = shape, system.field
    if field and system.states == len(field.free):
        values = field.spread @ shape
        weights = field.spread.T @ sum(
            field.component_mass(k) @ values for k in range(field.components)
        )
    gauge = Gauge(shape, weights / (weights @ shape))

    # One equation says nothing new. It now holds one unknown at 0, and sensors subtract the mean.
    spare, size = int(np.argmax(abs(balance) * (1 + shape))), system.states
    pinned = spare if shape[spare] else int(np.argmax(shape))
    others = sparse.diags_array(1.0 * (np.arange(size) != spare), format="csr")
    pin = sparse.csr_array(([-1.0], ([spare], [pinned])), (size, size))
    outputs = sparse.eye_array(len(system.outputs), format="csr")
    mean = system.C.transformed(outputs, sparse.csr_array(shape[:, None]))
    mean = mean.transformed(outputs, sparse.csr_array(gauge.weights[None]))
    system = _with_rows(system, others)
    system = replace(system, A=system.A + ParametricMatrix.fixed(pin), C=system.C - mean)
    return system, [others @ operator + pin for operator in operators], gauge


def _with_balanced_loads(system: System, balance: Array) -> System:
    """What enters a closed vessel must leave it."""
    G = system.G.at(system.parameters.probes(1)[-1])
    gross = abs(G).T @ abs(balance)
    gross = np.where(gross > _ZERO * abs(G).sum(axis=0), gross, np.inf)  # round-off is no flow
    shares = abs(G.T @ balance) / gross
    if shares.max() <= _BALANCED:
        return system
    name = (*system.inputs, "the constant data", *system.disturbances)[int(np.argmax(shares))]
    text = (
        f"field, such as a pressure, is fixed only up to a constant, so its loads must add up to "
        f"0; for {name}, {shares.max():.2%} of them are left. In a closed flow, that is a net "
        "inflow: balance it, or leave a part of the boundary open."
    )
    if shares.max() > _UNBALANCED:
        raise InputError(f"a {text}")
    Notes().add("balance", note := f"A {text}")
    return replace(system, notes=(*system.notes, note))


def _describes(
    sorting: Sorting, masses: list[Matrix], operators: list[Matrix], system: System
) -> bool:
    blocks, rows, random = sorting.structure, sorting.rows, np.random.default_rng(0)
    algebraic, multipliers = blocks.algebraic, blocks.multipliers
    still = sparse.hstack([algebraic, multipliers], format="csr")

    def is_zero(left: Matrix, matrix: Matrix, right: Matrix) -> bool:
        vector = random.normal(size=right.shape[1])
        found = left.T @ (rows @ (matrix @ (right @ vector)))
        terms = abs(left.T) @ (abs(rows) @ (abs(matrix) @ (abs(right) @ abs(vector))))
        return bool(np.all(abs(found) <= _ZERO * terms))

    whole = sparse.eye_array(system.states, format="csr")
    for M, A in zip(masses, operators, strict=True):
        zeros = [(still, M, whole), (whole, M, multipliers)]
        zeros += [(still, A, multipliers), (multipliers, A, still)]
        if not all(is_zero(*block) for block in zeros):
            return False
    M, A = rows @ masses[0], rows @ operators[0]
    needed = [instant_matrix(M, A, blocks), algebraic.T @ A @ algebraic]
    return not any(m.shape[0] and null_vectors(m, system.factorize, 1)[1].size for m in needed)


def _sorted(system: System, sorting: Sorting, gauge: Gauge | None, probes: Array) -> System:
    system, blocks = _with_rows(system, sorting.rows), replace(sorting.structure, gauge=gauge)
    if blocks.differential.shape[1] == system.states:
        return system
    if blocks.differential.shape[1] == blocks.multipliers.shape[1]:
        raise InputError("the constraints fix every unknown, so nothing evolves; use a finer mesh")
    system = replace(system, structure=blocks, factorize=partial(ScaledSolver, system.factorize))
    if system.G_rate:
        rate, evolving = system.G_rate.at(probes[0]), blocks.differential
        if abs(rate - evolving @ (evolving.T @ rate)).max() > _ZERO * abs(rate).max():
            raise InputError("the rate of a Dirichlet value enters an equation that has no other")
    _check_explicit(system, probes[0])
    if not blocks.multipliers.shape[1]:
        return system
    A = system.A.at(probes[0])
    kernel = Kernel(system.inner_product, A, blocks, system.factorize)
    anything = np.random.default_rng(0).normal(size=(blocks.differential.shape[1], 1))
    right, left = (blocks.differential @ kernel.nearest(anything, side)[:, 0] for side in "NT")
    for A in map(system.A.at, probes[1:]):
        rows, columns = blocks.multipliers.T @ A, A @ blocks.multipliers
        if not (_vanishes(rows, right) and _vanishes(columns.T, left)):
            raise InputError(
                "a constraint, or the way its multiplier acts, changes with the parameters by more "
                "than a factor. Take a flux as the unknown, or relax the constraint by a small "
                "term in the multiplier itself, such as a compressibility."
            )
    return replace(system, structure=replace(blocks, kernel=kernel))


def _check_explicit(system: System, probe: Array) -> None:
    """Algebraic unknowns must follow from the others without an iteration."""
    if not (system.nonlinear and system.nonlinear.loads):
        return
    blocks, terms = system.blocks, system.nonlinear.loads.terms
    points = [term for term in terms if isinstance(term, PointTerm)]
    sides = [term.tests for term in points], [term.reads[:, : system.states] for term in points]

    def touched(matrices: list[Matrix], block: Matrix) -> bool:
        return any(
            abs(matrix @ block).sum() > _ZERO * (abs(matrix) @ abs(block)).sum()
            for matrix in matrices
        )

    carried = abs(system.mass(probe) @ blocks.algebraic).sum() > 0
    acts, reads = (touched(side, blocks.algebraic) for side in sides)
    if any(touched(side, blocks.multipliers) for side in sides) or (acts and (reads or carried)):
        raise InputError(
            "an unknown without a rate of change would have to be found from a nonlinear equation. "
            "Nonlinear terms cannot use a multiplier, such as a pressure, nor stand in its "
            "constraint; in another algebraic equation, they may only use unknowns that have a "
            "mass. Give the unknown a small mass."
        )


def _with_rows(system: System, rows: Matrix) -> System:
    def mixed(matrix: ParametricMatrix) -> ParametricMatrix:
        return matrix.rows_by(rows.T)

    noise, same = system.process_covariance, sparse.eye_array(system.states, format="csr")
    if system.field is None:  # that of a field is stated for its unknowns
        noise = replace(noise, shapes=rows if noise.shapes is None else rows @ noise.shapes)
    return replace(
        system,
        M=system.M and mixed(system.M),
        A=mixed(system.A),
        B=mixed(system.B),
        F=mixed(system.F),
        G_rate=system.G_rate and mixed(system.G_rate),
        process_covariance=noise,
        nonlinear=system.nonlinear
        and system.nonlinear.transformed(rows.T, same, len(system.outputs)),
    )


def _vanishes(matrix: Matrix, vector: Array) -> bool:
    terms = abs(matrix) @ abs(vector)
    return bool(abs(matrix @ vector).max() <= 100 * _ZERO * terms.max())


def _singular_pencil(system: System, null: Array) -> str:
    sizes = abs(null[:, 0]) / abs(null[:, 0]).max()
    if field := system.field:
        values = field.spread @ null[: len(field.free), 0]
        part = max(field.parts, key=lambda part: abs(part.nodal @ values).max())
        place = field.places[np.argmax(abs(values)), : field.dimension].round(4).tolist()
        whose = f"sub-space {part.name!r}" if len(field.parts) > 1 else "the field"
        return (
            f"the pencil of mass and stiffness is singular: neither sees some shapes of {whose}, "
            f"as near {place}, so the solution is not unique. Give every unknown an equation and "
            "enough Dirichlet values. For curl-curl without conductivity, add a gauge such as "
            "1e-6 * inner(y, v) * dx to the stiffness; for a flow, use a stable pair of elements "
            "such as Taylor-Hood."
        )
    states = first_few([str(k + 1) for k in np.flatnonzero(sizes > 1e-6)], 6)
    return (
        "the pencil (A, M) is singular: s M - A has no inverse for any s, so the equations do not "
        f"determine state(s) {states}. An equation is missing, or two say the same."
    )


def _no_structure(system: System) -> str:
    large = system.states > limits.DENSE_STATES
    return (
        "the mass matrix is singular, and its algebraic equations have an index above 2 or change "
        "their kind with the parameters. A constraint on positions has index 3: state it for the "
        "velocities."
    ) + large * (
        f" Above {limits.DENSE_STATES:,} unknowns, each algebraic equation must also be a zero row "
        "of the mass matrix, and no multiplier may appear in one."
    )
