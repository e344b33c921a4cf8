"""A summary in words and figures, for the terminal and the report alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_UNCHECKED = 0.1  # the error assumed where the sampler gave none, in standard deviations or nats
_DOUBTFUL_DIGITS = 4
_LISTED = 6
_LISTED_LIMITS = 16
_ENDINGS = {
    "blow-up": "the plant blew up",
    "undefined": "a rate became undefined",
    "stalled": "the simulation stalled",
}


def number(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}"


def rounded(value: float, error: float, most_digits: int = 15) -> str:
    """Write a value down to the first digit of its error.

    >>> rounded(9.94731, 0.0004), rounded(-0.003, 0.02), rounded(123456.7, 300)
    ('9.9473', '0.00', '1.235e+05')
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    leading = math.floor(math.log10(max(abs(value), error)))
    place = max(math.floor(math.log10(error)), leading + 1 - most_digits)
    value = round(value, -place) + 0.0
    if value and (place > 0 or leading < -4):
        return f"{value:.{leading - place}e}"
    return f"{value:.{max(-place, 0)}f}"


def estimates(summary: Mapping[str, Any]) -> tuple[list[str], list[list[Any]]]:
    """Return the header and rows of the table of parameters, to the digits that can be trusted."""
    truth, errors = summary.get("truth"), summary.get("sampler", {}).get("mean_error", {})
    header = ["parameter", "mean", "std", "5%", "95%", "MC error", *(["truth"] if truth else [])]
    digits, rows = _DOUBTFUL_DIGITS if doubt(summary) else 15, []
    for name, figures in summary["parameters"].items():
        stated = _known(errors.get(name))
        error = stated or _UNCHECKED * figures["std"]
        cells = [rounded(figures[key], error, digits) for key in ("mean", "std")]
        cells += [rounded(figures[key], 2 * error, digits) for key in ("q05", "q95")]
        cells.append(rounded(stated, stated) if stated else "-")
        if truth:
            cells.append(rounded(truth[name], error, digits) if name in truth else "-")
        rows.append([name, *cells])
    return header, rows


def explains(summary: Mapping[str, Any]) -> bool:
    return not any(test["problem"] for test in summary["innovations"].values())


def doubt(summary: Mapping[str, Any]) -> str | None:
    """Return why the estimates cannot be trusted, if there is a reason."""
    if not summary.get("sampler", {}).get("converged", True):
        return "the sampler has not converged"
    if not summary.get("numerically_sound", True):
        return "the intervals may be narrower than the model's own numerical error"
    return None


def findings(summary: Mapping[str, Any]) -> list[str]:
    """Return the verdict, then what else a reader should know, one sentence each."""
    lines = _of_a_fit(summary) if summary["command"] == "fit" else _of_a_run(summary)
    if reason := doubt(summary):
        lines.insert(summary["command"] != "fit", f"Do not rely on the estimates: {reason}.")
    lines += _of_the_limits(summary)
    lines += _modes(summary.get("modes", []))
    if summary.get("stabilizing_probability") is not None:
        lines.append(
            f"The last gains stabilise the plant with posterior probability "
            f"{summary['stabilizing_probability']:.2f}."
        )
    if errors := summary.get("rms_error"):
        shown = summary["outputs"][:6]
        for key, label in (
            ("one_step", "one-step prediction"),
            ("free_simulation", "free simulation"),
        ):
            listed = ", ".join(f"{name} {number(errors[key][name])}" for name in shown)
            lines.append(
                f"RMS error of {label}: {listed}{', ...' if len(summary['outputs']) > 6 else '.'}"
            )
    if "likelihood" in summary:
        lines.append(_of_the_likelihood(summary["likelihood"], summary["samples"]))
    lines += map(_of_a_validation, summary.get("validation", []))
    if summary.get("drifting"):
        lines.append(
            f"The figures of {', '.join(summary['drifting'][:_LISTED])} are for the last sample."
        )
    if count := summary.get("alarm_count"):
        active = sum(alarm["cleared"] is None for alarm in summary["alarms"])
        lines.append(f"{count} alarm(s) were raised, and {active} had not cleared at the end.")
    if summary.get("uninformed"):
        lines.append(f"The data did not inform {', '.join(summary['uninformed'])}.")
    if reason:
        return [*lines, f"The log-evidence is roughly {number(summary['log_evidence'])}."]
    error = _known(summary.get("log_evidence_error"))
    evidence = rounded(summary["log_evidence"], error or _UNCHECKED)
    margin = f" ± {rounded(error, error)}" if error else ""
    return [*lines, f"The log-evidence is {evidence}{margin}."]


def most_pressed(limits: Sequence[Mapping[str, Any]], count: int) -> list[int]:
    """Return the places of the limits that were broken or bound most often, in their own order."""
    pressure = [(each["samples_over"], each["samples_binding"]) for each in limits]
    return sorted(sorted(range(len(limits)), key=pressure.__getitem__, reverse=True)[:count])


def _of_the_limits(summary: Mapping[str, Any]) -> list[str]:
    limits, planned = summary.get("limits", []), "samples_without_plan" in summary
    lines = [_of_a_limit(limits[k], planned) for k in most_pressed(limits, _LISTED_LIMITS)]
    if len(limits) > _LISTED_LIMITS:
        lines.append(f"The summary has {len(limits) - _LISTED_LIMITS} more limits.")
    if planned:
        missed = summary["samples_without_plan"]
        lines.append(f"{missed} sample(s) had no plan." if missed else "Every sample had a plan.")
    return lines


def _of_a_limit(report: Mapping[str, Any], planned: bool) -> str:
    over, binding = report["samples_over"], report["samples_binding"]
    if over:
        text = f"over at {over} sample(s), by up to {report['worst_excess']:.3g}"
    else:
        text = f"never over, and at least {abs(report['limit'] - report['extreme']):.3g} away"
    if planned and binding:
        share = f", and {report['share_over']:.1%} of those are over" if over else ""
        text += f". It binds at {binding} sample(s){share}"
    elif planned:
        text += ". It never binds"
    if report["least_margin"] is not None:
        text += f". The twin's least margin was {report['least_margin']:.3g}"
    return f"Limit {report['name']}: {text}."


def _of_a_fit(summary: Mapping[str, Any]) -> list[str]:
    verb = "explains" if explains(summary) else "does not explain"
    logs = len(summary.get("logs", []))
    verdict = (
        f"model {verb} the {summary['samples']} samples{f' of {logs} logs' if logs > 1 else ''}."
    )
    if conflicts := summary.get("prior_conflicts"):
        return [f"In this prior, where {' and '.join(conflicts[:2])}, the {verdict}"]
    return [f"The {verdict}"]


def _of_the_likelihood(report: Mapping[str, Any], samples: int) -> str:
    method, error, bias = report["method"], report["error"], report["bias"]
    if method == "exact":
        return "The likelihood is exact: the initial state is known, and there is no process noise."
    source, reference = f"the {method} filter", "a particle filter"
    if method == "linearised":
        source, reference = "the linearised model", "the nonlinear model"
    start = f"The likelihood is an approximation, by {source}."
    if not report["samples"]:
        return f"{start} Its error could not be measured: the particle filter was too noisy."
    if error is None:
        return f"{start} At some posterior draws, {reference} has none at all."
    part = f" on {report['samples']} of the samples" if report["samples"] < samples else ""
    noise = f" (measured to ±{report['noise']:.1g})" if report["noise"] else ""
    return (
        f"{start} Against {reference}{part}, its logarithm is off by {bias:.2f}, which varies by "
        f"{error:.2f} over the posterior{noise}."
    )


def _of_a_validation(scores: Mapping[str, Any]) -> str:
    def listed(key: str) -> str:
        errors, shares = scores["rms_error"][key], scores["coverage"][key]
        measured = [name for name in errors if shares[name] is not None][:_LISTED]
        return ", ".join(f"{name} {number(errors[name])} ({shares[name]:.0%})" for name in measured)

    return (
        f"Validation on {scores['log']} {'passed' if scores['passed'] else 'failed'}. RMS error "
        f"(share in the 90% band) one step ahead: {listed('one_step')}; in free simulation: "
        f"{listed('free_simulation')}."
    )


def _of_a_run(summary: Mapping[str, Any]) -> list[str]:
    if summary["verdict"] == "diverged":
        return [f"Diverged. {summary['diagnosis']}"]
    measure = next(key for key in ("deviation", "energy", "norm") if f"final_{key}" in summary)
    start, end, free = (
        number(summary[f"{key}_{measure}"]) for key in ("initial", "final", "uncontrolled_final")
    )
    name, alone = (
        "distance from the steady state" if measure == "deviation" else measure,
        f"to {free}",
    )
    if ending := summary.get("uncontrolled_ending"):
        alone = f"{_ENDINGS[ending['kind']]} at time {number(ending['time'])}"
    broken = sum(not limit["kept"] for limit in summary.get("limits", []))
    but = f", with {'a limit' if broken == 1 else f'{broken} limits'} broken" if broken else ""
    return [
        f"{summary['verdict'].capitalize()}{but}: the {name} went from {start} to {end}; "
        f"without control, {alone}.",
        f"The cost was {number(summary['cost'])}.",
    ]


def _modes(modes: list[dict[str, Any]]) -> list[str]:
    def apart(name: str) -> float:
        means = [mode["mean"][name] for mode in modes]
        return (max(means) - min(means)) / (modes[0]["std"][name] or math.inf)

    lines = []
    for mode in modes[:_LISTED]:
        telling = sorted(mode["mean"], key=apart, reverse=True)[:3]
        place = ", ".join(
            f"{name} = {rounded(mode['mean'][name], spread)} ± {spread:.1g}"
            for name, spread in mode["std"].items()
            if name in telling
        )
        lines.append(f"A mode with weight {mode['weight']:.2f} lies at {place}.")
    return lines + [f"There are {len(modes) - _LISTED} lighter modes."] * (len(modes) > _LISTED)


def _known(error: float | None) -> float | None:
    return error if error and math.isfinite(error) else None
