"""A sampled system whose state holds all that a `Watch` reads."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.outlook import Situation


@dataclass(frozen=True)
class Extended:
    """e⁺ = A e + B (u, change of (1, d)),   z = C e + noise,   watched = readout · e.

    e is the state of a `Sampled`, the last input, its change, and (1, d). The first axis of each
    matrix is for parameter vectors.
    """

    A: Array
    B: Array
    C: Array
    readout: Array

    @classmethod
    def of(cls, model: Model, watch: Watch, stack: Sampled, parameters: Array) -> Extended:
        (states, inputs), outputs, loads = stack.B.shape[1:], stack.C.shape[1], stack.F.shape[2]
        count, size = len(parameters), states + 2 * inputs + loads
        last, change = (slice(states + k * inputs, states + (k + 1) * inputs) for k in (0, 1))
        known = slice(size - loads, size)

        A, B = np.zeros((count, size, size)), np.zeros((count, size, inputs + loads))
        A[:, :states, :states], A[:, :states, known] = stack.A, stack.F
        A[:, change, last], A[:, known, known] = -np.eye(inputs), np.eye(loads)
        B[:, :states, :inputs], B[:, known, inputs:] = stack.B, np.eye(loads)
        B[:, last, :inputs] = B[:, change, :inputs] = np.eye(inputs)

        C, readout = np.zeros((count, outputs, size)), np.zeros((count, watch.size, size))
        C[:, :, :states], C[:, :, known] = stack.C, stack.D
        readout[:, :outputs] = model.without_sensor_noise(C)
        readout[:, watch.inputs, last] = readout[:, watch.changes, change] = np.eye(inputs)
        if watch.coordinates:
            readout[:, watch.field, np.r_[: model.small.states, known, last]] = (
                watch.coordinates.maps(parameters)
            )
        return cls(A, B, C, readout)


def extended_state(now: Situation) -> Array:
    """Return e at σ̂. The last change is left at 0: it is too late to limit it."""
    regulator, sample, inputs = now.regulator, now.sample, len(now.previous)
    remembered = regulator.designer.memory * inputs
    parts = [regulator.observer.mean, now.previous, np.zeros(inputs), now.known]
    if remembered:
        parts.insert(1, np.append(sample.forcing[:inputs], sample.past[:, 1:])[:remembered])
    return np.concatenate(parts)


def widened(gain: Array, size: int) -> Array:
    """Return a matrix that acts on the state of a `Sampled` as one that acts on e."""
    return np.pad(gain, ((0, 0), (0, size - gain.shape[1])))
