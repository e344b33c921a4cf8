"""The part of `check` that is about the steady states of a nonlinear model."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.folds import (
    Setting,
    courses_from,
    courses_towards,
    prior_range,
    quick_point,
    without_set_points,
)
from dtwin_pde.studies.steady_records import Course, Fold, SteadyFindings, name_folds
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.nonlinear_terms import PointTerm
from dtwin_pde.systems.steady import NoSteadyStateError, initial_state, steady_state
from dtwin_pde.systems.steady_balance import Steady, tracked_by
from dtwin_pde.systems.system import System
from dtwin_pde.systems.tangent import Point, tangent_system

_NAMED_UP_TO = 24  # states
_AT_LIMIT = 1e-9  # of an input's size
_MOST_NAMED = 3  # folds in one sentence


@dataclass
class SteadyReport:
    """`tangent` is at the prior's median and at full order, if there is a steady state there."""

    findings: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    steady: Steady | None = None
    tangent: System | None = None

    @property
    def beyond_limits(self) -> bool:
        """Whether a problem says already that the inputs are outside their limits."""
        return any("outside control.limits" in problem for problem in self.problems)


def steady_report(case: Case, ranks: Ranks) -> SteadyReport:
    system, operation, report = case.system, case.operation, SteadyReport()
    assert system.nonlinear is not None
    setting = Setting(system.parameters.median(), operation)
    equations = Equations(system, setting.parameters)
    where = "at the prior's median" if len(system.parameters) else "for this model"
    try:
        report.steady = found = ranks.from_root(lambda: steady_state(equations, operation))
    except NoSteadyStateError as error:
        courses = courses_towards(system, setting, ranks)
        cause = str(error).partition(": ")[2]
        report.problems.append(f"No steady state was found {where}: {cause}.{_ends(courses)}")
    else:
        report.tangent = tangent_system(equations, Point(found.state, found.forcing))
        report.findings["steady_state"] = _described(equations, found)
        report.problems += _beyond_limits(case, found)
        courses = courses_from(system, setting, found, ranks)
        if tracked_by(operation):
            report.findings |= _without_control(system, setting, ranks)
        else:
            report.problems += _folds_in_prior(system, courses)
    report.findings |= {"branches": courses, "folds": _folds(courses)}
    try:
        ranks.from_root(lambda: initial_state(system, setting.parameters))
    except NoSteadyStateError as error:
        report.problems.append(f"{error}.")
    return report


def _described(equations: Equations, at: Steady) -> SteadyFindings:
    system = equations.system
    known, outputs = (
        np.roll(at.forcing, -len(system.inputs)),
        equations.outputs(at.state, at.forcing),
    )
    field = system.field and system.field.at(equations.parameters)
    described: SteadyFindings = {
        "inputs": dict(zip(system.inputs, at.forcing.tolist(), strict=False)),
        "outputs": dict(zip(system.outputs, outputs.tolist(), strict=True)),
        "norm": field.norm(at.state, known) if field else float(np.linalg.norm(at.state)),
    }
    if field:
        values, mixed = field.values(at.state, known), len(field.parts) > 1
        nodal = {part.name if mixed else "field": part.nodal @ values for part in field.parts}
        described["ranges"] = {name: [float(v.min()), float(v.max())] for name, v in nodal.items()}
    elif system.nonlinear and system.nonlinear.loads and system.states <= _NAMED_UP_TO:
        term = system.nonlinear.loads.terms[0]
        if isinstance(term, PointTerm):
            described["states"] = dict(zip(term.variables, at.state.tolist(), strict=False))
    return described


def outside_limits(case: Case, inputs: Array) -> Array:
    slack = _AT_LIMIT * np.maximum(abs(inputs), 1.0)
    return (inputs < case.operation.low - slack) | (inputs > case.operation.high + slack)


def _beyond_limits(case: Case, at: Steady) -> list[str]:
    names = case.system.inputs
    spare = len(names) > len(case.control.setpoint)
    result = "the twin aims at it all the same" if spare else "the plant cannot be held there"
    return [
        f"The steady state needs {names[k]} = {at.forcing[k]:.4g}, which is outside "
        f"control.limits: {result}."
        for k in np.flatnonzero(outside_limits(case, at.forcing[: len(names)]))
    ]


def _without_control(system: System, setting: Setting, ranks: Ranks) -> dict[str, list[Fold]]:
    """Return the folds that leave the plant no steady state under control.steady_inputs."""
    left = replace(
        setting, operation=without_set_points(setting.operation, setting.operation.inputs)
    )
    if ranks.from_root(lambda: quick_point(system, left)) is not None:
        return {}
    folds = _folds(courses_towards(system, left, ranks))
    return {"folds_without_control": folds} if folds else {}


def _folds(courses: list[Course]) -> list[Fold]:
    return [
        {"along": course["along"], "kind": course["kind"], "value": value}
        for course in courses
        for value in course["folds"]
    ]


def _ends(courses: list[Course]) -> str:
    folds = ", or ".join(name_folds(_folds(courses)[:_MOST_NAMED]))
    return f" The steady states end in a fold at {folds}." if folds else ""


def _folds_in_prior(system: System, courses: list[Course]) -> list[str]:
    ranges = dict(zip(system.parameters.names, prior_range(system), strict=True))
    inside = [
        fold
        for fold in _folds(courses)
        if fold["kind"] == "parameter"
        and ranges[fold["along"]][0] <= fold["value"] <= ranges[fold["along"]][1]
    ]
    if not inside:
        return []
    named = " and at ".join(name_folds(inside[:_MOST_NAMED]))
    remedy = " With a control.setpoint, the inputs can make up for that." * bool(system.inputs)
    return [
        f"The prior reaches a fold, at {named}: beyond it, "
        f"the plant runs away or jumps to another state.{remedy}"
    ]
