"""How a small system answers its inputs and its initial belief, in units of the sensor noise.

Comparing the responses of two models of one system gives the error of a reduction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.elimination import eliminated
from dtwin_pde.discretization.stepping import Step, discretize
from dtwin_pde.systems.covariance import square_root
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.system import Matrices, System

_LEAST_SIGNAL = 50.0  # noise standard deviations: about what a useful experiment reaches
_POINTS_PER_OCTAVE = 4
_EARLY_PARTS = 32
_NEUTRAL, _UNSTABLE = 1e-6, 0.2  # growth rates times the duration, of a mode that decays or grows
_RISE_TIME = 1 / 3  # of the run, by which an input of unknown size has given the signal
_LATE_ARRIVAL = 0.01  # of its final effect: the least that it is taken to have by then


@dataclass(frozen=True)
class Workload:
    """What a reduced model must follow: `samples` samples, `step` apart.

    `sizes` has the largest expected value of each of (u, 1, d), or 0 where that is not known.
    `signal` is how far the outputs are known to be driven, in standard deviations of their noise.
    """

    step: float
    samples: int
    sizes: tuple[float, ...]
    signal: float = 0.0

    def covering(self, steps: Array, forcing: Array) -> Workload:
        """Return one that also holds for these steps, under these rows of (u, 1, d)."""
        reached = np.abs(forcing[:, : len(self.sizes)]).max(axis=0)
        samples = max(self.samples, round(steps.sum() / self.step) + 1)
        return replace(self, samples=samples, sizes=tuple(np.maximum(self.sizes, reached).tolist()))


@dataclass(frozen=True)
class Responses:
    """Outputs at sample times that thin out geometrically. Growth is discounted at `discount`.

    Attributes:
        rates: the real parts of the eigenvalues, in falling order.
        outputs: (times, outputs, columns): the step response to each of (u, 1, d), then the free
            response from the initial mean.
        covariances: of the outputs, from the initial belief and from the process noise.
        scales: (times, 1, columns): the size of the step that errors are measured for.
    """

    discount: float
    rates: Array
    outputs: Array
    covariances: tuple[Array, ...]
    scales: Array

    @property
    def round_off(self) -> float:
        """An error below which comparisons tell nothing."""
        return 1e-10 * float(np.abs(self.scales * self.outputs).max())

    def error(self, other: Responses) -> float:
        """Return the largest difference of `other` from these, in noise standard deviations."""
        errors = [np.abs(self.scales * (other.outputs - self.outputs)).max()]
        for mine, theirs in zip(self.covariances, other.covariances, strict=True):
            values, vectors = np.linalg.eigh(mine)
            whitener = (vectors / np.sqrt(1 + np.maximum(values, 0))) @ vectors.T
            with np.errstate(all="ignore"):  # a projection that blows up has an infinite error
                errors.append(np.abs(whitener @ (theirs - mine) @ whitener).max())
        return float(np.nan_to_num(np.max(errors), nan=np.inf))

    def miss(self, other: Responses, workload: Workload) -> float:
        """Like `error`, but infinite unless stability and the unstable modes are kept."""
        duration = workload.step * workload.samples
        full, reduced = self.rates * duration, other.rates * duration
        lost = (full > _UNSTABLE).sum() > (reduced > 0).sum()
        return np.inf if lost or (full[0] < -_NEUTRAL and reduced[0] > 0) else self.error(other)

    def grows(self, workload: Workload) -> bool:
        return bool(self.rates[0] * workload.step * workload.samples > _UNSTABLE)


class Snapshots(NamedTuple):
    """As columns: states that the loads reach, adjoints that the sensors see, and growing modes.

    On request and on the same scales, `scattered` returns the states that the initial spread and
    the noise reach, and `early` what is reached and what is seen within the first step.
    """

    reached: Array
    seen: Array
    growing: Array
    scattered: Callable[[], Array]
    early: Callable[[], tuple[Array, Array]]


def unbiased_ode(projected: System) -> System:
    """Return the ODE of a projected system, without the feedthrough that is stated."""
    direct = ParametricMatrix((len(projected.outputs), len(projected.inputs)))
    none = ParametricMatrix(projected.D.shape)
    return eliminated(replace(projected, D=none, E=None, E_boundary=direct))


def responses_of(
    ode: System, parameters: Array, workload: Workload, discount: float | None = None
) -> tuple[Responses, Snapshots] | None:
    """For an `unbiased_ode`. Return None where it is not defined."""
    matrices = ode.evaluate(parameters[None])
    if not matrices.finite:
        return None
    direct = np.roll(matrices.D[0], len(ode.inputs), axis=1)
    return respond(matrices, workload, discount, direct=direct)


def respond(
    matrices: Matrices,
    workload: Workload,
    discount: float | None = None,
    *,
    direct: Array | None = None,
) -> tuple[Responses, Snapshots]:
    """Return the responses of one system, and snapshots of the states and adjoints behind them.

    `direct` is the part of the feedthrough from (u, 1, d) that counts as a response.
    """
    A, states = matrices.A[0], matrices.A.shape[1]
    rates, modes = np.linalg.eig(A)
    if discount is None:
        discount = 2 * max(
            float(rates.real.max()), 0.0
        )  # feedback at the least cost mirrors an unstable mode
    sensors = np.linalg.solve(np.linalg.cholesky(matrices.R[0]), matrices.C[0])
    shifted = replace(matrices, A=(A - discount * np.eye(states))[None], G=np.eye(states)[None])
    step = discretize(shifted, workload.step)
    with np.errstate(all="ignore"):
        times, forward, adjoint, summed = _march(
            step.transition[0], step.gain[0], matrices, sensors, workload.samples
        )
        outputs = sensors @ forward
        if direct is not None:
            outputs[:, :, :-1] += np.linalg.solve(np.linalg.cholesky(matrices.R[0]), direct)
        octaves = [k for k, time in enumerate(times) if time & (time - 1) == 0]
        seen = np.concatenate(adjoint[octaves].mT) @ matrices.root[0]
        covariances = [seen @ seen.T]
        if step.noise is not None:
            strides = np.diff(times, prepend=0)[:, None, None]
            once = sensors @ step.noise[0] @ sensors.T
            later = (strides * adjoint.mT @ step.noise[0] @ adjoint).sum(axis=0)
            covariances += [once, once + later]
        scales = _scales(outputs, times, np.sqrt(np.diagonal(covariances[0]).max()), workload)
        groups = [np.concatenate(g, axis=1) for g in (forward * scales, summed, adjoint)]
        sizes = [max(float(np.linalg.norm(group)), 1e-300) for group in groups]
        groups = [group / size for group, size in zip(groups, sizes, strict=True)]
    growing = modes[:, rates.real > 0]

    def early() -> tuple[Array, Array]:
        short = discretize(replace(shifted, noise_root=None), workload.step / _EARLY_PARTS)
        found = _march(short.transition[0], short.gain[0], matrices, sensors, _EARLY_PARTS)
        return np.hstack(list(found[1] * scales[0])) / sizes[0], np.hstack([*found[3]]) / sizes[1]

    snapshots = Snapshots(
        groups[0],
        np.hstack(groups[1:]),
        np.hstack([growing.real, growing.imag]),
        lambda: _scattered(step, matrices, workload.samples) / sizes[0],
        early,
    )
    return Responses(
        discount, np.sort(rates.real)[::-1], outputs, tuple(covariances), scales
    ), snapshots


def _march(
    transition: Array, integral: Array, matrices: Matrices, sensors: Array, samples: int
) -> tuple[list[int], Array, Array, Array]:
    drive = np.hstack([matrices.G[0], np.zeros_like(matrices.mean[0])])
    state = np.hstack([np.zeros_like(matrices.G[0]), matrices.mean[0]])
    adjoint, summed = sensors.T, np.zeros_like(sensors.T)
    time, stride, rows = 0, 1, []
    while time < samples:
        if time == 2 * _POINTS_PER_OCTAVE * stride:
            integral, transition = integral + transition @ integral, transition @ transition
            stride *= 2
        state = transition @ state + integral @ drive
        adjoint, summed = transition.T @ adjoint, summed + integral.T @ adjoint
        time += stride
        rows.append((time, state, adjoint, summed))
    times, *stacks = zip(*rows, strict=True)
    return list(times), np.array(stacks[0]), np.array(stacks[1]), np.array(stacks[2])


def _scattered(step: Step, matrices: Matrices, samples: int) -> Array:
    covariance = matrices.root[0] @ matrices.root[0].T
    if step.noise is not None:
        covariance = covariance + np.sqrt(samples) * step.noise[0]
    root = square_root(covariance)
    unloaded = replace(matrices, G=matrices.G[:, :, :0], mean=root[None])
    later = _march(step.transition[0], step.gain[0], unloaded, root[:0], samples)[1]
    return np.hstack([root, *later])


def _scales(outputs: Array, times: list[int], spread: float, workload: Workload) -> Array:
    """Give an input of unknown size one that moves the outputs as far as the initial state does."""
    peaks = np.maximum.accumulate(np.abs(outputs).max(axis=1), axis=0)
    signal = max(_LEAST_SIGNAL, workload.signal, peaks[0, -1], spread)
    reached = np.maximum(peaks, peaks[np.searchsorted(times, workload.samples * _RISE_TIME)])
    reached = np.maximum(reached, _LATE_ARRIVAL * peaks[-1])
    sizes = np.array([*workload.sizes, 1.0])
    scales = np.where(sizes > 0, sizes, np.where(reached > 1e-12, signal / reached, 0.0))
    return scales[:, None, :]
