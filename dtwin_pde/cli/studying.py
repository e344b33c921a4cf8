"""The command study."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from dtwin_pde.cli.display import print_table, progress
from dtwin_pde.cli.workspace import open_folder, output_folder, read_case
from dtwin_pde.errors import InputError, about
from dtwin_pde.io.overrides import parse_setting, parse_value
from dtwin_pde.io.results import write_csv, write_json
from dtwin_pde.ranks import Ranks
from dtwin_pde.studies import repeats
from dtwin_pde.studies.repeats import Study


def study(arguments: Namespace, ranks: Ranks) -> None:
    key, values = ("", []) if arguments.sweep is None else _sweep(arguments.sweep)
    cases = {str(value): read_case(arguments, **{key: value}) for value in values}
    cases = cases or {"twin": read_case(arguments)}
    folder = output_folder(arguments, next(iter(cases.values())), ranks)
    options = {"truths": arguments.truths, "seed": arguments.seed, "comm": ranks.comm}
    studies = {}
    for label, case in cases.items():
        with progress("Runs", arguments.runs) as report, about(arguments.case):
            studies[label] = repeats.study(case, arguments.runs, progress=report, **options)
    ranks.from_root(lambda: _write(arguments, key, studies, folder))
    _print_tables(key, studies)
    print(f"Results: {folder}/")


def _sweep(setting: str) -> tuple[str, list[Any]]:
    key, text = parse_setting(setting)[0], setting.partition("=")[2]
    values = parse_value(f"[{text}]")
    if not isinstance(values, list):  # some are words without quotes
        values = [parse_value(part) for part in text.split(",")]
    if not values:
        raise InputError(f"--sweep needs values, such as {key}=1,2,4")
    return key, values


def _write(arguments: Namespace, key: str, studies: dict[str, Study], folder: Path) -> None:
    open_folder(arguments, folder)
    tables = {label: each.table() for label, each in studies.items()}
    # A sweep may change the limits, and with them the columns.
    header = list(dict.fromkeys(name for names, _ in tables.values() for name in names))
    rows = [
        [label, *map(dict(zip(names, row, strict=True)).get, header)]
        for label, (names, body) in tables.items()
        for row in body
    ]
    write_csv(folder / "runs.csv", [key or "setting", *header], rows)
    summary = {
        "command": "study",
        "seed": arguments.seed,
        "truths": arguments.truths,
        "sweep": key or None,
        "studies": {label: each.summary() for label, each in studies.items()},
    }
    write_json(folder / "summary.json", summary)
    if not arguments.no_plots:
        from dtwin_pde.viz.study_plots import draw_study  # Matplotlib is slow to import

        draw_study(studies, key, folder / "study.png")


def _print_violations(key: str, studies: dict[str, Study]) -> None:
    rows, notes = [], []
    for label, each in studies.items():
        summary = each.summary()
        pairs = zip(summary.get("limits", []), summary["reference"].get("limits", []), strict=True)
        for pair in pairs:
            for name, found in zip((label, f"  {each.reference}"), pair, strict=True):
                # Without a plan, a limit binds only where it is broken.
                share = found["share_over"] if each.confidence else None
                rows.append(
                    [
                        name,
                        found["name"],
                        f"{found['runs_over']:.0%}",
                        str(found["samples_over"]),
                        str(found["samples_binding"]) if each.confidence else "-",
                        "-" if share is None else f"{share:.1%}",
                        found["worst_excess"],
                    ]
                )
        if missed := summary.get("samples_without_plan"):
            notes.append(f"{missed} sample(s) had no plan{f' with {label}' if key else ''}.")
    if rows:
        counts = ["runs over", "samples over", "binding", "share over", "worst excess"]
        print_table([key or "controller", "limit", *counts], rows)
    for note in notes:
        print(note)


def _print_tables(key: str, studies: dict[str, Study]) -> None:
    costs, errors = [], []
    for label, each in studies.items():
        summary = each.summary()
        for name, row in ((label, summary), (f"  {each.reference}", summary["reference"])):
            costs.append([name, row["median_cost"], row["q95_cost"], f"{row['stabilized']:.0%}"])
        for name, found in summary["parameters"].items():
            covered = f"{found['coverage']:.0%}"
            errors.append([label, name, found["rms_error"], found["rms_std"], covered])
    print_table([key or "controller", "median cost", "95th percentile", "stabilised"], costs)
    print_table([key, "parameter", "RMS error", "posterior std", "90% interval covers"], errors)
    _print_violations(key, studies)
    for label, each in studies.items():
        if share := each.summary()["alarmed"]:
            print(
                f"Alarms were raised in {share:.0%} of the runs{f' with {label}' if key else ''}."
            )
