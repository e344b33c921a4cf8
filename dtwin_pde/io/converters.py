"""Handing a system or a posterior to other tools."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.core.sampling.weights import systematic
from dtwin_pde.discretization.reduction.projection import ordinary
from dtwin_pde.errors import InputError, TwinWarning
from dtwin_pde.systems.sensor_states import with_sensor_states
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
    """Return a `control.StateSpace` at the given parameters, discrete if the system has a period.

    Its inputs are the system's inputs, then its disturbances. Constant offsets and noise are left
    out, and so are delays, with a warning. For a large system, pass `case.model.small`. If the
    matrices depend on time or on disturbances, give their values among the parameters.

    Algebraic unknowns are eliminated, so the states are then not the system's own.
    """
    import control

    _refuse_nonlinear(system)
    if system.states > limits.DENSE_STATES:
        raise InputError("python-control needs dense matrices: pass the reduced case.model.small")
    if system.delays:
        warnings.warn(
            "A StateSpace has no delays, so they are left out.", TwinWarning, stacklevel=2
        )
    whole = ordinary(with_sensor_states(replace(system, correlated_variances=None)))
    inputs = len(system.inputs)
    matrices = whole.evaluate(system.parameters.vector_with_signals(parameters)[None])
    A, G = matrices.A[0], np.delete(matrices.G[0], inputs, axis=1)
    if system.period:
        A, G = np.eye(len(A)) + system.period * A, system.period * G
    _, D, E = np.split(matrices.D[0], [1, 1 + len(system.disturbances)], axis=1)
    direct = np.hstack([E if whole.feedthrough else np.zeros((len(D), inputs)), D])
    names = {"inputs": [*system.inputs, *system.disturbances], "outputs": list(system.outputs)}
    labels = {kind: [name.replace(".", "_") for name in listed] for kind, listed in names.items()}
    return control.ss(A, G, matrices.C[0], direct, system.period or 0, **labels)


def _refuse_nonlinear(system: System) -> None:
    if system.nonlinear:
        raise InputError(
            "the model is nonlinear, so matrices cannot hold it. For its tangent at the steady "
            "state, set reduction.linearize = true, and take the reduced model: `export "
            "--reduced`, or case.model.small"
        )


def to_arviz(posterior: Posterior) -> "xarray.DataTree":
    """Return equally weighted draws as an `xarray.DataTree` with a `posterior` group, for ArviZ.

    The four chains are groups of the sampler's islands, and relatives stay side by side, so R-hat
    and the effective sample size show a collapse. Only xarray is imported.

    A whole tree is saved through HDF5, and h5py's clashes with dolfinx's. This way needs no HDF5,
    but the parameters' names must be ASCII:

        tree["posterior"].to_dataset().to_netcdf("posterior.nc", engine="scipy")
        tree = xarray.DataTree.from_dict({"posterior": xarray.load_dataset("posterior.nc")})
    """
    try:
        import xarray
    except ImportError:
        raise InputError("to_arviz needs xarray, which ArviZ brings: pip install arviz") from None

    if posterior.problem:
        warnings.warn(posterior.problem, TwinWarning, stacklevel=2)
    chains = min(_CHAINS, len(posterior.weights))
    length = len(posterior.weights) // chains
    chosen = systematic(posterior.weights, chains * length, 0.5)
    draws = posterior.particles[chosen.reshape(chains, length)]
    stems = [name.partition("[")[0] for name in posterior.names]
    if taken := {"chain", "draw", *(f"{stem}_index" for stem in stems)}.intersection(stems):
        raise InputError(f"ArviZ needs the name {min(taken)!r} for an axis; rename that parameter")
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
    _refuse_nonlinear(system)
    unit, mass = system.period or 1.0, system.mass(values)
    F, D = unit * system.F.at(values), system.D.at(values)
    entries = {
        "format_version": _EXPORT_FORMAT,
        "M": mass,
        "A": mass + unit * system.A.at(values) if system.period else system.A.at(values),
        "B": unit * system.B.at(values).toarray(),
        "C": system.C.at(values).toarray(),
        "F": F[:, 1:].toarray(),
        "D": D[:, 1:].toarray(),
        "offset": F[:, :1].toarray(),
        "bias": D[:, :1].toarray(),
        "measurement_variance": system.measurement_covariance.at(values).toarray(),
        "process_root": np.sqrt(unit) * system.process_covariance.factor(values),
        "initial_mean": system.initial_mean.at(values).toarray(),
        "initial_root": system.initial_covariance.factor(values),
        "parameters": values,
        "parameter_names": system.parameters.varying,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "disturbances": system.disturbances,
    }
    of_the_rig = {
        "G_rate": system.G_rate,
        "initial_forcing": system.initial_forcing if system.G_rate else None,
        "delay": system.delays,
        "lag": system.lags,
        "correlated_variance": system.correlated_variances,
        "correlation_time": system.correlation_times,
    }
    entries |= {key: matrix.at(values).toarray() for key, matrix in of_the_rig.items() if matrix}
    if system.feedthrough:
        entries["feedthrough"] = system.H.at(values).toarray()[:, D.shape[1] :]
    if system.period:
        entries["period"] = system.period
    if system.field:
        entries["points"] = system.field.places[system.field.free]
    return entries


def basis_entries(model: Model, values: Array) -> dict[str, Any]:
    """Return the matrices of  full state = basis · small state + basis_forcing · (u, 1, d)."""
    system, entries = model.system, {"basis": model.lifting_at(values)}
    if system.nonlinear and system.structure:
        warnings.warn(
            "The basis is right for the unknowns with a rate of change only: the others follow "
            "from nonlinear terms too.",
            TwinWarning,
            stacklevel=2,
        )
    if not system.is_ode:
        units = np.roll(np.eye(system.G.shape[1]), len(system.inputs), axis=0)
        rest = np.zeros(model.small.states)
        entries["basis_forcing"] = np.column_stack([model.lift(rest, u, values) for u in units])
    return entries
