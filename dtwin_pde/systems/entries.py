"""Matrices, vectors and covariances as users write them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, about
from dtwin_pde.systems.coefficients import ScalarCoefficient
from dtwin_pde.systems.covariance import square_root
from dtwin_pde.systems.expressions import Expression, parse
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix, ScaledTerm, is_symmetric
from dtwin_pde.systems.system import System

Shape = tuple[int | None, int | None]


def scaled(matrix: Matrix, factor: Any, parameters: Parameters) -> ScaledTerm:
    """Return a number or an expression in the parameters, times a matrix."""
    expression = _parsed(factor, parameters)
    if expression.operation == "negate":  # so that k and -k share a term
        return scaled(-matrix, expression.operands[0], parameters)
    weight = ScalarCoefficient(expression, parameters)
    if not expression.names.isdisjoint(parameters.varying):
        return ScaledTerm(matrix, weight)
    value = float(weight(parameters.median()[None]))
    if not np.isfinite(value):
        raise InputError("an expression is not a finite number")
    return ScaledTerm(value * matrix)


def read_matrix(given: Any, parameters: Parameters, shape: Shape) -> ParametricMatrix:
    """Read rows of numbers and expressions, an array, or a mapping {expression: matrix} to sum."""
    if isinstance(given, Mapping):
        matrix = _read_sum(given, parameters, shape)
    elif sparse.issparse(given) or (isinstance(given, np.ndarray) and given.dtype.kind in "biufc"):
        matrix = ParametricMatrix.fixed(_numeric(given))
    else:
        matrix = _read_rows(given.tolist() if isinstance(given, np.ndarray) else given, parameters)
    needed = [
        have if need is None else need for have, need in zip(matrix.shape, shape, strict=True)
    ]
    if tuple(needed) != matrix.shape:
        raise InputError("is {} by {}, but must be {} by {}".format(*matrix.shape, *needed))
    return matrix


def read_vector(given: Any, parameters: Parameters, size: int) -> ParametricMatrix:
    """Read one entry for all rows, or one for each, as a column."""
    if _is_scalar(given):
        return ParametricMatrix.of((size, 1), [scaled(np.ones((size, 1)), given, parameters)])
    if sparse.issparse(given) or isinstance(given, np.ndarray):
        given = given.reshape(-1, 1)
    elif isinstance(given, list | tuple):
        if len(given) != size:
            raise InputError(f"has {len(given)} entries, but needs {size}")
        given = [[entry] for entry in given]
    return read_matrix(given, parameters, (size, 1))


def read_state(given: Any, velocity: Any, system: System, parameters: Array | None = None) -> Array:
    """Read one state, written like `initial.mean`. Without `parameters` it may not use them."""
    priors = {} if parameters is None else system.parameters.priors
    space = Parameters({**priors, **system.parameters.known})
    if system.field:
        column = system.field.state(given, velocity, space, system.states)
    elif velocity is not None:
        raise InputError("a velocity is for second-order PDEs; here it is part of the state")
    else:
        column = read_vector(given, space, system.states)
    return column.at(np.empty(0) if parameters is None else parameters).toarray()[:, 0]


def read_covariance(
    given: Any, parameters: Parameters, size: int, *, definite: bool = False
) -> ParametricMatrix:
    """Read one variance for all channels, one for each, or a matrix; check it over the prior."""
    if _is_scalar(given):
        identity = sparse.eye_array(size, format="csr")
        matrix = ParametricMatrix.of((size, size), [scaled(identity, given, parameters)])
    elif _is_flat(given):
        columns = read_vector(given, parameters, size).terms
        terms = [
            ScaledTerm(sparse.diags_array(term.stack().ravel(), format="csr"), term.weight)
            for term in columns
            if isinstance(term, ScaledTerm)
        ]
        matrix = ParametricMatrix.of((size, size), terms)
    else:
        matrix = read_matrix(given, parameters, (size, size))
    for probe in parameters.probes()[: 1 if matrix.constant else None]:
        if problem := _covariance_problem(matrix.at(probe), definite):
            where = f" at {parameters.describe(probe)}, which the prior allows"
            raise InputError(problem + ("" if matrix.constant else where))
    return matrix


def _covariance_problem(matrix: Matrix, definite: bool) -> str | None:
    variances = matrix.diagonal()
    if not np.isfinite(matrix.data).all():
        return "is not finite"
    if np.any(variances <= 0 if definite else variances < 0):
        return "must be above 0, but is not" if definite else "is negative"
    if matrix.count_nonzero() == np.count_nonzero(variances):
        return None
    if not is_symmetric(matrix):
        return "is not symmetric"
    if matrix.shape[0] > 1000:
        return None
    root = square_root(matrix.toarray())
    if np.isnan(root).any():
        return "is not positive semi-definite"
    singular = definite and np.linalg.cond(root / np.sqrt(variances)[:, None]) > 1e7
    return "is singular" if singular else None


def _parsed(given: Any, parameters: Parameters) -> Expression:
    if isinstance(given, Expression):
        return given
    return parse(given, (*parameters.symbols, *parameters.signals))


def _is_scalar(given: Any) -> bool:
    return isinstance(given, str | Real)


def _is_flat(given: Any) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim == 1
    return isinstance(given, list | tuple) and all(map(_is_scalar, given))


def _numeric(given: Matrix) -> Matrix:
    if given.ndim != 2:
        raise InputError(f"must have two dimensions, not {given.ndim}")
    if given.dtype.kind == "c":
        raise InputError("is complex; only real matrices are supported")
    matrix = sparse.csr_array(given.astype(float))
    if not np.isfinite(matrix.data).all():
        raise InputError("holds NaN or infinity")
    return matrix


def _read_sum(given: Mapping[Any, Any], parameters: Parameters, shape: Shape) -> ParametricMatrix:
    if not given:
        raise InputError("a sum needs at least one term")
    terms = []
    for factor, summand in given.items():
        with about(f"term {factor!r}"):
            matrix = read_matrix(summand, parameters, shape)
            if not matrix.constant:
                raise InputError("the matrix of a term must hold numbers only")
            terms.append(scaled(matrix.at(np.empty(0)), factor, parameters))
        shape = matrix.shape
    return ParametricMatrix.of(matrix.shape, terms)


def _read_rows(given: Any, parameters: Parameters) -> ParametricMatrix:
    rows = [[given]] if _is_scalar(given) else given
    is_list = isinstance(rows, list | tuple) and len(rows) > 0
    if not is_list or not all(isinstance(row, list | tuple | np.ndarray) for row in rows):
        raise InputError("write a matrix as a list of rows, such as [[0], [1]]")
    shape = (len(rows), len(rows[0]))
    numbers = np.zeros(shape)
    terms = []
    for i, row in enumerate(rows):
        if len(row) != shape[1]:
            raise InputError(f"row {i + 1} has {len(row)} entries, but row 1 has {shape[1]}")
        for j, entry in enumerate(row):
            with about(f"row {i + 1}, column {j + 1}"):
                expression = _parsed(entry, parameters)
                if expression.names:
                    unit = sparse.csr_array(([1.0], ([i], [j])), shape=shape)
                    terms.append(scaled(unit, expression, parameters))
                else:
                    numbers[i, j] = expression.operands[0]
    return ParametricMatrix.of(shape, [ScaledTerm(sparse.csr_array(numbers)), *terms])
