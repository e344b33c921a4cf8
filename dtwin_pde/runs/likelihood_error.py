"""How far the likelihood of a nonlinear model is from the true one, on the data at hand.

An error that is the same for all parameters shifts only the evidence. What moves the posterior is
the error's standard deviation over it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.filters.nonlinear_route import NonlinearFilters
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.filters.routes import absorb, filters_of
from dtwin_pde.core.model_error import HARMLESS
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.errors import Notes
from dtwin_pde.runs.contents import LikelihoodReport
from dtwin_pde.runs.lookahead import Guide, guides, separated
from dtwin_pde.runs.particle_filter import particle_log_likelihoods
from dtwin_pde.streams import Purpose, stream
from dtwin_pde.systems.system import System

_DRAWS, _DRAWS_IF_LARGE, _LARGE = 8, 4, 16  # states
_SWEEPS, _SWEEPS_IF_LARGE = 3, 2
_REPEATS = 2
_WORK = 1_000_000  # particles times rows times states, for each kind of particle filter
_WORK_IN_A_FIELD = 400_000  # whose stiff steps cost far more
_FEWEST, _MOST = 16, 1024  # particles of one filter
_MOST_ROWS, _MOST_ENTRIES = 2000, 20_000_000  # of the guides' matrices
_TRIES, _SHORTER, _FEWEST_ROWS = 3, 4, 8
_MISSED_MODE = 2.0  # an unbiased estimate is rarely this far above the true log-likelihood
_CLEAR = 2.5  # times the noise
_EVIDENCE = 1.0  # a smaller shift decides no comparison of models
_PRIOR_ROWS = 32
_FINER, _FINEST = 100, 1e-13


@dataclass(frozen=True)
class _Reference:
    """Log-likelihoods of the first `rows` at the draws, and the standard deviation of each."""

    values: Array
    noise: float
    rows: int

    def error_of(self, values: Array) -> tuple[float, float]:
        """Return the spread of an approximation's error beyond the noise, and its mean."""
        errors = values - self.values
        if not np.isfinite(errors).all():
            return np.inf, np.nan
        return float(np.sqrt(max(errors.var(ddof=1) - self.noise**2, 0))), float(errors.mean())


class _Trial(NamedTuple):
    """The posterior draws, and the data at which likelihoods are compared."""

    draws: Array
    record: Record
    initial: Belief | None

    def of(self, system: System, rows: int | None = None, **changes: Any) -> Array:
        if system.nonlinear:
            system = replace(system, nonlinear=replace(system.nonlinear, **changes))
        return absorb(filters_of(system, self.draws, "exact", self.initial), self.record[:rows])


def assess_likelihood(
    model: Model,
    record: Record,
    posterior: Posterior,
    initial: Belief | None,
    seed: int,
    notes: Notes,
) -> tuple[LikelihoodReport, float]:
    """Return the report, and the largest error that is known to move the posterior."""
    system = model.nonlinear
    assert system is not None
    assert system.nonlinear is not None
    draws = posterior.draws(_DRAWS if system.states <= _LARGE else _DRAWS_IF_LARGE)
    trial, tolerance = _Trial(draws, record, initial), system.nonlinear.tolerance
    report = LikelihoodReport(
        method="exact", samples=len(record), error=0.0, bias=0.0, noise=0.0, step_error=None
    )
    with np.errstate(all="ignore"):
        own, error = _Reference(trial.of(system), 0.0, len(record)), 0.0
        if not model.small.nonlinear:
            error, bias = own.error_of(trial.of(model.small))
            report |= {"method": "linearised", "error": _number(error), "bias": _number(bias)}
            _warn(notes, "The linearised model", error, bias, "Set reduction.linearize = false.")
            return report, error
        spread = system.evaluate(draws, initial=initial).root.any() or _jolted(record)
        if spread or not system.process_covariance.zero:
            error = _assess_filter(system, trial, report, seed, notes)
        _check_finished(system, trial, notes)
        steps = own.error_of(trial.of(system, tolerance=max(tolerance / _FINER, _FINEST)))[0]
    report["step_error"] = _number(steps)
    if steps >= max(HARMLESS, error):  # a filter that has lost the state magnifies any error
        notes.add(
            "tolerance",
            f"The error of the steps in time moves the posterior by {_amount(steps)} standard "
            f"deviations. Lower time.tolerance from {tolerance:g}; if the plant is unstable or "
            "chaotic, allow some noise.process_variance.",
        )
    return report, max(error, steps)


def _check_finished(system: System, trial: _Trial, notes: Notes) -> None:
    """A particle whose steps were given up has no likelihood, which cuts the posterior off."""
    draws = system.parameters.probes(_DRAWS)[-_DRAWS:]
    filters = NonlinearFilters(system.evaluate(draws), len(draws), "exact")
    filters.absorb(trial.record[:_PRIOR_ROWS])
    for draw in draws[filters.unfinished > 0][:1]:
        notes.add(
            "unfinished",
            f"At {system.parameters.describe(draw)}, a sample needs too many steps in time, so "
            "such values were ruled out unseen. Narrow the prior, or raise time.tolerance.",
        )


def _assess_filter(
    system: System, trial: _Trial, report: LikelihoodReport, seed: int, notes: Notes
) -> float:
    """Fill the report, and return the error. Where the reference is noisy, try fewer rows."""
    sampled = bool(system.nonlinear and system.nonlinear.sigma_points)
    report["method"] = "sigma-points" if sampled else "extended"
    random, entries = stream(seed, Purpose.PARTICLE_FILTER), len(trial.draws) * system.states**2
    rows = min(len(trial.record), _MOST_ROWS, _MOST_ENTRIES // entries)
    shorter = [rows // _SHORTER**k for k in range(1, _TRIES)]
    for count in (rows, *(each for each in shorter if each >= _FEWEST_ROWS)):
        reference = _reference(system, trial.draws, trial.record[:count], trial.initial, random)
        error, bias = reference.error_of(trial.of(system, count))
        if reference.noise < HARMLESS / _CLEAR or _CLEAR * reference.noise < error:
            break
    else:
        report.update({"samples": 0, "error": None, "bias": None, "noise": None})
        return 0.0
    report.update({"samples": count, "error": _number(error), "bias": _number(bias)})
    report["noise"] = reference.noise
    if abs(bias) < _CLEAR * reference.noise + reference.noise**2:  # noise lowers a logarithm
        bias = 0.0
    if error >= HARMLESS or abs(bias) >= _EVIDENCE:
        other = reference.error_of(trial.of(system, count, sigma_points=not sampled))
        better = other[0] < error / 2 if error >= HARMLESS else abs(other[1]) < abs(bias) / 2
        _warn(notes, f"The {report['method']} filter", error, bias, _remedy(sampled, better))
    return error


def filter_advice(report: LikelihoodReport | None) -> str:
    """Return what to add when the innovations fail, unless the filter is known to be innocent."""
    if report is None or report["method"] == "exact":
        return ""
    if report["method"] == "linearised":
        return " The linearisation may be the cause: try reduction.linearize = false."
    other = "extended" if report["method"] == "sigma-points" else "sigma-points"
    error, bias = report["error"], report["bias"]
    if error is not None and bias is not None and error < HARMLESS and abs(bias) < _EVIDENCE:
        return (
            " The filter is an approximation and may be the cause, although a particle filter "
            "agrees with it."
        )
    return f' The filter is an approximation and may be the cause: try time.filter = "{other}".'


def _reference(
    system: System,
    draws: Array,
    record: Record,
    initial: Belief | None,
    random: np.random.Generator,
) -> _Reference:
    samples, small = separated(record), system.states <= _LARGE
    ahead, own = guides(system, draws, samples, initial, _SWEEPS if small else _SWEEPS_IF_LARGE)
    work = _WORK_IN_A_FIELD if system.nonlinear and system.nonlinear.alike else _WORK
    count = work // (len(draws) * _REPEATS * len(samples) * system.states)
    shape = _REPEATS, int(np.clip(count, _FEWEST, _MOST))
    values = particle_log_likelihoods(system, draws, samples, initial, ahead, shape, random)
    if small:
        if system.nonlinear and system.nonlinear.readings:  # their tangent belongs to one mode
            own = [Guide(*(np.zeros_like(part) for part in guide)) for guide in own]
        plain = particle_log_likelihoods(system, draws, samples, initial, own, shape, random)
        if _noise(plain) < _noise(values):
            values, plain = plain, values
        missed = plain.min(axis=1) > values.max(axis=1) + _MISSED_MODE
        values = np.where(missed[:, None], plain, values)
    return _Reference(values.mean(axis=1), _noise(values), len(record))


def _noise(repeats: Array) -> float:
    noise = np.sqrt(repeats.var(axis=1, ddof=1).mean() / repeats.shape[1])
    return float(noise) if np.isfinite(noise) else np.inf


def _warn(notes: Notes, subject: str, error: float, bias: float, remedy: str) -> None:
    if error >= HARMLESS:
        effect = f"moves the posterior by {_amount(error)} standard deviations"
    elif abs(bias) >= _EVIDENCE:
        effect = f"shifts the log-evidence by {bias:.2g}"
    else:
        return
    notes.add("likelihood", f"{subject} is an approximation whose error {effect}. {remedy}")


def _remedy(sampled: bool, other_is_better: bool) -> str:
    other = "extended" if sampled else "sigma-points"
    if other_is_better:
        return f'Set time.filter = "{other}", which is more accurate on these data.'
    return (
        f'time.filter = "{other}" does little better. The model bends too much within the '
        "uncertainty of the state: narrow initial.variance, make the initial state a parameter, "
        "or measure more often."
    )


def _amount(error: float) -> str:
    return f"about {error:.2g}" if np.isfinite(error) else "many"


def _jolted(record: Record) -> bool:
    return bool(np.any((record.resets != 0) & np.isfinite(record.resets)))


def _number(value: float) -> float | None:
    return value if np.isfinite(value) else None
