"""The rows of `dtwin check` that are about the controller and its limits."""

from dtwin_pde.errors import first_few
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.check import Findings
from dtwin_pde.studies.limit_records import ControllerFindings, HoldingFindings, RecoveryFindings

_MOST_LIMITS = 12


def limit_rows(findings: Findings, case: Case) -> list[list[str]]:
    rows, tangent = [], "  (by the tangent)" * bool(case.system.nonlinear)
    if controller := findings.get("controller"):
        rows.append(["controller", _method(controller, case)])
        if controller["limits"]:
            rows.append(["  limits", first_few(controller["limits"], _MOST_LIMITS)])
    if remedy := findings.get("limits_unchecked"):
        rows.append(["", f"These were not checked: {remedy}."])
    if holding := findings.get("holding"):
        rows.append(["can be held", _holding(holding, findings) + tangent])
    if recovery := findings.get("recovery"):
        rows.append(["recovery", _recovery(recovery, case) + tangent])
    return rows


def _method(controller: ControllerFindings, case: Case) -> str:
    if controller["method"] == "mpc":
        confidence = controller["confidence"]
        return "mpc: predictive control" + (f", at confidence {confidence:g}" if confidence else "")
    control, text = case.control, "riccati: linear feedback"
    if control.limits or control.rate_limits:
        text += ", clipped"
    if control.output_limits or control.field_limits is not None:
        text += '; only "mpc" keeps limits on outputs and the field'
    return text


def _holding(holding: HoldingFindings, findings: Findings) -> str:
    text = "no" if holding["median"] else "yes"
    if findings["parameters"]:
        text += " at the prior's median"
    if count := holding["draws"]:
        text += f"; {round((1 - holding['share']) * count)} of {count} draws can"
    return text + f", over {holding['levels']} levels of loads and set points" * (
        holding["levels"] > 1
    )


def _recovery(recovery: RecoveryFindings, case: Case) -> str:
    count, doubt = recovery["draws"], "the start is too far away to tell"
    if signals := case.system.signals:
        doubt = f"it depends on the course of {', '.join(signals.names)}"
    if count == 1:
        verdict = "impossible" if recovery["lost"] else "possible"
        return doubt if recovery["undecided"] else verdict
    lost, undecided, unstable = (
        round(count * share)
        for share in (recovery["lost"], recovery["undecided"], recovery["unstable"])
    )
    text = f"{unstable} of {count} draws are unstable: {unstable - lost - undecided} can be saved"
    text += f", {lost} cannot" * bool(lost)
    return text + f"; for {undecided} {doubt}" * bool(undecided)
