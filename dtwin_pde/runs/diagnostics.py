"""Is the model any good? Prediction errors, tests of the innovations, and what was not learnt."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtrc

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.filters.routes import absorb
from dtwin_pde.core.model_error import HARMLESS, REDUCTION_TOPIC, reduction_error, reduction_warning
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.errors import Notes
from dtwin_pde.ranks import Ranks
from dtwin_pde.systems.parameters import Parameters

_FALSE_ALARMS = 1e-3
_ROWS_FOR_INITIAL_STATE = 1000
_SCHEME_DRAWS = 16


def assess_fit(
    model: Model, record: Record, estimate: Array, notes: Notes
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return entries for the summary, and the predicted and the freely simulated outputs."""
    matrices, names = model.small.evaluate(estimate[None]), model.system.outputs
    filter_ = KalmanFilter(matrices, model.time.scheme)
    predicted, innovations = np.empty_like(record.z), np.full_like(record.z, np.nan)
    with np.errstate(all="ignore"):
        for j, sample in enumerate(record):
            filter_.advance(sample)
            predicted[j] = filter_.C @ filter_.prediction + filter_.D @ sample.known
            innovations[j, ~np.isnan(sample.z)] = filter_.innovations
        simulated = _free_simulation(KalmanFilter(matrices, model.time.scheme), record)
        errors = {
            key: {
                name: _rms(record.z[first:, i], values[first:, i]) for i, name in enumerate(names)
            }
            for key, values, first in (
                ("one_step", predicted, 1),
                ("free_simulation", simulated, 0),
            )
        }
        tests = {name: _test(innovations[:, i], len(names)) for i, name in enumerate(names)}
    problems = [f"{name} ({test['problem']})" for name, test in tests.items() if test["problem"]]
    if problems:
        advice = "Check the model and the noise variances, or make those unknown too."
        if "prior" in notes:
            advice = "Widen the prior that holds the posterior back, before you change the model."
        notes.add(
            "innovations",
            f"The model does not explain the data: {'; '.join(problems[:4])}. The intervals may "
            f"mislead. {advice}",
        )
    summary = {"rms_error": errors, "innovations": tests}
    return summary, {"predicted": predicted, "simulated": simulated}


def assess_learning(posterior: Posterior, parameters: Parameters, notes: Notes) -> dict[str, Any]:
    """List separate modes. Within the heaviest, name what kept its prior, and any ridge."""
    if len(posterior.weights) < 100 or not len(parameters):
        return {"modes": [], "uninformed": [], "ridge": []}
    modes = posterior.modes if posterior.converged else ()  # stuck particles form clumps too
    if len(modes) > 1:
        notes.add(
            "modes",
            f"The posterior has {len(modes)} separate modes, so its mean and standard deviation "
            "describe none of them. The estimate lies on one; only other data or a narrower prior "
            "can tell them apart.",
        )
        members, weight = modes[0].members, modes[0].weight
        particles, weights = posterior.particles[members], posterior.weights[members] / weight
        posterior = replace(posterior, particles=particles, weights=weights)
    described = [
        {
            "weight": mode.weight,
            "mean": dict(zip(posterior.names, mode.mean.tolist(), strict=True)),
            "std": dict(zip(posterior.names, mode.std.tolist(), strict=True)),
        }
        for mode in (modes if len(modes) > 1 else ())
    ]
    draws = posterior.draws(1000)
    latent = np.nan_to_num(parameters.to_latent(draws)).clip(-8, 8)
    widths, names = latent.std(axis=0), np.array(parameters.names)
    uninformed = (widths > 0.8) & (np.abs(latent.mean(axis=0)) < 0.5)
    ridge = (widths > 0.15) & (_unexplained(draws) < 0.2)
    if ridge.sum() > 1:
        notes.add(
            "ridge",
            f"The posterior is a ridge: the data fix combinations of {', '.join(names[ridge])} "
            "much better than each of them. Their means depend on the prior; use them together.",
        )
    listed = names[ridge].tolist() if ridge.sum() > 1 else []
    return {"modes": described, "uninformed": names[uninformed & ~ridge].tolist(), "ridge": listed}


def assess_numerics(
    model: Model, record: Record, posterior: Posterior, notes: Notes
) -> dict[str, Any]:
    """Compare the likelihood with that at full order and with exact steps, at posterior draws."""
    summary: dict[str, Any] = {}
    errors = [0.0]
    if model.basis is not None:
        errors.append(reduction_error(model, record, posterior, None, Ranks()))
        if (REDUCTION_TOPIC in notes) != (errors[-1] >= HARMLESS):
            notes.revise(REDUCTION_TOPIC, reduction_warning(errors[-1]), final=True)
        summary["reduction"] = {
            "states": model.small.states,
            "validation_error": model.basis.error,
            "log_likelihood_error": errors[-1],
        }
    if model.time.scheme != "exact":
        draws = posterior.draws(_SCHEME_DRAWS)
        with np.errstate(invalid="ignore"):
            exact = model.exact_step_log_likelihood(draws, record)
            shift = np.std(exact - absorb(model.filters(draws), record))
        errors.append(float(np.nan_to_num(shift, nan=np.inf)))
        if errors[-1] >= HARMLESS:
            notes.add(
                "scheme",
                f'time.scheme = "{model.time.scheme}" moves the posterior by {errors[-1]:.2g} '
                "standard deviations, so the intervals are narrower than the model's own numerical "
                'error. Use "exact".',
            )
    return summary | {"numerically_sound": max(errors) < HARMLESS}


def _free_simulation(filter_: KalmanFilter, record: Record) -> Array:
    """Simulate from the inputs alone, starting from the initial state that fits best."""

    def outputs(state: Array, rows: Record) -> Array:
        """The first column of `state` is driven; the others are directions that decay freely."""
        values = []
        for step, forcing, known, _ in rows:
            if step > 0:
                ramps = len(forcing) > filter_.matrices.G.shape[2]
                transition, gain, _ = filter_.map(step, ramps=ramps)
                state = transition @ state
                state[:, 0] += gain @ forcing
            values.append(filter_.C @ state)
            values[-1][:, 0] += filter_.D @ known
        return np.array(values)

    start, root = filter_.mean, filter_.root
    if root.any():
        early = record[:_ROWS_FOR_INITIAL_STATE]
        responses = outputs(np.column_stack([start, root]), early)
        responses[:, :, 0] = early.z - responses[:, :, 0]
        rows = (responses / np.sqrt(np.diagonal(filter_.R))[:, None]).reshape(-1, len(root) + 1)
        rows = rows[np.abs(rows[:, 1:]).max(axis=1) < 1e10]
        rows = np.vstack([rows[np.isfinite(rows[:, 0])], np.eye(len(root) + 1)[1:]])
        start = start + root @ np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
    return outputs(start[:, None], record)[:, :, 0]


def _rms(measured: Array, modelled: Array) -> float | None:
    errors = (measured - modelled)[~np.isnan(measured)]
    value = np.sqrt(np.mean(errors**2)) if len(errors) else np.nan
    return float(value) if np.isfinite(value) else None


def _test(innovations: Array, sensors: int) -> dict[str, Any]:
    """A chi-squared test of their size, and Ljung and Box's test of their independence."""
    values = innovations[np.isfinite(innovations)]
    count, level = len(values), _FALSE_ALARMS / sensors
    if count < 8 or not values.any():
        return {"variance_ratio": None, "autocorrelation": None, "problem": None}
    squares = values @ values
    lags = np.arange(1, min(10, count // 4) + 1)
    correlations = np.array([values[lag:] @ values[:-lag] for lag in lags]) / squares
    ljung_box = count * (count + 2) * (correlations**2 / (count - lags)).sum()
    ratio, problem = squares / count, None
    if (ratio > 1.3 and chdtrc(count, squares) < level) or (
        ratio < 0.25 and chdtr(count, squares) < level
    ):
        problem = f"its errors are {np.sqrt(ratio):.2g} times the expected size"
    elif np.abs(correlations).max() > 0.1 and chdtrc(len(lags), ljung_box) < level:
        problem = "its errors are correlated in time"
    return {
        "variance_ratio": float(ratio),
        "autocorrelation": float(correlations[0]),
        "problem": problem,
    }


def _unexplained(draws: Array) -> Array:
    """Return the share of each parameter's spread that the others leave open, on a curved fit."""
    positive = (draws > 0).all(axis=0)
    scaled = np.where(positive, np.log(np.where(positive, draws, 1.0)), draws)
    scaled = (scaled - scaled.mean(axis=0)) / np.maximum(scaled.std(axis=0), 1e-300)
    count, size = scaled.shape
    if size > 100 or len(np.unique(scaled[:, 0])) < 10 * size:
        return np.ones(size)
    shares = []
    for column in range(size):
        others = np.column_stack([np.ones(count), np.delete(scaled, column, axis=1)])
        if size <= 8:
            others = (others[:, :, None] * others[:, None, :]).reshape(count, -1)
        fitted = others @ np.linalg.lstsq(others, scaled[:, column])[0]
        shares.append(np.std(scaled[:, column] - fitted))
    return np.array(shares)
