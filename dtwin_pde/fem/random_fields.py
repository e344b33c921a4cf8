"""Covariances of the initial field and of the process noise, on the free values."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError
from dtwin_pde.fem.basis import Basis
from dtwin_pde.fem.functions import interpolation
from dtwin_pde.fem.quadrature_rules import positive_rule
from dtwin_pde.fem.smooth_fields import smooth_shapes
from dtwin_pde.fem.space import Space
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.entries import read_covariance, scaled
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.parts import by_component

_NO_RANK = 1e-12  # of a cell's largest eigenvalue


def initial_covariance(
    space: Space, variance: Any, length: float | None, parameters: Parameters
) -> Covariance:
    """Without a `length`, each value varies as if it were interpolated from independent ones.

    A list of functions f stands for the covariance Σ f f', such as that of recorded states.
    """
    if functions := listed_functions(variance):
        if length is not None:
            raise InputError("functions have their own correlation; leave out correlation_length")
        read = partial(interpolation(space).column, parameters=parameters, rows=space.free)
        shapes = np.hstack([read(each).at(parameters.median()).toarray() for each in functions])
        return _covariance(shapes, np.ones((len(functions), 1)), [1.0], parameters)
    entries, free = _variances(space, variance, parameters), space.free
    if length is None:
        shares = np.zeros((len(free), space.components))
        for basis in space.bases:
            for k, matrix in zip(basis.components, basis.samples.matrices, strict=True):
                squares = abs(matrix[free]) if basis.lagrange else matrix[free] ** 2
                shares[:, k] = squares.sum(axis=1)
        return _covariance(sparse.eye_array(len(free), format="csr"), shares, entries, parameters)
    uncertain = [basis for basis in space.bases if any(entries[k] != 0 for k in basis.components)]
    bases = uncertain or space.bases[:1]
    blocks = [smooth_shapes(space, basis, length) for basis in bases]
    owners = [
        np.resize(basis.components, block.shape[1])
        for basis, block in zip(bases, blocks, strict=True)
    ]
    shares = np.eye(space.components)[np.concatenate(owners)]
    return _covariance(np.hstack([block[free] for block in blocks]), shares, entries, parameters)


def listed_functions(variance: Any) -> list[Any]:
    """Return them if that is what was given, as dolfinx functions or UFL expressions."""
    listed = list(variance) if isinstance(variance, list | tuple) else []
    return listed if all(hasattr(each, "ufl_shape") for each in listed) else []


def process_covariance(space: Space, variance: Any, parameters: Parameters) -> Covariance:
    """Noise that is white in space has the mass matrix as its covariance.

    For values at nodes it is lumped, and so has a root. Other elements get one cell by cell.
    """
    entries, keep = _variances(space, variance, parameters), space.restriction()
    lumped, blocks, owners = np.zeros((space.size, space.components)), [], []
    for basis in space.bases:
        if basis.lagrange:
            mass = space.mass_of(basis.components)
            diagonal = mass.diagonal() * (mass.sum() / mass.diagonal().sum())
            for k, matrix in zip(basis.components, basis.samples.matrices, strict=True):
                lumped[:, k] = diagonal * matrix.sum(axis=1)
            continue
        for entry in dict.fromkeys(entries[k] for k in basis.components if entries[k] != 0):
            alike = [k for k in basis.components if entries[k] == entry]
            for group in [[k] for k in alike] if basis.scalar else [alike]:
                blocks.append(keep.T @ _mass_root(space, basis, group))
                owners += [group[0]] * blocks[-1].shape[1]
    lumped = abs(keep).T @ lumped
    totals = lumped.sum(axis=1, keepdims=True)
    shapes = sparse.hstack([sparse.diags_array(np.sqrt(totals[:, 0])), *blocks], format="csr")
    shares = np.vstack([lumped / np.where(totals > 0, totals, 1), np.eye(space.components)[owners]])
    return _covariance(shapes, shares, entries, parameters)


def _variances(space: Space, variance: Any, parameters: Parameters) -> list[Any]:
    """Return a number or an expression for each component."""
    listed = isinstance(variance, list | tuple | np.ndarray | Mapping)
    entries = (
        []
        if listed and space.components == 1 and not isinstance(variance, Mapping)
        else by_component(space.parts, variance)
    )
    if not entries or not all(np.isscalar(entry) for entry in entries):
        each = ", for all components or for each" * (space.components > 1)
        raise InputError(f"for a PDE, give one number or expression in the parameters{each}")
    for entry in dict.fromkeys(entries):
        read_covariance(entry, parameters, 1)
    return entries


def _covariance(
    shapes: Matrix, shares: Array, entries: list[Any], parameters: Parameters
) -> Covariance:
    """The variance of shape j is  Σ_k shares[j, k] · entries[k]."""
    terms = []
    for entry in dict.fromkeys(entries):
        diagonal = shares[:, [entry == other for other in entries]].sum(axis=1)
        terms.append(scaled(sparse.diags_array(diagonal, format="csr"), entry, parameters))
    return Covariance(ParametricMatrix.of((len(shares), len(shares)), terms), shapes)


def _mass_root(space: Space, basis: Basis, components: list[int]) -> Matrix:
    """Return S such that S S' is the L² product of components that share their values."""
    domain, dofs = space.domain, basis.dofs_of(components[0])
    rule, cells = positive_rule(domain.mesh.basix_cell(), space.quadrature_degree), domain.all_cells
    local = np.zeros((*dofs.shape, dofs.shape[1]))
    for point, weight in zip(rule.points, rule.weights, strict=True):
        reference = np.tile(point, (len(cells), 1))
        volumes = np.abs(domain.jacobians(cells, reference)[1]) * space.weights_at(cells, reference)
        table = basis.table(cells, reference)
        if not basis.scalar:
            table = table[:, :, [k - basis.components.start for k in components]]
        local += (weight * volumes)[:, None, None] * (table @ table.mT)
    squares, vectors = np.linalg.eigh(local)
    cell, mode = np.nonzero(squares > _NO_RANK * squares[:, -1:])
    roots = vectors[cell, :, mode] * np.sqrt(squares[cell, mode])[:, None]
    columns = np.arange(len(cell)).repeat(dofs.shape[1])
    return sparse.csr_array((roots.ravel(), (dofs[cell].ravel(), columns)), (space.size, len(cell)))
