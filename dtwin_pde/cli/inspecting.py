"""The commands that run no twin: cases, init, check, compare, export and plot."""

import shlex
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

from dtwin_pde.cli.display import print_table, waiting
from dtwin_pde.cli.limit_rows import limit_rows
from dtwin_pde.cli.steady_rows import branch_rows, steady_rows
from dtwin_pde.cli.workspace import read_case
from dtwin_pde.errors import InputError, about, check_number, unknown
from dtwin_pde.io.bundled import bundled_cases, copy_case, description
from dtwin_pde.io.converters import basis_entries, export_entries
from dtwin_pde.io.matrix_files import EXPORT_SUFFIXES, write_matrix_file
from dtwin_pde.io.overrides import parse_setting
from dtwin_pde.io.results import load_result, to_json
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs import comparison
from dtwin_pde.runs.wording import number, rounded
from dtwin_pde.studies import check as checking
from dtwin_pde.viz import pictures


def cases(arguments: Namespace, ranks: Ranks) -> None:
    print_table(
        ["case", "description"],
        ([name, description(path)] for name, path in bundled_cases().items()),
    )


def init(arguments: Namespace, ranks: Ranks) -> None:
    paths = ranks.from_root(lambda: copy_case(arguments.name, arguments.folder))
    print(
        f"Wrote {', '.join(map(str, paths))}. Edit it, then: dtwin run {shlex.quote(str(paths[0]))}"
    )


def check(arguments: Namespace, ranks: Ranks) -> None:
    with waiting("Checking"):
        case = read_case(arguments)
        with about(arguments.case):
            findings = checking.check(case, ranks.comm)
    report: dict[str, Any] = {**findings}
    if arguments.json:
        print(to_json(report, indent=2))
        return
    rows = [["states", str(report["states"])]]
    for key in ("parameters", "inputs", "outputs", "disturbances"):
        rows.append([key, ", ".join(report[key]) or "none"])
    if mesh := report.get("mesh"):
        rows.append(
            [
                "mesh",
                f"{mesh['cells']} cells in {mesh['dimension']}-D, measure {mesh['measure']:.7g}",
            ]
        )
        rows.append(["  within", str(np.round(mesh["bounds"], 12).tolist())])
        rows += [
            [f"  {name}", f"measure {measure:.7g}"] for name, measure in mesh["regions"].items()
        ]
    rows += steady_rows(findings)
    label = "eigenvalues per period" if "period" in report else "eigenvalues"
    points = ["at the prior's median"] if report["parameters"] else []
    if nonlinear := case.system.nonlinear:
        timed = nonlinear.loads and nonlinear.loads.timed
        points = ["at that steady state", "with t = 0"] if timed else ["at that steady state"]
    if signals := case.system.signals:
        points.append(f"with {signals.describe(signals.typical)}")
    where, digits = ", ".join(points), 2 if report.get("eigenvalues_rough") else 7
    for k, (real, imaginary) in enumerate(report["eigenvalues"]):
        text = f"{real:.{digits}g}" + (f" ± {imaginary:.{digits}g}i" if imaginary else "")
        rows.append(["", text] if k else [label, f"{text}  ({where})" if where else text])
    if report.get("eigenvalues_rough"):
        rows.append(["", "These are rough: A is so far from normal that round-off moves them."])
    rows += branch_rows(findings)
    if reduction := report.get("reduction"):
        error = number(reduction["validation_error"])
        rows.append(
            [
                "reduced model",
                f"{reduction['states']} states, within {error} noise standard deviations",
            ]
        )
    if "likelihood_route" in report:
        rows.append(["likelihood route", report["likelihood_route"]])
    if "growth_rate" in report:
        rows.append(
            ["growth rate", "{} to {} over the prior".format(*map(number, report["growth_rate"]))]
        )
        rows.append(["stabilisable", "yes" if report["stabilizable"] else "not everywhere"])
        rows.append(["detectable", "yes" if report["detectable"] else "not everywhere"])
    if loops := report.get("spill_over"):
        spilling, radius = sum(e["spills"] for e in loops), max(e["full_radius"] for e in loops)
        count = f"at {spilling or 'none'} of {len(loops)} point(s) tried"
        rows.append(
            ["spill-over", f"{count}; the full loop's spectral radius is up to {radius:.6g}"]
        )
    print_table(["case", case.name], rows + limit_rows(findings, case))
    print("\n".join(report["problems"]) or "No problems found.")


def compare(arguments: Namespace, ranks: Ranks) -> None:
    found = comparison.compare({str(folder): load_result(folder) for folder in arguments.folders})
    if arguments.json:
        print(to_json(asdict(found), indent=2))
        return

    def with_error(value: float, error: float) -> str:
        return f"{rounded(value, error)} ± {rounded(error, error)}" if error > 0 else number(value)

    rows = [
        [
            rank.name,
            with_error(rank.log_evidence, rank.error),
            with_error(rank.behind, rank.behind_error),
            f"{rank.probability:.3f}",
        ]
        for rank in found.ranks
    ]
    print_table(["fit", "log-evidence", "behind the best", "probability"], rows)
    print(found.verdict)


def export(arguments: Namespace, ranks: Ranks) -> None:
    path = arguments.file
    if path.suffix.lower() not in EXPORT_SUFFIXES:
        raise InputError(f"{path}: the file must end in {' or '.join(EXPORT_SUFFIXES)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if ranks.from_root(path.exists) and not arguments.overwrite:
        raise InputError(f"{path} exists already; give --overwrite to replace it")
    case = read_case(arguments)
    parameters = case.system.parameters
    values = parameters.with_signals(parameters.expectation(), np.nan)
    with about("--at"):
        for name, value in map(parse_setting, arguments.at):
            if name not in parameters.varying:
                raise unknown("parameter", name, parameters.varying)
            check_number(name, value)
            values[parameters.varying.index(name)] = value
    for name in np.compress(np.isnan(values[len(parameters) :]), parameters.signals):
        raise InputError(f"the matrices depend on {name}; give it a value, as in --at {name}=1")
    model = case.build_model(ranks.comm) if arguments.reduced else None
    system = model.small if model else case.system
    entries = export_entries(system, values)
    if model:
        entries |= basis_entries(model, values)
    ranks.from_root(lambda: write_matrix_file(path, entries))
    print(f"Wrote {path}: {entries['A'].shape[0]} states at {parameters.describe(values)}.")
    if system.structure:
        print("M is singular: some equations are algebraic. --reduced writes an ODE.")
    if system.G_rate:
        print("Dirichlet values move: the right-hand side has the term G_rate d(u, 1, d)/dt too.")


def plot(arguments: Namespace, ranks: Ranks) -> None:
    folder = arguments.folder
    with waiting("Drawing"):
        paths = ranks.from_root(
            lambda: pictures.plot(load_result(folder), folder, show=arguments.show)
        )
    print(f"Wrote {', '.join(path.name for path in paths)} in {folder}")
