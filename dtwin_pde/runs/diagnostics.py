"""Is the model any good? Prediction errors, tests of the innovations, and what was not learnt."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtrc

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.filters.routes import absorb, filters_of
from dtwin_pde.core.model_error import HARMLESS, REDUCTION_TOPIC, reduction_error, reduction_warning
from dtwin_pde.core.sampling.learner import Learner
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.errors import Notes
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.contents import LikelihoodReport
from dtwin_pde.runs.likelihood_error import assess_likelihood, filter_advice
from dtwin_pde.runs.replay import Replay
from dtwin_pde.systems.parameters import Parameters

_FALSE_ALARMS = 1e-3
_SCHEME_DRAWS = 16


def assess_fit(
    record: Record,
    outputs: Replay,
    names: Sequence[str],
    notes: Notes,
    likelihood: LikelihoodReport | None = None,
) -> dict[str, Any]:
    """Return the summary's errors, and its tests of the innovations."""
    later = np.concatenate([np.arange(len(rows)) > 0 for rows in record.experiments()])
    with np.errstate(all="ignore"):
        errors = {
            "one_step": rms_errors(record.z[later], outputs.predicted[later], names),
            "free_simulation": rms_errors(record.z, outputs.simulated, names),
        }
        tests = {name: _test(outputs.innovations[:, i], len(names)) for i, name in enumerate(names)}
    problems = [f"{name} ({test['problem']})" for name, test in tests.items() if test["problem"]]
    if problems:
        advice = "Check the model and the noise variances, or make those unknown too."
        if any("correlated" in problem for problem in problems):
            advice += " Slow errors of a sensor are described by noise.correlated_variance."
        advice += filter_advice(likelihood)
        if "prior" in notes:
            advice = "Widen the prior that holds the posterior back, before you change the model."
        notes.add(
            "innovations",
            f"The model does not explain the data: {'; '.join(problems[:4])}. The intervals may "
            f"mislead. {advice}",
        )
    return {"rms_error": errors, "innovations": tests}


def rms_errors(measured: Array, modelled: Array, names: Sequence[str]) -> dict[str, float | None]:
    return {name: _rms(measured[:, i], modelled[:, i]) for i, name in enumerate(names)}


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


def assess_numerics(learner: Learner, record: Record, notes: Notes) -> dict[str, Any]:
    """Compare the likelihood with that at full order and with exact steps, at posterior draws.

    Drifting parameters hold only for the learner's recent samples, so those are used.
    """
    model, posterior, initial = learner.model, learner.posterior, None
    record = record[: max(posterior.samples, 1)]
    if model.system.drift and learner.history:
        record, initial = learner.history, learner.initial()
    summary: dict[str, Any] = {}
    errors = [0.0]
    if model.basis is not None:
        errors.append(reduction_error(model, record, posterior, initial, Ranks()))
        if (REDUCTION_TOPIC in notes) != (errors[-1] >= HARMLESS):
            notes.revise(REDUCTION_TOPIC, reduction_warning(model, errors[-1]), final=True)
        summary["reduction"] = {
            "states": model.small.states,
            "validation_error": model.basis.error,
            "log_likelihood_error": errors[-1],
        }
    if model.nonlinear:
        measured = assess_likelihood(model, record, posterior, initial, learner.seed, notes)
        summary["likelihood"] = measured[0]
        errors.append(measured[1])
    if model.time.scheme != "exact":
        draws = posterior.draws(_SCHEME_DRAWS)
        with np.errstate(invalid="ignore"):
            exact = model.exact_step_log_likelihood(draws, record, initial)
            shift = np.std(exact - absorb(model.filters(draws, initial), record))
        errors.append(float(np.nan_to_num(shift, nan=np.inf)))
        if errors[-1] >= HARMLESS:
            notes.add(
                "scheme",
                f'time.scheme = "{model.time.scheme}" moves the posterior by {errors[-1]:.2g} '
                "standard deviations, so the intervals are narrower than the model's own numerical "
                'error. Use "exact".',
            )
    if signals := model.small.signals:
        errors.append(_holding_error(model, posterior.draws(_SCHEME_DRAWS), record, initial))
        if errors[-1] >= HARMLESS:
            notes.add(
                "substeps",
                f"The coefficients follow {', '.join(signals.names)} and are held over each part "
                f"of a step, which moves the posterior by about {errors[-1]:.2g} standard "
                f"deviations. Raise time.substeps from {signals.substeps}.",
            )
    return summary | {"numerically_sound": max(errors) < HARMLESS}


def _holding_error(model: Model, draws: Array, record: Record, initial: Belief | None) -> float:
    """Halving the parts removes half of the error of a stiff mode, and more of a slow one's."""
    small, signals = model.small, model.small.signals
    assert signals is not None
    if small.period or not (signals.timed or record.forcing.shape[1] > signals.width):
        return 0.0
    finer = replace(small, signals=replace(signals, substeps=2 * signals.substeps))
    values = [
        absorb(filters_of(s, draws, model.time.scheme, initial), record) for s in (small, finer)
    ]
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(2 * np.std(values[1] - values[0]), nan=np.inf))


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
