"""The command place."""

from argparse import Namespace
from itertools import count
from pathlib import Path

from dtwin_pde.cli.display import print_table, waiting
from dtwin_pde.cli.workspace import open_folder, output_folder, settings
from dtwin_pde.errors import about
from dtwin_pde.io.case_file import build_case, read_tables
from dtwin_pde.io.logs.reading import read_log
from dtwin_pde.io.overrides import parse_value
from dtwin_pde.io.results import write_json
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.studies import placement
from dtwin_pde.studies.placement import Placement

_SHOWN_PARAMETERS = 8


def place(arguments: Namespace, ranks: Ranks) -> None:
    with waiting("Placing sensors"):
        case, among = _read_rig(arguments), arguments.among
        folder = output_folder(arguments, case, ranks)
        inputs = arguments.inputs and read_log(arguments.inputs, case, measurements=False)
        with about(arguments.case):
            found = placement.place(
                case,
                arguments.sensors,
                among=parse_value(among) if among and among.lstrip().startswith("[") else among,
                keep=arguments.keep,
                spacing=arguments.spacing,
                inputs=inputs,
                variance=arguments.variance,
                seed=arguments.seed,
                comm=ranks.comm,
            )
    ranks.from_root(lambda: _write(arguments, case, found, folder))
    _print_spreads(found)
    if case.system.field:
        print(_entries(case, found))
    print(f"Results: {folder}/")


def _read_rig(arguments: Namespace) -> Case:
    """A rig may have no sensor yet. It then borrows one, which is not counted as installed."""
    path, tables = read_tables(arguments.case, settings(arguments))
    if "pde" in tables and not tables.get("sensors"):
        tables["sensors"], arguments.keep = [{"name": "borrowed", "eigenmodes": 1}], []
    return build_case(path, tables)


def _entries(case: Case, found: Placement) -> str:
    taken = {*case.system.inputs, *case.system.outputs, *case.system.disturbances}
    names = (f"S{k}" for k in count(1) if f"S{k}" not in taken)
    pairs = zip(names, found.chosen, strict=False)
    return "".join(f'\n[[sensors]]\nname = "{name}"\npoint = {point}\n' for name, point in pairs)


def _write(arguments: Namespace, case: Case, found: Placement, folder: Path) -> None:
    open_folder(arguments, folder)
    summary = {
        "command": "place",
        "seed": arguments.seed,
        "chosen": found.chosen,
        "information": found.information,
        "expected_std": dict(zip(found.names, found.spread.T, strict=True)),
    }
    write_json(folder / "summary.json", summary)
    if case.system.field:
        (folder / "sensors.toml").write_text(_entries(case, found))
    if not arguments.no_plots:
        from dtwin_pde.viz.study_plots import draw_placement  # Matplotlib is slow to import

        draw_placement(found, case.system.field, arguments.keep, folder / "information.png")


def _print_spreads(found: Placement) -> None:
    labels = ["installed"]
    for sensor in found.chosen:
        name = sensor if isinstance(sensor, str) else ", ".join(f"{x:.4g}" for x in sensor)
        labels.append(f"+ {name}")
    columns = found.spread.T[:_SHOWN_PARAMETERS]
    header = [f"std of {name}" for name in found.names[:_SHOWN_PARAMETERS]]
    rows = zip(labels, found.information, *columns, strict=True)
    print_table(["sensors", "information (nats)", *header], rows)
