"""Sensor lags and correlated noise as further states, after those of the plant.

They are added to the reduced system, so that a basis has only the plant to describe. The state of
a lag is e = reading - C y, which obeys  e' + C y' = -e / lag  and starts at 0: the sensor has
settled. The state of a noise is an Ornstein-Uhlenbeck process, which starts stationary.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.parametric import ParametricMatrix, ScaledTerm
from dtwin_pde.systems.rig import used_rows
from dtwin_pde.systems.system import System


def with_sensor_states(system: System) -> System:
    """Return an equivalent system whose sensors are instant and have white noise only."""
    lags, variances, times = system.lags, system.correlated_variances, system.correlation_times
    if not (lags or variances):
        return system
    slow, noisy = (used_rows(c) if c else np.empty(0, int) for c in (lags, variances))
    ends = np.cumsum([system.states, len(slow), len(noisy)])
    whole, outputs = _identity(ends[-1]), _identity(len(system.outputs))
    plant, lagging, noise = whole[: ends[0]], whole[ends[0] : ends[1]], whole[ends[1] :]

    def rows(matrix: ParametricMatrix) -> ParametricMatrix:
        return matrix.transformed(plant, _identity(matrix.shape[1]))

    A, C = system.A.transformed(plant, plant), system.C.transformed(outputs, plant)
    mass = ParametricMatrix.fixed(whole - plant.T @ plant)
    mass += (system.M or ParametricMatrix.fixed(_identity(ends[0]))).transformed(plant, plant)
    if lags:
        mass += C.transformed(outputs[slow].T @ lagging, whole)
        A += _diagonal(lambda lag: -1 / lag, slow, lags).transformed(lagging, lagging)
    process = spread = ParametricMatrix((0, 0))
    if variances and times:
        period = system.period

        def rate(time: Array) -> Array:
            return np.expm1(-period / time) / period if period else -1 / time

        A += _diagonal(rate, noisy, times).transformed(noise, noise)
        process = _diagonal(
            lambda variance, time: -variance * rate(time / 2), noisy, variances, times
        )
        spread = _diagonal(lambda variance: variance, noisy, variances)
    return replace(
        system,
        M=mass if system.M or lags else None,
        A=A,
        B=rows(system.B),
        F=rows(system.F),
        C=C + ParametricMatrix.fixed(outputs[slow].T @ lagging + outputs[noisy].T @ noise),
        process_covariance=_joined(system.process_covariance, plant, process, noise),
        initial_mean=rows(system.initial_mean),
        initial_covariance=_joined(system.initial_covariance, plant, spread, noise),
        G_rate=system.G_rate and rows(system.G_rate),
        structure=system.structure and system.structure.extended(ends[-1] - ends[0]),
        nonlinear=system.nonlinear and system.nonlinear.transformed(plant, plant, C.shape[0]),
        field=None,
        lags=None,
        correlated_variances=None,
        correlation_times=None,
        noise_states=len(noisy),
    )


def _identity(size: int) -> Matrix:
    return sparse.eye_array(size, format="csr")


def _diagonal(
    function: Callable[..., Array], chosen: Array, *columns: ParametricMatrix
) -> ParametricMatrix:
    """Return the diagonal matrix of a function of the columns' chosen entries."""
    terms = []
    for place, row in enumerate(chosen):

        def weight(parameters: Array, row: int = row) -> Array:
            with np.errstate(all="ignore"):
                return function(*(column.batch(parameters)[:, row] for column in columns))

        unit = sparse.csr_array(([1.0], ([place], [place])), shape=(len(chosen), len(chosen)))
        known = all(column.constant for column in columns)
        terms.append(
            ScaledTerm(weight(np.empty(0)).item() * unit) if known else ScaledTerm(unit, weight)
        )
    return ParametricMatrix.of((len(chosen), len(chosen)), terms)


def _joined(own: Covariance, plant: Matrix, added: ParametricMatrix, noise: Matrix) -> Covariance:
    """Return the covariance of independent parts, in the rows `plant` and `noise`."""
    shapes = plant.T if own.shapes is None else plant.T @ sparse.csr_array(own.shapes)
    whole, size = _identity(shapes.shape[1] + added.shape[0]), shapes.shape[1]
    inner = own.inner.transformed(whole[:size], whole[:size])
    inner += added.transformed(whole[size:], whole[size:])
    return Covariance(inner, sparse.hstack([shapes, noise.T], format="csr"))
