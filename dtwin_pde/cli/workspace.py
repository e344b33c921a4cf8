"""What the commands share: the case from the arguments, the output folder, and signals."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.cli.signals import on_stop
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.errors import InputError, check_count
from dtwin_pde.io.case_file import load_case
from dtwin_pde.io.checkpoints import BASIS_NAME, FILE_NAME
from dtwin_pde.io.overrides import parse_setting
from dtwin_pde.io.results import load_posterior
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case

_DATA = ("summary.json", "result.npz", FILE_NAME, BASIS_NAME, "journal.jsonl", "sensors.toml")
_TABLES = ("trajectory.csv", "trajectory-[0-9]*.csv", "posterior.csv", "runs.csv")
_PLOTS = (
    "trajectory",
    "inputs",
    "outputs",
    "posterior",
    "pairs",
    "residuals",
    "validation",
    "alarms",
    "fields",
    "fields_*",
    "coefficient_*",
    "study",
    "information",
)
_ANIMATIONS = ("fields.gif", "fields_*.gif")
_PICTURES = (*(f"{name}.png" for name in _PLOTS), *_ANIMATIONS, "paraview/fields*", "report.html")


def settings(arguments: Namespace) -> dict[str, Any]:
    if "seed" in arguments:
        check_count("--seed", arguments.seed, least=0, most=2**63 - 1)
    prior = getattr(arguments, "prior", None)
    inherited = {"inference.prior": str(prior.resolve())} if prior else {}
    return dict(map(parse_setting, arguments.set)) | inherited


def read_case(arguments: Namespace, **more: Any) -> Case:
    return load_case(arguments.case, settings(arguments) | more)


def output_folder(arguments: Namespace, case: Case, ranks: Ranks) -> Path:
    """Return a folder to write in. Earlier results are replaced only with --overwrite."""
    resume = getattr(arguments, "resume", False)
    if resume and arguments.overwrite:
        raise InputError("give --resume or --overwrite, not both")

    def choose() -> Path:
        stem = case.name if arguments.command == "run" else f"{case.name}-{arguments.command}"
        folder = arguments.out or _default_folder(stem, latest=resume or arguments.overwrite)
        resumable = (folder / FILE_NAME).exists()
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; --out needs a folder")
        if _used(folder) and not arguments.overwrite and not (resume and resumable):
            hint = "--resume to continue, " if resumable else ""
            raise InputError(
                f"{folder} is not empty; give {hint}--overwrite to replace its results, "
                "or another --out"
            )
        for log in [*getattr(arguments, "log", ()), *getattr(arguments, "validate", ())]:
            if log.resolve().parent == folder.resolve() and any(map(log.match, _TABLES)):
                raise InputError(f"the results would replace the log {log}; give another --out")
        prior = case.inference.prior
        if prior and arguments.overwrite and _holds(folder, prior):
            raise InputError(f"the results would replace the prior in {folder}; give another --out")
        return folder

    return ranks.from_root(choose)


def _holds(folder: Path, posterior: Posterior) -> bool:
    try:
        return np.array_equal(load_posterior(folder).particles, posterior.particles)
    except InputError:
        return False


def _default_folder(stem: str, *, latest: bool) -> Path:
    """Return the first free one of results/stem, results/stem-2, ..., or the last that is used."""
    folders = [Path("results") / stem]
    while _used(folders[-1]):
        folders.append(Path("results") / f"{stem}-{len(folders) + 1}")
    return folders[-2] if latest and len(folders) > 1 else folders[-1]


def open_folder(arguments: Namespace, folder: Path) -> None:
    """Create the folder. This may delete results, so the input must be known to be good."""
    folder.mkdir(parents=True, exist_ok=True)
    for pattern in (".*.partial", *(_DATA + _TABLES + _PICTURES if arguments.overwrite else ())):
        for path in folder.glob(pattern):
            path.unlink()


def _used(folder: Path) -> bool:
    return folder.is_dir() and any(path.suffix != ".partial" for path in folder.iterdir())


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Collect the signals to stop in a list, so that the work can stop at a consistent point."""
    received: list[int] = []
    with on_stop(received.append):
        yield received
