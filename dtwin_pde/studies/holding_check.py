"""The part of `check` that asks whether the limits allow a steady state at the set points."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import get_args

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.holding import Breach, Holding
from dtwin_pde.studies.holding_trials import Faults, Trials
from dtwin_pde.studies.limit_draws import RARE, at_fault, extreme_levels, median_and_draws
from dtwin_pde.studies.limit_records import HoldingFindings, Obstacle, Shortfall
from dtwin_pde.studies.steady_check import SteadyReport, outside_limits
from dtwin_pde.studies.steady_response import Response

_MOST_LEVELS = 12


def holding_report(
    case: Case, designer: Designer, steady: SteadyReport | None, ranks: Ranks
) -> tuple[HoldingFindings | None, list[str]]:
    """Return None if the disturbances have no values, or the median has no steady state.

    So it does if any steady state will do.
    """
    levels = extreme_levels(case, designer.objective, _MOST_LEVELS)
    if not levels or (steady and not steady.steady):
        return None, []
    holding = Holding(designer.objective, case.system.inputs)
    trials = Trials(case, holding, levels, steady.steady if steady else None)
    if (median := ranks.from_root(lambda: _at_median(trials))) is None:
        return None, []
    (shortfalls, problems), faults = median, trials.over_prior(designer.model, ranks)
    share = sum(map(bool, faults)) / len(faults) if faults else float(bool(shortfalls))
    told = {each["obstacle"] for each in shortfalls}
    if steady and steady.beyond_limits:
        told.add("input limits")
    findings = HoldingFindings(
        median=shortfalls, share=share, draws=len(faults), levels=len(levels)
    )
    return findings, problems + _over_prior(case, faults, told)


def _at_median(trials: Trials) -> tuple[list[Shortfall], list[str]] | None:
    case, holding = trials.case, trials.holding
    responses = trials.responses(median := median_and_draws(case, 1)[0])
    integrates = any(len(response.balance) for response in responses.values())
    if not (case.control.setpoint or holding.bounds or integrates):
        return None
    verdicts = dict(zip(responses, holding.obstacles([*responses.values()]), strict=True))
    if all(verdict is None for verdict in verdicts.values()):
        return None
    shortfalls, problems = [], []
    for obstacle in get_args(Obstacle):
        if not (met := {k: v[obstacle] for k, v in verdicts.items() if v and obstacle in v}):
            continue
        level, nearest = max(met, key=lambda k: met[k].excess), None
        at = trials.levels[level]
        if obstacle != "bounds":
            nearest = trials.nearest(median, at, responses[level], bounded=obstacle == "conflict")
        shortfall = Shortfall(
            obstacle=obstacle,
            disturbances=_named(case.system.disturbances, at.disturbances),
            setpoint=_named(case.control.setpoint, at.setpoint),
            values={str(bound): float(value) for bound, value in met[level].values.items()},
            nearest={} if nearest is None else _named(case.control.setpoint, nearest),
        )
        shortfalls.append(shortfall)
        problems.append(_sentence(trials, shortfall, met[level], level))
    if 0 in responses and "input limits" not in (verdicts[0] or {}):
        problems += _other_inputs(trials, responses[0])
    return shortfalls, problems


def _stated(case: Case, obstacle: Obstacle) -> str:
    goal = "meets the set points" if case.control.setpoint else "exists"
    within = " within control.limits" * bool(case.control.limits)
    texts = {
        "plant": "no steady state meets the set points, whatever the inputs",
        "input limits": f"no steady state {goal}{within}",
        "bounds": f"no steady state{within} keeps the limits on outputs and the field",
        "conflict": "the steady state at the set points breaks a limit",
    }
    return "by the tangent, " * bool(case.system.nonlinear) + texts[obstacle]


def _sentence(trials: Trials, shortfall: Shortfall, breach: Breach, level: int) -> str:
    system, obstacle = trials.case.system, shortfall["obstacle"]
    nearest = _listed(shortfall["nearest"])
    held = f" The nearest set point that can be held is {nearest}." * bool(nearest)
    if obstacle == "input limits" and level == 0 and trials.steady:
        # The check of the steady states has named the input.
        return held.strip() or "No set point near it was found that the limits allow."
    timed = {"t": trials.levels[level].time} if system.signals and system.signals.timed else {}
    loads = _listed(shortfall["disturbances"] | timed)
    lead = ["at the prior's median"] * bool(len(system.parameters)) + [f"with {loads}"] * bool(
        loads
    )
    values = " and ".join(
        f"{bound.subject} {'must be' if obstacle == 'input limits' else 'reaches'} "
        f"{value:.{_digits(value, bound.limit)}g} (the limit is {bound.limit:g})"
        for bound, value in breach.values.items()
    )
    if trials.case.control.schedule and obstacle != "bounds":
        lead.append(f"when it is to hold {_listed(shortfall['setpoint'])}")
    text = ", ".join([*lead, _stated(trials.case, obstacle)]) + f": {values}" * bool(values)
    return f"{text[0].upper()}{text[1:]}.{held}"


def _other_inputs(trials: Trials, response: Response) -> list[str]:
    """A nonlinear model's steady state changes the inputs least, and ignores their limits."""
    steady, names = trials.steady, trials.case.system.inputs
    if not (steady and outside_limits(trials.case, steady.forcing[: len(names)]).any()):
        return []
    if (nearest := trials.holding.nearest(response, bounded=False)) is None:
        return []
    return [
        f"By the tangent there, {_listed(_named(names, nearest[1]))} would hold the set point "
        "within the limits: try them as control.steady_inputs."
    ]


def _over_prior(case: Case, faults: Sequence[Faults], told: set[Obstacle]) -> list[str]:
    problems = []
    for obstacle in get_args(Obstacle):
        met = [each[obstacle] for each in faults if obstacle in each]
        if obstacle not in told and met and len(met) >= RARE * len(faults):
            counts = Counter(limit for limits in met for limit in limits)
            problems.append(
                f"For {len(met)} of {len(faults)} draws from the prior, {_stated(case, obstacle)}"
                f"{at_fault([limit for limit, _ in counts.most_common()])}."
            )
    return problems


def _digits(value: float, limit: float) -> int:
    """Enough to tell them apart."""
    return next((count for count in (4, 6, 8) if float(f"{value:.{count}g}") != limit), 12)


def _named(names: Iterable[str], values: Array) -> dict[str, float]:
    return dict(zip(names, (values + 0.0).tolist(), strict=True))


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.5g}" for name, value in values.items())
