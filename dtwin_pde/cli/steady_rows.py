"""The rows of `dtwin check` that are about the steady states of a nonlinear model."""

from collections.abc import Mapping

from dtwin_pde.errors import first_few
from dtwin_pde.studies.check import Findings
from dtwin_pde.studies.steady_records import Course, name_axis, name_folds

_MOST_VALUES = 12
_ROUND_OFF = 1e-13  # of the largest value in a row


def steady_rows(findings: Findings) -> list[list[str]]:
    if "branches" not in findings:
        return []
    where = "  (at the prior's median)" if findings["parameters"] else ""
    steady = findings.get("steady_state")
    if steady is None:
        return [["steady state", f"none found{where}"]]
    rows = [["steady state", f"norm {steady['norm']:.6g}{where}"]]
    for name, (low, high) in steady.get("ranges", {}).items():
        rows.append([f"  {name}", f"from {low:.6g} to {high:.6g}"])
    named = {
        "states": steady.get("states"),
        "inputs": steady["inputs"],
        "outputs": steady["outputs"],
    }
    return rows + [[f"  {key}", _listed(values)] for key, values in named.items() if values]


def branch_rows(findings: Findings) -> list[list[str]]:
    rows = []
    for k, course in enumerate(findings.get("branches", [])):
        rows.append(["" if k else "folds", _course(course)])
    if rows and findings["inputs"] and "steady_state" in findings:
        rows[0][1] += "  (with the inputs fixed)" * (findings["branches"][0]["kind"] == "parameter")
    if folds := findings.get("folds_without_control"):
        rows.append(["without control", f"beyond the fold at {', or '.join(name_folds(folds))}"])
    if missing := findings.get("no_steady_state"):
        count = round((1 - missing["share"]) * missing["draws"])
        rows.append(["over the prior", f"{count} of {missing['draws']} draws have a steady state"])
    return rows


def _listed(values: Mapping[str, float]) -> str:
    least = _ROUND_OFF * max(map(abs, values.values()))
    texts = [f"{name} = {value if abs(value) > least else 0:.6g}" for name, value in values.items()]
    return first_few(texts, _MOST_VALUES)


def _course(course: Course) -> str:
    name = name_axis(course)
    if course["folds"]:
        return f"at {name} = {' and '.join(f'{value:.6g}' for value in course['folds'])}"
    low, high = course["followed"]
    if low == high:
        return f"the steady state could not be followed as {name} changes"
    end = "" if course["complete"] else ", which is as far as it could be followed"
    return f"none for {name} from {low:.4g} to {high:.4g}{end}"
