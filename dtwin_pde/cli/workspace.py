"""What the commands share: the case from the arguments, the output folder, and signals."""

import signal
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from dtwin_pde.core.ranks import Ranks
from dtwin_pde.errors import InputError, check_count
from dtwin_pde.io.case_file import load_case
from dtwin_pde.io.checkpoints import BASIS_NAME, FILE_NAME
from dtwin_pde.io.overrides import parse_setting
from dtwin_pde.runs.case import Case

_OURS = (
    *(
        "summary.json",
        "result.npz",
        FILE_NAME,
        BASIS_NAME,
        "journal.jsonl",
        "report.html",
        "sensors.toml",
    ),
    *("trajectory.csv", "posterior.csv", "runs.csv", "fields.gif", "paraview/fields*"),
    *(f"{name}.png" for name in ("trajectory", "inputs", "outputs", "posterior", "fields")),
    *("coefficient_*.png", "study.png", "information.png"),
)


def settings(arguments: Namespace) -> dict[str, Any]:
    if "seed" in arguments:
        check_count("--seed", arguments.seed, least=0, most=2**63 - 1)
    return dict(map(parse_setting, arguments.set))


def read_case(arguments: Namespace, **more: Any) -> Case:
    return load_case(arguments.case, settings(arguments) | more)


def output_folder(arguments: Namespace, case: Case, ranks: Ranks) -> Path:
    """Return a folder to write in. Earlier results are replaced only with --overwrite."""
    resume = getattr(arguments, "resume", False)

    def choose() -> Path:
        if resume and arguments.overwrite:
            raise InputError("give --resume or --overwrite, not both")
        folder = arguments.out
        if folder is None:
            stem = case.name if arguments.command == "run" else f"{case.name}-{arguments.command}"
            names = (Path("results") / (stem if k == 1 else f"{stem}-{k}") for k in count(1))
            folder = next(names)
            while _used(folder):
                later = next(names)
                if (resume or arguments.overwrite) and not _used(later):
                    break
                folder = later
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; --out needs a folder")
        if (
            _used(folder)
            and not arguments.overwrite
            and not (resume and (folder / FILE_NAME).exists())
        ):
            hint = "--resume to continue, " if (folder / FILE_NAME).exists() else ""
            raise InputError(
                f"{folder} is not empty; give {hint}--overwrite to replace its results, "
                "or another --out"
            )
        return folder

    return ranks.from_root(choose)


def open_folder(arguments: Namespace, folder: Path) -> None:
    """Create the folder. This may delete results, so the input must be known to be good."""
    folder.mkdir(parents=True, exist_ok=True)
    for pattern in (".*.partial", *(_OURS if arguments.overwrite else ())):
        for path in folder.glob(pattern):
            path.unlink()


def _used(folder: Path) -> bool:
    return folder.is_dir() and any(path.suffix != ".partial" for path in folder.iterdir())


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Collect SIGTERM and SIGINT in a list, so that the work can stop at a consistent point."""
    received: list[int] = []
    numbers = (signal.SIGTERM, signal.SIGINT)
    earlier = [
        signal.signal(number, lambda number, _: received.append(number)) for number in numbers
    ]
    try:
        yield received
    finally:
        for number, handler in zip(numbers, earlier, strict=True):
            signal.signal(number, handler)
