"""Handing a system or a posterior to other tools."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.core.sampling.weights import systematic
from dtwin_pde.errors import InputError, TwinWarning
from dtwin_pde.systems.system import System
from dtwin_pde.systems.written import (
    Values,
)

if TYPE_CHECKING:
    import control
    import xarray

_EXPORT_FORMAT = 1
_CHAINS = 4


def to_control(system: System, parameters: Values) -> "control.StateSpace":
    """Return a continuous-time `control.StateSpace` at the given parameters.

    Its inputs are the system's inputs, then its disturbances; constant offsets are left out.
    For a large system, pass `case.model.small`.
    """
    import control

    if system.states > limits.DENSE_STATES:
        raise InputError("python-control needs dense matrices: pass the reduced case.model.small")
    matrices, inputs = (
        system.evaluate(system.parameters.vector(parameters)[None]),
        len(system.inputs),
    )
    D = np.hstack([np.zeros((len(system.outputs), inputs)), matrices.D[0, :, 1:]])
    names = {"inputs": [*system.inputs, *system.disturbances], "outputs": list(system.outputs)}
    labels = {kind: [name.replace(".", "_") for name in listed] for kind, listed in names.items()}
    return control.ss(
        matrices.A[0], np.delete(matrices.G[0], inputs, axis=1), matrices.C[0], D, **labels
    )


def to_arviz(posterior: Posterior) -> "xarray.DataTree":
    """Return equally weighted draws as an `xarray.DataTree` with a `posterior` group, for ArviZ.

    The four chains are groups of the sampler's islands, and relatives stay side by side, so R-hat
    and the effective sample size show a collapse. Only xarray is imported. Save it with
    engine="scipy" in a process that has loaded dolfinx, because h5py's HDF5 clashes with dolfinx's.
    """
    import xarray

    if posterior.problem:
        warnings.warn(posterior.problem, TwinWarning, stacklevel=2)
    chains = min(_CHAINS, len(posterior.weights))
    length = len(posterior.weights) // chains
    chosen = systematic(posterior.weights, chains * length, 0.5)
    draws = posterior.particles[chosen.reshape(chains, length)]
    stems = [name.partition("[")[0] for name in posterior.names]
    variables: dict[str, Any] = {}
    for stem in dict.fromkeys(stems):
        values = draws[:, :, np.equal(stems, stem)]
        scalar = stem in posterior.names
        variables[stem] = (
            (("chain", "draw"), values[..., 0])
            if scalar
            else (("chain", "draw", f"{stem}_index"), values)
        )
    coordinates = {"chain": np.arange(chains), "draw": np.arange(length)}
    attributes = {
        "log_evidence": posterior.log_evidence,
        "log_evidence_error": posterior.log_evidence_error,
        "converged": int(posterior.converged),  # netCDF has no booleans
    }
    group = xarray.Dataset(variables, coordinates, attributes)
    return xarray.DataTree.from_dict({"posterior": group})


def export_entries(system: System, values: Array) -> dict[str, Any]:
    """Return the matrices at one parameter vector, by the names of the case file."""
    F, D = system.F.at(values), system.D.at(values)
    entries = {
        "format_version": _EXPORT_FORMAT,
        "M": system.mass(values),
        "A": system.A.at(values),
        "B": system.B.at(values).toarray(),
        "C": system.C.at(values).toarray(),
        "F": F[:, 1:].toarray(),
        "D": D[:, 1:].toarray(),
        "offset": F[:, :1].toarray(),
        "bias": D[:, :1].toarray(),
        "measurement_variance": system.measurement_covariance.at(values).toarray(),
        "process_root": system.process_covariance.factor(values),
        "initial_mean": system.initial_mean.at(values).toarray(),
        "initial_root": system.initial_covariance.factor(values),
        "parameters": values,
        "parameter_names": system.parameters.names,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "disturbances": system.disturbances,
    }
    if system.field:
        entries["points"] = system.field.points[system.field.free // system.field.components]
    return entries
