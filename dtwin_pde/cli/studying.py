"""The commands study and place."""

from argparse import Namespace
from typing import Any

from dtwin_pde.cli.display import print_table, progress, waiting
from dtwin_pde.cli.workspace import open_folder, output_folder, read_case, settings
from dtwin_pde.core.ranks import Ranks
from dtwin_pde.errors import about
from dtwin_pde.io.case_file import build_case, read_tables
from dtwin_pde.io.logs import read_log
from dtwin_pde.io.overrides import parse_setting, parse_value
from dtwin_pde.io.results import write_csv, write_json
from dtwin_pde.runs.case import Case
from dtwin_pde.studies import placement, repeats


def study(arguments: Namespace, ranks: Ranks) -> None:
    key, values = _sweep(arguments.sweep)
    cases = {str(value): read_case(arguments, **{key: value}) for value in values}
    cases = cases or {"twin": read_case(arguments)}
    folder, studies = output_folder(arguments, next(iter(cases.values())), ranks), {}
    for label, case in cases.items():
        with progress("Runs", arguments.runs) as report, about(arguments.case):
            options = {"truths": arguments.truths, "seed": arguments.seed, "comm": ranks.comm}
            studies[label] = repeats.study(case, arguments.runs, progress=report, **options)
    summaries = {label: each.summary() for label, each in studies.items()}

    def write() -> None:
        open_folder(arguments, folder)
        tables = [each.table() for each in studies.values()]
        rows = [
            [label, *row] for label, (_, body) in zip(studies, tables, strict=True) for row in body
        ]
        write_csv(folder / "runs.csv", [key or "setting", *tables[0][0]], rows)
        described = {
            "command": "study",
            "seed": arguments.seed,
            "truths": arguments.truths,
            "sweep": key or None,
        }
        write_json(folder / "summary.json", described | {"studies": summaries})
        if not arguments.no_plots:
            from dtwin_pde.viz.study_plots import draw_study

            draw_study(studies, key, folder / "study.png")

    ranks.from_root(write)
    costs, errors = [], []
    for label, summary in summaries.items():
        for name, figures in ((label, summary), ("  LQG that knows σ", summary["reference"])):
            costs.append(
                [name, figures["median_cost"], figures["q95_cost"], f"{figures['stabilized']:.0%}"]
            )
        for name, figures in summary["parameters"].items():
            errors.append(
                [
                    label,
                    name,
                    figures["rms_error"],
                    figures["rms_std"],
                    f"{figures['coverage']:.0%}",
                ]
            )
    print_table([key or "controller", "median cost", "95th percentile", "stabilised"], costs)
    print_table([key, "parameter", "RMS error", "posterior std", "90% interval covers"], errors)
    print(f"Results: {folder}/")


def place(arguments: Namespace, ranks: Ranks) -> None:
    with waiting("Placing sensors"):
        case, keep = _case_to_place(arguments)
        folder = output_folder(arguments, case, ranks)
        among = arguments.among
        inputs = arguments.inputs and read_log(arguments.inputs, case, measurements=False)
        with about(arguments.case):
            chosen = placement.place(
                case,
                arguments.sensors,
                among=parse_value(among) if among and among.lstrip().startswith("[") else among,
                keep=keep,
                spacing=arguments.spacing,
                inputs=inputs,
                variance=arguments.variance,
                seed=arguments.seed,
                comm=ranks.comm,
            )
    field, entries = case.system.field, ""
    if field:
        names = (
            f"S{k}"
            for k in range(1, 10**6)
            if f"S{k}" not in (*case.system.outputs, *case.system.inputs)
        )
        sensors = (
            {"name": name, "point": point}
            for point, name in zip(chosen.chosen, names, strict=False)
        )
        entries = "\n".join(
            '[[sensors]]\nname = "{name}"\npoint = {point}\n'.format(**s) for s in sensors
        )

    def write() -> None:
        open_folder(arguments, folder)
        spread = dict(zip(chosen.names, chosen.spread.T, strict=True))
        summary = {
            "chosen": chosen.chosen,
            "information": chosen.information,
            "expected_std": spread,
        }
        write_json(folder / "summary.json", {"command": "place", "seed": arguments.seed, **summary})
        if entries:
            (folder / "sensors.toml").write_text(entries)
        if not arguments.no_plots:
            from dtwin_pde.viz.study_plots import draw_placement

            draw_placement(chosen, field, keep, folder / "information.png")

    ranks.from_root(write)
    labels = [
        "installed",
        *(f"+ {', '.join(f'{x:.4g}' for x in each) if field else each}" for each in chosen.chosen),
    ]
    rows = [
        [label, gain, *spread[:8]]
        for label, gain, spread in zip(labels, chosen.information, chosen.spread, strict=True)
    ]
    print_table(
        ["sensors", "information (nats)", *(f"std of {name}" for name in chosen.names[:8])], rows
    )
    print(f"{entries}\nResults: {folder}/".lstrip())


def _sweep(setting: str | None) -> tuple[str, list[Any]]:
    if setting is None:
        return "", []
    key, _ = parse_setting(setting)
    text = setting.partition("=")[2]
    values = parse_value(f"[{text}]")
    return key, values if isinstance(values, list) else [
        parse_value(part) for part in text.split(",")
    ]


def _case_to_place(arguments: Namespace) -> tuple[Case, list[str] | None]:
    """A rig may have no sensor yet. It then borrows one, which is not counted as installed."""
    path, tables = read_tables(arguments.case, settings(arguments))
    if "pde" in tables and not tables.get("sensors"):
        return build_case(path, tables | {"sensors": [{"name": "mean", "eigenmodes": 1}]}), []
    return build_case(path, tables), arguments.keep
