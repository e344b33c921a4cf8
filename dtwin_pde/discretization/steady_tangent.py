"""The linear system that a nonlinear one is near each particle's own steady state."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.steady_batch import SteadyBatch
from dtwin_pde.errors import InputError
from dtwin_pde.systems.linearisation import linearised
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.parametric import ComputedTerm, ParametricMatrix
from dtwin_pde.systems.steady_balance import Steady
from dtwin_pde.systems.system import Matrices, System

_SYMMETRIC = 1e-10  # of the two diagonal entries
_PROBES = 8


def about_steady_states(small: System, operation: Operation, near: Steady) -> System:
    """Return the tangent, whose state is still y itself. It is NaN where there is no steady state.

    `near` is the steady state at the prior's median.
    """
    nonlinear, inputs = small.nonlinear, len(small.inputs)
    assert nonlinear is not None
    assert not nonlinear.starts_steady, "apply `starting_steady` first"
    if any(part and part.timed for part in (nonlinear.loads, nonlinear.readings)):
        raise InputError(
            "the model uses t, so it has no steady state to linearise about. Make that term a "
            "disturbance, or set reduction.linearize = false"
        )
    latest = _Latest(small, operation, near)

    def computed(
        shape: tuple[int, int], part: Callable[[Matrices], Array], *, symmetric: bool = False
    ) -> ParametricMatrix:
        term = ComputedTerm(shape, lambda parameters: part(latest(parameters)), symmetric)
        return ParametricMatrix(shape, (term,))

    A = computed(small.A.shape, lambda found: found.A)
    if _all_symmetric(latest(small.parameters.probes(_PROBES)[-_PROBES:]).A):
        A = computed(A.shape, lambda found: (found.A + found.A.mT) / 2, symmetric=True)
    tangent = replace(
        small,
        A=A,
        B=computed(small.B.shape, lambda found: found.G[:, :, :inputs]) if inputs else small.B,
        F=computed(small.F.shape, lambda found: found.G[:, :, inputs:]),
        nonlinear=None,
    )
    if nonlinear.readings is None:
        return tangent
    known = small.D.shape[1]
    C = computed(small.C.shape, lambda found: found.C)
    tangent = replace(tangent, C=C, D=computed(small.D.shape, lambda found: found.D[:, :, :known]))
    if not (small.feedthrough and inputs):
        return tangent
    direct = computed((len(small.outputs), inputs), lambda found: found.D[:, :, known:])
    if small.E_boundary:
        return replace(tangent, E_boundary=direct - small.E if small.E else direct)
    return replace(tangent, E=direct)


class _Latest:
    """Each matrix of the tangent asks in turn, for the same particles. A and G include the mass."""

    def __init__(self, small: System, operation: Operation, near: Steady) -> None:
        self._small = small
        median = self._evaluated(small.parameters.median()[None])
        self._batch = SteadyBatch(operation, near, median)
        self._last: tuple[Array, Matrices] | None = None

    def __call__(self, parameters: Array) -> Matrices:
        last = self._last  # another thread may replace it
        if last is None or not np.array_equal(last[0], parameters):
            with np.errstate(all="ignore"):
                last = self._last = parameters.copy(), self._tangents(parameters)
        return last[1]

    def _evaluated(self, parameters: Array) -> Matrices:
        blank = np.zeros((1, self._small.states, 1))  # the initial belief may be costly
        return self._small.evaluate(parameters, initial=(blank, blank))

    def _tangents(self, parameters: Array) -> Matrices:
        matrices = self._evaluated(parameters)
        steady = self._batch.of(matrices)
        found = linearised(matrices, steady.state, steady.forcing)
        missing = np.where(np.isnan(steady.state[:, :1, None]), np.nan, 0.0)
        A, G = found.A + missing, found.G + missing
        if self._small.M:
            mass = self._small.M.batch(parameters)
            A, G = mass @ A, mass @ G
        return replace(found, A=A, G=G)


def _all_symmetric(samples: Array) -> bool:
    samples = samples[np.isfinite(samples).all(axis=(1, 2))]
    roots = np.sqrt(abs(np.diagonal(samples, axis1=1, axis2=2)))
    allowed = _SYMMETRIC * roots[:, :, None] * roots[:, None, :]
    return len(samples) > 1 and bool(np.all(abs(samples - samples.mT) <= allowed))
