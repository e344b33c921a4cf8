"""What each sensor would tell about the parameters, if the truth were one draw from the prior.

The outputs are linearised in the standard normal variables behind the parameters and the initial
state. Each sensor then adds a Gram matrix to the posterior precision, and the initial state is
integrated out by a Schur complement.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.riccati import solve_riccati
from dtwin_pde.core.filters.motion import Motion
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.errors import InputError, NotStabilizableError
from dtwin_pde.studies.candidates import Candidates

_NUDGE = 1e-5
_MOST_GROWTH = 1e4  # beyond it the Gram matrices lose their digits, and more time adds little
_MOST_TIMES = 200
_MOST_ENTRIES = 30_000_000  # for each draw
_VISIBLE = 0.03


@dataclass(frozen=True)
class Plan:
    """The experiment: `drives` has (u, 1, d) for each sample; with `feedback`, u = K y is added.

    The first sample has the time `start`.
    """

    drives: Array
    feedback: bool
    variance: float
    installed: list[int]
    start: float = 0.0


class Information:
    """`grams` has one matrix for each candidate; in each, the parameters come last."""

    def __init__(
        self,
        designer: Designer,
        candidates: Candidates,
        plan: Plan,
        latent: Array,
        random: np.random.Generator,
    ) -> None:
        small, self.count = designer.model.small, len(latent)
        values = small.parameters.from_latent(
            latent + _NUDGE * np.eye(self.count + 1, self.count, -1)
        )
        self.slopes = np.diagonal(values[1:] - values[0]) / _NUDGE
        matrices = small.evaluate(values)
        states, known, sensitivities = _sensitivities(designer, values, plan, random)
        sensors = matrices.C[0] / np.sqrt(np.diagonal(matrices.R[0]))[:, None]
        rows = (
            sensors[candidates.outputs]
            if candidates.rows is None
            else candidates.rows / np.sqrt(plan.variance)
        )

        # Keep only the directions of the initial state that some sensor could notice.
        nuisance, wanted = sensitivities[:, :, : -self.count], sensitivities[:, :, -self.count :]
        loudest = np.linalg.qr(np.vstack([rows, sensors]), mode="r")
        _, sizes, directions = np.linalg.svd(
            np.concatenate(loudest @ nuisance), full_matrices=False
        )
        sensitivities = np.concatenate([nuisance @ directions[sizes > 0.3].T, wanted], axis=2)
        own = sensors @ sensitivities
        for moved, signals in ((matrices.C, states), (matrices.D, known)):
            if len(moved) > 1:
                direct = np.einsum("plk,tk->tlp", moved[1:] - moved[0], signals) / _NUDGE
                own[:, :, -self.count :] += direct / np.sqrt(np.diagonal(matrices.R[0]))[:, None]

        own_grams = _grams(own)
        self.base = np.eye(own.shape[2]) + own_grams[plan.installed].sum(axis=0)
        if candidates.rows is None:
            self.grams = own_grams[candidates.outputs]
        else:
            if len(rows) * own.shape[2] ** 2 > _MOST_ENTRIES:
                most = _MOST_ENTRIES // own.shape[2] ** 2
                raise InputError(f"this model has room for {most:,} candidates; list fewer")
            series = _compressed(sensitivities)
            self.grams = np.concatenate(
                [_grams(part @ series) for part in np.array_split(rows, 1 + len(rows) // 256)]
            )
        duration = designer.model.step * len(plan.drives)
        self._modes = [
            _views(group, rows, sensors[plan.installed])
            for group in _unstable_groups(matrices.A[0], duration, small.period)
        ]

    def gains(self, chosen: list[int], among: Array) -> Array:
        """Return the information in nats with the chosen sensors and each one of `among`."""
        return self._gain(self._precision(chosen) + self.grams[among])

    def gain(self, chosen: list[int]) -> float:
        return float(self._gain(self._precision(chosen)))

    def hidden_modes(self, chosen: list[int], among: Array) -> Array:
        """Return how many modes that do not decay stay unseen, with each one of `among` added."""
        hidden = np.zeros(len(among))
        for installed, added in self._modes:
            seen = np.linalg.eigvalsh(installed + added[chosen].sum(axis=0) + added[among])
            hidden += (seen < _VISIBLE**2).sum(axis=1)
        return hidden

    def variances(self, chosen: list[int]) -> Array:
        """Return the posterior variance of each latent parameter."""
        return np.diagonal(np.linalg.inv(self._precision(chosen)))[-self.count :]

    def _precision(self, chosen: list[int]) -> Array:
        return self.base + self.grams[chosen].sum(axis=0)

    def _gain(self, precisions: Array) -> Array:
        lifted = precisions * (1 + 1e-13 * np.eye(precisions.shape[-1]))
        pivots = np.diagonal(np.linalg.cholesky(lifted), axis1=-2, axis2=-1)
        return np.log(pivots[..., -self.count :]).sum(axis=-1)


def _sensitivities(
    designer: Designer, values: Array, plan: Plan, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return the states, what D multiplies, and the states' derivatives under the same inputs.

    Their shapes are (T, n), (T, k) and (T, n, n + p).
    """
    model, inputs = designer.model, len(designer.input_weight)
    matrices = model.small.evaluate(values)
    before = model.system.initial_drive
    earlier = np.tile(np.zeros(inputs) if before is None else before[:inputs], designer.memory)
    past, signals = np.full((designer.memory, 1), model.step), model.small.signals
    times = plan.start + model.step * np.arange(len(plan.drives))
    rows = signals.at(plan.drives, times + model.step / 2) if signals else [None] * len(times)
    if signals:
        model.check_signals(np.asarray(rows))
    key: tuple[float, ...] = ()
    motion, growth = Motion(matrices, model.time.scheme), 0.0
    start = matrices.mean + matrices.root @ random.standard_normal((model.small.states, 1))
    state, spread = np.broadcast_to(start, (len(values), *start.shape[1:])), matrices.root[0]
    states, known, derivatives, objective = [], [], [], designer.objective
    for sample, planned in enumerate(plan.drives):
        if sample > 1 and growth > np.log(_MOST_GROWTH):
            break
        coming = Sample(
            model.step, planned, planned, np.empty(0), past, 0.0, times[sample] + model.step
        )
        if motion.key(coming) != key:
            key, step = motion.key(coming), motion.map(coming)
            K = _planned_gain(designer, values[0], rows[sample], plan)
            rate = np.abs(np.linalg.eigvals(step.transition[0])).max()
        growth = max(growth + np.log(max(rate, 1e-300)), 0.0)
        states.append(state[0, :, 0])
        derivatives.append(np.hstack([spread, (state[1:] - state[0])[:, :, 0].T / _NUDGE]))
        known.append(
            np.append(planned[inputs:], earlier[:inputs] if model.system.feedthrough else [])
        )
        u = planned[:inputs] + K @ np.append(states[-1], earlier)
        u = np.clip(u, objective.low, objective.high)
        drive = np.concatenate([u, planned[inputs:], earlier if model.system.delays else []])
        earlier = np.append(u, earlier)[: len(earlier)]
        state, spread = (
            step.transition @ state + (step.gain @ drive)[:, :, None],
            step.transition[0] @ spread,
        )
    return np.array(states), np.array(known), np.array(derivatives)


def _planned_gain(designer: Designer, values: Array, signals: Array | None, plan: Plan) -> Array:
    model, inputs = designer.model, len(designer.input_weight)
    if plan.feedback and inputs:
        sampled = designer.sampled(values, model.time.scheme, None, signals)
        weights = designer.state_weight(sampled.C), designer.input_weight
        with contextlib.suppress(NotStabilizableError):
            return solve_riccati(sampled.A, sampled.B, *weights)[1]
    return np.zeros((inputs, model.small.states + designer.memory * inputs))


def _compressed(series: Array) -> Array:
    """Return fewer rows with nearly the same Gram matrices, by a rotation in time."""
    if len(series) <= _MOST_TIMES:
        return series
    _, sizes, rows = np.linalg.svd(series.reshape(len(series), -1), full_matrices=False)
    return (sizes[:_MOST_TIMES, None] * rows[:_MOST_TIMES]).reshape(-1, *series.shape[1:])


def _grams(signals: Array) -> Array:
    """Map shape (times, sensors, q) to (sensors, q, q)."""
    by_sensor = np.ascontiguousarray(signals.transpose(1, 0, 2))
    return by_sensor.mT @ by_sensor


def _unstable_groups(A: Array, duration: float, period: float | None) -> list[Array]:
    """Return a basis for each cluster of eigenvalues that do not decay and cannot be told apart."""
    rates, vectors = np.linalg.eig(A)
    if period:
        rates = np.log(1e-300 + (1 + period * rates.astype(complex))) / period
    remaining, groups = np.flatnonzero((rates.real > -1e-6 / duration) & (rates.imag >= 0)), []
    while len(remaining):
        close = np.abs(rates[remaining] - rates[remaining[0]]) < 0.1 / duration
        basis, sizes, _ = np.linalg.svd(vectors[:, remaining[close]], full_matrices=False)
        groups.append(basis[:, sizes > 1e-3])  # a Jordan block has fewer eigenvectors
        remaining = remaining[~close]
    return groups


def _views(modes: Array, rows: Array, installed: Array) -> tuple[Array, Array]:
    """Return how the installed sensors, and each candidate, see the modes; 1 is the best view."""
    views = np.vstack([installed, rows]) @ modes
    floor = 1e-6 * np.linalg.norm(np.vstack([installed, rows]), axis=1).max()
    views = views / max(np.abs(views).max(), floor, 1e-300)
    products = views.conj()[:, :, None] * views[:, None, :]
    return products[: len(installed)].sum(axis=0), products[len(installed) :]
