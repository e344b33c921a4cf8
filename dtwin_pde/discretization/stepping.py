"""From continuous to discrete time, for a batch of small systems."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.kernels.exponential import exact_hold
from dtwin_pde.systems.system import Matrices

SCHEMES = ("exact", "crank-nicolson", "euler")
_COMPILED_STATES = 32  # above this, and for a lone system of half the size, BLAS is faster


@dataclass(frozen=True)
class Step:
    """y⁺ = transition · y + gain · forcing + N(0, noise), each with a first axis for particles.

    The forcing is (u, 1, d), followed by its rate of change if inputs are interpolated.
    """

    transition: Array
    gain: Array
    noise: Array | None

    def then(self, second: "Step") -> "Step":
        """Return the map of both, under one forcing."""
        carry, noise = second.transition, second.noise
        if self.noise is not None:
            noise = noise + carry @ self.noise @ carry.mT
        return Step(carry @ self.transition, carry @ self.gain + second.gain, noise)


def discretize(
    matrices: Matrices, step: float, scheme: str = "exact", *, ramps: bool = False
) -> Step:
    """Return the map over one step, with the forcing held or, with `ramps`, linear in time."""
    assert matrices.nonlinear is None, "linearise it first"
    A, G, root = matrices.A, matrices.G, matrices.noise_root
    Q = None if root is None else root @ root.mT
    if matrices.period:
        with np.errstate(all="ignore"):
            once = _theta_method(A, G, Q, matrices.period, ramps, implicit=False)
            return _repeated(once, round(step / matrices.period))
    count, states = max(len(A), len(G), 0 if Q is None else len(Q)), A.shape[1]
    if scheme == "exact" and states <= _COMPILED_STATES // (1 if count > 1 else 2):
        transition = np.empty((count, states, states))
        gain = np.empty((count, states, G.shape[2] * (1 + ramps)))
        noise = np.empty((count, 0, 0)) if Q is None else np.empty_like(transition)
        intensity = noise if Q is None else Q
        exact_hold(*map(contiguous, (A, G, intensity)), float(step), transition, gain, noise)
        return Step(transition, gain, None if Q is None else noise)
    with np.errstate(all="ignore"):
        if scheme == "exact":
            return _exact_by_blas(A, G, Q, step, ramps)
        return _theta_method(A, G, Q, step, ramps, implicit=scheme == "crank-nicolson")


def discretize_modes(
    rates: Array, step: Array, scheme: str, *, ramps: bool
) -> tuple[Array, Array, Array]:
    """Return the transition and the responses to a unit hold and a unit ramp, for y' = rates y."""
    with np.errstate(all="ignore"):
        x = rates * step
        if scheme == "euler":
            return 1 + x, step + 0 * x, 0 * x
        if scheme == "crank-nicolson":
            hold = step / (1 - x / 2)
            return (1 + x / 2) / (1 - x / 2), hold, hold * step / 2
        phi1, phi2 = np.where(x == 0, 1.0, np.expm1(x) / x), np.zeros_like(x)
        if ramps:
            series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))
            phi2 = np.where(np.abs(x) < 0.01, series, (phi1 - 1) / x)
        return np.exp(x), step * phi1, step**2 * phi2


def contiguous(array: Array) -> Array:
    """Return the one array type that the kernels are compiled for."""
    flags = array.flags
    return array if flags.c_contiguous and flags.writeable else np.array(array, order="C")


def _repeated(once: Step, count: int) -> Step:
    """Return the map of `count` steps under a held forcing, by squaring."""
    if count <= 1:
        return once
    half = _repeated(once, count // 2)
    return half.then(half).then(once) if count % 2 else half.then(half)


def _theta_method(
    A: Array, G: Array, Q: Array | None, step: float, ramps: bool, *, implicit: bool
) -> Step:
    identity = np.eye(A.shape[1])[None]
    weight = np.linalg.inv(identity - step / 2 * A) if implicit else identity
    gain = step * weight @ G
    if ramps:
        gain = np.concatenate([gain, gain * (step / 2 if implicit else 0.0)], axis=2)
    noise = None if Q is None else step * weight @ Q @ weight.mT
    return Step(identity + step * weight @ A, gain, noise)


def _exact_by_blas(A: Array, G: Array, Q: Array | None, step: float, ramps: bool) -> Step:
    """The method of `exact_hold`, on matrix products that are large enough for BLAS."""
    sizes = np.abs(A).sum(axis=1).max(axis=1) + np.abs(A).sum(axis=2).max(axis=1)
    ratio = min(4 * step * sizes[np.isfinite(sizes)].max(initial=0.0), 1e300)
    doublings = math.ceil(math.log2(ratio)) if ratio > 1 else 0
    short = step / 2.0**doublings
    scaled, identity = short * A, np.eye(A.shape[1])
    phi2 = identity / math.factorial(12)
    for order in range(11, 1, -1):
        phi2 = scaled @ phi2 + identity / math.factorial(order)
    phi1 = identity + scaled @ phi2
    change, hold, ramp = scaled @ phi1, short * phi1 @ G, short**2 * phi2 @ G
    noise: Any = Q
    if Q is not None:
        for order in range(12, 1, -1):
            product = scaled @ noise
            noise = Q + (product + product.mT) / order
        noise = short * noise
    for _ in range(doublings):
        ramp = 2 * ramp + change @ ramp + short * hold
        hold = 2 * hold + change @ hold
        if noise is not None:
            noise = noise + (identity + change) @ noise @ (identity + change).mT
        change = 2 * change + change @ change
        short *= 2
    gain = np.concatenate([hold, ramp], axis=2) if ramps else hold
    return Step(identity + change, gain, noise)
