"""Whether limited inputs can bring the growing modes of a linear system back.

Those modes obey ξ⁺ = Λ ξ + B u + load. They stay bounded only if

    ξ(0) + Σ Λ^-(k+1) (B u(k) + load(k)) = 0,

so the null-controllable region is a linear programme in the inputs. It is that of a controller
which knows the plant, its state and the loads to come: outside it, every controller fails.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from dtwin_pde.arrays import Array
from dtwin_pde.discretization.delays import discretize_delayed
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.systems.system import Matrices

_NEUTRAL = 1e-6  # e-folds in a sample: round-off splits a double integrator by less
_FASTEST = 30.0  # likewise; beyond, round-off alone loses the plant, and time.step is to blame
_RESOLVED = 0.1  # e-folds or radians for which an input is held; the region is then 0.1% off
_SLOWEST = 2e-4  # e-folds in such a stretch; slower modes beside fast ones are left out
_FADED = 9.0  # e-folds, after which the inputs stay as they are
_MOST_STRETCHES = 400  # in the programme; a box encloses what later ones can do
_OUTSIDE = 1e-6  # of the distance to make up
_TRACE = 1e-9  # of a vector: round-off


@dataclass(frozen=True)
class Means:
    """What the inputs may do, and the loads that they meet.

    Attributes:
        rates: the fastest change of each input per unit time.
        before: (u, 1, d) before the first sample, which has acted for `lead` since the start.
        course: the disturbances at each sample. The last ones stay.
    """

    step: float
    low: Array
    high: Array
    rates: Array
    before: Array
    lead: float
    course: Array


class Escape(NamedTuple):
    """`sides` marks the lower and the upper limits to blame, shape (2, inputs); `rates` likewise.

    No inputs stop `direction` · state from growing.
    """

    sides: Array
    rates: Array
    direction: Array


class GrowingModes:
    """Those of one system, whose `Matrices` have first axes of length 1."""

    def __init__(self, matrices: Matrices, means: Means) -> None:
        self._matrices, self._means = matrices, means
        A, period = matrices.A[0], matrices.period

        def per_sample(rates: Array | complex) -> Array:
            with np.errstate(divide="ignore", invalid="ignore"):
                rates = (
                    np.log(1 + period * np.asarray(rates, complex)) / period if period else rates
                )
                return np.asarray(rates) * means.step

        exponents = per_sample(np.linalg.eigvals(A))
        exponents = exponents[exponents.real > _NEUTRAL]
        if exponents.real.max(initial=0.0) > _FASTEST:
            exponents = exponents[:0]
        self._stride = max(int(_RESOLVED / abs(exponents).max()), 1) if len(exponents) else 1
        least = max(_NEUTRAL, _SLOWEST / self._stride)
        self.count = int(np.sum(exponents.real > least))
        if not self.count:
            return
        slowest = exponents.real[exponents.real > least].min()
        self._stretches = math.ceil(_FADED / (slowest * self._stride)) + 1
        balanced, (units, _) = linalg.matrix_balance(A.T, permute=False, separate=True)
        T, Z, self.count = linalg.schur(
            balanced, sort=lambda real, imaginary: per_sample(real + 1j * imaginary).real > least
        )
        self._A, self._modes = T[: self.count, : self.count].T, Z[:, : self.count].T * units

    def escape(self, start: Array, along: Array | None = None) -> Escape | None:
        """Return None if the plant can be brought back from `start`, or if no limit is to blame.

        With `along`, only an escape that way counts.
        """
        means = self._means
        miss, effects = self._terms(start)
        if along is not None:
            row = np.linalg.lstsq(self._modes.T, along)[0][None]
            miss, effects = row @ miss, row @ effects
        held = np.clip(means.before[: len(means.low)], means.low, means.high)
        miss = miss + effects.sum(axis=0) @ held
        low, high, changes = means.low - held, means.high - held, means.rates * means.step
        found = _escape(miss, effects, low, high, np.full(len(held), np.inf), self._stride)
        if found is None and np.isfinite(changes).any():
            found = _escape(miss, effects, low, high, changes, self._stride)
        if found and along is not None:
            return found._replace(direction=along) if found.direction[0] > 0 else None
        return found and found._replace(direction=found.direction @ self._modes)

    def _terms(self, start: Array) -> tuple[Array, Array]:
        """Return the sum without inputs, and their effects on it: (stretches, modes, inputs)."""
        matrices, means = self._matrices, self._means
        inputs, G = len(means.low), self._modes @ matrices.G[0]
        G = G * (abs(G) > _TRACE * (abs(self._modes) @ abs(matrices.G[0])))
        modal = replace(matrices, A=self._A[None], G=G[None], noise_root=None)
        state = self._modes @ start
        if means.lead:
            early = discretize(modal, means.lead)
            state = early.transition[0] @ state + early.gain[0] @ means.before
        memory = 0 if modal.delays is None else math.ceil(modal.delays.max() / means.step)
        step = discretize_delayed(modal, means.step, [means.step] * memory, "exact")
        B, F, older = np.hsplit(step.gain[0], [inputs, G.shape[1]])
        back = np.linalg.inv(step.transition[0])
        forever = np.linalg.inv(step.transition[0] - np.eye(self.count))
        older = older.reshape(self.count, memory, inputs).transpose(1, 0, 2)
        late = (_powers(back, memory + 1)[1:] @ older).sum(axis=0)
        state = state + forever @ (older.sum(axis=0) - late) @ means.before[:inputs]

        weights = _powers(np.linalg.matrix_power(back, self._stride), self._stretches) @ forever
        weights[:-1] = weights[:-1] - weights[1:]
        totals = np.cumsum(
            np.vstack([0 * means.course[0], means.course - means.course[-1]]), axis=0
        )
        edges = np.minimum(self._stride * np.arange(self._stretches + 1), len(means.course))
        course = means.course[-1] + np.diff(totals[edges], axis=0) / self._stride
        loads = F[:, 0] + course @ F[:, 1:].T
        return state + np.einsum("kij,kj->i", weights, loads), weights @ (B + late)


def _powers(matrix: Array, count: int) -> Array:
    powers = np.eye(len(matrix))[None]
    while len(powers) < count:
        powers = np.concatenate([powers, powers @ (powers[-1] @ matrix)])
    return powers[:count]


def _escape(
    miss: Array, effects: Array, low: Array, high: Array, changes: Array, stride: int
) -> Escape | None:
    """Find inputs, counted from the last ones, such that miss + Σ effects(k) u(k) = 0."""
    count, modes, _ = effects.shape
    # Each limit on a rate bounds the means over stretches too.
    furthest = np.outer(stride * np.arange(count) + (stride + 1) / 2, changes)
    lows, highs = np.maximum(low, -furthest), np.minimum(high, furthest)
    columns = effects.transpose(1, 0, 2).reshape(modes, -1)
    if not miss.any() or _easy(miss, columns, lows, highs, stride * changes):
        return None

    # In these coordinates the region is about as wide as it is long.
    units = abs(effects).sum(axis=0).max(axis=0)
    units = 1 / np.where(units > 0, units, 1.0)
    axes, widths, _ = np.linalg.svd(columns * np.tile(units, count), full_matrices=False)
    reached = widths > _TRACE * widths[0]
    frame = (axes[:, reached] / widths[reached]).T
    if not (distance := np.linalg.norm(frame @ miss)):
        return None
    frame, units = frame / distance, units * distance
    limits = lows / units, highs / units, stride * changes / units
    direction = _separating(frame @ miss, frame @ effects * units, *limits)
    if direction is None:
        return None
    pushes = direction @ frame @ effects * units
    sides = np.array([pushes.max(axis=0), -pushes.min(axis=0)]) > _OUTSIDE * abs(pushes).max()
    rates = sides.any(axis=0) & np.isfinite(changes)
    return Escape(sides & np.isfinite([low, high]) & ~rates.any(), rates, direction @ frame)


def _easy(miss: Array, columns: Array, lows: Array, highs: Array, changes: Array) -> bool:
    """Most starts are far inside, where the inputs of least energy keep all limits."""
    inputs, _, rank, _ = np.linalg.lstsq(columns, -miss)
    inputs = inputs.reshape(lows.shape)
    within = (lows <= inputs) & (inputs <= highs)
    return bool(
        rank == len(miss) and within.all() and (abs(np.diff(inputs, axis=0)) <= changes).all()
    )


def _separating(
    miss: Array, effects: Array, lows: Array, highs: Array, changes: Array
) -> Array | None:
    """Return a direction in which no inputs make up for the miss, if there is one."""
    from scipy.optimize import linprog  # slow to import

    if _extent(miss @ effects, lows, highs)[0] + miss @ miss > _OUTSIDE:
        return miss
    if len(miss) == 1 and np.isinf(changes).all():
        return None
    count, (modes, inputs) = min(len(effects), _MOST_STRETCHES), effects.shape[1:]
    columns = effects[:count].transpose(1, 0, 2).reshape(modes, -1)
    axes, least, most = _box(effects[count:], lows[count:], highs[count:])
    left = np.hstack([np.eye(modes), -np.eye(modes)])
    equations = np.hstack([columns, axes, left])
    bounds = np.column_stack(
        [
            np.concatenate([lows[:count].ravel(), least, np.zeros(2 * modes)]),
            np.concatenate([highs[:count].ravel(), most, np.full(2 * modes, np.inf)]),
        ]
    )
    costs = np.arange(len(bounds)) >= len(bounds) - 2 * modes
    shape, allowed = ((count - 1) * inputs, len(bounds)), np.tile(changes, count - 1)
    steps = sparse.csr_array(sparse.eye_array(*shape, k=inputs) - sparse.eye_array(*shape))
    steps, allowed = steps[np.isfinite(allowed)], allowed[np.isfinite(allowed)]
    both = sparse.vstack([steps, -steps]), np.tile(allowed, 2)
    found = linprog(1.0 * costs, *both, equations, -miss, bounds)
    return -found.eqlin.marginals if found.success and found.fun > _OUTSIDE else None


def _box(effects: Array, lows: Array, highs: Array) -> tuple[Array, Array, Array]:
    """Return the axes and the ends of a box around all that these inputs can add."""
    axes = np.linalg.eigh(np.einsum("kim,kjm->ij", effects, effects))[1]
    along = (axes.T @ effects).transpose(1, 0, 2)
    return axes, *_extent(along * (abs(along) > _TRACE * abs(along).max(initial=0.0)), lows, highs)


def _extent(effects: Array, lows: Array, highs: Array) -> tuple[Array, Array]:
    """Return the least and the greatest sum over the last two axes: the support function."""
    with np.errstate(invalid="ignore"):
        ends = np.where(effects == 0, 0.0, [effects * lows, effects * highs])
    return ends.min(axis=0).sum(axis=(-2, -1)), ends.max(axis=0).sum(axis=(-2, -1))
