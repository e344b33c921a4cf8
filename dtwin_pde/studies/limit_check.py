"""The part of `check` that is about the controller's limits."""

from typing import TypedDict

import numpy as np

from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.holding_check import holding_report
from dtwin_pde.studies.limit_draws import load_course
from dtwin_pde.studies.limit_records import ControllerFindings, HoldingFindings, RecoveryFindings
from dtwin_pde.studies.recovery_check import rate_limit, recovery_report
from dtwin_pde.studies.steady_check import SteadyReport


class LimitFindings(TypedDict, total=False):
    controller: ControllerFindings
    holding: HoldingFindings
    recovery: RecoveryFindings
    limits_unchecked: str


def limit_report(
    case: Case, designer: Designer, steady: SteadyReport | None, ranks: Ranks, *, growing: bool
) -> tuple[LimitFindings, list[str]]:
    """`growing` is whether the small model has, and is right to have, an unstable mode anywhere."""
    objective, problems = designer.objective, list[str]()
    findings = LimitFindings(controller=_controller(case, objective)) if case.system.inputs else {}
    limited = np.isfinite([objective.low, objective.high]).any()
    slowed = np.isfinite(objective.rates).any()
    if (limited or slowed or objective.bounds) and load_course(case, np.zeros(1)) is None:
        return findings | {"limits_unchecked": "give the disturbances in plant.disturbances"}, []
    if limited or objective.bounds:
        holding, problems = holding_report(case, designer, steady, ranks)
        if holding:
            findings["holding"] = holding
    if growing and (limited or slowed):
        recovery, lost = recovery_report(case, designer, ranks)
        if recovery:
            findings["recovery"], problems = recovery, problems + lost
    return findings, problems


def _controller(case: Case, objective: Objective) -> ControllerFindings:
    control, limits = case.control, []
    for k, name in enumerate(case.system.inputs):
        low, high = objective.low[k], objective.high[k]
        if np.isfinite(high):
            limits.append(f"{low:g} ≤ " * bool(np.isfinite(low)) + f"{name} ≤ {high:g}")
        elif np.isfinite(low):
            limits.append(f"{name} ≥ {low:g}")
        if np.isfinite(objective.rates[k]):
            limits.append(rate_limit(name, objective.rates[k]))
    planned = control.method == "mpc" and objective.bounds
    return ControllerFindings(
        method=control.method,
        limits=[*limits, *map(str, objective.bounds)],
        confidence=control.confidence if planned else None,
    )
