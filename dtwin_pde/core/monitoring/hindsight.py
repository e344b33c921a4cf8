"""Bad readings among the first, which passed only because the twin was still vague.

They have bent σ̂ and the state, so that sound readings may have been rejected in their place.
Each burst is therefore judged at the parameters that suit all the other readings.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.extended import filter_of
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record, Sample
from dtwin_pde.core.monitoring.bursts import Burst, worst_burst

LOOKS_BACK_AT = (8, 16, 32, 64)  # samples

_MOST_SENSORS, _MOST_PARAMETERS = 64, 32
_MOST_BURSTS, _ROUNDS = 3, 4
_DOUBT = 1e-3  # the chance of a misfit so large that it counts as unexplained
# Under a model that does not fit, a short burst must hold that share of the excess misfit.
_SHORT, _SHARE, _SHARE_OF_A_JUMP = 6, 0.4, 0.95
_REACH = 1e3  # times the range of a sensor's accepted readings
_NUDGE, _FARTHEST = 1e-6, 4.0  # in latent coordinates


class Hindsight:
    """It leaves jolts out, since a bad reading makes the next ones look like a jump."""

    def __init__(self, model: Model, estimate: Array, gate: float) -> None:
        self._model, self._gate = model, gate
        self._parameters = model.system.parameters
        latent = np.nan_to_num(self._parameters.to_latent(estimate[None])[0])
        self._start = latent.clip(-_FARTHEST, _FARTHEST)
        self._free = min(len(estimate), _MOST_PARAMETERS)

    def readings(self, samples: list[Sample], raw: Array, troubled: bool) -> Array | None:
        """Return the readings that the samples should have had, if a reading or a jolt must go.

        `raw` holds all that may return. Unless the twin is `troubled`, one look at σ̂ comes first.
        """
        if raw.shape[1] > _MOST_SENSORS:
            return None
        used = Record.of_samples([each._replace(reset=each.reset_without_jolt) for each in samples])
        jumped = any(each.reset != each.reset_without_jolt for each in samples)
        if not (troubled or jumped):
            burst = self._worst_burst(used, self._start, 0)
            if burst is None or not burst.stands_out(self._gate):
                return None
        raw = _within_reach(raw, used.z)
        z = self._sound_readings(replace(used, z=raw))
        if z is None and not np.array_equal(raw, used.z, equal_nan=True):
            z = self._sound_readings(used)
        if z is None:
            z = self._without_blunder(used, jumped)
        return z if z is not None and (jumped or (np.isnan(z) > np.isnan(used.z)).any()) else None

    def _sound_readings(self, record: Record) -> Array | None:
        """Return z without a few bursts, if the model explains all the rest."""
        latent = self._start
        for _ in range(_MOST_BURSTS):
            burst, latent = self._judged(record, latent)
            if burst is None:
                return None
            record = _without(record, burst)
            left = burst.readings - len(burst.rows)
            if burst.misfit - burst.gain < chdtri(left, _DOUBT):
                return record.z
        return None

    def _without_blunder(self, record: Record, jumped: bool) -> Array | None:
        """Return z without one short burst, if that is most of what the model does not explain."""
        burst = self._judged(record, self._start)[0]
        if burst is None or len(burst.rows) > _SHORT or burst.rows[-1] >= len(record) // 2:
            return None
        needed = (_SHARE_OF_A_JUMP if jumped else _SHARE) * (burst.misfit - burst.readings)
        return _without(record, burst).z if burst.gain > needed else None

    def _judged(self, record: Record, latent: Array) -> tuple[Burst | None, Array]:
        """Choose a burst and fit the other readings in turn, until the choice stays."""
        burst = None
        for _ in range(_ROUNDS):
            earlier, burst = burst, self._worst_burst(record, latent, self._free)
            if burst is None or not burst.stands_out(self._gate):
                break
            if earlier and earlier.sensor == burst.sensor and set(earlier.rows) == set(burst.rows):
                return None if burst.rivalled else burst, latent
            latent = self._fitted(_without(record, burst), latent)
        return None, latent

    def _fitted(self, record: Record, latent: Array) -> Array:
        from scipy.optimize import minimize  # slow to import, and sound readings never need it

        if not self._free:
            return latent
        nudges = _NUDGE * np.eye(self._free + 1, len(latent), -1)

        def cost(free: Array) -> tuple[float, Array]:
            points = np.append(free, latent[self._free :]) + nudges
            values = self._parameters.from_latent(points)
            costs = (points**2).sum(axis=1) / 2 - self._model.filtered(values, record, None)[0]
            costs = np.where(np.isfinite(costs), costs, 1e100)
            return float(costs[0]), (costs[1:] - costs[0]) / _NUDGE

        bounds, options = [(-_FARTHEST, _FARTHEST)] * self._free, {"maxfun": 60, "ftol": 1e-5}
        with np.errstate(all="ignore"):
            best = minimize(cost, latent[: self._free], jac=True, bounds=bounds, options=options)
        return np.append(best.x, latent[self._free :])

    def _worst_burst(self, record: Record, latent: Array, free: int) -> Burst | None:
        """The first `free` parameters may explain the innovations too, to first order."""
        with np.errstate(all="ignore"):
            columns = np.column_stack(self._innovations(record, latent, len(record)))
            burst = worst_burst(columns, record.z)
            if not (burst and free):
                return burst
            # Slopes are taken without the burst, or an unknown noise would seem to explain it.
            z = record.z.copy()
            z[burst.rows, burst.sensor] -= burst.sizes
            points = latent + _NUDGE * np.eye(free + 1, len(latent), -1)
            errors = np.array([self._innovations(replace(record, z=z), x, 0)[0] for x in points])
            slopes = np.vstack([(errors[1:] - errors[0]).T / _NUDGE, np.eye(free)])
            columns = np.vstack([columns, latent[:free, None] * np.eye(1, columns.shape[1])])
            axes = np.linalg.qr(slopes)[0]
            return worst_burst(columns - axes @ (axes.T @ columns), record.z)

    def _innovations(self, record: Record, latent: Array, rows: int) -> tuple[Array, Array]:
        """Return them, and how they answer to an error in each reading of the first rows."""
        model, outputs = self._model, record.z.shape[1]
        matrices = model.small.evaluate(self._parameters.from_latent(latent[None]))
        filter_ = filter_of(matrices, model.time.scheme)
        errors, found, responses = np.zeros((len(filter_.mean), rows * outputs)), [], []
        for row, sample in enumerate(record):
            filter_.advance(sample)
            found.append(filter_.innovations)
            if rows:
                if sample.step > 0:
                    errors = filter_.motion(sample)[0] @ errors
                direct = np.eye(outputs, rows * outputs, row * outputs)[~np.isnan(sample.z)]
                added, errors = filter_.respond(errors, direct)
                responses.append(added)
        return np.concatenate(found), np.vstack(responses or [errors])


def _within_reach(raw: Array, used: Array) -> Array:
    """Leave out the wild readings, whose squares would swamp the digits of all others."""
    low, high = np.fmin.reduce(used), np.fmax.reduce(used)
    reach = _REACH * (high - low)
    return np.where((raw >= low - reach) & (raw <= high + reach), raw, np.nan)


def _without(record: Record, burst: Burst) -> Record:
    z = record.z.copy()
    z[burst.rows, burst.sensor] = np.nan
    return replace(record, z=z)
