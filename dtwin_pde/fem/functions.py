"""From dolfinx functions and UFL expressions to the values of a space, and back."""

from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.domain import extract_domains

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError
from dtwin_pde.fem.basis import Basis, bases_of
from dtwin_pde.fem.compiler import compile_expression
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.interpolation import Interpolation


def interpolation(space: Space) -> Interpolation:
    return Interpolation(space.parts, space.domain.axes, space.samples, partial(_transfer, space))


def as_function(space: Space, values: Array) -> Any:
    if np.shape(values) != (space.size,):
        raise InputError(f"give {space.size} values, one for each unknown")
    function = fem.Function(space.functions)
    function.x.array[:] = values
    return function


def _transfer(space: Space, given: Any, components: range) -> Array:
    """Return all values of the field that equals `given` in some components, and 0 elsewhere."""
    mesh, count = space.domain.mesh, int(np.prod(given.ufl_shape))
    if ufl.algorithms.extract_arguments(given):
        raise InputError("give a fem.Function, not a test or trial function")
    if any(domain != mesh.ufl_domain() for domain in extract_domains(given)):
        raise InputError(
            "the function lives on another mesh; bring it to this one with "
            "Function.interpolate_nonmatching"
        )
    if count != len(components):
        remedy = "; for one sub-space, give a mapping from its name" * (len(space.parts) > 1)
        raise InputError(f"the function has {count} component(s), not {len(components)}{remedy}")
    function = isinstance(given, fem.Function)
    if function and given.function_space == space.functions:
        return np.array(given.x.array)
    values = np.zeros(space.size)
    for basis in space.bases:
        if basis.components.start in components:
            wanted = [k - components.start for k in basis.components]
            tables = (_of_function if function else _of_expression)(basis, given, wanted)
            for matrix, table in zip(basis.samples.matrices, tables, strict=True):
                values += matrix @ table
    return values


def _of_function(basis: Basis, function: Any, components: list[int]) -> list[Array]:
    samples, values = basis.samples, function.x.array
    return [
        own.rows(samples.cells, samples.reference, k) @ values
        for own in bases_of(basis.domain, function.function_space, len(values))
        for k in own.components
        if k in components
    ]


def _of_expression(basis: Basis, expression: Any, components: list[int]) -> list[Array]:
    domain, samples = basis.domain, basis.samples
    reference, index = np.unique(samples.reference, axis=0, return_inverse=True)
    # The coordinate tells the compiler the mesh, which a constant expression would not.
    entries = [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]
    wanted = ufl.as_vector(
        [*(entries[k] for k in components), ufl.SpatialCoordinate(domain.mesh)[0]]
    )
    table = compile_expression(wanted, reference).eval(domain.mesh, domain.all_cells)
    return list(table[samples.cells, index.ravel(), :-1].T)
